"""The steps of a linear plant whose matrices depend on parameters, discrete or continuous.

Write the step as M(p) v, where v = (x, d, u, 1) and M(p) = M₀ + Σ δpᵢ Sᵢ ± R about the centre of the
parameters' box. With v = v₀ + δv about the centre of its own box,

    M(p) v = M₀ v + Σ δpᵢ Sᵢ v₀ + Σ δpᵢ Sᵢ δv ± R |v|.

The first two terms are linear. Each product δpᵢ δvⱼ is a disturbance along a column of Sᵢ. R is the rounding,
and for a continuous model also what sampling adds beyond the first order in p.
"""

from typing import NamedTuple

import numpy as np

from polyobs.common.arrays import Array
from polyobs.model.parameters import stacked_terms
from polyobs.model.problem import Problem, continuous_model
from polyobs.model.sampled_parameters import AffineMatrix, enclose_hold, moved_entries
from polyobs.tracking.expanded_steps import ExpandedSteps
from polyobs.tracking.steps import Known, Measurement, Ranges, Region, Signature, Transition, rounding


class _Expansion(NamedTuple):
    """slopes @ (x, p) + E d + offset + products @ ξ ± radius ± rounded |x|, for |ξ| ≤ sizes."""

    slopes: Array
    E: Array
    offset: Array
    products: Array
    sizes: Array
    radius: Array
    rounded: Array


class ParameterSteps(ExpandedSteps):
    """The `StepMaker` of a `Problem` with parameters."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        (p, m), n, model = problem.D.shape, self.states, continuous_model(problem)
        plant, r = model or problem, problem.E.shape[1]
        A, B, C, D = (stacked_terms(problem.parameters, key, getattr(problem, key).shape) for key in "ABCD")
        self._unknown = np.union1d(self.constant, self.varying)
        self._dynamics = np.column_stack([plant.A, plant.E, plant.B, plant.offset]), _spaced(A, B, r)
        self._sensors = (
            np.column_stack([problem.C, np.zeros((p, r)), problem.D, problem.output_offset]),
            _spaced(C, D, r),
        )
        self._moved_dynamics, self._moved_sensors = (
            np.abs(np.sign(terms[self._unknown])).max(axis=0, initial=0)
            for _, terms in (self._dynamics, self._sensors)
        )
        if model is not None:
            self._moved_dynamics = moved_entries(*self._dynamics, self._moved_dynamics)
        needs_input = any(M.any() for M in (problem.B, problem.D, B, D))
        self.signature = Signature(n, p, m, needs_input, self.theta, problem.dt, model is not None)
        self.linear = not (len(self.constant) or A[self._unknown].any() or C[self._unknown].any())
        self._sampled: tuple[object, AffineMatrix] | None = None

    def transition(self, box: Ranges, known: Known, length: float | None, doubt: float) -> Transition:
        parameters, n = self.parameters(box, known), self.states
        if self.signature.continuous:
            M = self._hold(parameters, self.signature.dt if length is None else length, doubt)
        else:
            M = AffineMatrix.of(*self._dynamics, *parameters)
        step = self._expanded(M, self._moved_dynamics, box, known)
        # The n products that take the largest share of the state's range keep their direction. The rest are
        # boxed: more would slow the linear programs, for a gain that is seldom a percent.
        effects = _times(np.abs(step.products), step.sizes)
        ranges = (box.upper - box.lower)[:n] + effects.sum(axis=1)
        shares = np.nan_to_num(effects / ranges[:, None]).sum(axis=0)
        order = np.argsort(-np.where(np.isinf(step.sizes), np.inf, shares), kind="stable")
        kept, boxed = order[:n], order[n:]
        radius = (step.radius + effects[:, boxed].sum(axis=1)) * (1 + rounding(len(boxed)))
        w = self.disturbance
        if len(kept):
            w = w.product(Region.between(-step.sizes[kept], step.sizes[kept]))
        moved = self.moving(step.slopes, step.offset, radius, np.hstack((step.E, step.products[:, kept])), w)
        return moved._replace(A_radius=np.pad(step.rounded, (0, len(self.constant))))

    def measurement(self, box: Ranges, known: Known, y: Array) -> Measurement:
        M = AffineMatrix.of(*self._sensors, *self.parameters(box, known))
        step = self._expanded(M, self._moved_sensors, box, known)
        radius = step.radius + _times(np.abs(step.products), step.sizes).sum(axis=1)
        sensors = self.sensing(step.slopes, step.offset, radius * (1 + rounding(len(step.sizes))))
        return sensors._replace(C_radius=step.rounded)

    def _hold(self, parameters: Ranges, length: float | None, doubt: float) -> AffineMatrix:
        assert length is not None
        key = (parameters.lower.tobytes(), parameters.upper.tobytes(), length, doubt)
        sampled = self._sampled
        if sampled is None or sampled[0] != key:
            self._sampled = sampled = key, enclose_hold(*self._dynamics, *parameters, length, doubt)
        return sampled[1]

    def _expanded(self, M: AffineMatrix, moved: Array, box: Ranges, known: Known) -> _Expansion:
        """M(p) v. `moved` is 1 where M depends on an unknown parameter, and 0 where R is mere rounding."""
        n, d, unknown = self.states, self.disturbance, self._unknown
        x, given = Region.between(box.lower[:n], box.upper[:n]), np.append(known.u, 1.0)
        centre = np.concatenate((x.centre, d.centre, given))
        bounded = np.concatenate((x.radius, d.radius, 0 * given))
        spread = np.where(np.concatenate((_is_free(x), _is_free(d), 0 * given)), np.inf, bounded)
        size, first_given = np.abs(centre) + bounded, len(centre) - len(given)

        S, effects = M.slopes[unknown], np.zeros((len(M.value), len(M.centre)))
        effects[:, unknown] = (S @ centre).T
        offset = M.value[:, first_given:] @ given - effects @ M.centre
        reach = np.abs(M.centre[unknown]) + M.radius[unknown]
        terms = np.abs(M.value[:, first_given:]) @ np.abs(given) + reach @ (np.abs(S) @ np.abs(centre))

        rounded = np.where(moved, 0.0, M.remainder)
        rest = _times(M.remainder * moved, np.abs(centre) + spread).sum(axis=1) + rounded[:, n:] @ size[n:]
        radius = rest + rounding(len(centre) + len(M.centre)) * (terms + rest)

        i, j = np.nonzero(S.any(axis=1) & (spread > 0))
        sizes = M.radius[unknown][i] * spread[j] * (1 + rounding(0))
        slopes = np.hstack((M.value[:, :n], effects))
        return _Expansion(
            slopes, M.value[:, n:first_given], offset, S[i, :, j].T, sizes, radius, rounded[:, :n]
        )


def _spaced(on_state: Array, on_input: Array, disturbances: int) -> Array:
    """Each parameter's matrix on v, from those on x and on u."""
    none = np.zeros((*on_state.shape[:2], 1))
    return np.concatenate((on_state, none.repeat(disturbances, axis=2), on_input, none), axis=2)


def _is_free(region: Region) -> Array:
    return np.zeros(len(region.centre)) if region.lines is None else np.abs(region.lines).sum(axis=1)


def _times(matrix: Array, sizes: Array) -> Array:
    """Each column times its size, where 0 outweighs infinity."""
    return matrix * np.where(matrix > 0, sizes, 0.0)
