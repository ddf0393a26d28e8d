"""What a run over a log found, gathered in constant memory."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.logs.samples import LogRow, Samples
from polyobs.model.estimate import Estimate
from polyobs.model.matlab_syntax import quoted
from polyobs.tracking.record import Track

# Half-widths are counted in bins, rounded up to so many binary digits: the median is at most 0.05 % high.
_WIDTH_DIGITS = 12
# The median over so many rows is an estimate's half-width at the start.
_START_ROWS = 20
# An interval is wide once it has grown `_GROWN` times since the start, and passes the estimate's range.
# An estimate that runs away has a huge range too, so `_EXPLODED` times the usual width is wide in any case.
_GROWN, _EXPLODED = 10, 1000


@dataclass(frozen=True)
class Coverage:
    """Of the rows on which a reference has a value (`samples`), those where it is `inside` the interval.

    `largest_miss` is the farthest that it lies outside, to be set against the reference's own error.
    """

    column: str
    samples: int
    inside: int
    first_outside: LogRow | None
    largest_miss: float


@dataclass(frozen=True)
class Widths:
    """The median and the largest half-width of an estimate's intervals.

    `unbounded` counts the rows on which it is infinite, and `wide` those on which it has grown too large to
    be of use.
    """

    median: float
    largest: float
    unbounded: int
    wide: int


@dataclass(frozen=True, eq=False)
class LogSummary:
    """What `estimate_log` found.

    Attributes
    ----------
    samples, missing, inconsistent : int
        The rows; those that lack an output; and those that contradict the bounds, which a tracker drops.
    first_missing, first_inconsistent, first_restart, first_lost : LogRow or None
        Where each first happens. `first_lost` is the row after the gap.
    last : Estimate
        The last row's result.
    widths, reference : mapping
        By the name of the estimate: the `Widths` of its intervals, and the `Coverage` of its reference.
    restarts : int
        How often a tracker forgot the past.
    blamed : mapping
        For each sensor, the inconsistent rows for which it alone is to blame.
    lost, held_inputs : int
        The steps of a discrete model that have no row, and the rows that take an input from another.
    absent, repeats : mapping
        For each output's column, the rows with no sample, and those that equal the row above.
    clock, time_unit : str or None
        The column that gave a tracker its times, and their unit (a number, if it is a multiple of dt's).
    """

    samples: int
    missing: int
    inconsistent: int
    first_missing: LogRow | None
    first_inconsistent: LogRow | None
    last: Estimate
    widths: Mapping[str, Widths] = field(default_factory=dict)
    reference: Mapping[str, Coverage] = field(default_factory=dict)
    restarts: int = 0
    first_restart: LogRow | None = None
    blamed: Mapping[str, int] = field(default_factory=dict)
    lost: int = 0
    first_lost: LogRow | None = None
    held_inputs: int = 0
    absent: Mapping[str, int] = field(default_factory=dict)
    repeats: Mapping[str, int] = field(default_factory=dict)
    clock: str | None = None
    time_unit: str | float | None = None


class LogTally:
    """Adds up a `LogSummary`. `referenced` are the estimates that the log's reference columns measure."""

    def __init__(self, names: Sequence[str], sensors: Sequence[str], referenced: Sequence[int]) -> None:
        self.samples = 0
        self._names, self._sensors, self._referenced = names, sensors, referenced
        self._counts: Counter[Any] = Counter()
        self._firsts: dict[Any, LogRow] = {}
        self._blamed: Counter[str] = Counter()
        self._widths = [_WidthTally() for _ in names]
        self._since, self._misses = 0, np.zeros(len(names))
        self._y = np.full(len(sensors), np.nan)
        self._absent, self._repeats = np.zeros((2, len(sensors)), dtype=int)

    def add(self, block: Samples, run: Estimate) -> None:
        """Take the next rows, and their results."""
        self._count("missing", np.isnan(block.y).any(axis=1), block)
        self._count("inconsistent", ~run.consistent, block)
        self._count("lost", block.lost, block)
        self._count("held", block.filled, block)
        self._absent += np.isnan(block.y).sum(axis=0)
        self._repeats += np.sum(block.y == np.vstack([self._y, block.y[:-1]]), axis=0)
        self._y = block.y[-1]
        if isinstance(run, Track):
            self._count("restart", np.diff(run.since, prepend=self._since) != 0, block)
            self._blamed.update(self._sensors[i] for i in run.blamed[run.blamed >= 0])
            self._since = run.since[-1]
        for i, truth in zip(self._referenced, block.reference.T, strict=True):
            self._count(("known", i), ~np.isnan(truth), block)
            with np.errstate(over="ignore"):
                miss = np.maximum(run.lower[:, i] - truth, truth - run.upper[:, i])
            self._count(("outside", i), miss > 0, block)
            self._misses[i] = np.fmax.reduce(miss, initial=self._misses[i])
        for i, widths in enumerate(self._widths):
            widths.add(run.x[:, i], run.lower[:, i], run.upper[:, i])
        self.samples += len(block)
        self._block, self._run = block, run

    def summary(self) -> LogSummary:
        """The summary of the rows so far, of which there must be some."""
        counts, firsts, block, run = self._counts, self._firsts, self._block, self._run
        reference = {
            self._names[i]: Coverage(
                column,
                counts["known", i],
                counts["known", i] - counts["outside", i],
                firsts.get(("outside", i)),
                float(self._misses[i]),
            )
            for i, column in zip(self._referenced, block.columns.reference, strict=True)
        }
        return LogSummary(
            samples=self.samples,
            missing=counts["missing"],
            inconsistent=counts["inconsistent"],
            first_missing=firsts.get("missing"),
            first_inconsistent=firsts.get("inconsistent"),
            last=rows_of(run, -1),
            widths={name: widths.result() for name, widths in zip(self._names, self._widths, strict=True)},
            reference=reference,
            restarts=counts["restart"],
            first_restart=firsts.get("restart"),
            blamed=dict(self._blamed.most_common()),
            lost=counts["lost"],
            first_lost=firsts.get("lost"),
            held_inputs=counts["held"],
            absent=dict(zip(block.columns.outputs, self._absent.tolist(), strict=True)),
            repeats=dict(zip(block.columns.outputs, self._repeats.tolist(), strict=True)),
            clock=None if block.time is None else block.time_names[-1],
            time_unit=block.unit,
        )

    def _count(self, key: Any, amounts: Any, block: Samples) -> None:
        self._counts[key] += int(amounts.sum())
        if key not in self._firsts and amounts.any():
            self._firsts[key] = block.row(int(np.argmax(amounts > 0)))


def useless_intervals(summary: LogSummary) -> list[str]:
    """A sentence on the estimates whose intervals are infinite, and one on those whose are huge."""
    widths, sentences = summary.widths, []
    for what, counts in (
        ("is infinite", {name: w.unbounded for name, w in widths.items() if w.unbounded}),
        ("grows too wide to be of use", {name: w.wide for name, w in widths.items() if w.wide}),
    ):
        worst = sorted(counts, key=lambda name: -counts[name])
        named = ", ".join(f"{quoted(name)} on {counts[name]}" for name in worst[:4])
        more = f", and for {len(worst) - 4} more estimates" if len(worst) > 4 else ""
        if worst:
            sentences.append(
                f"the interval {what} for {named} of {summary.samples} rows{more}: the samples say too "
                f"little there, as in a gap or after a restart (a tracker keeps within any state_limits)"
            )
    return sentences


def has_diverged(summary: LogSummary) -> bool:
    """Whether the log ends with an interval that is infinite, or useless and far wider than is usual."""
    last = summary.last.upper / 2 - summary.last.lower / 2
    ends = zip(summary.widths.values(), last.tolist(), strict=True)
    return any((widths.wide or widths.unbounded) and end >= _EXPLODED * widths.median for widths, end in ends)


def rows_of(run: Estimate, rows: int | slice) -> Estimate:
    """One row of a design's or a tracker's result, or several."""
    return replace(run, **{part.name: getattr(run, part.name)[rows] for part in fields(run)})


class _WidthTally:
    def __init__(self) -> None:
        self._bins: Counter[float] = Counter()
        self._largest = 0.0
        self._lowest, self._highest, self._start = np.inf, -np.inf, np.zeros(0)

    def add(self, x: Array, lower: Array, upper: Array) -> None:
        with np.errstate(over="ignore"):
            exact = upper / 2 - lower / 2
            digits, exponent = np.frexp(exact)
            half = np.ldexp(np.ceil(np.ldexp(digits, _WIDTH_DIGITS)), exponent - _WIDTH_DIGITS)
        self._largest = max(self._largest, float(exact.max()))
        bins, counts = np.unique(half, return_counts=True)
        self._bins.update(dict(zip(bins.tolist(), counts.tolist(), strict=True)))
        if (finite := np.isfinite(half)).any():
            self._lowest = min(self._lowest, float(x[finite].min()))
            self._highest = max(self._highest, float(x[finite].max()))
            self._start = np.r_[self._start, half[finite][: _START_ROWS - len(self._start)]]

    def result(self) -> Widths:
        bins, counts = np.array(sorted(self._bins.items())).T
        median, wide = float(bins[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]), 0
        if len(self._start):
            start = float(np.sort(self._start)[(len(self._start) - 1) // 2])
            limit = min(max(_GROWN * start, self._highest - self._lowest), _EXPLODED * max(start, median))
            # An interval that is still shrinking from a loose initial_error has not grown.
            shrinking = np.sum((self._start > limit) & (self._start <= self._start[0]))
            wide = int(counts[np.isfinite(bins) & (bins > limit)].sum() - shrinking)
        return Widths(min(median, self._largest), self._largest, int(counts[np.isinf(bins)].sum()), wide)
