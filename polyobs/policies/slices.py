"""φ(z) + δ for the online law: how far the errors that can give z may go along each facet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyobs.common.arrays import Array
from polyobs.contractive.cell_search import PhiPlanes
from polyobs.contractive.centring import Centring
from polyobs.contractive.vertex_pairs import (
    NOISE_PAD,
    middle,
    output_radius,
    slice_program,
    vertex_pairs,
)
from polyobs.contractive.work_budget import Budget
from polyobs.errors import NumericalError
from polyobs.geometry.centred_polytope import Body
from polyobs.geometry.rounding import blocks, in_range
from polyobs.geometry.small_lp import maximise
from polyobs.model.problem import Problem, bounds_of

# Each solution is shown by duality to be this near the optimum, for the size of its terms, or is refused.
# The proof of a design adds it to the rate.
_OPTIMALITY = 2e-9

# How far a solution may break a row of its slice. The proof's wider noise and set cover it.
_FEASIBILITY = 5e-10

# The law's pad lies between the noise that a running estimator can meet and the noise that its proof is for.
_RUNNING_PAD = 0.75 * NOISE_PAD

# An innovation is clipped at this many radii of its range, which is well past any that an error can give.
_FAR = 4


@dataclass(frozen=True, eq=False)
class Slices:
    """The errors in `body` that can give an innovation. Innovations and injections are the centred ones."""

    centring: Centring
    body: Body

    @property
    def problem(self) -> Problem:
        return self.centring.problem

    @cached_property
    def radius(self) -> Array:
        return output_radius(self.problem, self.body.vertices)

    @cached_property
    def tolerance(self) -> float:
        """How far from its optimum a linear program may end."""
        problem, G = self.problem, self.body.facets
        size = np.abs(self.body.vertices @ (G @ problem.A).T).max(axis=0) + np.abs(self._pushes)
        return _OPTIMALITY * float(size.max(initial=1.0))

    @cached_property
    def _pushes(self) -> Array:
        return bounds_of(self.problem).disturbance.span(self.body.facets @ self.problem.E)[1]

    def require_optimal(self, gaps: Array) -> None:
        if not (gaps <= self.tolerance).all():
            raise NumericalError(
                f"an online linear program is {gaps.max():.3g} from its optimum, which voids the guarantee: "
                f'use a region that is less thin, or method="lifted"'
            )


class TabulatedSlices(Slices):
    """For a few outputs, each φ_i is tabulated once as the least of some planes."""

    @cached_property
    @in_range()
    def phi(self) -> PhiPlanes:
        return PhiPlanes.of(vertex_pairs(self.problem, self.body, NOISE_PAD), Budget.for_check())

    def heights(self, z: Array) -> tuple[Array, Array]:
        """φ + δ at each z, or at a stand-in if it is out of range; and z minus its stand-in."""
        phi = self.phi
        given = phi.frame.enter(z)
        inside = given / (given @ phi.rim.T).max(axis=1, keepdims=True, initial=1.0)
        return phi.heights(inside), (given - inside) @ phi.frame.outward


class SolvedSlices(Slices):
    """For many outputs, each φ_i is a linear program at every sample, as in the paper."""

    @cached_property
    def pad(self) -> Array:
        return _RUNNING_PAD * self.radius

    def heights(self, z: Array) -> tuple[Array, Array]:
        """φ + δ at each z, or at a stand-in if it is out of range; and z minus its stand-in."""
        inside, g = self._explained(z), len(self.body.facets)
        heights = np.empty((len(z), g))
        for part in blocks(len(z), g * g // 16):
            heights[part] = self._largest(inside[part])
        return heights + self._pushes, z - inside

    def _explained(self, z: Array) -> Array:
        """z itself where some error can give it; elsewhere the z of the error that comes nearest."""
        problem, body, centre = self.problem, self.body, middle(bounds_of(self.problem).noise)
        near = np.clip(z, centre - _FAR * self.radius, centre + _FAR * self.radius)
        M, b = slice_program(problem, body, near, self.pad)
        misfit = np.arange(len(M)) >= len(body.facets)
        M = np.block([[M, -1.0 * misfit[:, None]], [np.zeros(M.shape[1]), -1.0]])
        best = maximise(M[-1:], M, np.column_stack([b, np.ones(len(z))])).x
        wild = (best[:, -1] > -_FEASIBILITY)[:, None]
        return np.where(wild, best[:, :-1] @ problem.C.T + centre, np.where(self.radius > 0, near, z))

    def _largest(self, z: Array) -> Array:
        G = self.body.facets
        M, b = slice_program(self.problem, self.body, np.repeat(z, len(G), axis=0), self.pad)
        costs = np.tile(G @ self.problem.A, (len(z), 1))
        best = maximise(costs, M, b)
        rest = costs - np.einsum("ki,kij->kj", best.weights, M[best.rows])
        upper = np.sum(best.weights * np.take_along_axis(b, best.rows, axis=1), axis=1)
        upper += np.abs(rest) @ self.body.half_widths
        feasible = (best.x @ M.T - b).max(axis=1) <= _FEASIBILITY
        self.require_optimal(np.where(feasible, upper - np.sum(costs * best.x, axis=1), np.inf))
        return upper.reshape(len(z), len(G))
