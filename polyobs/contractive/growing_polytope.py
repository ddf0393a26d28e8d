"""The steps of Algorithms I and II on a polytope, with a margin and within a budget of work.

Each round adds only the points that break a facet, one for each facet. They stand out by the margin at
least, which keeps the vertices few and ends the loop.
"""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback, report
from polyobs.contractive.cell_search import FEW_OUTPUTS
from polyobs.contractive.circuit_search import listing_work
from polyobs.contractive.epsilon import Epsilon, epsilon_of
from polyobs.contractive.vertex_pairs import (
    NOISE_PAD,
    RELIEF,
    Injection,
    furthest_next_errors,
    is_symmetric,
    middle,
    output_radius,
    padded_noise,
)
from polyobs.contractive.work_budget import MAX_CHECK_WORK, Budget
from polyobs.errors import LimitError
from polyobs.geometry.centred_polytope import Body, hull, pruned
from polyobs.geometry.small_lp import minimax
from polyobs.model.problem import Problem, bounds_of

MAX_VERTICES = 1500

# With several outputs the exact check costs much more for each facet, so fewer are allowed: by the number
# of outputs, and for more of them at most as many as for two.
MAX_FACETS = {1: MAX_VERTICES, 2: 250, 3: 100}

# A set is pruned when its facets have doubled and pass this share of their limit, by this many margins.
_PRUNE_FROM = 0.2
_PRUNE_BY = 2.0

# The rate stays this part below λ. It pays for rounding, in the checks and in a running estimator.
RESERVE = 2.0**-20

# No error is taken to settle in fewer rounds than this.
_HEAD_START = 4
_MANY_ROUNDS = 40

# A round of Algorithm I answers the z that pass the target by this share of the most that any does. The
# others are often mended along the way.
_URGENT = 0.5


@dataclass(frozen=True)
class Margin:
    """The rate λ′ = λ − margin at which a set is grown, round by round.

    Growing at λ′ enlarges the result by about the margin times the time constant of the error. The
    rounds so far measure that time, so the margin is `excess` over their number. λ′ stays above the
    `slowest` rotation that the output cannot speed up, which would otherwise spiral outward. Along a real
    mode a larger margin only hastens growth, which stops when the facet holds.
    """

    contraction: float
    slowest: float
    excess: float

    @property
    def target(self) -> float:
        """The rate at which growth stops."""
        return self.contraction * (1 - RESERVE)

    def rate(self, rounds: int) -> float:
        """λ′ after this many rounds."""
        room = min((self.target - self.slowest) / 2, self.target / 4)
        return self.target - min(max(self.excess / (rounds + _HEAD_START), RESERVE / 4) * self.target, room)


class GrowingPolytope:
    """A `GrowingSet` that is kept as the arrays `body`. It gives up on growing larger than its `rival`."""

    def __init__(
        self, problem: Problem, start: Array, margin: Margin, budget: Budget, progress: ProgressCallback
    ) -> None:
        self.problem, self._progress, self._margin, self._budget = problem, progress, margin, budget
        self._mirrored = is_symmetric(problem, start)
        self.body = hull(start)
        self.rounds = 0
        self.rival: Body | None = None
        self._pruned_to = len(self.body.facets)
        self._most_facets = _most_facets(*problem.C.shape)

    @property
    def is_slow(self) -> bool:
        """Whether the work went on many rounds, so that starting again would waste it."""
        return self.rounds > _MANY_ROUNDS

    def hasten(self, margin: Margin, budget: Budget) -> None:
        """Go on from here with a larger margin."""
        self._margin, self._budget = margin, budget

    @property
    def target(self) -> float:
        return self._margin.target

    @property
    def growth_rate(self) -> float:
        return self._margin.rate(self.rounds)

    def epsilon(self) -> Epsilon:
        return epsilon_of(self.problem, self.body, NOISE_PAD, self._budget, self.target)

    def worst(self, epsilon: Epsilon) -> Injection:
        """For each facet that the best injections leave broken, the z that breaks it most."""
        G, worst_level = self.body.facets, epsilon.levels.max()
        ceiling = min(self.target, worst_level)
        urgent = epsilon.levels >= min(ceiling + _URGENT * (worst_level - ceiling), worst_level)
        z, heights = epsilon.z[urgent], epsilon.heights[urgent]
        self._budget.spend(2000 + len(z) * (40 + len(G) / 10))
        injections = _sparing_injections(G, heights, self.growth_rate)
        reached = heights - injections @ G.T
        broken = reached.max(axis=0) >= min(ceiling, reached.max())
        worst = reached.argmax(axis=0)[broken]
        return Injection(z[worst], injections[worst], is_worst=True, facets=G[broken])

    def next_errors(self, response: Injection) -> Array:
        """Of the next errors, only the furthest along each facet: the points that attain φ + δ."""
        G = self.body.facets if response.facets is None else response.facets
        self._budget.spend(1000 + len(G) * (15 + len(self.body.facets) / 25))
        return (
            furthest_next_errors(self.problem, self.body, G, np.atleast_2d(response.z)) - response.injection
        )

    def next_errors_by(self, gain: Array) -> Array:
        """The furthest next error along each facet, over all z, if the injection is ``gain @ z``."""
        problem, G, V = self.problem, self.body.facets, self.body.vertices
        closed = problem.A - gain @ problem.C
        offset = problem.E @ middle(bounds_of(problem).disturbance) - gain @ middle(bounds_of(problem).noise)
        self._budget.spend(len(G) * len(V) / 200)
        noise = padded_noise(problem, NOISE_PAD * output_radius(problem, V)).extreme(-G @ gain)
        pushes = bounds_of(problem).disturbance.extreme(G @ problem.E) @ problem.E.T
        return V[(G @ closed @ V.T).argmax(axis=1)] @ closed.T - noise @ gain.T + pushes - offset

    def escaping(self, errors: Array) -> Array | None:
        """Of one error for each facet, those that break their own."""
        broken = np.einsum("ij,ij->i", self.body.facets, errors) > self.target
        return errors[broken] if broken.any() else None

    def take_hull(self, errors: Array, stage: str) -> None:
        self.body = hull(np.vstack([self.body.vertices, errors, *([-errors] if self._mirrored else [])]))
        self.rounds += 1
        report(self._progress, stage, self.rounds)
        self._budget.spend(500 + 10 * len(self.body.facets))
        if len(self.body.facets) > max(_PRUNE_FROM * self._most_facets, 2 * self._pruned_to):
            self._prune()
        self._require_limits()

    def _prune(self) -> None:
        """Go on from a slightly larger set with fewer facets."""
        self._budget.spend(3000 + len(self.body.facets) * (100 + len(self.body.facets) / 20))
        tolerance = _PRUNE_BY * (1 - self.growth_rate / self.target)
        self.body = pruned(self.body, tolerance, mirrored=self._mirrored)
        self._pruned_to = len(self.body.facets)

    def _require_limits(self) -> None:
        if self.rival is not None and np.log(self.body.half_widths / self.rival.half_widths).mean() > 0:
            raise LimitError("the set has grown larger than one that is known")
        sizes = (
            ("vertices", self.body.vertices, MAX_VERTICES),
            ("facets", self.body.facets, self._most_facets),
        )
        for name, rows, limit in sizes:
            if len(rows) > limit:
                raise LimitError(f"round {self.rounds} gave {len(rows)} {name}, past the limit of {limit}")


def _most_facets(outputs: int, states: int) -> int:
    """The most facets for which the exact check stays well within its own limit."""
    if outputs <= FEW_OUTPUTS:
        return MAX_FACETS[outputs]
    counts = range(MAX_FACETS[2] + 1)
    return max(count for count in counts if listing_work(count, states) <= MAX_CHECK_WORK / 10)


def _sparing_injections(G: Array, heights: Array, rate: float) -> Array:
    """Injections that break few facets besides those that must give way.

    The paper's linear program has ties, and a careless choice among them breaks facets that could hold.
    So the facets that prove ε(z) are moved out as far as they need, and the program is solved again.
    """
    best = minimax(G, heights)
    relief = np.zeros(heights.shape)
    np.put_along_axis(relief, best.rows, (best.weights > RELIEF) * (best.levels - rate)[:, None], axis=1)
    return minimax(G, heights - relief).shifts
