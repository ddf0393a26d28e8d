"""Running an estimator over a measured log."""

import os
import re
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
from polyobs.errors import InputError, PolyobsError
from polyobs.logs.reader import Block, read_log
from polyobs.logs.writer import header_line, row_lines
from polyobs.model.estimate import Estimate, row_of
from polyobs.model.matlab_syntax import quoted
from polyobs.model.problem import Problem
from polyobs.policies.estimator import Estimator

DECIMAL_MARKS = {"point": ".", "comma": ","}
BLANK_ROWS = ("skip", "missing")

# About this many estimates are held at a time.
_BLOCK_NUMBERS = 2**16


@dataclass(frozen=True)
class LogRow:
    """A place in a log: the sample (from 0), its line in the file (from 1), and its time as written."""

    sample: int
    line: int
    time: str | None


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
    names = _columns(problem, outputs, inputs)
    for key, value, known in (
        ("decimal", decimal, tuple(DECIMAL_MARKS)),
        ("blank_rows", blank_rows, BLANK_ROWS),
    ):
        if value not in (None, *known):
            raise InputError(f"{key} is {quoted(value)}: give {known[0]!r} or {known[1]!r}")
    estimator, tally = design.estimator(x0, allow_missing=True), _Tally()
    blocks = read_log(
        path,
        names,
        block_rows=_BLOCK_NUMBERS // min(max(len(design.names), 8), 256),
        time=None if time is None else str(time),
        dt=problem.dt,
        decimal=DECIMAL_MARKS.get(decimal or ""),
        blank_rows=blank_rows,
        check_time=check_time,
    )
    with ExitStack() as stack:
        stream = _stream(stack, output, path)
        for block in stack.enter_context(closing(blocks)):
            estimate = _run(estimator, block, names, len(problem.outputs), tally.samples, path)
            if stream is not None:
                head = "" if tally.samples else header_line(block.time_names, design.names)
                stream.write(head + row_lines(block.times, estimate))
            if on_block is not None:
                on_block(block.times[-1] if block.times else None, estimate)
            tally.add(block, estimate)
            report(progress, "reading the log", block.bytes_read, block.bytes_in_all)
    return LogSummary(**vars(tally))


class _Tally:
    """The fields of a `LogSummary`, so far."""

    def __init__(self) -> None:
        self.samples = self.missing = self.inconsistent = 0
        self.first_missing: LogRow | None = None
        self.first_inconsistent: LogRow | None = None

    def add(self, block: Block, estimate: Estimate) -> None:
        missing = np.flatnonzero(np.isnan(block.values).any(axis=1))
        inconsistent = np.flatnonzero(~estimate.consistent)
        self.first_missing = self.first_missing or self._first(block, missing)
        self.first_inconsistent = self.first_inconsistent or self._first(block, inconsistent)
        self.missing += len(missing)
        self.inconsistent += len(inconsistent)
        self.samples += len(block.lines)
        self.last = row_of(estimate, -1)

    def _first(self, block: Block, rows: Any) -> LogRow | None:
        if not len(rows):
            return None
        k = int(rows[0])
        return LogRow(self.samples + k, block.lines[k], " ".join(cells[k] for cells in block.times) or None)


def _columns(problem: Problem, outputs: Any, inputs: Any) -> list[str]:
    """The names of the columns of y, then of u. Inputs that reach nothing need no column."""
    if inputs is None and not (problem.B.any() or problem.D.any()):
        return _named(outputs, problem.outputs, "outputs")
    names = _named(outputs, problem.outputs, "outputs"), _named(inputs, problem.inputs, "inputs")
    for name in set(names[0]) & set(names[1]) if outputs is None or inputs is None else ():
        raise InputError(f"{quoted(name)} names both an output and an input: give --outputs and --inputs")
    return names[0] + names[1]


def _named(given: Any, default: Sequence[str], what: str) -> list[str]:
    names = default if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n.strip() for n in names):
        raise InputError(f"{what} must be a list of column names, none of them empty")
    if len(names) != len(default):
        raise InputError(
            f"{what} names {len(names)} columns but the plant has {len(default)} {what}: name each"
        )
    return [name.strip() for name in names]


def _stream(stack: ExitStack, output: Any, log: Path) -> IO[str] | None:
    if output is None or (hasattr(output, "write") and not isinstance(output, os.PathLike)):
        return output
    require_distinct(output, [log])
    return stack.enter_context(atomic_write(output))


def _run(estimator: Estimator, block: Block, names: list[str], p: int, first: int, path: Path) -> Estimate:
    y, u = block.values[:, :p], block.values[:, p:]
    for k, i in np.argwhere(np.isnan(u)):
        raise InputError(
            f"{path}: line {block.lines[k]}, column {quoted(names[p + i])}: the known input is missing, and "
            f"no interval holds without it: fill it in, or split the log there"
        )
    try:
        return estimator.run(y, u if u.shape[1] else None)
    except PolyobsError as error:
        # The estimator counts samples, and the user lines.
        sample = re.search(r"at sample (\d+)", str(error))
        if sample is None:
            raise
        raise type(error)(f"{path}: line {block.lines[int(sample[1]) - first]}: {error}") from None
