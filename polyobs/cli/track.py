"""`polyobs track`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from polyobs.cli import common
from polyobs.cli.log_flags import counted, first_guess, log_options, place
from polyobs.cli.terminal import note, progress_display, say
from polyobs.errors import InputError
from polyobs.files.problem_file import load_problem
from polyobs.logs.estimate import smoothed_runs, tracker_runs, write_runs
from polyobs.logs.options import referenced
from polyobs.logs.summary import LogSummary, has_diverged
from polyobs.plot.files import save_figure
from polyobs.plot.logs import TrackFigure
from polyobs.plot.style import shown
from polyobs.tracking.record import Track
from polyobs.tracking.tracker import Tracker


def run(arguments: Namespace) -> bool:
    """Track a problem over a log. It fails on a contradiction, or if an interval diverges."""
    problem, log = load_problem(arguments.problem), Path(arguments.log)
    common.check_outputs([arguments.problem, log], arguments.output, plot=arguments.plot)
    options, settings = log_options(arguments, problem), _settings(arguments, problem)
    # For --smooth too, a tracker checks the settings before the log is read, and names the estimates.
    tracker = Tracker(problem, **settings, **common.given(arguments, "method", "form"))
    figure = TrackFigure(tracker.names, problem.outputs, referenced(tracker.names, options))
    printed = arguments.output is None and not arguments.json
    with progress_display(quiet=printed and sys.stdout.isatty()) as progress:
        if arguments.smooth:
            runs = smoothed_runs(problem, log, options, progress, **settings)
        else:
            runs = tracker_runs(tracker, log, options, progress)
        output = sys.stdout if printed else arguments.output
        summary = write_runs(runs, tracker, log, output, options, figure.add if arguments.plot else None)
    method = "smoothed" if arguments.smooth else arguments.method or "exact"
    if arguments.plot is not None:
        heading = f"{shown(problem.name or log.name, 60)} ({method} method)"
        save_figure(figure.draw(heading, summary), arguments.plot)
    result = {
        "problem": problem.name,
        "method": method,
        "names": tracker.names,
        "parameters": [parameter.name for parameter in problem.parameters],
        "consistent": not summary.inconsistent,
    }
    if common.publish(result | asdict(summary), arguments, to_file=False):
        sys.stdout.flush()
        saved = (("estimates", arguments.output), ("plot", arguments.plot))
        for line in (
            *_about_the_log(summary, problem),
            *_about_the_intervals(summary, problem),
            *_about_contradictions(summary, problem.outputs),
            *(f"Saved the {what} as {path}." for what, path in saved if path is not None),
        ):
            (note if printed else say)(line)
    return not summary.inconsistent and not has_diverged(summary)


def _settings(arguments: Namespace, problem: Any) -> dict[str, Any]:
    """What `Tracker` and `smooth` both take."""
    if arguments.smooth and (arguments.method == "zonotope" or arguments.form is not None):
        raise InputError(
            "--smooth is exact, and uses every sample for each row: leave out --method and --form"
        )
    settings = {"x0": first_guess(arguments), "functional": problem.design.get("functional")}
    return settings | common.given(arguments, "functional", "window")


def _about_the_log(summary: LogSummary, problem: Any) -> Iterator[str]:
    unit = summary.time_unit
    if summary.clock is None:
        yield "No times were read, so every row was taken for one step."
    elif unit is not None:
        scale = "the unit of dt" if unit == 1 else unit if isinstance(unit, str) else f"{unit:g} of dt's unit"
        yield f"The times were read from {summary.clock!r}, in {scale}."
    if summary.first_lost is not None:
        held = ": the inputs were held across each gap" if problem.inputs else ""
        steps = counted(summary.lost, "step")
        yield f"There is no row for {steps}, first before {place(summary.first_lost)}{held}."
    if summary.first_missing is not None:
        columns = ", ".join(f"{column!r} on {count}" for column, count in summary.absent.items() if count)
        yield (
            f"Samples are missing for {columns} of {summary.samples} rows, first at "
            f"{place(summary.first_missing)}."
        )
    for column, count in summary.repeats.items():
        if 2 * count > summary.samples:
            yield (
                f"The column {column!r} repeats its last value on {count} rows, and each was taken for a new "
                f"sample. If the logger only holds the value between samples, give --held."
            )
    if summary.held_inputs:
        yield f"An empty input was held at its last value on {counted(summary.held_inputs, 'row')}."


def _about_the_intervals(summary: LogSummary, problem: Any) -> Iterator[str]:
    for name, widths in summary.widths.items():
        line = f"{name}: median half-width {common.up(widths.median)}, largest {common.up(widths.largest)}."
        if (found := summary.reference.get(name)) is not None and not found.samples:
            line += f" The reference {found.column!r} has no values."
        elif found is not None:
            share = 10000 * found.inside // found.samples / 100
            line += f" The reference was inside on {found.inside} of {found.samples} rows ({share:g} %)"
            if found.first_outside is not None:
                line += f"; it is first outside at {place(found.first_outside)}"
                line += f", and misses by at most {common.up(found.largest_miss)}"
            line += "."
        yield line
    assert isinstance(summary.last, Track)
    ends = zip(problem.parameters, summary.last.parameters_lower, summary.last.parameters_upper, strict=True)
    for parameter, lower, upper in ends:
        if parameter.kind == "constant":
            yield f"The parameter {parameter.name} lies between {common.down(lower)} and {common.up(upper)}."


def _about_contradictions(summary: LogSummary, sensors: tuple[str, ...]) -> Iterator[str]:
    if summary.first_inconsistent is None:
        yield f"{counted(summary.samples, 'sample')}, no contradiction found."
        return
    # With one sensor, the model is as likely to be at fault.
    source = f" of {sensors[0]!r}" if len(sensors) == 1 else ""
    yield (
        f"Dropped {counted(summary.inconsistent, 'sample')}{source} out of {summary.samples} for "
        f"contradicting the stated bounds, first at {place(summary.first_inconsistent)}."
    )
    for sensor, count in () if source else summary.blamed.items():
        yield f"The sensor {sensor!r} alone is to blame for {count} of them."
    if summary.first_restart is None:
        yield "If they are outliers, the intervals hold. If the model or a bound is wrong, they may not."
    else:
        times = "once" if summary.restarts == 1 else f"{summary.restarts} times"
        yield (
            f"The tracker forgot the past and started again {times}, first at {place(summary.first_restart)}."
        )
        yield (
            "The plant changed there, or the model, a stated bound or x0 is wrong. A row's intervals are "
            "right if the stated bounds held from the sample in its column 'since' onwards."
        )
