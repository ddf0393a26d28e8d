"""What a running estimator does about missing samples.

A stand-in replaces each missing value. Its error is extra noise, which `Widening` spreads over the steps to
come. That alone would feed on itself where gaps are frequent, so `GapFilter` runs a zonotopic filter beside
the design until the widening has died away. It bounds the stand-in's error, and cuts the interval.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.model.problem import Problem
from polyobs.tracking.clock import Gap
from polyobs.tracking.engine import ORDER, Engine, Row
from polyobs.tracking.linear_steps import LinearSteps
from polyobs.tracking.state_set import StateSet
from polyobs.tracking.steps import Known, Ranges, Slabs, rounding

# Covers the rounding of the sums of positive terms that widen a bound. It errs towards a wider one.
_SUM_ROUNDING = 1e-9
# The filter starts this many rows, and two for each state, before a gap.
_RUN_UP = 60
# A widening below this share of the steady interval has died away.
_DIED_AWAY = 1e-3
# A pulse response is followed lag by lag for this long, and then in blocks of this length, which is wider.
_NEAR = 2048


class _FarWidening:
    """The part of a widening that comes from lags of `_NEAR` and more. It is constant over a block of steps.

    A slow pole has a pulse response of a million lags, which would take too long to add for each gap.
    """

    def __init__(self, pulse: Array) -> None:
        starts = np.arange(_NEAR, len(pulse), _NEAR)
        largest = np.pad(np.maximum.reduceat(pulse, starts), ((2, 2), (0, 0), (0, 0)))
        # A step that is b blocks after an error has a lag in block b − 1 or b. The last row stays 0.
        self._pulse = np.maximum(largest[:-1], largest[1:])
        self.ahead = np.zeros(self._pulse.shape[:2])
        self._at = 0

    def add(self, size: Array) -> None:
        for i in np.flatnonzero(size):
            self.ahead += np.where(self._pulse[:, :, i] > 0, self._pulse[:, :, i] * size[i], 0.0)

    def take(self, steps: int) -> Array:
        result = self.ahead.take((self._at + np.arange(steps)) // _NEAR, axis=0, mode="clip")
        passed, self._at = divmod(self._at + steps, _NEAR)
        self.ahead = self.ahead.take(passed + np.arange(len(self.ahead)), axis=0, mode="clip")
        return result

    def duration(self, room: Array) -> int:
        return _notable_rows(self.ahead, room) * _NEAR - self._at


def _notable_rows(ahead: Array, room: Array) -> int:
    """The number of rows up to the last one in which some estimate's widening passes its room."""
    return int(np.flatnonzero(~(ahead[:, : len(room)] <= room).all(axis=1)).max(initial=-1)) + 1


class Widening:
    """How much the errors of stand-ins widen the bounds of the steps to come, by the pulse response."""

    def __init__(self, pulse: Array) -> None:
        self._pulse, self._far, self._late = pulse[:-1][:_NEAR], _FarWidening(pulse[:-1]), pulse[-1]
        self._ahead = np.zeros((2 * len(self._pulse), pulse.shape[1]))
        self._at = 0
        self._largest = np.zeros(pulse.shape[2])

    def now(self) -> Array:
        return self._ahead[self._at] + self._far.ahead[0] + self._late @ self._largest

    def add(self, size: Array) -> None:
        """Count an error of this size in each output, at the present step."""
        size = size * (1 + _SUM_ROUNDING)
        for i in np.flatnonzero(size):
            self._ahead[self._at : self._at + len(self._pulse)] += self._pulse[:, :, i] * size[i]
        self._far.add(size)
        self._largest = np.maximum(self._largest, size)

    def take(self, steps: int) -> Array:
        """The widening of the next steps, which are then past."""
        result = self._far.take(steps) + self._late @ self._largest
        known = self._ahead[self._at : self._at + steps]
        result[: len(known)] += known
        self._at += steps
        if self._at > len(self._pulse):
            rest = self._ahead[self._at :]
            self._ahead, self._at = np.zeros_like(self._ahead), 0
            self._ahead[: len(rest)] = rest
        return result

    def duration(self, widths: Array) -> float:
        """The steps until the estimates' widening is negligible beside these widths. It may be infinite."""
        count = len(widths)
        room = _DIED_AWAY * (widths + widths.max() * _DIED_AWAY) - (self._late @ self._largest)[:count]
        if not (room >= 0).all():
            return np.inf
        return float(max(_notable_rows(self._ahead[self._at :], room), self._far.duration(room)))


class GapFilter:
    """A zonotopic filter that runs only from a little before a gap until it is told to stop."""

    def __init__(self, problem: Problem, functional: Array | None, current: bool, x0: Array) -> None:
        self._problem, self._functional, self._current, self._x0 = problem, functional, current, x0
        self._recent: deque[tuple[Array, ...]] = deque(maxlen=_RUN_UP + 2 * len(x0))
        self._engine: Engine | None = None
        self._left = 0.0

    def remember(self, y: Array, u: Array, lower: Array, upper: Array) -> None:
        """Keep the last rows, from which the filter starts."""
        last = slice(-(self._recent.maxlen or 0), None)
        self._recent.extend(zip(*(np.array(part[last]) for part in (y, u, lower, upper)), strict=True))

    def stop_after(self, steps: float) -> None:
        """Run on for so many steps, and at least for as many as a new start would take."""
        self._left = max(steps, self._recent.maxlen or 0)

    def follow(self, y: Array, u: Array, step: int) -> tuple[Ranges, NDArray[np.bool_]]:
        """Intervals and flags of consistency for as many of these rows as the filter runs.

        Only a block of one row may have missing values.
        """
        explained = True
        if np.isnan(y[0]).any():
            if self._left < 1:
                self._engine = self._started(step)
                explained = self._engine.unbroken
            self._left = 1
        count = int(min(len(y), self._left))
        self._left -= count
        rows = [_take(self._running, *sample) for sample in zip(y[:count], u[:count], strict=True)]
        shape = count, len(self._x0 if self._functional is None else self._functional)
        sides = (np.reshape([row.estimates[side] for row in rows], shape) for side in (0, 1))
        return Ranges(*sides), np.array([row.consistent and explained for row in rows], dtype=bool)

    def outputs(self, u: Array) -> Ranges:
        """The range of what the sensors would have read at the last row."""
        engine = self._running
        sensors = engine.maker.measurement(
            engine.belief.box, _known(u), np.full(len(self._problem.C), np.nan)
        )
        c, noise, (lower, upper) = sensors.c, sensors.noise, engine.belief.states.rough_bounds(sensors.C)
        terms = np.maximum(-lower, upper) + np.abs(c) + np.abs(noise.centre) + noise.radius
        radius = noise.radius + sensors.c_radius + rounding(0) * terms
        return Ranges(lower + c + noise.centre - radius, upper + c + noise.centre + radius)

    @property
    def _running(self) -> Engine:
        assert self._engine is not None
        return self._engine

    def _started(self, step: int) -> Engine:
        """A filter that has seen the recent rows, and the design's intervals for them."""
        engine = Engine(LinearSteps(self._problem), self._x0, self._functional, None, current=self._current)
        if len(self._recent) < step:
            anywhere = StateSet.of(np.zeros(len(self._x0)), engine.maker.restart(), None, ORDER)
            engine.belief = engine.belief._replace(states=anywhere)
        rows = np.eye(len(self._x0)) if self._functional is None else self._functional
        for y, u, lower, upper in self._recent:
            _take(engine, y, u)
            if (cut := engine.belief.states.limited(Slabs(rows, lower, upper))) is not None:
                engine.belief = engine.belief._replace(states=cut)
        return engine


def narrowed(x: Array, own: Ranges, tracked: Ranges) -> tuple[Array, Ranges, NDArray[np.bool_]]:
    """The design's estimates and intervals, cut by the filter's; and for each row, whether the two meet.

    Where the filter does most of the narrowing, the estimate is the middle of the interval.
    """
    lower, upper = own & tracked
    meet = np.asarray((lower <= upper).all(axis=1))
    lower, upper = np.where(meet[:, None], (lower, upper), own)
    outdone = 2 * (upper - lower) < own.upper - own.lower
    return np.where(outdone, lower / 2 + upper / 2, np.clip(x, lower, upper)), Ranges(lower, upper), meet


def _known(u: Array) -> Known:
    return Known(u, np.zeros(0))


def _take(engine: Engine, y: Array, u: Array) -> Row:
    return engine.take(y, _known(u), Gap(1))
