"""A design's bounds by step, compressed outward until a small processor can hold them."""

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.precision import DOUBLE, SINGLE, Precision

# Splitting stops once no bound is wider than the design's by more than this share of its half-width.
_CLOSE_ENOUGH = 1e-4
# A half-width below this share of its own peak counts as that share: a decay to 0 has no end to follow.
_SMALLEST_WIDTH = 1e-9
# A line is split at the best of these parts of its length. Bounds change fastest early on.
_SPLITS = (2, 4, 16, 64)
# Single precision is for small processors, so its table has about this many numbers, within these many rows.
_SINGLE_NUMBERS, _SINGLE_ROWS = 512, (16, 32)


@dataclass(frozen=True, eq=False)
class Schedule:
    """How far each error and check can reach below and above 0, at every step.

    At step ``starts[s]`` side j reaches ``bases[s, c]``, where c is ``columns[j]``, and each later step adds
    ``slopes[s, c]``; the sides are all lower ones, then all upper ones. The last row holds for ever.
    `slopes` is None where each step has its own row.
    """

    starts: Any
    bases: Array
    slopes: Array | None
    columns: Any
    widening: float


def schedule_of(guarantee: Guarantee, max_rows: int, precision: Precision = DOUBLE) -> Schedule:
    """The bounds in at most `max_rows` rows of numbers, never narrower than the guarantee's."""
    steps = np.arange(max(len(guarantee.lower), len(guarantee.check_lower)))
    sides = (-guarantee.lower, -guarantee.check_lower, guarantee.upper, guarantee.check_upper)
    reach = np.hstack([side.take(steps, axis=0, mode="clip") for side in sides]) + 0.0
    reach = precision.above(reach)
    changing = np.flatnonzero((reach != reach[-1]).any(axis=1))
    reach = reach[: changing[-1] + 2 if len(changing) else 1]
    # Symmetric bounds have equal sides, which are stored once.
    seen: dict[bytes, int] = {}
    columns = np.array([seen.setdefault(column.tobytes(), len(seen)) for column in reach.T])
    kept = np.unique(columns, return_index=True)[1]
    if precision is SINGLE:
        max_rows = min(max_rows, int(np.clip(_SINGLE_NUMBERS // len(kept), *_SINGLE_ROWS)))
    if len(reach) <= max_rows:
        return Schedule(np.arange(len(reach)), reach[:, kept], None, columns, 0.0)
    lines = _cover(reach[:, kept], _half_widths(reach, kept), max_rows // 2, precision)
    starts, bases, slopes = (
        np.array([getattr(line, key) for line in lines]) for key in ("start", "base", "slope")
    )
    return Schedule(starts, bases, slopes, columns, max(line.excess for line in lines))


def _half_widths(reach: Array, sides: Any) -> Array:
    """The scale against which an excess on each of the sides is judged."""
    widths = (reach[:, sides] + reach[:, (sides + reach.shape[1] // 2) % reach.shape[1]]) / 2
    peak = np.where(np.isfinite(widths), widths, 0.0).max(axis=0)
    return np.maximum(widths, np.maximum(_SMALLEST_WIDTH * peak, np.finfo(float).tiny))


@dataclass(frozen=True, eq=False)
class _Line:
    """A straight line on or above each column, over the steps start ≤ k < stop."""

    start: int
    stop: int
    base: Array
    slope: Array
    excess: float

    def __lt__(self, other: "_Line") -> bool:
        return self.excess > other.excess


def _cover(reach: Array, scale: Array, most: int, precision: Precision) -> list[_Line]:
    """At most `most` lines, found by splitting the worst one. The last row is a line of its own."""

    def line(start: int, stop: int) -> _Line:
        return _line(reach, scale, start, stop, precision)

    last = len(reach) - 1
    heap = [line(0, last)]
    while len(heap) + 1 < most and heap[0].excess > _CLOSE_ENOUGH:
        worst = heapq.heappop(heap)
        cuts = sorted({worst.start + max(1, (worst.stop - worst.start) // part) for part in _SPLITS})
        pairs = [(line(worst.start, cut), line(cut, worst.stop)) for cut in reversed(cuts)]
        for half in min(pairs, key=lambda pair: max(half.excess for half in pair)):
            heapq.heappush(heap, half)
    return [*sorted(heap, key=lambda line: line.start), line(last, last + 1)]


def _line(reach: Array, scale: Array, start: int, stop: int, precision: Precision) -> _Line:
    """The chord of each column, lifted until it clears every row."""
    if stop - start == 1:
        return _Line(start, stop, reach[start], np.zeros(reach.shape[1]), 0.0)
    unbounded = np.isinf(reach[start:stop])
    ever = unbounded.any(axis=0)
    rows = np.where(ever, 0.0, reach[start:stop])
    # C adds the slope step by step, and each sum rounds. The further terms cover the rounding here.
    gamma, change = precision.gamma(len(rows) + 8), rows[-1] - rows[0]
    sloped = np.abs(change) > 4 * gamma * np.abs(rows).max(axis=0)
    slope, steps = precision.above(sloped * change / (len(rows) - 1)), np.arange(len(rows))[:, None]
    levelled = rows - slope * steps
    base = levelled.max(axis=0)
    largest = np.maximum(np.abs(base), np.abs(base + slope * steps[-1])) + np.abs(rows).max(axis=0)
    drift = sloped * gamma * (largest + precision.least)
    base = precision.above(base + drift)
    with np.errstate(over="ignore"):
        excess = float(((base + drift - levelled) / scale[start:stop]).max())
    partly = (ever & ~unbounded.all(axis=0)).any()
    return _Line(start, stop, np.where(ever, np.inf, base), slope, np.inf if partly else excess)
