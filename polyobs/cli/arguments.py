"""The commands and their flags."""

import argparse
import re
from typing import Any, NoReturn

from polyobs import __version__
from polyobs.cli import help_text
from polyobs.files.text import printable

_DESIGN = "a design file, as written by polyobs design -o"
_FUNCTIONAL = 'estimate the combinations L x in place of the state x; give L as in "[1,-1,0]"'
_JSON_FILE = "also write the result to this file, as JSON"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=help_text.Paragraphs, **options)
        # So that --x0 -1,2e-3 is a value and not a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"polyobs: error: {printable(message)}: see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(
        prog="polyobs",
        description=help_text.OVERVIEW,
        epilog=f"Try: polyobs design dc-motor\n\n{help_text.examples()}\n\n"
        f"For the flags of a command, run polyobs COMMAND --help. {help_text.EXIT_STATUS}",
    )
    top.add_argument("--version", action="version", version=f"polyobs {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add_flags, summary in (
        ("design", _design, "design an estimator, and print its guaranteed error"),
        ("verify", _verify, "prove the error bounds of a saved design again"),
        ("compare", _compare, "compare the design methods with the Kalman filter"),
        ("estimate", _estimate, "run a design over a measured log"),
        ("track", _track, "compute state intervals from a measured log, with no design"),
        ("calibrate", _calibrate, "find bounds on the disturbance and the noise from a measured log"),
        ("simulate", _simulate, "test a design by Monte Carlo"),
        ("export", _export, "write a design as C code"),
    ):
        description, call = help_text.COMMANDS[name]
        command = commands.add_parser(name, help=summary, description=description)
        command.epilog = f"Example: polyobs {name} {call}"
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON, for programs")
    return top


def _problem(command: argparse.ArgumentParser, remark: str = "") -> None:
    files = "the plant and its stated bounds: a TOML, JSON, .mat or .npz file, or the name of an example"
    command.add_argument("problem", metavar="PROBLEM", help=files + remark)
    command.epilog = f"{command.epilog}\n\n{help_text.examples()}"


def _files(command: argparse.ArgumentParser, output: str, plot: str | None) -> None:
    command.add_argument("-o", "--output", metavar="FILE", help=output)
    if plot is not None:
        command.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .pdf or .svg)")


def _target(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _problem(command)
    add(
        "--gap",
        type=float,
        help="for the lifted method, how far the error bounds may be above their floors, as a fraction "
        "(default 0.01)",
    )
    add(
        "--form",
        help="predictor (default) estimates x(k) from the samples before y(k); current uses y(k) too",
    )
    add("--functional", metavar="MATRIX", help=_FUNCTIONAL)


def _design(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--method",
        help="lifted (default) is a Kalman predictor plus a filter that minimises the worst-case error; "
        "linear is one constant gain; polyhedral keeps the error in an invariant polytope, and suits "
        "about three states; deadbeat removes the initial error in the fewest steps",
    )
    add(
        "--objective",
        help="for the lifted method, steady (default) minimises the error in the long run; peak minimises "
        "the largest error during the start-up too",
    )
    _target(command)
    add(
        "--order",
        type=int,
        metavar="K",
        help="for the lifted method, use a recursive filter with K states, which is cheaper to run than the "
        "default filter on past samples",
    )
    add(
        "--memory",
        type=int,
        metavar="TAPS",
        help="for the lifted method, the most past samples that its filter may use (default: as many as it "
        "needs)",
    )
    add(
        "--contraction",
        type=float,
        metavar="RATE",
        help="for the polyhedral method, the factor by which one step must shrink the error set: above 0 and "
        "at most 1 (default 1)",
    )
    _files(command, "save the design here, as JSON", "the error sets and the error bounds")


def _verify(command: argparse.ArgumentParser) -> None:
    command.add_argument("design", metavar="DESIGN", help=_DESIGN)
    _files(command, _JSON_FILE, "the error sets and the error bounds")


def _compare(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _target(command)
    add(
        "--order",
        type=int,
        nargs="+",
        metavar="K",
        help="also compare the designs of polyobs design --order K, for each K (default: 1, n and 2n for a "
        "plant of n states, or 1 and 2 if n is above 12)",
    )
    add(
        "--baselines",
        action="store_true",
        help="also simulate one run, and compare the widths of the intervals with those of estimators "
        "that compute a set from the data, such as the tracker and a zonotopic Kalman filter",
    )
    add("--steps", type=int, help="with --baselines, the length of the run (default 200)")
    add("--seed", type=int, help="with --baselines, the random seed of the run (default 0)")
    _files(command, _JSON_FILE, "the comparison")


def _log(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("log", metavar="LOG", help="a CSV, .mat or .npz file with a row for each sample")
    columns = "by name or by number from 1 (default: the problem's names)"
    add("--outputs", nargs="+", metavar="COLUMN", help=f"the columns of the measurements y, {columns}")
    add("--inputs", nargs="+", metavar="COLUMN", help=f"the columns of the known inputs u, {columns}")
    add("--time", metavar="COLUMN", help="the column of times, if it has no usual name such as time or t")
    add(
        "--x0",
        nargs="+",
        metavar="NUMBER",
        help="a guess of the first state, as in 1,0.5 (default: the problem's x0)",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if the log does not show it")
    add(
        "--blank-rows",
        choices=("skip", "missing"),
        help="whether a blank row is skipped or is a missing sample, if the log does not show it",
    )
    add("--no-time-check", action="store_true", help="take every row as one step of dt, whatever its time")


def _timed_log(command: argparse.ArgumentParser) -> None:
    """The flags of a log whose rows may come at any times."""
    _log(command)
    add = command.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--held",
        metavar="COLUMN",
        help="columns in which the logger repeats the last value until there is a new sample",
        **several,
    )
    add(
        "--time-unit",
        metavar="UNIT",
        help="the unit of the times, if their name lacks it: s, ms, us, ns, min, h or d (dt is then in "
        "seconds), samples, or the number that turns them into the unit of dt",
    )
    add(
        "--reference",
        metavar="STATE=COLUMN",
        help="a column with an independent measurement of a state, as in speed=tacho",
        **several,
    )


def _estimate(command: argparse.ArgumentParser) -> None:
    command.add_argument("design", metavar="DESIGN", help=_DESIGN)
    _log(command)
    _files(command, "write the estimates here (default: standard output)", "the estimates in their intervals")


def _track(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _problem(command)
    _timed_log(command)
    add(
        "--smooth",
        action="store_true",
        help="use later samples too for each row, which narrows its intervals",
    )
    add(
        "--method",
        choices=("exact", "zonotope"),
        help="exact (default) solves linear programs; zonotope is quicker, and its intervals are wider",
    )
    add(
        "--form",
        help="current (default) estimates x(k) from the samples up to y(k); predictor leaves y(k) out",
    )
    add("--functional", metavar="MATRIX", help=_FUNCTIONAL)
    add(
        "--window",
        type=int,
        metavar="STEPS",
        help="for the exact method, how many past steps to keep (default: as many as still narrow the "
        "intervals)",
    )
    _files(command, "write the estimates here (default: standard output)", "the intervals and restarts")


def _calibrate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _problem(command, "; its bounds are a guess, and may be left out")
    _timed_log(command)
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--accuracy", metavar="NUMBER", help="the largest error of each --reference column", **several)
    add(
        "--keep",
        metavar="BOUND",
        help="bounds that stay as they are: disturbance, noise, initial_error, an output's name for its "
        "noise, or d1, d2, ... for one disturbance",
        **several,
    )
    add(
        "--margin",
        type=float,
        metavar="FACTOR",
        help="a safety factor on the smallest bounds that explain the log (default 1.5)",
    )
    add("--outliers", type=int, metavar="N", help="how many samples may be left unexplained (default 0)")
    _files(command, "save the problem with the bounds found (.toml or .json)", "the report")


def _simulate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("design", metavar="DESIGN", help=_DESIGN)
    add("--runs", type=int, help="the number of runs (default 1000)")
    add("--steps", type=int, help="the length of each run (default 200)")
    add(
        "--sampling",
        help="how the disturbance and the noise are chosen within their bounds: uniform (default); vertices, "
        "at random extremes; or worst, to make the error as large as possible",
    )
    add(
        "--state",
        help="with --sampling worst, the estimate whose error is made large, by name or by index from 0 "
        "(default: each in turn)",
    )
    add("--seed", type=int, help="the random seed; the result does not depend on --workers (default 0)")
    add("--workers", type=int, metavar="N", help="share the runs among N local processes")
    add("--scheduler", metavar="ADDRESS", help="share the runs on the Dask cluster at this address")
    _files(command, _JSON_FILE, "the errors inside their bounds")


def _export(command: argparse.ArgumentParser) -> None:
    command.add_argument("design", metavar="DESIGN", help=_DESIGN)
    command.add_argument(
        "--prefix", help="the start of every name in the C code (default: from the file name)"
    )
    command.add_argument(
        "--table-rows",
        type=int,
        metavar="N",
        help="the most rows in the table of error bounds for the start-up; fewer rows save memory and widen "
        "the first intervals (default 1024, and at most 32 in single precision)",
    )
    command.add_argument(
        "--precision",
        choices=("double", "single"),
        help="the type of every number in the C code (default: double)",
    )
    _files(command, "the C source; its header goes beside it (default: the design's name, with .c)", None)
