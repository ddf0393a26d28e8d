"""The commands and their flags."""

import argparse
import re
from typing import Any, NoReturn

from polyobs import __version__
from polyobs.files.text import printable

_PROBLEM = "a TOML, JSON, .mat or .npz file, or a shipped example such as dorea-pimenta"
_DESIGN = "a file that polyobs design -o wrote"
_JSON_FILE = "write the result here too, as JSON"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # So that --x0 -1,2e-3 is a value and not a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"polyobs: error: {printable(message)}: see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(
        prog="polyobs",
        description="State estimators whose error is guaranteed.",
        epilog="Try: polyobs design dorea-pimenta. Exit status: 0 done, 1 a check fails, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=f"polyobs {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, add_flags, summary in (
        ("design", _design, "design an estimator, and print its bounds beside the floors"),
        ("verify", _verify, "prove the claims of a saved design again"),
        ("compare", _compare, "put the methods' bounds beside the floor"),
        ("estimate", _estimate, "run a design over a measured log"),
        ("track", _track, "bound the states over a measured log, with no design step"),
        ("simulate", _simulate, "test a design by Monte Carlo"),
        ("export", _export, "write a design as C99"),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add_flags(command)
        command.add_argument("--json", action="store_true", help="print the result for programs")
    return top


def _files(command: argparse.ArgumentParser, output: str, plot: str | None) -> None:
    command.add_argument("-o", "--output", metavar="FILE", help=output)
    if plot is not None:
        command.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .pdf or .svg)")


def _target(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problem", metavar="PROBLEM", help=_PROBLEM)
    add("--gap", type=float, help="lifted: how near the floor, as a fraction (default 0.01)")
    add("--form", help="predictor (default), or current, which uses the step's own sample too")
    add("--functional", metavar="MATRIX", help='estimate L x in place of x, as in "[1 -1 0]"')


def _design(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--method", help="lifted (default), polyhedral, linear or deadbeat")
    add("--objective", help="lifted: steady (default), or peak, which adds start-up filters")
    _target(command)
    add(
        "--order",
        type=int,
        metavar="K",
        help="lifted: a small filter, of K states beyond the plant's, and no taps",
    )
    add("--memory", type=int, metavar="TAPS", help="lifted: the longest filter")
    add(
        "--contraction",
        type=float,
        metavar="RATE",
        help="polyhedral: the rate, above 0 and at most 1 (default)",
    )
    _files(command, "save the design here, as JSON", "the sets and bounds")
    command.epilog = "A flag overrides the [design] table of the problem file."


def _verify(command: argparse.ArgumentParser) -> None:
    command.add_argument("design", metavar="DESIGN", help=_DESIGN)
    _files(command, _JSON_FILE, "the sets and bounds")


def _compare(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    _target(command)
    add(
        "--order",
        type=int,
        nargs="+",
        metavar="K",
        help="the orders of the small filters to compare (default: 1, n and 2n for n states)",
    )
    add("--baselines", action="store_true", help="add Shamma's observer and a zonotopic Kalman filter")
    add("--steps", type=int, help="baselines: the length of their run (default 200)")
    add("--seed", type=int, help="baselines: the seed of their run (default 0)")
    _files(command, _JSON_FILE, "the comparison")


def _log(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("log", metavar="LOG", help="a CSV, .mat or .npz file with a row for each sample")
    columns = "by name or by number from 1 (default: the problem's names)"
    add("--outputs", nargs="+", metavar="COLUMN", help=f"the columns of the measurements y, {columns}")
    add("--inputs", nargs="+", metavar="COLUMN", help=f"the columns of the known inputs u, {columns}")
    add("--time", metavar="COLUMN", help="the column of times, if it has no usual name")
    add(
        "--x0",
        nargs="+",
        metavar="NUMBER",
        help="a guess of the first state, as in 1,0.5",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark, if the log does not show it")
    add("--blank-rows", choices=("skip", "missing"), help="what a blank row is, if the log does not show it")
    add("--no-time-check", action="store_true", help="take every row as one step of dt, whatever its time")


def _timed_log(command: argparse.ArgumentParser) -> None:
    """The flags of a log whose rows may come at any times."""
    _log(command)
    add = command.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--held", metavar="COLUMN", help="columns in which a repeated value is no new sample", **several)
    add(
        "--time-unit",
        metavar="UNIT",
        help="the unit of the times, if their name lacks it: s, ms, us, ns, min, h or d (dt is then in "
        "seconds), samples, or the number that turns them into the unit of dt",
    )
    add("--reference", metavar="STATE=COLUMN", help="a column that holds a state's true value", **several)


def _estimate(command: argparse.ArgumentParser) -> None:
    command.add_argument("design", metavar="DESIGN", help=_DESIGN)
    _log(command)
    _files(command, "write the estimates here (default: standard output)", "the estimates in their intervals")


def _track(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problem", metavar="PROBLEM", help=_PROBLEM)
    _timed_log(command)
    add("--smooth", action="store_true", help="use later samples too for each row, which narrows it")
    add("--method", choices=("exact", "zonotope"), help="exact (default), or zonotope: quicker and wider")
    add("--form", help="current (default), or predictor, which leaves out each row's own sample")
    add("--functional", metavar="MATRIX", help='estimate L x in place of x, as in "[1 -1 0]"')
    add("--window", type=int, metavar="STEPS", help="exact: the steps to keep (default: those that matter)")
    _files(command, "write the estimates here (default: standard output)", "the intervals and restarts")
    command.epilog = (
        "Each row has the time; each estimate with its lower and upper bound; 'consistent', which is 0 where "
        "the sample contradicts the bounds and was dropped; and 'since', the first sample (from 0) that the "
        "row relies on."
    )


def _simulate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("design", metavar="DESIGN", help=_DESIGN)
    add("--runs", type=int, help="the number of runs (default 1000)")
    add("--steps", type=int, help="the length of each (default 200)")
    add("--sampling", help="uniform (default), vertices or worst")
    add("--state", help="worst: the estimate to aim at, by name or by index from 0 (default: each in turn)")
    add("--seed", type=int, help="gives the same result however the work is split (default 0)")
    add("--workers", type=int, metavar="N", help="the number of local processes")
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    _files(command, _JSON_FILE, "the errors inside their bounds")


def _export(command: argparse.ArgumentParser) -> None:
    command.add_argument("design", metavar="DESIGN", help=_DESIGN)
    command.add_argument(
        "--prefix", help="the start of every name in the C code (default: from the file name)"
    )
    command.add_argument(
        "--table-rows", type=int, metavar="N", help="the longest table of bounds (default 1024)"
    )
    command.add_argument(
        "--precision",
        choices=("double", "single"),
        help="the type of every number in the C code (default: double)",
    )
    _files(command, "the C source; its header goes beside it (default: the design's name, with .c)", None)
