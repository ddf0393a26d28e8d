"""Dórea and Pimenta's online law: a linear program at every sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.contractive.cell_search import FEW_OUTPUTS
from polyobs.contractive.centring import Centring
from polyobs.errors import InputError
from polyobs.geometry.centred_polytope import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.small_lp import minimax
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem, bounds_of, require_problem
from polyobs.policies.region import StoredForm, recovery_gain, require_region, restored_region, stored_region
from polyobs.policies.slices import SolvedSlices, TabulatedSlices

# An innovation past this must not reach the solver, where it could overflow. Only the gain acts on it.
_HUGE = 1e150


@dataclass(frozen=True, eq=False, repr=False)
class OnlineLpPolicy:
    """Dórea and Pimenta's online law: the injection v that minimises max_i (φ_i(z) + δ_i − G_i v).

    The region is {e : G e ≤ 1}. φ_i(z) is the largest G_i A e over its errors e that can give the innovation
    z, and δ_i is the largest G_i E d. So v leaves the next error deepest inside the region, whichever error
    gave z. For up to three outputs each φ_i is tabulated once, and a sample costs one linear program. For
    more, it costs another for each facet. Every solution is checked against its dual before it is used.

    Only a fault takes z outside its range. A z inside the range then stands in for it, and a stabilising
    gain acts on the difference, which pulls the estimate back.

    Parameters
    ----------
    problem : Problem
        Every disturbance must have a bound.
    region : Polyhedron
        A polytope of errors with the origin in its interior. `analyze` proves that the error stays in it.

    Examples
    --------
    >>> from polyobs import algorithm_i, analyze
    >>> plant = Problem(A=[[1, 1], [0, 1]], C=[1, 1], disturbance=0.1, noise=0.05, initial_error=1)
    >>> analyze(plant, OnlineLpPolicy(plant, algorithm_i(plant).set)).verify()
    """

    problem: Problem
    region: Polyhedron

    def __post_init__(self) -> None:
        require_region(self.region, len(require_problem(self.problem).A))
        if bounds_of(self.problem).unknown_input.size:
            raise InputError("the disturbance is unbounded, so no error stays in a polytope: bound it")

    def __repr__(self) -> str:
        return f"OnlineLpPolicy({len(self.problem.C)} outputs, {len(self.region.b)} facets)"

    def start(self, runs: tuple[int, ...]) -> None:
        """None, because this policy has no memory.

        Parameters
        ----------
        runs : tuple of int
            The leading axes of every later array; () for a single run.

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> OnlineLpPolicy(level, level.initial_error).start(())
        """
        return None

    def inject(self, z: Array, x: Array, u: Array, memory: Any) -> Array:
        """The output injection for one sample, from the linear program.

        Parameters
        ----------
        z : ndarray, (*runs, outputs)
            The innovation y − C x̂ − D u.
        x, u, memory : object
            Not used.

        Returns
        -------
        ndarray, (*runs, states)
            What is added to the model's next state.

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> policy = OnlineLpPolicy(level, level.initial_error)
        >>> policy.inject(np.array([1.0]), np.zeros(1), np.zeros(1), None).round(6)
        array([1.])
        """
        centring = self._slices.centring
        rows = z.reshape(-1, z.shape[-1]) - centring.bias
        tame = np.where((np.abs(rows) <= _HUGE).all(axis=1, keepdims=True), rows, 0.0)
        heights, rest = self._slices.heights(tame)
        injections = self._solve(heights) + (rest + (rows - tame)) @ self._gain.T + centring.drift
        return injections.reshape(*z.shape[:-1], self.region.dim)

    def correct(self, z: Array, memory: Any) -> None:
        """None, because this policy makes no corrections.

        Parameters
        ----------
        z, memory : object
            Not used.

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> OnlineLpPolicy(level, level.initial_error).correct(np.ones((3, 1)), None)
        """
        return None

    def _solve(self, heights: Array) -> Array:
        G = self._slices.body.facets
        best = minimax(G, heights)
        weights, active = best.weights / best.weights.sum(axis=1, keepdims=True), G[best.rows]
        reached = np.take_along_axis(heights, best.rows, axis=1) - np.einsum(
            "kij,kj->ki", active, best.shifts
        )
        imbalance = np.abs(np.einsum("ki,kij->kj", weights, active)) @ self._slices.body.half_widths
        gap = best.levels - np.sum(weights * reached, axis=1) + 2 * imbalance * np.maximum(best.levels, 1.0)
        self._slices.require_optimal(gap)
        return best.shifts

    @cached_property
    def _slices(self) -> TabulatedSlices | SolvedSlices:
        kind = TabulatedSlices if len(self.problem.C) <= FEW_OUTPUTS else SolvedSlices
        return kind(Centring.of(lumped(self.problem)), Body.of(self.region))

    @cached_property
    def _gain(self) -> Array:
        return recovery_gain(lumped(self.problem), self._slices.body.half_widths, self._slices.radius)

    def _stored(self) -> dict[str, Array | float]:
        return stored_region(self.region)

    @classmethod
    def _restore(cls, problem: Problem, stored: Mapping[str, Any]) -> OnlineLpPolicy:
        return cls(problem, restored_region(problem, stored))


ONLINE_LP_FORM = StoredForm(OnlineLpPolicy, OnlineLpPolicy._stored, OnlineLpPolicy._restore)


def slices_of(policy: OnlineLpPolicy) -> TabulatedSlices | SolvedSlices:
    """The φ that the law really evaluates, which its proof must test."""
    return policy._slices
