"""An engine that makes its last steps again, once later samples have narrowed their boxes.

A step's remainder grows with the box on which it was enclosed, and stays in the set for good. A speed that is
first seen one sample later, say, would otherwise always be enclosed on its wider, earlier range.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking.clock import Gap
from polyobs.tracking.engine import MAX_EXPANSIONS, Belief, Engine, Row, has_shrunk
from polyobs.tracking.steps import Known, Ranges

# It goes back one sample more than the plant has states, and at most so many.
_LONGEST = 8
# After a revision that gained little it waits twice as many samples as before, and at most so many.
_LONGEST_WAIT = 64


class _Sample(NamedTuple):
    """The engine before a sample, the sample, and a box that holds the state at it."""

    before: Engine
    y: Array
    known: Known
    gap: Gap
    box: Ranges


class RevisingEngine(Engine):
    """For a maker whose steps depend on the box."""

    _trail: tuple[_Sample, ...] = ()
    _wait = _due = 0

    def take(
        self, y: Array, known: Known, gap: Gap, prior: Ranges | None = None, *, restart: bool = False
    ) -> Row:
        before, length = copy(self), min(self.maker.signature.states + 1, _LONGEST)
        before._trail = ()
        row = super().take(y, known, gap, prior, restart=restart)
        if not row.consistent:
            self._trail, self._wait, self._due = (), 0, 0
            return row
        self._trail = (*self._trail[-length:], _Sample(before, y.copy(), known, gap, self.belief.box))
        if len(self._trail) < 2 or self.samples < self._due or np.isnan(y).all():
            return row
        wide = self.belief.box
        revised = self._revised() or row
        if has_shrunk(wide, self.belief.box) or len(self._trail) <= length:
            self._wait = 0
        else:
            self._wait = min(2 * self._wait + 1, _LONGEST_WAIT)
        self._due = self.samples + 1 + self._wait
        if not self.current:
            return row
        return row._replace(
            estimates=row.estimates & revised.estimates, parameters=row.parameters & revised.parameters
        )

    def _revised(self) -> Row | None:
        """Replay the trail until its boxes stop shrinking. A replay that finds no trajectory is dropped."""
        row = None
        for _ in range(MAX_EXPANSIONS):
            replay = _replayed(self._trail)
            if replay is None:
                break
            earlier, (self._trail, self.belief, row) = self._trail, replay
            if not any(has_shrunk(old.box, new.box) for old, new in zip(earlier, self._trail, strict=True)):
                break
        return row


def _replayed(trail: tuple[_Sample, ...]) -> tuple[tuple[_Sample, ...], Belief, Row] | None:
    """Take the samples again about their boxes, and narrow each box by all of them.

    A copy of the state at each sample is carried along as further states, and bounded at the end.
    """
    engine, size, befores = copy(trail[0].before), len(trail[0].box.lower), []
    for k, (_, y, known, gap, box) in enumerate(trail):
        befores.append(copy(engine))
        if k:
            states, held = engine.belief.states, np.eye(k * size)
            befores[-1].belief = engine.belief._replace(states=states.transformed(held[:size]))
            engine.belief = engine.belief._replace(states=states.transformed(np.vstack((held, held[:size]))))
        row = Engine.take(engine, y, known, gap, box)
        if not row.consistent:
            return None
    held = np.eye(len(trail) * size)
    found = engine.belief.states.bounds(held[size:], f"trail of {len(trail)}")
    if found is None:
        return None
    boxes = [*map(Ranges, *(side.reshape(-1, size) for side in found)), engine.belief.box]
    again = tuple(
        sample._replace(before=before, box=sample.box & box)
        for sample, before, box in zip(trail, befores, boxes, strict=True)
    )
    if any((sample.box.lower > sample.box.upper).any() for sample in again):
        return None
    return again, engine.belief._replace(states=engine.belief.states.transformed(held[:size])), row
