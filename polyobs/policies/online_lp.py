"""Dórea and Pimenta's online law: a linear program at every sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.errors import InputError, NumericalError
from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.rounding import in_range
from polyobs.geometry.small_lp import minimax
from polyobs.invariance.budget import Budget
from polyobs.invariance.chambers import Roofs
from polyobs.invariance.outcomes import NOISE_PAD, outcomes_of
from polyobs.model.problem import Problem, require_problem
from polyobs.policies.region import recovery_gain, require_region, restored_region, stored_region

# Each solution is shown by duality to be this near the optimum, for the size of its terms, or is refused.
# The proof of a design adds it to the rate.
_OPTIMALITY = 2e-9


@dataclass(frozen=True, eq=False, repr=False)
class OnlineLpPolicy:
    """The injection u that minimises ``max(φ(z) + δ − G u)``, for any number of outputs.

    It leaves the next error deepest inside the region {e : G e ≤ 1}, whichever error gave the innovation
    z. Each φ_i is tabulated once, as the least of some planes, so a sample costs one linear program.

    Only a fault takes z outside its range. It is then drawn back to the edge of the range, and a
    stabilising gain acts on the rest, which pulls the estimate back.

    Attributes
    ----------
    problem : Problem
    region : Polyhedron
        A polytope with the origin in its interior. `analyze` proves that the error stays in it.

    Examples
    --------
    >>> from polyobs import algorithm_i, analyze
    >>> plant = Problem([[1, 1], [0, 1]], [1, 1], disturbance=0.1, noise=0.05, initial_error=1)
    >>> analyze(plant, OnlineLpPolicy(plant, algorithm_i(plant).set)).verify()
    """

    problem: Problem
    region: Polyhedron

    def __post_init__(self) -> None:
        require_region(self.region, len(require_problem(self.problem).A))
        if self.problem._unknown_input.size:
            raise InputError("the disturbance is unbounded, so no error stays in a polytope: bound it")

    def __repr__(self) -> str:
        return f"OnlineLpPolicy({len(self.problem.C)} outputs, {len(self.region.b)} facets)"

    def start(self, runs: tuple[int, ...]) -> None:
        return None

    def inject(self, z: Array, x: Array, u: Array, memory: Any) -> Array:
        roofs, rows = self._roofs, z.reshape(-1, z.shape[-1])
        given = roofs.frame.enter(rows)
        inside = given / (given @ roofs.rim.T).max(axis=1, keepdims=True, initial=1.0)
        # An innovation that has overflowed must not reach the solver. Its injection is NaN.
        heights = roofs.heights(np.where(np.isfinite(inside).all(axis=1, keepdims=True), inside, 0.0))
        injections = self._solve(heights) + (given - inside) @ self._recovery
        return injections.reshape(*z.shape[:-1], self.region.dim)

    def correct(self, z: Array, memory: Any) -> None:
        return None

    def _solve(self, heights: Array) -> Array:
        G = self._roofs.facets
        best = minimax(G, heights)
        weights, active = best.weights / best.weights.sum(axis=1, keepdims=True), G[best.rows]
        reached = np.take_along_axis(heights, best.rows, axis=1) - np.einsum(
            "kij,kj->ki", active, best.shifts
        )
        imbalance = np.abs(np.einsum("ki,kij->kj", weights, active)) @ self._half_widths
        gap = best.levels - np.sum(weights * reached, axis=1) + 2 * imbalance * np.maximum(best.levels, 1.0)
        if not (gap <= self._tolerance).all():
            raise NumericalError(
                f"the online linear program is {gap.max():.3g} from its optimum, which voids the guarantee: "
                f'use a region that is less thin, or method="lifted"'
            )
        return best.shifts

    @cached_property
    def _roofs(self) -> Roofs:
        with in_range():
            return Roofs.of(outcomes_of(self.problem, Body.of(self.region), NOISE_PAD), Budget.for_check())

    @cached_property
    def _half_widths(self) -> Array:
        return Body.of(self.region).half_widths

    @cached_property
    def _tolerance(self) -> float:
        """How far above the least level an injection may leave the error."""
        return _OPTIMALITY * float(np.abs(self._roofs.heights(self._roofs.corners)).max(initial=1.0))

    @cached_property
    def _recovery(self) -> Array:
        frame = self._roofs.frame
        sizes = np.ptp(frame.leave(self._roofs.corners), axis=0) / 2
        return frame.outward @ recovery_gain(self.problem, self._half_widths, sizes).T

    def _stored(self) -> dict[str, Array | float]:
        return stored_region(self.region)

    @classmethod
    def _restore(cls, problem: Problem, stored: Mapping[str, Any]) -> "OnlineLpPolicy":
        return cls(problem, restored_region(problem, stored))
