"""Growing a polytope until it contracts: the loops of Algorithms I and II.

Each round adds only the points that break a facet, one for each facet. They stand out by the margin at
least, which keeps the vertices few and ends the loop.
"""

from dataclasses import dataclass

import numpy as np

from polyobs.errors import LimitError
from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Body, hull, pruned
from polyobs.geometry.small_lp import minimax
from polyobs.invariance.budget import MAX_CHECK_WORK, Budget
from polyobs.invariance.chambers import FEW_OUTPUTS
from polyobs.invariance.circuits import listing_work
from polyobs.invariance.outcomes import (
    NOISE_PAD,
    RELIEF,
    furthest_outcomes,
    is_symmetric,
    middle,
    output_radius,
    padded_noise,
)
from polyobs.invariance.survey import Survey, survey
from polyobs.model.problem import Problem
from polyobs.model.progress import ProgressCallback, report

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


class Growth:
    """A polytope on its way to being contractive. It gives up on growing larger than its `rival`."""

    def __init__(
        self, problem: Problem, start: Array, margin: Margin, budget: Budget, progress: ProgressCallback
    ) -> None:
        self._problem, self._progress, self._margin, self._budget = problem, progress, margin, budget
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

    def meet_lemma(self) -> None:
        """Algorithm II: grow until the errors that the output cannot show come back inside."""
        problem = self._problem
        z, injection = middle(problem._bounds[1]), problem.E @ middle(problem._bounds[0])
        while True:
            G = self.body.facets
            images = self._furthest(G, z[None]) - injection
            broken = np.einsum("ij,ij->i", G, images) > self._margin.target
            if not broken.any():
                return
            self._add(images[broken], "Algorithm II")

    def meet_theorem(self) -> None:
        """Algorithm I: grow until, for every innovation, some injection brings all its errors inside."""
        while True:
            found = survey(self._problem, self.body, NOISE_PAD, self._budget, self._margin.target)
            if found.rate <= self._margin.target:
                return
            self._add(self._escapes(found), "Algorithm I")

    def follow(self, gain: Array) -> None:
        """Algorithm I with the injection ``gain @ z`` in place of the best one, which needs no search."""
        problem, closed = self._problem, self._problem.A - gain @ self._problem.C
        injection = problem.E @ middle(problem._bounds[0]) - gain @ middle(problem._bounds[1])
        while True:
            G, V = self.body.facets, self.body.vertices
            self._budget.spend(len(G) * len(V) / 200)
            noise = padded_noise(problem, NOISE_PAD * output_radius(problem, V)).extreme(-G @ gain)
            pushes = problem._bounds[0].extreme(G @ problem.E) @ problem.E.T
            images = V[(G @ closed @ V.T).argmax(axis=1)] @ closed.T - noise @ gain.T + pushes - injection
            broken = np.einsum("ij,ij->i", G, images) > self._margin.target
            if not broken.any():
                return
            self._add(images[broken], "Algorithm I with a gain")

    def _prune(self) -> None:
        """Go on from a slightly larger set with fewer facets."""
        self._budget.spend(3000 + len(self.body.facets) * (100 + len(self.body.facets) / 20))
        tolerance = _PRUNE_BY * (1 - self._margin.rate(self.rounds) / self._margin.target)
        self.body = pruned(self.body, tolerance, mirrored=self._mirrored)
        self._pruned_to = len(self.body.facets)

    def _escapes(self, found: Survey) -> Array:
        """For each facet that the best injections leave broken, the next error that breaks it most."""
        G, worst_level = self.body.facets, found.levels.max()
        ceiling = min(self._margin.target, worst_level)
        urgent = found.levels >= min(ceiling + _URGENT * (worst_level - ceiling), worst_level)
        z, heights = found.z[urgent], found.heights[urgent]
        self._budget.spend(2000 + len(z) * (40 + len(G) / 10))
        injections = _sparing_injections(G, heights, self._margin.rate(self.rounds))
        reached = heights - injections @ G.T
        broken = reached.max(axis=0) >= min(ceiling, reached.max())
        worst = reached.argmax(axis=0)[broken]
        return self._furthest(G[broken], z[worst]) - injections[worst]

    def _furthest(self, directions: Array, z: Array) -> Array:
        self._budget.spend(1000 + len(directions) * (15 + len(self.body.facets) / 25))
        return furthest_outcomes(self._problem, self.body, directions, z)

    def _add(self, images: Array, stage: str) -> None:
        points = images / self._margin.rate(self.rounds)
        self.body = hull(np.vstack([self.body.vertices, points, *([-points] if self._mirrored else [])]))
        self.rounds += 1
        report(self._progress, stage, self.rounds)
        self._budget.spend(500 + 10 * len(self.body.facets))
        if len(self.body.facets) > max(_PRUNE_FROM * self._most_facets, 2 * self._pruned_to):
            self._prune()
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
