"""ε(z) at the innovations that decide a set's rate, for one output or several."""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.contractive.cell_search import FEW_OUTPUTS, CellSearch, PhiPlanes
from polyobs.contractive.circuit_search import GainSearch, listing_work
from polyobs.contractive.conditions import theorem_3_1
from polyobs.contractive.vertex_pairs import VertexPairs, heights_at, output_radius, vertex_pairs
from polyobs.contractive.work_budget import Budget
from polyobs.geometry.centred_polytope import Body, Frame
from polyobs.geometry.small_lp import minimax
from polyobs.model.problem import Problem

# A search for what breaks a ceiling goes on for this many passes after its first find.
_PASSES_AFTER_FIND = 3

# Of the z that a search by circuits meets, this many of the worst are reported.
_POINTS_KEPT = 16

# Up to this much work, listing the circuits is quicker than the branch and bound.
_FEW_CIRCUITS = 1e5


@dataclass(frozen=True, eq=False)
class Epsilon:
    """Innovations `z`, their φ + δ (`heights`) and ε (`levels`), and a bound `rate` on ε over all z."""

    rate: float
    z: Array
    heights: Array
    levels: Array


def epsilon_of(
    problem: Problem, body: Body, pad: float, budget: Budget, ceiling: float | None = None
) -> Epsilon:
    """The exact rate and the worst z, with the noise widened by `pad` times the range of each output.

    With a `ceiling` the search may stop once it knows on which side of that the rate is: `rate` is then
    a bound below the ceiling, or is above it, as are some of the z.
    """
    p = len(problem.C)
    # Few circuits are the quicker route, but the cells are the more precise.
    few_circuits = p > 1 and ceiling is not None and listing_work(*body.facets.shape) <= _FEW_CIRCUITS
    if p <= FEW_OUTPUTS and not few_circuits:
        return epsilon_of_pairs(vertex_pairs(problem, body, pad), budget, ceiling)
    widening = pad * output_radius(problem, body.vertices)
    search = GainSearch(problem, body, widening, budget)
    met = sorted(search.steps(-np.inf if ceiling is None else ceiling), key=lambda step: -step[1])
    points = np.array([z for z, _, _ in met[:_POINTS_KEPT]])
    budget.spend(len(points) * len(body.facets) * 30)
    heights = heights_at(problem, body, points, widening)
    return Epsilon(search.rate, points, heights, minimax(body.facets, heights).levels)


def epsilon_of_pairs(pairs: VertexPairs, budget: Budget, ceiling: float | None = None) -> Epsilon:
    """`epsilon_of` for a few outputs, which needs only the pairs of a vertex and a corner of the noise."""
    frame = Frame.of(pairs.outputs)
    if frame.dim == 1:
        budget.spend(2000 + 50 * len(pairs.facets) + 25 * len(pairs.outputs) + pairs.heights.size / 10)
        points, heights, levels = theorem_3_1(pairs.facets, frame.enter(pairs.outputs)[:, 0], pairs.heights)
        return Epsilon(float(levels.max()), frame.leave(points[:, None]), heights, levels)
    phi = PhiPlanes.of(pairs, budget)
    search = CellSearch(phi, budget, enough=-np.inf if ceiling is None else ceiling - phi.rounding)
    rate, finds = -np.inf, 0
    for leaves in search.passes():
        rate = max([rate, *(leaf.level for leaf in leaves)])
        finds += ceiling is not None and search.worst > ceiling
        if finds > _PASSES_AFTER_FIND:
            rate = np.inf
            break
    levels = np.array(search.levels)
    kept = levels >= min(levels.max(), np.inf if ceiling is None else ceiling)
    z = np.array(search.points)[kept]
    return Epsilon(max(rate, search.worst) + phi.rounding, frame.leave(z), phi.heights(z), levels[kept])
