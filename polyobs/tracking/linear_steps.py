"""The steps of a linear plant, discrete or continuous."""

import numpy as np
from flint import arb, arb_mat

from polyobs.common.arrays import EPS, Array
from polyobs.model.problem import Problem, continuous_model
from polyobs.tracking.steps import Known, Measurement, Ranges, Region, Signature, Slabs, Transition, rounding

# The sampled models that are remembered, each for one length of a step.
_REMEMBERED = 64


class Affine:
    """u ↦ M u + offset, and a bound on its error, for M and offset that are known to within `radius`."""

    def __init__(self, M: Array, offset: Array, radius: Array | float = 0.0) -> None:
        both = np.column_stack([M, offset])
        error = radius + rounding(both.shape[1]) * np.abs(both)
        self._M, self._offset, self._M_error, self._offset_error = M, offset, error[:, :-1], error[:, -1]
        self._constant = not error[:, :-1].any()

    def __call__(self, u: Array) -> tuple[Array, Array]:
        if self._constant:
            return self._offset, self._offset_error
        return self._M.dot(u) + self._offset, self._M_error.dot(np.abs(u)) + self._offset_error


def sampled_exactly(A: Array, M: Array, length: float, doubt: float = 0.0) -> tuple[Array, Array]:
    """The middle and the radius of [e^(A t), ∫ e^(A s) ds M], for t = length ± doubt."""
    n, size = len(A), len(A) + M.shape[1]
    generator = np.zeros((size, size))
    generator[:n] = np.hstack([A, M])
    entries = (arb_mat(generator.tolist()) * arb(length, doubt)).exp().entries()[: n * size]
    middle, radius = np.array([(float(e.mid()), float(e.rad())) for e in entries]).T.reshape(2, n, size)
    return middle, radius + EPS * (radius + np.abs(middle))


class LinearSteps:
    """The `StepMaker` of a problem with exact matrices."""

    linear = True

    def __init__(self, problem: Problem) -> None:
        (p, m), n = problem.D.shape, len(problem.A)
        self._problem, self._continuous = problem, continuous_model(problem)
        needs_input = bool(problem.B.any() or problem.D.any())
        self.signature = Signature(n, p, m, needs_input, (), problem.dt, self._continuous is not None)
        self.limits = None if problem.state_limits is None else Slabs.of(problem.state_limits)
        self._disturbance, self._noise = Region.of(problem.disturbance), Region.of(problem.noise)
        self._drive = Affine(problem.B, problem.offset)
        self._feedthrough = Affine(problem.D, problem.output_offset)
        self._sampled: dict[tuple[float, float], tuple[Array, Array, Affine, Array, Array]] = {}

    def start(self, x0: Array | None) -> tuple[Array, Region]:
        return self._problem.x0 if x0 is None else x0, Region.of(self._problem.initial_error)

    def restart(self) -> Region:
        everywhere = np.full(self.signature.states, np.inf)
        return Region.between(-everywhere, everywhere)

    def transition(self, box: Ranges, known: Known, length: float | None, doubt: float) -> Transition:
        if length is None:
            return Transition(self._problem.A, *self._drive(known.u), self._problem.E, self._disturbance)
        if (length, doubt) not in self._sampled:
            if len(self._sampled) >= _REMEMBERED:
                self._sampled.clear()
            self._sampled[length, doubt] = self._sample(length, doubt)
        A, A_radius, drive, E, E_error = self._sampled[length, doubt]
        b, b_radius = drive(known.u)
        return Transition(A, b, b_radius + E_error, E, self._disturbance, A_radius)

    def measurement(self, box: Ranges, known: Known, y: Array) -> Measurement:
        return Measurement(self._problem.C, *self._feedthrough(known.u), self._noise)

    def parameters(self, box: Ranges, known: Known) -> Ranges:
        return Ranges(known.theta, known.theta)

    def _sample(self, length: float, doubt: float) -> tuple[Array, Array, Affine, Array, Array]:
        model, w = self._continuous, self._disturbance
        assert model is not None
        middle, radius = sampled_exactly(
            model.A, np.column_stack([model.E, model.B, model.offset]), length, doubt
        )
        n, r = model.E.shape
        drive = Affine(middle[:, n + r : -1], middle[:, -1], radius[:, n + r :])
        E_error = radius[:, n : n + r] @ (np.abs(w.centre) + w.radius)
        return middle[:, :n], radius[:, :n], drive, middle[:, n : n + r], E_error
