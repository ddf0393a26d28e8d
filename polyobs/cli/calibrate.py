"""`polyobs calibrate`."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from polyobs.cli import common
from polyobs.cli.log_flags import first_guess, log_options
from polyobs.cli.terminal import progress_display, say, say_table
from polyobs.errors import InputError
from polyobs.files.problem_file import load_guess, problem_path
from polyobs.files.problem_writer import is_toml, rewrite_problem
from polyobs.logs.options import referenced
from polyobs.logs.samples import Samples, read_record
from polyobs.model.problem import Problem, replaced
from polyobs.tracking.calibration import report
from polyobs.tracking.calibration.calibrate import calibrated
from polyobs.tracking.calibration.recording import Recording
from polyobs.tracking.calibration.sources import BOUND_KEYS


def run(arguments: Namespace) -> bool:
    """Find the bounds that explain a log, save them, and print the report."""
    guess, left_out = load_guess(arguments.problem, BOUND_KEYS)
    source = problem_path(arguments.problem)
    common.check_outputs([source, arguments.log], arguments.output, plot=arguments.plot)
    if arguments.output is not None:
        is_toml(arguments.output)  # Refuses an unknown format before the work.
    options, x0 = log_options(arguments, guess), first_guess(arguments)
    states = referenced(guess.states, options)
    accuracies = _accuracies(arguments.accuracy, len(states))
    guess = guess if x0 is None else replaced(guess, x0=x0)
    settings = common.given(arguments, "margin", "outliers") | {"keep": _kept(arguments.keep or [], guess)}
    with progress_display() as progress:
        log = read_record(guess, arguments.log, options, progress)
        reference = dict(zip(states, zip(log.reference.T, accuracies, strict=True), strict=True))
        with log.naming_lines(arguments.log):
            record = Recording.of(guess, log.y, log.u, log.time, log.theta, reference)
            c = calibrated(record, left_out=left_out, progress=progress, **settings)
    if arguments.output is not None:
        changed = [
            key for key in BOUND_KEYS if key in left_out or getattr(c.problem, key) is not getattr(guess, key)
        ]
        rewrite_problem(c.problem, arguments.output, source, changed + ["x0"] * (x0 is not None))
    common.draw(arguments.plot, "plot_calibration", c)
    if common.publish(_result(c, log), arguments, to_file=False):
        say(report.headline(c))
        for header, rows in report.tables(c):
            say_table(header, rows, last=False)
        say()
        for line in report.sentences(c, lambda k: f"{k} (line {log.row(k).line})"):
            say(line)
        for what, path in (("problem", arguments.output), ("plot", arguments.plot)):
            if path is not None:
                say(f"Saved the {what} as {path}.")
    return True


def _accuracies(typed: list[str] | None, count: int) -> list[float]:
    """One for each reference, from one or from as many."""
    if typed is None and count:
        raise InputError("--reference needs --accuracy: give the half-width of the reference's error")
    if typed is not None and not count:
        raise InputError("--accuracy is that of a reference: give --reference STATE=COLUMN too")
    values = np.zeros(0) if typed is None else common.matrix_flag(" ".join(typed), "--accuracy").ravel()
    if len(values) not in (1, count):
        raise InputError(
            f"--accuracy has {len(values)} values but --reference has {count}: give one for each"
        )
    return np.broadcast_to(values, count).tolist()


def _kept(typed: list[str], problem: Problem) -> list[str]:
    """Names apart by spaces or by commas, unless the comma is part of an output's name."""
    parts = (part for word in typed for part in ([word] if word in problem.outputs else word.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _result(c: report.Calibration, log: Samples) -> Mapping[str, Any]:
    keys = (
        "steady_error_before",
        "steady_error_after",
        "resting_on_guess",
        "last_third",
        "curve",
        "parameters",
    )
    return {
        "problem": c.problem.name,
        "samples": len(log),
        "margin": c.margin,
        "bounds": list(map(asdict, c.bounds)),
        "names": c.problem.states,
        **{key: getattr(c, key) for key in keys},
        **{key: [asdict(log.row(k)) for k in getattr(c, key)] for key in ("deciding_samples", "outliers")},
        "warnings": c.warnings,
        "hints": c.hints,
        "caveat": report.CAVEAT,
    }
