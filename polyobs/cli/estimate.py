"""`polyobs estimate`."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict

from polyobs.cli import common
from polyobs.cli.log_flags import first_guess, log_options, place
from polyobs.cli.terminal import note, progress_display, say
from polyobs.files.design_file import load_design
from polyobs.logs.estimate import estimate_log
from polyobs.logs.summary import LogSummary
from polyobs.model.problem import Problem
from polyobs.plot.files import save_figure
from polyobs.plot.logs import DesignFigure

_KEYS = ("samples", "missing", "inconsistent", "first_missing", "first_inconsistent", "last", "widths")


def run(arguments: Namespace) -> bool:
    """Verify a design, and run it over a log."""
    d = load_design(arguments.design)
    common.check_outputs([arguments.design, arguments.log], arguments.output, plot=arguments.plot)
    x0, options, figure = first_guess(arguments), log_options(arguments, d.problem), DesignFigure()
    common.verify(d)
    printed = arguments.output is None and not arguments.json
    with progress_display(quiet=printed and sys.stdout.isatty()) as progress:
        summary = estimate_log(
            d,
            arguments.log,
            sys.stdout if printed else arguments.output,
            x0=x0,
            on_block=None if arguments.plot is None else figure.add,
            progress=progress,
            **vars(options),
        )
    if arguments.plot is not None:
        save_figure(figure.draw(d.names), arguments.plot)
    result = {"names": d.names, "consistent": not summary.inconsistent}
    result |= {key: value for key, value in asdict(summary).items() if key in _KEYS}
    if common.publish(result, arguments, to_file=False):
        sys.stdout.flush()
        _print(summary, d.problem, note if printed else say)
        for what, path in (("estimates", arguments.output), ("plot", arguments.plot)):
            if path is not None:
                (note if printed else say)(f"Saved the {what} as {path}.")
    return not summary.inconsistent


def _print(summary: LogSummary, problem: Problem, line: Callable[[str], None]) -> None:
    if summary.first_missing is not None:
        line(
            f"Outputs are missing in {summary.missing} of {summary.samples} samples, first at "
            f"{place(summary.first_missing)}: the intervals were widened to cover that."
        )
    if summary.first_inconsistent is None:
        line(f"{summary.samples} samples, no contradiction found.")
    else:
        # A design's bounds rest on the state's limits only if the plant has parameters.
        limits = {
            "an input had left input_limits": problem.input_limits,
            "the state had left state_limits": problem.state_limits if problem.parameters else None,
        }
        left = "".join(f"or {cause}, " for cause, stated in limits.items() if stated is not None)
        line(
            f"{summary.inconsistent} of {summary.samples} samples are inconsistent, first at "
            f"{place(summary.first_inconsistent)}: by then the model, a stated bound or --x0 was wrong, "
            f"{left}so the intervals are not guaranteed from there on."
        )
