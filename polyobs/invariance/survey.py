"""ε(z) at the innovations that decide a set's rate, for one output or several."""

from dataclasses import dataclass

import numpy as np

from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Frame
from polyobs.geometry.small_lp import minimax
from polyobs.invariance.breakpoints import envelopes
from polyobs.invariance.budget import Budget
from polyobs.invariance.chambers import Roofs, Search
from polyobs.invariance.outcomes import Outcomes

# A search for what breaks a ceiling goes on for this many passes after its first find.
_PASSES_AFTER_FIND = 3


@dataclass(frozen=True, eq=False)
class Survey:
    """Innovations `z` with their φ + δ and their ε, and a bound `rate` on ε over the whole range."""

    rate: float
    z: Array
    heights: Array
    levels: Array


def survey(outcomes: Outcomes, budget: Budget, ceiling: float | None = None) -> Survey:
    """The exact rate and the worst z.

    With a `ceiling` the search may stop once it knows on which side of that the rate is: `rate` is then
    a bound below the ceiling, or inf with some z that are above it.
    """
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
