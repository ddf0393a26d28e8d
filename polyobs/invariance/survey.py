"""ε(z) at the innovations that decide a set's rate, for one output or several."""

from dataclasses import dataclass

import numpy as np

from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Body, Frame
from polyobs.geometry.small_lp import minimax
from polyobs.invariance.breakpoints import envelopes
from polyobs.invariance.budget import Budget
from polyobs.invariance.chambers import FEW_OUTPUTS, Roofs, Search
from polyobs.invariance.circuits import GainSearch, listing_work
from polyobs.invariance.outcomes import Outcomes, heights_at, outcomes_of, output_radius
from polyobs.model.problem import Problem

# A search for what breaks a ceiling goes on for this many passes after its first find.
_PASSES_AFTER_FIND = 3

# Of the z that a search by circuits meets, this many of the worst are reported.
_POINTS_KEPT = 16

_FEW_CIRCUITS = 1e5


@dataclass(frozen=True, eq=False)
class Survey:
    """Innovations `z` with their φ + δ and their ε, and a bound `rate` on ε over the whole range."""

    rate: float
    z: Array
    heights: Array
    levels: Array


def survey(problem: Problem, body: Body, pad: float, budget: Budget, ceiling: float | None = None) -> Survey:
    """The exact rate and the worst z, with the noise widened by `pad` times the range of each output.

    With a `ceiling` the search may stop once it knows on which side of that the rate is: `rate` is then
    a bound below the ceiling, or is above it, as are some of the z.
    """
    p = len(problem.C)
    # Few circuits are the quicker route, but the cells are the more precise.
    few_circuits = p > 1 and ceiling is not None and listing_work(*body.facets.shape) <= _FEW_CIRCUITS
    if p <= FEW_OUTPUTS and not few_circuits:
        return survey_outcomes(outcomes_of(problem, body, pad), budget, ceiling)
    widening = pad * output_radius(problem, body.vertices)
    search = GainSearch(problem, body, widening, budget)
    met = sorted(search.steps(-np.inf if ceiling is None else ceiling), key=lambda step: -step[1])
    points = np.array([z for z, _, _ in met[:_POINTS_KEPT]])
    budget.spend(len(points) * len(body.facets) * 30)
    heights = heights_at(problem, body, points, widening)
    return Survey(search.rate, points, heights, minimax(body.facets, heights).levels)


def survey_outcomes(outcomes: Outcomes, budget: Budget, ceiling: float | None = None) -> Survey:
    """`survey` for a few outputs, which needs only the outcomes."""
    frame = Frame.of(outcomes.outputs)
    if frame.dim == 1:
        budget.spend(
            2000 + 50 * len(outcomes.facets) + 25 * len(outcomes.outputs) + outcomes.heights.size / 10
        )
        points, heights = envelopes(frame.enter(outcomes.outputs)[:, 0], outcomes.heights)
        levels = minimax(outcomes.facets, heights).levels
        return Survey(float(levels.max()), frame.leave(points[:, None]), heights, levels)
    roofs = Roofs.of(outcomes, budget)
    search = Search(roofs, budget, enough=-np.inf if ceiling is None else ceiling - roofs.rounding)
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
    return Survey(max(rate, search.worst) + roofs.rounding, frame.leave(z), roofs.heights(z), levels[kept])
