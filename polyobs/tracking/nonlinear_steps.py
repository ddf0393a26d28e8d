"""The steps of a nonlinear plant: the enclosures of its functions on the present box."""

import math
from collections.abc import Callable

import numpy as np

from polyobs.common.arrays import Array
from polyobs.model.enclosure import Enclosure
from polyobs.model.nonlinear_problem import NonlinearProblem, enclosure_of
from polyobs.tracking.expanded_steps import ExpandedSteps
from polyobs.tracking.steps import Known, Measurement, Ranges, Signature, Transition, rounding

# A sensor is inverted by bisection if the remainder of its linear part passes this share of its noise, and
# this share of its value, which is mere rounding. To leave it undone errs outward.
_CURVED, _ROUNDING = 0.05, 1e-13
# The thinnest slice that is tried, as a share of the box's side, and the bisections that follow if it can go.
_THINNEST, _BISECTIONS = 2.0**-7, 7
# An infinite side is cut at this distance at most.
_FARTHEST = 1e30


class NonlinearSteps(ExpandedSteps):
    """The `StepMaker` of a `NonlinearProblem`."""

    linear = False

    def __init__(self, problem: NonlinearProblem) -> None:
        super().__init__(problem)
        self._problem, m, E, d = problem, len(problem.inputs), problem.E, self.disturbance
        self.signature = Signature(self.states, len(problem.outputs), m, m > 0, self.theta, problem.dt)
        spread = np.abs(E) @ (d.radius + rounding(E.shape[1]) * (np.abs(d.centre) + d.radius))
        if d.lines is not None:
            spread[(np.abs(E) @ np.abs(d.lines)).any(axis=1)] = np.inf
        self._pushed = E @ d.centre, spread

    def transition(self, box: Ranges, known: Known, length: float | None, doubt: float) -> Transition:
        f, anywhere = self._enclosed("f", box, known), np.full(len(self.constant), np.inf)
        step = self.moving(f.slopes, f.offset, f.remainder, self._problem.E, self.disturbance)
        lower, upper = _widened(f, *self._pushed)
        return step._replace(limits=Ranges(np.append(lower, -anywhere), np.append(upper, anywhere)))

    def measurement(self, box: Ranges, known: Known, y: Array) -> Measurement:
        h, noise = self._enclosed("h", box, known), self.noise
        sensors = self.sensing(h.slopes, h.offset, h.remainder)
        curved = h.remainder > _CURVED * noise.radius + _ROUNDING * np.abs(y)
        # A sample tells nothing if every state in the box could have shown it.
        telling = (h.lower < y - noise.centre - noise.radius) | (h.upper > y - noise.centre + noise.radius)
        if not (curved & telling).any():
            return sensors

        def explains(values: Enclosure) -> bool:
            lower, upper = _widened(values, noise.centre, noise.radius)
            return not ((y < lower) | (y > upper)).any()

        if not explains(h):
            return sensors._replace(
                limits=Ranges(np.full_like(box.lower, np.inf), np.full_like(box.upper, -np.inf))
            )
        return sensors._replace(limits=shaved(box, lambda part: explains(self._enclosed("h", part, known))))

    def _enclosed(self, name: str, box: Ranges, known: Known) -> Enclosure:
        parameters, n = self.parameters(box, known), self.states
        lower, upper = (np.concatenate((x[:n], p)) for x, p in zip(box, parameters, strict=True))
        return enclosure_of(self._problem, name, lower, upper, known.u)


def shaved(box: Ranges, possible: Callable[[Ranges], bool]) -> Ranges:
    """The box without those slices at its sides of which `possible` says no.

    A line and a band lose much of what a sensor with a knee or a plateau tells. This recovers it.
    """
    sides = np.array(box)
    for i in np.flatnonzero(box.lower < box.upper):
        for side in (0, 1):
            # The slice from this side to `gone` is ruled out, and that to `kept` is not.
            gone, kept = sides[side, i], sides[1 - side, i]
            bounded = math.isfinite(kept - gone)
            for attempt in range(1 + _BISECTIONS * (1 if bounded else 2)):
                cut = _between(gone, kept, 0.5 if attempt else _THINNEST, bounded)
                part = sides.copy()
                part[:, i] = sorted((gone, cut))
                if not possible(Ranges(*part)):
                    gone = cut
                elif attempt:
                    kept = cut
                else:
                    break
            sides[side, i] = gone
    return Ranges(*sides)


def _between(start: float, end: float, share: float, evenly: bool) -> float:
    """The point at a share of the way; on a scale of orders of magnitude, unless `evenly`."""
    if evenly:
        point = start + share * (end - start)
    else:
        first, last = (math.asinh(min(max(t, -_FARTHEST), _FARTHEST)) for t in (start, end))
        point = math.sinh(first + share * (last - first))
    return min(max(point, min(start, end)), max(start, end))


def _widened(values: Enclosure, centre: Array, radius: Array) -> Ranges:
    """The range of the values plus centre ± radius."""
    share = rounding(0)
    return Ranges(
        values.lower + centre - (radius + share * (np.abs(values.lower) + np.abs(centre) + radius)),
        values.upper + centre + (radius + share * (np.abs(values.upper) + np.abs(centre) + radius)),
    )
