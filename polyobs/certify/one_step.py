"""How far one step of a policy can leave the error, in multiples of its region.

The laws were made from concave envelopes and their linear programs. These proofs take nothing from that
on trust: they evaluate inequalities at finitely many points, whose mixtures are all that can happen.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.contractive.cell_search import CellSearch
from polyobs.contractive.centring import shifted
from polyobs.contractive.circuit_search import GainSearch
from polyobs.contractive.vertex_pairs import NOISE_PAD, noise_corners, noise_rows, padded_noise, require_few
from polyobs.contractive.work_budget import Budget
from polyobs.errors import VerificationError
from polyobs.geometry.centred_polytope import hull, volume
from polyobs.geometry.rounding import blocks, highest
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.online_lp import OnlineLpPolicy, slices_of
from polyobs.policies.piecewise import PiecewiseAffinePolicy
from polyobs.policies.slices import SolvedSlices, TabulatedSlices

# A vertex this near a facet counts as on it. That can only add pairs to the edges, which is harmless.
_TOUCHING = 1e-7
_TOUCHING_TERMS = 64 * EPS  # and this part of the terms of G e, for a thin region

# The part of the volume of their box that the cells of a cover may miss through rounding.
_LOST_VOLUME = 1e-9

# This part of the pad is shown to be covered. The rest is room for the rounding of the noise's corners.
_COVERED = 0.75

_OTHER_PROBLEM = "the online law was made for another plant, or for less noise: design the estimator again"


@dataclass(frozen=True, eq=False)
class RegionStep:
    """One step from the hull of `vertices`, with the noise widened by `pad`, measured by the rows `G`.

    Innovations are counted from `bias`, and injections from `drift`.
    """

    problem: Problem
    vertices: Array
    G: Array
    pad: Array
    bias: Array
    drift: Array

    @cached_property
    def unbiased(self) -> Problem:
        """The problem with `bias` taken from its noise."""
        return shifted(self.problem, np.zeros(self.problem.E.shape[1]), self.bias)

    def noise_support(self, rows: Array) -> Array:
        """The support of the noise that the proof must cover, from the bound as the user gave it."""
        return (
            bounds_of(self.problem).noise.span(rows)[1]
            - rows @ self.bias
            + _COVERED * np.abs(rows) @ self.pad
        )

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The error and the innovation, for each vertex with each corner of the noise."""
        noise = noise_corners(self.unbiased, self.pad, len(self.vertices))
        require_few(len(self.vertices) * len(noise), len(self.G))
        self._require_cover(noise)
        errors = np.repeat(self.vertices, len(noise), axis=0)
        return errors, errors @ self.problem.C.T + np.tile(noise, (len(self.vertices), 1))

    @cached_property
    def pushes(self) -> Array:
        """The most that the disturbance adds along each row."""
        return bounds_of(self.problem).disturbance.span(self.G @ self.problem.E)[1] - self.G @ self.drift

    def level(self, errors: Array, injections: Array) -> float:
        """The largest multiple of the region that any of these errors can reach."""
        return float((highest(self.G, errors @ self.problem.A.T - injections) + self.pushes).max())

    def _require_cover(self, corners: Array) -> None:
        """The corners went through rows and back to points, so test their hull against the stated noise."""
        varies = np.ptp(corners, axis=0) > 0
        axes = np.eye(len(varies))
        normals = hull((corners - corners.mean(axis=0))[:, varies]).facets @ axes[varies]
        rows = np.vstack([normals, axes, -axes])
        if not (self.noise_support(rows) <= highest(rows, corners)).all():
            raise VerificationError(
                "the corners that were computed for the noise do not cover it, so nothing is proved: "
                'use method="lifted"'
            )


def table_level(step: RegionStep, policy: PiecewiseAffinePolicy) -> float:
    """The level of the explicit law.

    On the slab between two breakpoints the next error is affine in (e, η). So it is furthest out at a
    vertex of that slab: a pair of corners, or a point where an edge between two pairs meets a breakpoint.
    """
    errors, z = step.pairs[0], step.pairs[1][:, 0]
    points, table = policy.breakpoints - step.bias, policy.injections - step.drift
    clipped = np.clip(z, points[0], points[-1])
    injections = np.column_stack([np.interp(clipped, points, column) for column in table.T])
    levels = [step.level(errors, injections + np.outer(z - clipped, policy.gain))]
    ends = _edges(step)
    low, high = np.where(z[ends[0]] <= z[ends[1]], ends, ends[::-1])
    for point, injection in zip(points, table, strict=True):
        met = (z[low] <= point) & (point < z[high])
        if met.any():
            a, b = low[met], high[met]
            share = ((point - z[a]) / (z[b] - z[a]))[:, None]
            levels.append(step.level(errors[a] + share * (errors[b] - errors[a]), injection))
    return float(np.max(levels))


def online_level(step: RegionStep, policy: OnlineLpPolicy) -> float:
    """The level of the online law."""
    slices = slices_of(policy)
    return (
        _cells_level(step, slices) if isinstance(slices, TabulatedSlices) else _circuits_level(step, slices)
    )


def _circuits_level(step: RegionStep, slices: SolvedSlices) -> float:
    """The level of a law that solves for φ.

    A search proposes gains. Each is measured here by supports alone, and every circuit of the facets
    must be bounded by one of them. The law's own optimum is no worse, but for its tolerance.
    """
    problem, made_for, G = step.problem, slices.problem, step.G
    H, h = noise_rows(made_for, slices.pad)
    same = np.array_equal(problem.A, made_for.A) and np.array_equal(problem.C, made_for.C)
    if not same or (step.noise_support(H) > h).any():
        raise VerificationError(_OTHER_PROBLEM)
    pad, pushes = NOISE_PAD * slices.radius, made_for._bounds[0].span(G @ made_for.E)[1]
    search, noise = GainSearch(made_for, slices.body, pad, Budget.for_check()), padded_noise(made_for, pad)
    gains = [gain for _, _, gain in search.steps()]
    bounds, enough = np.full(len(search.circuits.rows), np.inf), search.rate
    for gain in gains:
        moved = highest(G @ (problem.A - gain @ problem.C), step.vertices)
        levels, live = moved + noise.span(-G @ gain)[1] + pushes, np.flatnonzero(bounds > enough)
        bounds[live] = np.minimum(bounds[live], search.circuits.bounds(levels, live))
    return float(bounds.max()) + max(float((step.pushes - pushes).max()), 0.0) + 2 * slices.tolerance


def _cells_level(step: RegionStep, slices: TabulatedSlices) -> float:
    """The level of a law that reads φ from planes.

    Its planes are tested against every pair of corners. A search then proposes cells that tile the range
    of z, with a plane for each facet and an injection at each corner. Mixing those injections answers
    every z in the cell, and the law's own optimum is no worse, but for its tolerance.
    """
    phi, (errors, z) = slices.phi, step.pairs
    z = phi.frame.enter(z)
    search = CellSearch(phi, Budget.for_check())
    box = search.box.corners
    if (z @ phi.rim.T > 1).any() or (z < box.min(axis=0)).any() or (z > box.max(axis=0)).any():
        raise VerificationError(_OTHER_PROBLEM)
    needed = errors @ (step.G @ step.problem.A).T + step.pushes
    shortfall = max(float((needed - phi.heights(z)).max()), 0.0)
    level, covered, facets = -np.inf, 0.0, np.arange(len(step.G))
    for leaf in (leaf for leaves in search.passes() for leaf in leaves):
        planes = phi.planes[leaf.chosen, facets]
        reached = leaf.corners @ planes[:, :-1].T + planes[:, -1] - leaf.injections @ step.G.T
        level, covered = max(level, float(reached.max())), covered + volume(leaf.corners)
    covered += sum(volume(cell) for cell in search.trimmed if (cell @ phi.rim.T).min(axis=0).max() >= 1)
    if not covered >= volume(box) * (1 - _LOST_VOLUME):
        raise VerificationError(
            f"the cells of the proof cover only {covered / volume(box):.12g} of the innovations, so nothing "
            f'is proved: use method="lifted"'
        )
    return level + shortfall + slices.tolerance + 3 * phi.rounding


def _edges(step: RegionStep) -> Array:
    """Two rows of indices into `step.pairs`, among which are all edges of the region times the noise."""
    from scipy.sparse import csr_array, triu, vstack

    V, n = step.vertices, step.vertices.shape[1]
    near = 1 - _TOUCHING - _TOUCHING_TERMS * (np.abs(step.G) @ np.abs(V).max(axis=0))
    touching = vstack(
        [csr_array((V[part] @ step.G.T >= near).astype(int)) for part in blocks(len(V), len(near))]
    )
    joined = np.array(triu(touching @ touching.T >= n - 1, 1).nonzero()) if n > 1 else np.array([[0], [1]])
    corners = len(step.pairs[0]) // len(V)
    along = [joined * corners + k for k in range(corners)]
    first = np.arange(len(V)) * corners
    return np.hstack([*along, *([first + j, first + k] for k in range(corners) for j in range(k))])
