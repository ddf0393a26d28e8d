"""The trajectories of the last steps that explain the samples, as a constrained zonotope.

The window is a chain of segments, as in multiple shooting. Within one, the state is a linear function of the
segment's first state and its disturbances, and each sample is a row of the linear program. The first state of
a segment, its anchor, is a variable in the box that was proved for it, and equations link it to the segment
before. So no long product of matrices is formed, and the past can be dropped a segment at a time. The oldest
anchor is linked to the zonotopic filter's set instead, which does not grow when it is turned, as a box does.
It also inherits, for each bound, one row that sums up what the dropped segments added to that bound.
"""

from typing import Any, NamedTuple

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.tracking.program import Maxima, RowBlock, maximise, summed
from polyobs.tracking.steps import Ranges, Region
from polyobs.tracking.zonotope import Zonotope

# A segment has this many steps, or as many as there are states, unless it has this many rows first.
SEGMENT_STEPS = 16
SEGMENT_ROWS = 60
# It ends early if the state's range without its samples is this many times the filter's: digits would be
# lost.
GROWTH = 1e4
# Slack that passes this share of the filter's range becomes a variable. Less errs outward by that share.
SLACK = 1e-7
# The generators per state that are kept of the filter's set at an anchor.
ENTRY_ORDER = 10

# A window that chooses itself keeps a segment while more than this share of some state's interval rests on
# the link to it, and it has at least so many steps.
INFLUENCE = 0.15
LEAST_STEPS = 20
# It may have so many rows, and so many more for each state, up to a limit; and so many columns for each of
# them.
ROWS, ROWS_PER_STATE, MOST_ROWS = 80, 12, 300
COLUMNS_PER_ROW = 4


class Segment(NamedTuple):
    """Some steps. The last rows of a closed segment's block link it to the next anchor."""

    number: int
    row: int  # the number of the block's first row
    block: RowBlock
    steps: int
    radius: Array  # of the anchor's box
    entry: RowBlock | None  # the link from the filter's set to the anchor; the first segment has none


class Window(NamedTuple):
    """The closed segments, the open one, and the present state in terms of the open one's variables."""

    closed: tuple[Segment, ...]
    open: Segment
    state: Zonotope
    ill_conditioned: bool
    length: int | None  # the steps to keep, if the user has chosen
    bases: dict[str, Any]  # for each recurring question, where its last solution was; only a hint
    archive: list[tuple[Segment, int]] | None  # every closed segment, and the oldest number in its window

    @classmethod
    def empty(cls, length: int | None, *, archived: bool = False) -> "Window":
        first = Segment(0, 0, _no_rows(0), 0, np.zeros(0), None)
        return cls((), first, Zonotope.origin(), False, length, {}, [] if archived else None)

    def anew(self) -> "Window":
        """An empty window of the same kind."""
        return Window.empty(self.length, archived=self.archive is not None)

    def mapped(self, A: Array, b: Array, G: Array, radius: Array, filtered: Zonotope, steps: int) -> "Window":
        """The window after a map of the state (see `Zonotope.mapped`), which gave the filter `filtered`."""
        state = self.state.mapped(A, b, G, radius, SLACK * filtered.extent)
        grown = self.ill_conditioned or np.count_nonzero(state.extent <= GROWTH * filtered.extent) < len(b)
        segment = self.open._replace(steps=self.open.steps + steps)
        return Window(self.closed, segment, state, bool(grown), *self[4:])

    def cut(self, rows: Array, middle: Array, radius: Array) -> "Window":
        """The trajectories with |rows @ x − middle| ≤ radius now."""
        block = self.open.block.stacked(_rows(self.open.block.column, self.state.image(rows), middle, radius))
        return Window(self.closed, self.open._replace(block=block), *self[2:])

    def bounds(self, rows: Array | None, units: Array, question: str) -> Ranges | None:
        """The range of rows @ x (of x, for None), or None if it is proved that no trajectory is left."""
        image = self.state if rows is None else self.state.image(rows)
        maxima = self._maximised(image, units, question)
        return None if maxima is None else proved_box(image, maxima.bounds)

    def is_due(self) -> bool:
        """Whether the open segment should be closed before the next step."""
        steps = max(SEGMENT_STEPS, len(self.state.centre))
        if self.length is not None:
            steps = min(steps, -(-self.length // 4))
        return self.ill_conditioned or self.open.steps >= steps or len(self.open.block.sides) >= SEGMENT_ROWS

    def anchored(self, filtered: Zonotope) -> "Window":
        """The window with a new segment, and without those that it no longer needs."""
        state, last = self.state, self.open
        box, maxima = filtered.box(), self._maximised(state, filtered.extent, "state")
        if maxima is not None:
            box &= proved_box(state, maxima.bounds)
        centre, radius, *_ = Region.between(np.minimum(*box), np.maximum(*box))
        column = last.block.column + state.generators.shape[1]
        last = last._replace(block=last.block.stacked(_link(state, column, centre, radius)))
        entry = _link(filtered.reduced(ENTRY_ORDER), column, centre, radius)
        fresh = Segment(last.number + 1, last.row + len(last.block.sides), _no_rows(column), 0, radius, entry)
        segments = (*self.closed, last)
        dropped = self._needless(segments, maxima, radius)
        kept = segments[dropped:]
        if dropped and maxima is not None:
            kept = (_inheriting(kept[0], segments[:dropped], maxima.multipliers), *kept[1:])
            self.bases.clear()  # What is left of a basis is a worse start than none.
        if self.archive is not None:
            self.archive[last.number :] = [(last, segments[0].number)]
            self.archive[kept[0].number] = (kept[0], self.archive[kept[0].number][1])
        return Window(kept, fresh, Zonotope(centre, np.diag(radius), np.zeros(len(radius))), False, *self[4:])

    def _maximised(self, image: Zonotope, units: Array, question: str) -> Maxima | None:
        blocks, row = chained((*self.closed, self.open))
        objectives, units = (
            np.concatenate((image.generators, -image.generators)),
            np.concatenate((units, units)),
        )
        maxima = maximise(blocks, row, objectives, self.open.block.column, units, self.bases.get(question))
        if maxima is not None:
            self.bases[question] = maxima.bases
        return maxima

    def _needless(self, segments: tuple[Segment, ...], maxima: Maxima | None, radius: Array) -> int:
        """How many of the oldest segments to drop. `maxima` bound the state, whose box has that radius."""
        sizes = [(segment.steps, *segment.block.matrix.shape) for segment in segments]
        steps, rows, columns = np.cumsum(sizes[::-1], axis=0)[::-1].T  # from each segment on
        if self.length is not None:
            return max(int(np.count_nonzero(steps >= self.length)) - 1, 0)
        most = min(ROWS + ROWS_PER_STATE * len(radius), MOST_ROWS)
        excess = int(np.count_nonzero((rows > most) | (columns > COLUMNS_PER_ROW * most)))
        idle, first = 0, chained(segments)[1]
        for segment, left in zip(segments[1:3], steps[1:3], strict=False):
            if maxima is None or left < LEAST_STEPS:
                break
            links = maxima.multipliers[:, segment.row - first - len(segment.radius) : segment.row - first]
            resting = (np.abs(links) @ segment.radius).reshape(2, -1).mean(axis=0)
            # The second segment in one go must be far less needed, so that the window does not flutter.
            if (resting > INFLUENCE / 100**idle * radius).any():
                break
            idle += 1
        return min(max(excess, idle), len(segments) - 1)


def _inheriting(heir: Segment, dropped: tuple[Segment, ...], multipliers: Array) -> Segment:
    """The segment, with a cut on its anchor for each present bound, in place of the segments before it."""
    assert heir.entry is not None
    blocks = chained(dropped)[0]
    weights = multipliers[:, : sum(len(block.sides) for block in blocks)]
    cuts = summed(blocks, weights, heir.block.column, len(heir.radius))
    return heir._replace(entry=heir.entry.stacked(cuts))


def chained(segments: tuple[Segment, ...] | list[Segment]) -> tuple[list[RowBlock], int]:
    """The blocks of the linear program over consecutive segments, and the number of its first row."""
    blocks, (_, row, _, _, _, entry) = [segment.block for segment in segments], segments[0]
    return (blocks, row) if entry is None else ([entry, *blocks], row - len(entry.sides))


def proved_box(image: Zonotope, maxima: Array) -> Ranges:
    """The box of a zonotope's points, from the maxima of its generators' rows and of their negatives."""
    sides = maxima.reshape(2, -1)
    above, below = sides + (image.slack + 4 * EPS * (np.abs(sides) + image.slack))
    return image.around(np.fmin(below, image.extent), np.fmin(above, image.extent))


def _no_rows(column: int) -> RowBlock:
    return RowBlock(column, np.zeros((0, 0)), np.zeros((0, 3)))


def _rows(column: int, image: Zonotope, middle: Array, radius: Array) -> RowBlock:
    """The rows that hold a zonotope's points within `radius` of `middle`.

    The two sums are rounded to nearest. The proof's allowance, a share of each row's terms, covers that.
    """
    return RowBlock.of(column, image.generators, middle - image.centre, radius + image.slack)


def _link(before: Zonotope, column: int, centre: Array, radius: Array) -> RowBlock:
    """The rows that equate a zonotope's point to an anchor, whose variables come next, from `column` on."""
    difference = Zonotope(before.centre, np.hstack([before.generators, -np.diag(radius)]), before.slack)
    return _rows(column - before.generators.shape[1], difference, centre, np.zeros(len(centre)))
