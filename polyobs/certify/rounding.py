"""How far rounding can move the errors and the checks of a running linear policy.

Rounding in the innovation acts as extra noise, and rounding in the next state as a push on it; the impulse
response says what each does. Every bound here is a matrix on the sizes [|x̂|, |z|, |u|, 1], the largest that
the estimator has seen. The constants, the samples and the first guess count as rounded too.

In single precision the sizes are [|x̂|, |z|, |u|, |ξ|, 1], with the state ξ of a recursive filter. The bound
on ξ that follows from |z| is too large by about a slow pole's time constant, which only doubles can afford.
"""

import numpy as np

from polyobs.certify.drift import known_mode_drift
from polyobs.certify.impulse_response import ErrorSystem, Response, geometric_series
from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.model.problem import Problem
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.precision import DOUBLE, Precision


class LoopSizes:
    """The sizes of the signals in the run loop, and the rounding of the two sums that every policy shares."""

    def __init__(self, problem: Problem, precision: Precision, watched: int = 0) -> None:
        (p, n), m = problem.C.shape, problem.B.shape[1]
        self._problem, self._precision = problem, precision
        sizes = np.eye(n + p + m + watched + 1)
        sizes[:-1, -1] = precision.least
        self.x, self.z, self.u, self.inner, self.one = np.split(sizes, np.cumsum([n, p, m, watched]))

    def innovation_error(self, z: Array) -> Array:
        """Of z = y − C x̂ − D u − output_offset, given the size of z."""
        problem, precision = self._problem, self._precision
        known = np.column_stack([problem.C, problem.D, problem.output_offset])
        signals = np.vstack([self.x, self.u, self.one])
        y = (z + np.abs(known) @ signals) * (1 + 4 * precision.gamma(known.shape[1]))
        return precision.error(np.hstack([np.eye(len(y)), known]), np.vstack([y, signals]))

    def state_error(self, gain: Array, injected: Array) -> Array:
        """Of x̂⁺ = A x̂ + B u + offset + gain @ v, given the size of v."""
        problem = self._problem
        constants = np.column_stack([problem.A, problem.B, problem.offset, gain])
        return self._precision.error(constants, np.vstack([self.x, self.u, self.one, injected]))

    def first_guess_error(self) -> Array:
        return self._precision.unit * self.x

    def finished(self, allowance: Array, lower: Array, upper: Array) -> Array:
        """The allowance with room for its own rounding, and for that of adding it to these bounds."""
        reach = np.abs(np.vstack([lower, upper]))
        largest = np.where(np.isfinite(reach), reach, 0.0).max(axis=0) + self._precision.least
        allowance = allowance + np.outer(self._precision.gamma(0) * largest, self.one)
        return allowance * (1 + self._precision.gamma(allowance.shape[1] + 4))


class LinearRounding:
    """The allowances for one linear policy in one precision.

    `errors` is the response of the estimates, which read the error system's state by the rows `start`.
    """

    def __init__(
        self,
        problem: Problem,
        policy: LinearPolicy,
        system: ErrorSystem,
        errors: Response,
        start: Array,
        precision: Precision,
    ) -> None:
        self._problem, self._gain, self._system = problem, policy.gain, system
        self._errors, self._start, self._precision = errors, start, precision
        watched = 0 if precision is DOUBLE else len(system.A) - system.states
        self._loop = loop = LoopSizes(problem, precision, watched)
        self._noise = loop.innovation_error(loop.z)
        self._push = loop.state_error(policy.gain, loop.z) + loop.first_guess_error()
        # Monte Carlo runs the error through the same loop, with E d in the place of B u.
        self._push[:, -1] += system.gamma * np.abs(problem.E) @ system.input_size[: system.disturbances]
        self._correction = errors.tap_mass @ loop.z
        terms = np.full(len(self._correction), 0 if policy.taps is None else policy.lags * len(loop.z))
        # A tap too small to be stored is lost whole.
        self._correction += precision.least * np.outer(terms, loop.z.sum(axis=0) + loop.one)
        if policy.recursion is not None:
            F, H, P = policy.recursion.F, policy.recursion.H, policy.recursion.P
            state = loop.inner if watched else self._filter_size(F, H)
            self._push = np.vstack(
                [self._push, precision.error(np.hstack([F, H]), np.vstack([state, loop.z]))]
            )
            self._correction += precision.size(P) @ state + precision.least * loop.one
            terms += np.count_nonzero(P, axis=1)
        if policy.offsets is not None:
            self._correction += np.outer(precision.size(policy.offsets).max(axis=0), loop.one)
        self._correction_error = precision.gamma(terms + 1)[:, None] * self._correction

    def of_estimates(self) -> Array:
        """The allowance for the estimates ``L x̂ + correction``."""
        L = self._start[:, : self._system.states]
        return self._of_readouts(self._errors, self._start, L, self._loop.x, np.eye(len(L)))

    def of_checks(self, watched: Response, start: Array, checks: Array) -> Array:
        """The allowance for ``checks @ [z, correction]``, whose response is `watched`."""
        on_z, on_correction = np.hsplit(checks, [len(self._loop.z)])
        return self._of_readouts(watched, start, on_z, self._loop.z, on_correction)

    def drift(self, response: Response, start: Array) -> Array | None:
        """`Guarantee.drift` of some readouts; None unless rounding can build up in a known mode."""
        if self._system.known is None:
            return None
        pushes = known_mode_drift(self._problem, self._system, self._gain, self._loop.z)
        if pushes is None:
            return None
        return np.nan_to_num(self._known_effect(response, start) @ pushes, nan=np.inf, posinf=np.inf)

    def _known_effect(self, response: Response, start: Array) -> Array:
        """How far a unit error in each known mode, at every step, can move the readouts."""
        assert self._system.known is not None
        pivots = self._system.known.pivots
        effect = np.abs(start[:, pivots]) + response.mass @ self._system.coupling
        return effect + response.tap_mass @ np.abs(self._problem.C[:, pivots])

    def _of_readouts(
        self, response: Response, start: Array, rows: Array, signal: Array, on_correction: Array
    ) -> Array:
        injection = np.abs(self._system.G[:, self._system.disturbances :])
        carried = response.mass @ (self._push + injection @ self._noise) + response.tap_mass @ self._noise
        if (known := self._system.known) is not None:
            # No gain removes the rounding of the first guess from a known constant.
            carried += (
                self._known_effect(response, start) @ np.abs(known.rows) @ self._loop.first_guess_error()
            )
        own = self._precision.error(np.hstack([rows, on_correction]), np.vstack([signal, self._correction]))
        allowance = carried + np.abs(on_correction) @ self._correction_error + own
        return self._loop.finished(allowance, response.lower, response.upper)

    def _filter_size(self, F: Array, H: Array) -> Array:
        """A bound on the recursive filter's state as it is computed, which its own rounding drives too."""
        precision, loop, n = self._precision, self._loop, self._system.states
        powers = self._system.envelope[2][n:, n:]
        gamma = precision.gamma(np.count_nonzero(np.hstack([F, H]), axis=1))[:, None]
        growth = geometric_series(powers @ (gamma * precision.size(F)))
        if growth is None:
            raise NumericalError(
                "the filter has a pole so near the unit circle that rounding could make it unstable: "
                "use a faster filter or a longer sample time"
            )
        return growth @ powers @ ((1 + gamma) * (precision.size(H) @ loop.z) + precision.least * loop.one)
