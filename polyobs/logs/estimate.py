"""Running a design or a tracker over a measured log."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any

from numpy.typing import ArrayLike

from polyobs.certify.design import Design
from polyobs.common.atomic import FilePath, as_path, atomic_write, require_distinct
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import InputError
from polyobs.logs.options import Column, LogOptions, referenced
from polyobs.logs.samples import Samples, read_record, read_samples
from polyobs.logs.summary import LogSummary, LogTally, rows_of, useless_intervals
from polyobs.logs.writer import header_line, row_lines
from polyobs.model.estimate import Estimate
from polyobs.model.problem import Problem
from polyobs.tracking.record import Track
from polyobs.tracking.smoothing import smooth
from polyobs.tracking.tracker import Tracker

# About this many of a design's estimates are held at a time.
_BLOCK_NUMBERS = 2**16
# A tracker is slower, so it gets fewer at a time, and progress shows.
_TRACKED_NUMBERS = 2**9

# Consecutive rows of a log, each time with their results.
Runs = Generator[tuple[Samples, Estimate], None, None]


def estimate_log(
    design: Design | Tracker | Problem,
    log: FilePath,
    output: FilePath | IO[str] | None = None,
    *,
    outputs: Sequence[Column] | None = None,
    inputs: Sequence[Column] | None = None,
    time: Column | None = None,
    x0: ArrayLike | None = None,
    decimal: str | None = None,
    blank_rows: str | None = None,
    check_time: bool = True,
    on_block: Callable[[Sequence[str] | None, Estimate], object] | None = None,
    progress: ProgressCallback = None,
    held: Sequence[Column] | None = None,
    time_unit: str | float | None = None,
    reference: Mapping[str, Column] | None = None,
) -> LogSummary:
    """Run a design or a tracker over a CSV, .mat or .npz log. A CSV log takes constant memory.

    An empty output cell is a missing sample. A design needs evenly spaced rows, each with its inputs. A
    tracker reads the times, and holds an input until its next value.

    Parameters
    ----------
    design : Design, Tracker, Problem or NonlinearProblem
        A problem is run by a `Tracker` with its defaults. A measured parameter is read from the column
        of its name.
    log : path
        The log, with a row for each sample.
    output : path or text stream, optional
        Gets a CSV row per sample: the time, each estimate with its bounds, the consistency flag, and
        from a tracker `since`.
    outputs, inputs : sequence of str or int, optional
        The columns of y and of u, by name or by number from 1. The defaults are the problem's names.
    time : str or int, optional
        The column of times, if it has no usual name.
    x0 : array_like, shape (states,), optional
        The guess of the first state, in place of the problem's. A `Tracker` has its own already.
    decimal : {"point", "comma"}, optional
        The decimal mark, for a log that does not show it.
    blank_rows : {"skip", "missing"}, optional
        What a blank row is, for a log that does not show it.
    check_time : bool
        If False, every row is one step, whatever its time.
    on_block : callable, optional
        Receives the times (or None) and the result of each block of rows.
    progress : callable, optional
        Receives a `Progress` now and then.
    held : sequence of str or int, optional
        The columns in which a repeated value means that there is no new sample.
    time_unit : {"s", "ms", "us", "ns", "min", "h", "d", "samples"} or float, optional
        For a tracker, the unit of the times if their name does not state it. dt is then in seconds; a
        number turns the times into any other unit of dt.
    reference : mapping, optional
        For an estimate's name, the column of its true value. It is compared, and never used.

    Returns
    -------
    LogSummary
        The counts of missing and inconsistent rows, the widths, and how often each reference was inside.

    Raises
    ------
    InputError
        If a row cannot be read, or has no guaranteed interval. The message names its line.

    Warns
    -----
    UserWarning
        If some intervals are infinite, or grow too wide to be of use.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> problem = Problem(A=0.9, C=1, disturbance=0.1, noise=0.2, initial_error=1, outputs=["level"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = pathlib.Path(folder, "run.csv")
    ...     _ = log.write_text("k,level\\n0,0.5\\n1,0.4\\n2,7\\n3,0.3\\n")
    ...     estimate_log(problem, log).first_inconsistent
    LogRow(sample=2, line=4, time='2')
    """
    options = LogOptions(outputs, inputs, time, decimal, blank_rows, check_time, held, time_unit, reference)
    path = as_path(log)
    runner: Design | Tracker
    if isinstance(design, Design):
        runner, runs = design, design_runs(design, path, options, x0, progress)
    elif isinstance(design, Tracker) and x0 is not None:
        raise InputError("the tracker has its first guess already: give x0 to Tracker")
    else:
        runner = design if isinstance(design, Tracker) else Tracker(design, x0=x0)
        runs = tracker_runs(runner, path, options, progress)

    def watch(block: Samples, run: Estimate) -> None:
        if on_block is not None:
            on_block(block.times[-1] if block.times else None, run)

    return write_runs(runs, runner, path, output, options, watch)


def design_runs(
    design: Design, log: Path, options: LogOptions, x0: ArrayLike | None, progress: ProgressCallback
) -> Runs:
    """A design's estimator over a log."""
    if options.time_unit is not None:
        raise InputError("a design takes every row for one step: leave out time_unit, or use a Tracker")
    estimator = design.estimator(x0, allow_missing=True)
    rows = _BLOCK_NUMBERS // min(max(len(design.names), 8), 256)
    with closing(read_samples(design.problem, log, options, even=True, block_rows=rows)) as blocks:
        for block in blocks:
            with block.naming_lines(log):
                run = estimator.run(block.y, block.u)
            yield block, run
            report(progress, "reading the log", int(block.position[-1]), block.size)


def tracker_runs(tracker: Tracker, log: Path, options: LogOptions, progress: ProgressCallback) -> Runs:
    """A tracker over a log."""
    if tracker.samples:
        raise InputError("the tracker has taken samples already, and a log starts afresh: make a new Tracker")
    with closing(read_samples(tracker.problem, log, options)) as blocks:
        for block in blocks:
            for rows in _slices(len(block), max(_TRACKED_NUMBERS // len(tracker.problem.states), 1)):
                part = block[rows]
                with part.naming_lines(log):
                    run = tracker.run(part.y, part.u, time=part.time, theta=part.theta)
                yield part, run
                report(progress, "tracking", int(part.position[-1]), part.size)


def smoothed_runs(
    problem: Any, log: Path, options: LogOptions, progress: ProgressCallback, **rest: Any
) -> Runs:
    """`smooth` over a log, which it holds whole. The other arguments are its own."""
    record = read_record(problem, log, options, progress)
    with record.naming_lines(log):
        run = smooth(
            problem, record.y, record.u, time=record.time, theta=record.theta, progress=progress, **rest
        )
    for rows in _slices(len(record), max(_BLOCK_NUMBERS // run.x.shape[1], 1)):
        yield record[rows], rows_of(run, rows)


def write_runs(
    runs: Runs,
    runner: Design | Tracker,
    log: Path,
    output: FilePath | IO[str] | None,
    options: LogOptions,
    watch: Callable[[Samples, Estimate], object] | None,
) -> LogSummary:
    """Write the rows, show them to `watch`, and sum them up. The `runner` names the estimates."""
    tally = LogTally(runner.names, runner.problem.outputs, referenced(runner.names, options))
    with ExitStack() as stack:
        stream = _stream(stack, output, log)
        for block, run in stack.enter_context(closing(runs)):
            since = run.since if isinstance(run, Track) else None
            if stream is not None:
                if not block.first:
                    stream.write(header_line(block.time_names, runner.names, since=since is not None))
                stream.write(row_lines(block.times, run, since))
            if watch is not None:
                watch(block, run)
            tally.add(block, run)
    summary = tally.summary()
    # With every sample there, a design's intervals are the ones that it promised.
    if summary.missing or isinstance(runner, Tracker):
        for sentence in useless_intervals(summary):
            warnings.warn(sentence, stacklevel=3)
    return summary


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


def _stream(stack: ExitStack, output: Any, log: Path) -> IO[str] | None:
    if output is None or (hasattr(output, "write") and not isinstance(output, os.PathLike)):
        return output
    require_distinct(output, [log])
    return stack.enter_context(atomic_write(output))
