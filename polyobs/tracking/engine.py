"""The tracker's one engine: it takes a sample at a time, and deals with those that contradict the bounds."""

from typing import NamedTuple

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking.clock import Gap
from polyobs.tracking.state_set import StateSet
from polyobs.tracking.steps import Known, Ranges, Region, Slabs, StepMaker, Transition, rounding
from polyobs.tracking.window import Window

# The generators per state that the zonotopic filter keeps.
ORDER = 50
# A sensor's third dropped value in a row says that the model, or a sample that was believed, was wrong.
PATIENCE = 3

# A nonlinear step is expanded again while some side of the box shrinks below this share, so often at most.
SHRINKING = 0.9
MAX_EXPANSIONS = 20
# It is not, if its remainder is below this share of the noise.
_NEGLIGIBLE = 0.01


class Row(NamedTuple):
    """What one sample gives."""

    estimates: Ranges
    parameters: Ranges
    consistent: bool
    since: int
    blamed: int


class Belief(NamedTuple):
    """A set of states, and a box that holds the true one too. Nonlinear steps are made about that box."""

    states: StateSet
    box: Ranges


class Engine:
    """It replaces its attributes and changes none in place, so a shallow copy is a snapshot.

    `rows` are the combinations of the state to bound, or None for all of it. `window` is an empty one, or
    None for the zonotopic method. With `patience` None it neither starts again nor looks for a sensor to
    blame.
    """

    def __init__(
        self,
        maker: StepMaker,
        x0: Array | None,
        rows: Array | None,
        window: Window | None,
        *,
        current: bool = True,
        order: int = ORDER,
        patience: int | None = PATIENCE,
    ) -> None:
        self.maker, self._rows, self._empty = maker, rows, window
        self.current, self._order, self._patience = current, order, patience
        guess, error = maker.start(x0)
        self._size = len(guess)
        self._limits = _box_of(maker.limits, self._size)
        self.belief = self._boxed(StateSet.of(guess, error, window, order), self._limits)
        self.samples = self.since = 0
        self.unbroken = True  # no sample has contradicted the bounds
        self.time: float | None = None
        self._known: Known | None = None
        self._strikes: Array | None = None

    def take(
        self, y: Array, known: Known, gap: Gap, prior: Ranges | None = None, *, restart: bool = False
    ) -> Row:
        """Move on by `gap`, and use the sample y. `prior` is a box that is known to hold the state then."""
        predicted = None if restart else self._predicted(gap, prior)
        before = None if predicted is None or self.current else self._bounded(predicted, self._rows)
        possible = predicted is not None and (self.current or before is not None)
        after = self._corrected(predicted, y, known) if predicted is not None and possible else None
        consistent, blamed = after is not None, -1
        if after is None:
            self.unbroken = False
            after, blamed = self._contradicted(predicted if possible else None, y, known)
        elif self._strikes is not None:
            strikes = np.where(np.isnan(y), self._strikes, 0)
            self._strikes = strikes if strikes.any() else None
        restarted = not consistent and self.since == self.samples and self._strikes is None
        shown, estimates = after if before is None or restarted else before
        self.belief, self._known, self.samples = after[0], known, self.samples + 1
        return Row(estimates, self.maker.parameters(shown.box, known), consistent, self.since, blamed)

    def _predicted(self, gap: Gap, prior: Ranges | None) -> Belief | None:
        """The belief at the next sample; None if it has left the limits."""
        belief, known = self.belief, self._known
        if known is None:
            return self._limited(belief.states, belief.box, prior)
        for step in range(gap.steps):
            transition = self.maker.transition(belief.box, known, gap.length, gap.doubt)
            box = belief.box if self.maker.linear else _image(transition, belief.box)
            moved = self._limited(
                belief.states.advanced(transition), box, prior if step == gap.steps - 1 else None
            )
            if moved is None:
                return None
            belief = moved
        return belief

    def _limited(self, states: StateSet | None, box: Ranges, prior: Ranges | None) -> Belief | None:
        if states is not None and self.maker.limits is not None:
            states = states.limited(self.maker.limits)
        if states is None:
            return None
        belief = self._boxed(states, box if prior is None else box & prior)
        return None if not self.maker.linear and _is_empty(belief.box) else belief

    def _boxed(self, states: StateSet, box: Ranges) -> Belief:
        if self.maker.linear:
            return Belief(states, self._limits)
        lower, upper = states.rough_bounds(None)
        return Belief(states, box & self._limits & Ranges(lower[: self._size], upper[: self._size]))

    def _corrected(self, belief: Belief, y: Array, known: Known) -> tuple[Belief, Ranges] | None:
        """The belief after a sample, and the estimates; None if no trajectory explains the sample."""
        if self.maker.linear:
            states = belief.states.measured(self.maker.measurement(belief.box, known, y), y)
            if states is None or self.current:
                return states and self._bounded(Belief(states, belief.box), self._rows)
            # The estimates are not wanted now, but the search for a contradiction is.
            return self._bounded(Belief(states, belief.box), np.zeros((1, self._size)), "sample")
        base: StateSet | None = belief.states
        for _ in range(MAX_EXPANSIONS):
            sensors, wide = self.maker.measurement(belief.box, known, y), belief.box
            states = base and base.measured(sensors, y)
            narrowed = states and self._narrowed(Belief(states, wide & (sensors.limits or wide)))
            if narrowed is None:
                return None
            belief, curved = narrowed, sensors.c_radius > _NEGLIGIBLE * sensors.noise.radius
            if not (curved & ~np.isnan(y)).any() or not has_shrunk(wide, belief.box):
                break
        # Without this the filter, which sees less than the window, could drift far from the true set.
        states = belief.states.within(belief.box, implied=True)
        if states is None:
            return None
        belief = Belief(states, belief.box)
        return (belief, belief.box) if self._rows is None else self._bounded(belief, self._rows)

    def _narrowed(self, belief: Belief) -> Belief | None:
        bounded = self._bounded(belief, None)
        return bounded and bounded[0]

    def _bounded(
        self, belief: Belief, rows: Array | None, question: str = "rows"
    ) -> tuple[Belief, Ranges] | None:
        """The belief, with its box narrowed if `rows` is None, and the range of those rows."""
        if rows is not None:
            bounds = belief.states.bounds(rows, question)
            return bounds and (belief, bounds)
        whole = len(belief.states.filtered.centre) == self._size
        bounds = belief.states.bounds(None if whole else np.eye(self._size), "state")
        if bounds is None or (self.maker.linear and self.maker.limits is None):
            return bounds and (belief, bounds)
        bounds &= belief.box
        if _is_empty(bounds):
            return None
        return belief if self.maker.linear else Belief(belief.states, bounds), bounds

    def _contradicted(
        self, predicted: Belief | None, y: Array, known: Known
    ) -> tuple[tuple[Belief, Ranges], int]:
        """Drop a sample, or start again. Also returns the sensor that alone is to blame, or -1."""
        nothing, suspects, blamed = np.full(len(y), np.nan), ~np.isnan(y), -1
        dropped = predicted and self._corrected(predicted, nothing, known)
        if predicted is not None and dropped is not None:
            if self._patience is None:
                return dropped, blamed
            sensors = np.flatnonzero(suspects).tolist()
            others = (np.where(np.arange(len(y)) == i, np.nan, y) for i in sensors)
            culprits = [
                i for i, rest in zip(sensors, others, strict=True) if self._corrected(predicted, rest, known)
            ]
            blamed = culprits[0] if len(culprits) == 1 else -1
            self._strikes = suspects + (0.0 if self._strikes is None else self._strikes)
            if self._strikes.max() < self._patience:
                return dropped, blamed
        self.since, self._strikes = self.samples, None
        states = StateSet.of(
            np.zeros(self._size), self.maker.restart(), self._empty and self._empty.anew(), self._order
        )
        fresh = self._limited(states, self._limits, None) or self._boxed(states, self._limits)
        return self._bounded(fresh, self._rows) or (fresh, fresh.states.rough_bounds(self._rows)), blamed


def has_shrunk(wide: Ranges, narrow: Ranges) -> bool:
    """Whether it is worth expanding a nonlinear step again, about the narrower box."""
    return bool((narrow.upper - narrow.lower < SHRINKING * (wide.upper - wide.lower)).any())


def _is_empty(box: Ranges) -> bool:
    return bool((box.lower > box.upper).any())


def _box_of(limits: Slabs | None, size: int) -> Ranges:
    """The box of those slabs that are along an axis."""
    box = Ranges(np.full(size, -np.inf), np.full(size, np.inf))
    for row, lower, upper in zip(*limits, strict=True) if limits else ():
        if np.count_nonzero(row) == 1 and row.sum() == 1:
            box &= Ranges(np.where(row, lower, -np.inf), np.where(row, upper, np.inf))
    return box


def _image(step: Transition, box: Ranges) -> Ranges:
    """A box that holds the next state, by interval arithmetic."""
    (A, b, b_radius, G, w, A_radius, limits), x = step, Region.between(*box)
    spread, terms = b_radius, np.abs(b) + b_radius
    for M, (centre, radius, _, lines, _) in ((A, x), (G, w)):
        spread, terms = spread + np.abs(M) @ radius, terms + np.abs(M) @ (np.abs(centre) + radius)
        if lines is not None:
            spread = np.where((np.abs(M) @ np.abs(lines)).any(axis=1), np.inf, spread)
    if A_radius is not None:
        spread = spread + A_radius @ (np.abs(x.centre) + x.radius)
    middle, spread = A @ x.centre + b + G @ w.centre, spread + rounding(len(A) + G.shape[1]) * terms
    everywhere = np.full(len(A), np.inf)
    return Ranges(middle - spread, middle + spread) & (limits or Ranges(-everywhere, everywhere))
