"""A log as the signals of a problem. Every command that takes a log reads it here."""

import re
import warnings
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.common.atomic import FilePath, as_path
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import InputError, PolyobsError
from polyobs.files.text import reading
from polyobs.logs.array_reader import PARSERS, ArrayLog
from polyobs.logs.clock import Clock
from polyobs.logs.options import DECIMAL_MARKS, Columns, LogOptions, columns_of
from polyobs.logs.reader import Block, read_csv
from polyobs.logs.timeline import Timeline
from polyobs.model.matlab_syntax import quoted

BLOCK_ROWS = 8192

_BY_ROW = ("lines", "values", "time", "lost", "filled", "position")


@dataclass(frozen=True)
class LogRow:
    """A place in a log: the sample (from 0), its line in the file (from 1), and its time as written."""

    sample: int
    line: int
    time: str | None


@dataclass(frozen=True, eq=False)
class Samples:
    """Consecutive rows of a log, from sample `first` on. Every array has an entry, or a row, for each."""

    columns: Columns
    lines: NDArray[np.int64]
    values: Array
    # The time columns as they were written.
    time_names: tuple[str, ...]
    times: list[list[str]]
    # In the unit of dt, from the clock's `unit`. None if every row is one step.
    time: Array | None
    unit: str | float | None
    # The steps of a discrete model that have no row, just before this one.
    lost: NDArray[np.int64]
    # Whether an input or a parameter is held from another row.
    filled: NDArray[np.bool_]
    # About how much of the file's `size` has been read.
    position: NDArray[np.int64]
    size: int | None
    first: int = 0

    @property
    def y(self) -> Array:
        """The outputs, with NaN for a missing sample."""
        return self.values[:, : self.columns.known.start]

    @property
    def u(self) -> Array | None:
        """The inputs, if the plant needs any."""
        count = len(self.columns.inputs)
        return self.values[:, self.columns.known][:, :count] if count else None

    @property
    def theta(self) -> Array | None:
        """The measured parameters, if there are any."""
        return (
            self.values[:, self.columns.known][:, len(self.columns.inputs) :] if self.columns.theta else None
        )

    @property
    def reference(self) -> Array:
        """The reference columns in the order of the options, with NaN for a missing sample."""
        return self.values[:, self.columns.known.stop :]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Samples":
        parts = {key: value[rows] for key in _BY_ROW if (value := getattr(self, key)) is not None}
        first = self.first + rows.indices(len(self))[0]
        return replace(self, times=[cells[rows] for cells in self.times], first=first, **parts)

    def row(self, k: int) -> LogRow:
        """The place in the log of the k-th of these rows."""
        return LogRow(self.first + k, int(self.lines[k]), " ".join(cells[k] for cells in self.times) or None)

    @contextmanager
    def naming_lines(self, log: FilePath) -> Iterator[None]:
        """Add its line to an error about one of these samples."""
        try:
            yield
        except PolyobsError as error:
            sample = re.search(r"sample (\d+)", str(error))
            if sample is None or not 0 <= int(sample[1]) - self.first < len(self):
                raise
            raise type(error)(f"{log}: line {self.lines[int(sample[1]) - self.first]}: {error}") from None


def read_record(
    problem: Any, log: FilePath, options: LogOptions, progress: ProgressCallback = None
) -> Samples:
    """A whole log, as a tracker takes it."""
    blocks = []
    with closing(read_samples(problem, log, options)) as source:
        for block in source:
            blocks.append(block)
            report(progress, "reading the log", int(block.position[-1]), block.size)
    return _joined(blocks)


def read_samples(
    problem: Any, log: FilePath, options: LogOptions, *, even: bool = False, block_rows: int = BLOCK_ROWS
) -> Generator[Samples, None, None]:
    """A log block by block, for a linear or a nonlinear problem.

    For a tracker, rows come at any times and inputs are held. For a design, the log must be `even`: each row
    is one step, and has its inputs.
    """
    path, count = as_path(log), 0
    with reading(path):
        columns, blocks = _opened(problem, path, options, block_rows, even)
        with closing(blocks):
            samples = _without_repeats(_timed(blocks, problem, columns, options, even))
            complete = (
                map(_with_every_input, samples) if even else _with_inputs_held(_whole_instants(samples))
            )
            for block in complete:
                yield replace(block, first=count)
                count += len(block)


def _opened(
    problem: Any, path: Path, options: LogOptions, block_rows: int, even: bool
) -> tuple[Columns, Generator[Block, None, None]]:
    time = None if options.time is None else str(options.time)
    # A design holds for every value of a parameter, so it reads none.
    theta = [] if even else [p.name for p in problem.parameters if p.kind == "measured"]
    if path.suffix.lower() in PARSERS:
        arrays = ArrayLog(path)
        columns = columns_of(problem, theta, options, arrays.expanded)
        return columns, arrays.blocks(columns.names, time, block_rows)
    columns, decimal = columns_of(problem, theta, options), DECIMAL_MARKS.get(options.decimal or "")
    return columns, read_csv(
        path, columns.names, block_rows=block_rows, time=time, decimal=decimal, blank_rows=options.blank_rows
    )


def _timed(
    blocks: Iterable[Block], problem: Any, columns: Columns, options: LogOptions, even: bool
) -> Iterator[Samples]:
    clock, timeline = Clock(getattr(problem, "dt", None)), Timeline(problem, options.time_unit, columns)
    position = 0
    for block in blocks:
        count = len(block.lines)
        time, lost, placed = None, np.zeros(count, dtype=np.int64), False
        if not block.times and options.time_unit is not None:
            raise InputError("the times have a unit, but no column of times was found: name it (--time)")
        if block.times and options.check_time and even:
            clock.check(block.time_names[-1], block.times[-1], block.lines)
            placed = clock.is_running
        elif block.times and options.check_time:
            time, lost = timeline.read(block)
            placed = time is not None
        if block.blank_line and not placed:
            raise InputError(
                f"line {block.blank_line} is blank, and no times show whether it is a missing sample: "
                f"say which (--blank-rows missing, or --blank-rows skip)"
            )
        yield Samples(
            columns=columns,
            lines=np.array(block.lines),
            values=block.values,
            time_names=block.time_names,
            times=block.times,
            time=time,
            unit=None if time is None else timeline.unit,
            lost=lost,
            filled=np.zeros(count, dtype=bool),
            position=np.linspace(position, block.position, count + 1)[1:].astype(np.int64),
            size=block.size,
        )
        position = block.position


def _without_repeats(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """In a held column, a value that equals the one before it is no new sample."""
    last: Array | float = np.nan
    for block in blocks:
        held = block.values[:, block.columns.held]
        carried = _carried(held, last)
        last = carried[-1]
        block.values[:, block.columns.held] = np.where(held == carried[:-1], np.nan, held)
        yield block


def _with_every_input(block: Samples) -> Samples:
    for k, i in np.argwhere(np.isnan(block.values[:, block.columns.known])):
        raise InputError(
            f"line {block.lines[k]}, column {quoted(block.columns.names[block.columns.known][i])}: the known "
            f"input is missing, and no interval holds without it: fill it in, split the log there, or use "
            f"polyobs track, which holds the last value"
        )
    return block


def _whole_instants(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """The same rows, in blocks that do not part rows of one time."""
    rest: list[Samples] = []
    for block in blocks:
        block = _joined([*rest, block])
        cut = 0 if block.time is None else int(np.searchsorted(block.time, block.time[-1]))
        if not cut and (block.time is None or len(block) > BLOCK_ROWS):
            cut = len(block)
        if cut:
            yield block[:cut]
        rest = [block[cut:]] if cut < len(block) else []
    yield from rest


def _with_inputs_held(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """An empty input takes its value from another row of the same time, or else from the last one before."""
    last: Array | float = np.nan
    skipped, started = 0, False
    for block in blocks:
        known = block.values[:, block.columns.known]
        block.filled[:] = np.isnan(known).any(axis=1)
        carried = _carried(known, last)[1:]
        last = carried[-1]
        if block.time is not None:
            carried = carried[np.searchsorted(block.time, block.time, side="right") - 1]
        known[:] = np.where(np.isnan(known), carried, known)
        early = int(np.isnan(known).any(axis=1).sum())
        skipped += early
        if early == len(block):
            continue
        if skipped and not started:
            block.lost[early] = 0
            warnings.warn(
                f"the log is read from line {block.lines[early]}, where every input first has a value: the "
                f"{skipped} rows above it are left out, and x0 and initial_error must hold there",
                stacklevel=2,
            )
        started = True
        yield block[early:]
    if not started:
        name = block.columns.names[block.columns.known][int(np.argmax(np.isnan(last)))]
        raise InputError(f"the column {quoted(name)} is empty, and no interval holds without it: fill it in")


def _carried(values: Array, first: Array | float) -> Array:
    """The row `first` and then the values, in which each NaN has the last number above it."""
    table = np.vstack([np.broadcast_to(first, values.shape[1]), values])
    rows = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(len(table))[:, None]))
    return np.take_along_axis(table, rows, axis=0)


def _joined(blocks: Sequence[Samples]) -> Samples:
    last = blocks[-1]
    keys = [key for key in _BY_ROW if getattr(last, key) is not None]
    parts: dict[str, Any] = {key: np.concatenate([getattr(block, key) for block in blocks]) for key in keys}
    times = [list(chain(*column)) for column in zip(*(block.times for block in blocks), strict=True)]
    return replace(last, times=times, first=blocks[0].first, **parts)
