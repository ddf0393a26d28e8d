"""`polyobs estimate`."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict

from polyobs.cli import common
from polyobs.cli.terminal import note, progress_display, say
from polyobs.files.design_file import load_design
from polyobs.logs.envelope import Envelope
from polyobs.logs.estimate import LogRow, LogSummary, estimate_log


def run(arguments: Namespace) -> bool:
    """Verify a design, and run it over a log."""
    d = load_design(arguments.design)
    common.check_outputs([arguments.design, arguments.log], arguments.output, plot=arguments.plot)
    x0 = None if arguments.x0 is None else common.matrix_flag(" ".join(arguments.x0), "--x0")
    common.verify(d)
    printed = arguments.output is None and not arguments.json
    envelope = Envelope()
    with progress_display(quiet=printed and sys.stdout.isatty()) as progress:
        summary = estimate_log(
            d,
            arguments.log,
            sys.stdout if printed else arguments.output,
            outputs=_names(arguments.outputs, len(d.problem.outputs)),
            inputs=_names(arguments.inputs, len(d.problem.inputs)),
            x0=x0,
            check_time=not arguments.no_time_check,
            on_block=None if arguments.plot is None else envelope.add,
            progress=progress,
            **common.given(arguments, "time", "decimal", "blank_rows"),
        )
    if arguments.plot is not None:
        from polyobs.plot import runs, save_figure

        save_figure(runs.draw_estimates(*envelope.points(), d.names), arguments.plot)
    result = {"names": d.names, "consistent": not summary.inconsistent} | asdict(summary)
    if common.publish(result, arguments, to_file=False):
        sys.stdout.flush()
        _print(summary, note if printed else say)
        for what, path in (("estimates", arguments.output), ("plot", arguments.plot)):
            if path is not None:
                (note if printed else say)(f"Saved the {what} as {path}.")
    return not summary.inconsistent


def _names(typed: list[str] | None, count: int) -> list[str] | None:
    """Names apart by spaces or by commas. If there are enough already, a comma is part of a name."""
    if typed is None or len(typed) == count:
        return typed
    return [name for part in typed for name in part.split(",") if name.strip()]


def _print(summary: LogSummary, line: Callable[[str], None]) -> None:
    if summary.first_missing is not None:
        line(
            f"Outputs are missing in {summary.missing} of {summary.samples} samples, first at "
            f"{_place(summary.first_missing)}: the intervals were widened to cover that."
        )
    if summary.first_inconsistent is None:
        line(f"{summary.samples} samples, no contradiction found.")
    else:
        line(
            f"{summary.inconsistent} of {summary.samples} samples are inconsistent, first at "
            f"{_place(summary.first_inconsistent)}: by then the model, a bound or --x0 was wrong, "
            f"so the intervals are not guaranteed from there on."
        )


def _place(row: LogRow) -> str:
    return f"sample {row.sample} (line {row.line}{'' if row.time is None else f', time {row.time}'})"
