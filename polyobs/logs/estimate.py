"""Running an estimator over a measured log."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.certify.design import Design, require_design
from polyobs.common.atomic import FilePath, as_path, atomic_write, require_distinct
from polyobs.common.progress import ProgressCallback, report
from polyobs.logs.options import LogOptions
from polyobs.logs.samples import LogRow, Samples, read_samples
from polyobs.logs.writer import header_line, row_lines
from polyobs.model.estimate import Estimate, row_of

# About this many estimates are held at a time.
_BLOCK_NUMBERS = 2**16


@dataclass(frozen=True, eq=False)
class LogSummary:
    """How many samples a log had, how many were missing or inconsistent, and the `last` estimate."""

    samples: int
    missing: int
    inconsistent: int
    first_missing: LogRow | None
    first_inconsistent: LogRow | None
    last: Estimate


def estimate_log(
    design: Design,
    log: FilePath,
    output: FilePath | IO[str] | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: str | None = None,
    x0: ArrayLike | None = None,
    decimal: str | None = None,
    blank_rows: str | None = None,
    check_time: bool = True,
    on_block: Callable[[Sequence[str] | None, Estimate], object] | None = None,
    progress: ProgressCallback = None,
) -> LogSummary:
    """Run a design's estimator over a CSV log, in constant memory.

    An empty output cell is a missing sample: the intervals widen to cover it, or the row is refused.

    Parameters
    ----------
    output : path or text stream, optional
        Gets a CSV row per sample: the time, each estimate with its bounds, and the consistency flag.
    outputs, inputs : sequence of str, optional
        The columns of y and of u. The defaults are the problem's names.
    time : str, optional
        The column of times, if it has no usual name.
    x0 : array_like, optional
        The guess of the first state; zero by default.
    decimal : {"point", "comma"}, optional
        The decimal mark, for a log that does not show it.
    blank_rows : {"skip", "missing"}, optional
        What a blank row is, for a log that does not show it.
    check_time : bool
        Refuse a row whose time is not one step after the last.
    on_block : callable, optional
        Receives the times (or None) and the `Estimate` of each block of rows.

    Raises
    ------
    InputError
        If a row cannot be read, or has no guaranteed interval. The message names its line.
    """
    problem, path = require_design(design).problem, as_path(log)
    options = LogOptions(outputs, inputs, time, decimal, blank_rows, check_time)
    estimator, tally = design.estimator(x0, allow_missing=True), _Tally()
    rows = _BLOCK_NUMBERS // min(max(len(design.names), 8), 256)
    blocks = read_samples(problem, path, options, even=True, block_rows=rows)
    with ExitStack() as stack:
        stream = _stream(stack, output, path)
        for block in stack.enter_context(closing(blocks)):
            with block.naming_lines(path):
                estimate = estimator.run(block.y, block.u)
            if stream is not None:
                head = "" if tally.samples else header_line(block.time_names, design.names)
                stream.write(head + row_lines(block.times, estimate))
            if on_block is not None:
                on_block(block.times[-1] if block.times else None, estimate)
            tally.add(block, estimate)
            report(progress, "reading the log", int(block.position[-1]), block.size)
    return LogSummary(**vars(tally))


class _Tally:
    """The fields of a `LogSummary`, so far."""

    def __init__(self) -> None:
        self.samples = self.missing = self.inconsistent = 0
        self.first_missing: LogRow | None = None
        self.first_inconsistent: LogRow | None = None

    def add(self, block: Samples, estimate: Estimate) -> None:
        missing = np.flatnonzero(np.isnan(block.values).any(axis=1))
        inconsistent = np.flatnonzero(~estimate.consistent)
        self.first_missing = self.first_missing or self._first(block, missing)
        self.first_inconsistent = self.first_inconsistent or self._first(block, inconsistent)
        self.missing += len(missing)
        self.inconsistent += len(inconsistent)
        self.samples += len(block.lines)
        self.last = row_of(estimate, -1)

    def _first(self, block: Samples, rows: Any) -> LogRow | None:
        return block.row(int(rows[0])) if len(rows) else None


def _stream(stack: ExitStack, output: Any, log: Path) -> IO[str] | None:
    if output is None or (hasattr(output, "write") and not isinstance(output, os.PathLike)):
        return output
    require_distinct(output, [log])
    return stack.enter_context(atomic_write(output))
