"""A running estimator: the loop, with the guaranteed interval and the consistency flag."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array
from polyobs.errors import InputError, NumericalError
from polyobs.model.estimate import Contradiction, Estimate, one_step
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem
from polyobs.model.signals import first_guess, plant_samples
from polyobs.policies.gaps import GapFilter, Widening, narrowed
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.limits import LimitChecks
from polyobs.policies.loop import LinearPlant, Policy, run_loop
from polyobs.tracking.steps import Ranges

_BLOCK = 4096
# The estimates, their lower and upper bounds, and the flags of consistency.
_Rows = tuple[Array, Array, Array, NDArray[np.bool_]]


class Estimator:
    """A running estimator, made by `Design.estimator`. Each call carries on from the last."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        functional: Array | None,
        guarantee: Guarantee,
        x0: ArrayLike | None,
        allow_missing: bool,
        form: str,
    ) -> None:
        self._limits, problem = LimitChecks.of(problem, functional), lumped(problem)
        self._x = first_guess(x0, problem.x0)
        self._problem, self._policy, self._functional = problem, policy, functional
        self._plant, self._memory = LinearPlant(problem.A, problem.C), policy.start(())
        self._guarantee = guarantee
        self._gaps = GapFilter(problem, functional, form == "current", self._x) if allow_missing else None
        self._step, self._contradiction = 0, Contradiction()
        self._magnitude = np.zeros(len(guarantee.headroom))
        self._widening: Widening | None = None

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take one sample, and return the estimate of x(k) with its guaranteed interval.

        Parameters
        ----------
        y : array_like, (outputs,)
            The measurement y(k).
        u : array_like, (inputs,), optional
            The known input u(k), if the plant has any.

        Returns
        -------
        Estimate
            One row of `run`: `x`, `lower` and `upper` are (estimates,), and each flag is one value.

        Examples
        --------
        >>> from polyobs import analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> analyze(level, [[0.5]]).estimator().step(1.0).upper.round(6)
        array([2.])
        """
        return one_step(self.run, y, u)

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take several samples, and return the estimate and its guaranteed interval at each.

        In the predictor form row k uses y(0) … y(k − 1). In the current form it uses y(k) too.

        Parameters
        ----------
        y : array_like, (T, outputs)
            The measurements, a row for each sample. With `allow_missing`, NaN is a missing value.
        u : array_like, (T, inputs), optional
            The known inputs, if the plant has any.

        Returns
        -------
        Estimate
            `x`, `lower` and `upper` are (T, estimates), and the flags `consistent` and `guaranteed` are (T,).

        Examples
        --------
        >>> from polyobs import analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> analyze(level, [[0.5]]).estimator().run([1.0, 1.0, 1.0]).x.ravel()
        array([0.  , 0.5 , 0.75])
        """
        outputs, inputs = plant_samples(self._problem, y, u, self._step, allow_missing=self._gaps is not None)
        missing = np.isnan(outputs).any(axis=1)
        if missing.any():
            self._admit_missing(self._step + int(np.argmax(missing)))
        # A missing sample is a block of its own, because its stand-in depends on the state.
        gaps = np.flatnonzero(missing).tolist()
        cuts = sorted({*range(0, len(outputs), _BLOCK), *gaps, *(k + 1 for k in gaps), len(outputs)})
        x, lower, upper = np.empty((3, len(outputs), self._guarantee.lower.shape[1]))
        consistent, guaranteed = np.empty((2, len(outputs)), dtype=bool)
        block = self._block if self._gaps is None else self._block_with_gaps
        with np.errstate(all="ignore"):
            for rows in map(slice, cuts, cuts[1:]):
                x[rows], lower[rows], upper[rows], consistent[rows] = block(outputs[rows], inputs[rows])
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
        if self._widening is None:
            self._widening = Widening(pulse())

    def _block_with_gaps(self, y: Array, u: Array) -> _Rows:
        """Rows with nothing missing, or any one row, with the intervals cut by the filter while it runs."""
        gaps, widening = self._gaps, self._widening
        assert gaps is not None
        tracked, explained = gaps.follow(y, u, self._step)
        if (missing := np.isnan(y[0])).any():
            assert widening is not None
            problem, (low, high) = self._problem, gaps.outputs(u[0])
            own = problem.C @ self._x + problem.D @ u[0] + problem.output_offset
            stand_in = np.clip(own, low, high)
            error = np.where(missing, np.maximum(stand_in - low, high - stand_in), 0.0)
            x, lower, upper, consistent = self._block(np.where(missing, stand_in, y), u, error)
            gaps.stop_after(widening.duration(self._guarantee.upper[-1] - self._guarantee.lower[-1]))
        else:
            x, lower, upper, consistent = self._block(y, u)
        if rows := len(explained):
            own_ranges = Ranges(lower[:rows], upper[:rows])
            x[:rows], (lower[:rows], upper[:rows]), meet = narrowed(x[:rows], own_ranges, tracked)
            consistent[:rows] &= explained & meet
        gaps.remember(y, u, lower, upper)
        return x, lower, upper, consistent

    def _block(self, y: Array, u: Array, error: Array | None = None) -> _Rows:
        """The design's own rows. `error` bounds that of the stand-ins in a block of one row."""
        problem, guarantee = self._problem, self._guarantee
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
        if self._widening is not None:
            if error is not None:
                # The true innovation has its own bound, from which the stand-in's error follows too.
                outputs, z = slice(len(error)), trace.innovations[0]
                reach = np.maximum(z - check_low[0, outputs], check_high[0, outputs] - z)
                reach += (slack[0] + self._widening.now())[count:][outputs]
                self._widening.add(np.fmin(error, reach))
            slack += self._widening.take(len(y))
        slack[np.isnan(slack)] = np.inf
        corrections = np.zeros_like(x) if trace.corrections is None else trace.corrections
        seen = np.hstack([trace.innovations, corrections]) @ guarantee.checks.T
        explained = (seen >= check_low - slack[:, count:]) & (seen <= check_high + slack[:, count:])
        self._x, self._step, self._magnitude = trace.state, self._step + len(y), sizes[-1]
        lower = np.nextafter(x + (low - slack[:, :count]), -np.inf)
        upper = np.nextafter(x + (high + slack[:, :count]), np.inf)
        return x, lower, upper, explained.all(axis=1) & self._limits.hold(u, lower, upper)
