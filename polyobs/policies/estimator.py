"""A running estimator: the loop, with the guaranteed interval and the consistency flag."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array
from polyobs.errors import InputError, NumericalError
from polyobs.model.estimate import Contradiction, Estimate, one_step
from polyobs.model.lumped import exact_model
from polyobs.model.problem import Problem
from polyobs.model.signals import first_guess, plant_samples
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.limits import LimitChecks
from polyobs.policies.loop import LinearPlant, Policy, run_loop

_BLOCK = 4096
# Covers the rounding of the sums of positive terms that widen a bound. It errs towards a wider one.
_SUM_ROUNDING = 1e-9


class Estimator:
    """An estimator at work. Made by `Design.estimator`; each call carries on from the last."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        functional: Array | None,
        guarantee: Guarantee,
        x0: ArrayLike | None,
        allow_missing: bool,
    ) -> None:
        self._limits, problem = LimitChecks.of(problem, functional), exact_model(problem)
        self._x = first_guess(x0, problem.x0)
        self._problem, self._policy, self._functional = problem, policy, functional
        self._plant, self._memory = LinearPlant(problem.A, problem.C), policy.start(())
        self._guarantee, self._allow_missing = guarantee, allow_missing
        self._step, self._contradiction = 0, Contradiction()
        self._magnitude = np.zeros(len(guarantee.headroom))
        self._dropouts: _Dropouts | None = None

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take the sample y(k), u(k) and return the estimate of x(k): one row of `run`."""
        return one_step(self.run, y, u)

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take the samples y (T × outputs) and u (T × inputs); return a row for each.

        In the predictor form row k uses y(0) … y(k − 1); in the current form, y(k) too.
        """
        outputs, inputs = plant_samples(self._problem, y, u, self._step, allow_missing=self._allow_missing)
        missing = np.isnan(outputs).any(axis=1)
        if missing.any():
            self._admit_missing(self._step + int(np.argmax(missing)))
        # A missing sample is a block of its own, because its stand-in depends on the state.
        gaps = np.flatnonzero(missing).tolist()
        cuts = sorted({*range(0, len(outputs), _BLOCK), *gaps, *(k + 1 for k in gaps), len(outputs)})
        x, lower, upper = np.empty((3, len(outputs), self._guarantee.lower.shape[1]))
        consistent, guaranteed = np.empty((2, len(outputs)), dtype=bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in map(slice, cuts, cuts[1:]):
                x[rows], lower[rows], upper[rows], consistent[rows] = self._block(outputs[rows], inputs[rows])
                guaranteed[rows] = self._contradiction.guaranteed(consistent[rows])
        return Estimate(x, lower, upper, consistent, guaranteed=guaranteed)

    def _admit_missing(self, step: int) -> None:
        pulse, earliest = self._guarantee.pulse, self._guarantee.pulse_from
        if pulse is None or step < earliest:
            when = "" if pulse is None else f" before step {earliest}"
            raise InputError(
                f"y is missing at sample {step}, and this design has no guarantee for a missing "
                f"sample{when}: use a steady lifted design or a linear one, or start again after the gap"
            )
        if self._dropouts is None:
            self._dropouts = _Dropouts(pulse())

    def _block(self, y: Array, u: Array) -> tuple[Array, Array, Array, NDArray[np.bool_]]:
        problem, guarantee = self._problem, self._guarantee
        missing = np.isnan(y[0])
        if missing.any():
            y = np.where(missing, problem.C @ self._x + u @ problem.D.T + problem.output_offset, y)
        seen, driven = y - u @ problem.D.T - problem.output_offset, u @ problem.B.T + problem.offset
        trace = run_loop(self._plant, self._policy, self._x, self._memory, seen, driven)
        x, steps = trace.estimates(self._functional), np.arange(self._step, self._step + len(y))
        if not np.isfinite(x).all():
            first = steps[np.argmin(np.isfinite(x).all(axis=1))]
            raise NumericalError(f"the estimate overflows at sample {first}: check the data for wild values")
        count = x.shape[1]
        sizes = np.abs(np.hstack([trace.states, trace.innovations, u, np.ones((len(y), 1))]))
        sizes = np.maximum.accumulate(np.maximum(sizes, self._magnitude))
        slack = sizes @ guarantee.rounding.T + guarantee.drifted(steps, sizes)
        slack[sizes @ guarantee.headroom > 1] = np.inf
        low, high, check_low, check_high = (
            table.take(steps, axis=0, mode="clip")
            for table in (guarantee.lower, guarantee.upper, guarantee.check_lower, guarantee.check_upper)
        )
        if self._dropouts is not None:
            if missing.any():
                reach = np.maximum(-check_low[0], check_high[0]) + (slack[0] + self._dropouts.now())[count:]
                self._dropouts.add(np.where(missing, reach[: len(missing)], 0.0))
            slack += self._dropouts.take(len(y))
        slack[np.isnan(slack)] = np.inf
        corrections = np.zeros_like(x) if trace.corrections is None else trace.corrections
        seen = np.hstack([trace.innovations, corrections]) @ guarantee.checks.T
        explained = (seen >= check_low - slack[:, count:]) & (seen <= check_high + slack[:, count:])
        self._x, self._step, self._magnitude = trace.state, self._step + len(y), sizes[-1]
        lower = np.nextafter(x + (low - slack[:, :count]), -np.inf)
        upper = np.nextafter(x + (high + slack[:, :count]), np.inf)
        return x, lower, upper, explained.all(axis=1) & self._limits.hold(u, lower, upper)


class _Dropouts:
    """How much missing samples widen the bounds of the steps to come.

    The copy's own output stands in for a missing one. That is extra noise, no larger than the bound on
    the innovation, and it spreads as the pulse response says.
    """

    def __init__(self, pulse: Array) -> None:
        self._pulse, self._late = pulse[:-1], pulse[-1]
        self._ahead = np.zeros((2 * len(self._pulse), pulse.shape[1]))
        self._at = 0
        self._largest = np.zeros(pulse.shape[2])

    def now(self) -> Array:
        return self._ahead[self._at] + self._late @ self._largest

    def add(self, size: Array) -> None:
        size = size * (1 + _SUM_ROUNDING)
        for i in np.flatnonzero(size):
            self._ahead[self._at : self._at + len(self._pulse)] += self._pulse[:, :, i] * size[i]
        self._largest = np.maximum(self._largest, size)

    def take(self, steps: int) -> Array:
        result = np.tile(self._late @ self._largest, (steps, 1))
        known = self._ahead[self._at : self._at + steps]
        result[: len(known)] += known
        self._at += steps
        if self._at > len(self._pulse):
            rest = self._ahead[self._at :]
            self._ahead, self._at = np.zeros_like(self._ahead), 0
            self._ahead[: len(rest)] = rest
        return result
