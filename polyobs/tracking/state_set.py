"""The set of states that explain the samples so far, and how each step changes it.

A state in it is x̃ + f. The bounded part x̃ lies in the zonotopic filter's set and, in the exact method, at
the end of one of the window's trajectories; f is any vector along the free directions. A sample that sees a
free direction is used up in solving for it, which is a map of x̃. So the filter and the window never meet
infinity.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking.free import FreeDirections, free_image
from polyobs.tracking.steps import Measurement, Ranges, Region, Slabs, Transition, rounding
from polyobs.tracking.window import Window
from polyobs.tracking.zonotope import Zonotope

# A state that may be larger than this is taken to have no bound, well before its arithmetic would overflow.
HUGE = 1e100
# The filter takes a limit for a sample only if that cuts its range to this share, as it may widen other
# states.
_WORTH_FILTERING = 0.5


class StateSet(NamedTuple):
    """It is never changed. Entries of the state past those that a step mentions stay as they are."""

    filtered: Zonotope
    window: Window | None
    free: FreeDirections | None
    order: int  # the generators per state that the filter keeps

    @classmethod
    def of(cls, guess: Array, error: Region, window: Window | None, order: int) -> "StateSet":
        """The set guess + error. `window` is an empty one, or None for the filter alone."""
        n = len(guess)
        start = Transition(np.zeros((n, 0)), guess, np.zeros(n), np.eye(n), error)
        return cls(Zonotope.origin(), window, None, order)._moved(start, 0)

    def advanced(self, step: Transition) -> "StateSet | None":
        """The set one step later; None if it is plain that it has left the step's limits."""
        filtered, window, free, order = self
        if window is not None and window.is_due():
            window = window.anchored(filtered)
        if 2 * filtered.generators.shape[1] > 3 * order * len(filtered.centre):
            filtered = filtered.reduced(order)
        return StateSet(filtered, window, free, order)._moved(step, 1).within(step.limits)

    def transformed(self, A: Array) -> "StateSet":
        """The set of A x, at the same time."""
        return self._mapped(A, np.zeros(len(A)), np.zeros((len(A), 0)), np.zeros(len(A)))

    def measured(self, sensors: Measurement, y: Array) -> "StateSet | None":
        """The states that explain y, in which NaN is missing; None if it is plain that there is none."""
        C, c, c_radius, noise, limits, C_radius = sensors
        if C_radius is not None:
            c_radius = c_radius + C_radius.dot(self.filtered.size[: C_radius.shape[1]])
        if self.window is not None and not (noise.facets is None and noise.generators is None):
            (p, n), none = C.shape, np.zeros(len(y))
            both = self._extended(n, noise).measured(
                Measurement(np.c_[C, np.eye(p)], c, c_radius, Region(none, none), limits), y
            )
            return both and both.transformed(np.eye(n, n + p))
        middle, radius = y - c - noise.centre, noise.radius + c_radius
        radius = radius + rounding(0) * (np.abs(y) + np.abs(c) + np.abs(noise.centre) + radius)
        present = radius < np.inf
        if np.count_nonzero(present) < len(y):
            C, middle, radius = C[present], middle[present], radius[present]
        state, rows, middle, radius = self._solved(self._padded(C), middle, radius)
        cut = state._cut(rows, middle, radius, range(len(rows)))
        return cut and cut.within(limits)

    def within(self, box: Ranges | None, *, implied: bool = False) -> "StateSet | None":
        """The states in a box, if one is given; None if it is plain that there is none."""
        return self if box is None else self.limited(Slabs(np.eye(len(box.lower)), *box), implied=implied)

    def limited(self, slabs: Slabs, *, filtering: bool = True, implied: bool = False) -> "StateSet | None":
        """The states within the slabs; None if it is plain that there is none.

        Slabs that the window has `implied` are for the filter: as rows, they would only crowd out its past.
        """
        state, rows, (_, lower, upper) = self, self._padded(slabs.rows), slabs
        if self.free is not None:
            closed = np.isfinite(lower) & np.isfinite(upper)
            state = self._solved(rows[closed], *Region.between(lower[closed], upper[closed])[:2])[0]
        low, high = state.rough_bounds(rows)
        cutting = ((lower > low) | (upper < high)) & np.isfinite(low)
        if not cutting.any():
            return state
        low, high = low[cutting], high[cutting]
        lower, upper = Ranges(low, high) & Ranges(lower[cutting], upper[cutting])
        if (lower > upper).any():
            return None
        worth = np.flatnonzero(upper - lower < _WORTH_FILTERING * (high - low)) if filtering else ()
        base = state._replace(window=None) if implied else state
        cut = base._cut(rows[cutting], *Region.between(lower, upper)[:2], worth)
        return cut._replace(window=state.window) if cut and implied else cut

    def rough_bounds(self, rows: Array | None) -> Ranges:
        """The range of rows @ x (of x, for None) by the filter alone."""
        image = self.filtered if rows is None else self.filtered.image(self._padded(rows))
        return self._freed(image.box(), rows)

    def bounds(self, rows: Array | None, question: str) -> Ranges | None:
        """The range of rows @ x (of x, for None), or None if the set is proved to be empty.

        Each call with the same `question` starts from the solution of the last.
        """
        if self.window is None:
            return self.rough_bounds(rows)
        rows = None if rows is None else self._padded(rows)
        image = self.filtered if rows is None else self.filtered.image(rows)
        proved = self.window.bounds(rows, image.extent, question)
        if proved is None:
            return None
        box = proved & image.box()
        return None if np.count_nonzero(box.lower > box.upper) else self._freed(box, rows)

    def _moved(self, step: Transition, steps: int) -> "StateSet":
        A, b, radius, G, w, A_radius, _ = step
        if A_radius is not None:
            radius = radius + A_radius.dot(self.filtered.size[: A.shape[1]])
        lines = None if w.lines is None else G.dot(w.lines)
        if w.facets is not None and self.window is not None:
            both = self._extended(A.shape[1], w._replace(lines=None))
            radius = radius + rounding(A.shape[1] + G.shape[1]) * (np.abs(b) + radius)
            return both._mapped(np.c_[A, G], b, G[:, :0], radius, lines, steps)
        terms = np.abs(b) + np.abs(G).dot(np.abs(w.centre) + w.radius) + radius
        radius = radius + rounding(A.shape[1] + G.shape[1]) * terms
        generators = G * w.radius if w.generators is None else G.dot(w.generators)
        return self._mapped(A, b + G.dot(w.centre), generators, radius, lines, steps)

    def _extended(self, n: int, region: Region) -> "StateSet":
        """The set with a point of a polytope after the first n entries of the state."""
        size, facets = n + len(region.centre), region.facets
        A, G, none = np.eye(size, n), np.eye(size)[:, n:], np.zeros(size)
        both = self._moved(Transition(A, none, none, G, region._replace(facets=None)), 0)
        return (facets and both.limited(facets._replace(rows=facets.rows @ G.T), filtering=False)) or both

    def _mapped(
        self, A: Array, b: Array, G: Array, radius: Array, lines: Array | None = None, steps: int = 0
    ) -> "StateSet":
        filtered, window, free, order = self
        if extra := len(filtered.centre) - A.shape[1]:
            A = np.block([[A, np.zeros((len(A), extra))], [np.zeros((extra, A.shape[1])), np.eye(extra)]])
            b, G, radius = (_lengthened(part, extra) for part in (b, G, radius))
            lines = None if lines is None else _lengthened(lines, extra)
        image = filtered.mapped(A, b, G, radius)
        if np.count_nonzero(image.size < HUGE) < len(b):
            lost = ~(image.size < HUGE)
            A, G, b, radius = (np.where(lost, 0.0, part.T).T for part in (A, G, b, radius))
            axes = np.eye(len(A))[:, lost]
            lines = axes if lines is None else np.c_[axes, np.where(lost, 0.0, lines.T).T]
            image = filtered.mapped(A, b, G, radius)
        if free is not None or lines is not None:
            free = free_image(free, A, lines)
        return StateSet(image, window and window.mapped(A, b, G, radius, image, steps), free, order)

    def _solved(self, rows: Array, middle: Array, radius: Array) -> tuple["StateSet", Array, Array, Array]:
        """Use up the slabs that see a free direction, the narrowest view first; return the others too."""
        state = self
        while state.free is not None and (seeing := np.flatnonzero(state.free.sees(rows))).size:
            choices = [(state.free.eliminated(rows[i]), i) for i in seeing]
            (M, K, free), i = min(choices, key=lambda c: np.abs(c[0][1]).max() * radius[c[1]])
            error = rounding(len(M)) * np.abs(K) * (abs(middle[i]) + radius[i])
            # The directions that remain are exactly those given, so M's rounding must not touch them.
            state = state._replace(free=None)._mapped(M, K * middle[i], K[:, None] * radius[i], error)
            if state.free is not None:
                free = free_image(free, np.eye(len(M)), np.eye(len(M))[:, state.free.touched])
            state = state._replace(free=free)
            rows, middle, radius = (np.delete(part, i, axis=0) for part in (rows, middle, radius))
        return state, rows, middle, radius

    def _cut(self, rows: Array, middle: Array, radius: Array, filtering: Iterable[int]) -> "StateSet | None":
        filtered, window, free, order = self
        for i in filtering:
            corrected = filtered.corrected(rows[i], float(middle[i]), float(radius[i]))
            if corrected is None:
                return None
            filtered = corrected
        if window is not None and len(rows):
            window = window.cut(rows, middle, radius)
        return StateSet(filtered, window, free, order)

    def _padded(self, rows: Array) -> Array:
        extra = len(self.filtered.centre) - rows.shape[1]
        return _lengthened(rows.T, extra).T if extra else rows

    def _freed(self, box: Ranges, rows: Array | None) -> Ranges:
        if self.free is None:
            return box
        free = self.free.touched if rows is None else self.free.sees(self._padded(rows))
        return Ranges(np.where(free, -np.inf, box.lower), np.where(free, np.inf, box.upper))


def _lengthened(array: Array, extra: int) -> Array:
    return np.concatenate([array, np.zeros((extra, *array.shape[1:]))])
