"""Growing a polytope until it contracts: the loops of Algorithms I and II.

Each round adds only the points that break a facet, one for each facet. They stand out by the margin at
least, which keeps the vertices few and ends the loop.
"""

from dataclasses import dataclass

import numpy as np

from polyobs.errors import LimitError
from polyobs.geometry.arrays import Array
from polyobs.geometry.body import hull
from polyobs.invariance.budget import Budget
from polyobs.invariance.outcomes import NOISE_PAD, centred_injections, furthest_outcomes, middle, outcomes_of
from polyobs.invariance.survey import Survey, survey
from polyobs.model.problem import Problem
from polyobs.model.progress import ProgressCallback, report

MAX_VERTICES = 1500

# The rate stays this part below λ. It pays for rounding, in the checks and in a running estimator.
RESERVE = 2.0**-20


@dataclass(frozen=True)
class Margin:
    """The rate λ′ = λ − margin at which a set is grown, round by round.

    Growing at λ′ enlarges the result by about the margin times the time constant of the error. The
    rounds so far measure that time, so the margin is `excess` over their number. λ′ stays above the
    `slowest` mode that the output cannot speed up. A `tolerance` selects the paper's rule: no margin.
    """

    contraction: float
    slowest: float
    excess: float
    tolerance: float | None = None

    @property
    def target(self) -> float:
        """The rate at which growth stops."""
        return self.contraction * (1 - RESERVE if self.tolerance is None else 1 + self.tolerance)

    def rate(self, rounds: int) -> float:
        """λ′ after this many rounds."""
        if self.tolerance is not None:
            return self.contraction
        room = min((self.target - self.slowest) / 2, self.target / 4)
        return self.target - min(max(self.excess / (rounds + 1), RESERVE / 4) * self.target, room)


class Growth:
    """A polytope on its way to being contractive."""

    def __init__(
        self, problem: Problem, start: Array, margin: Margin, budget: Budget, progress: ProgressCallback
    ) -> None:
        self._problem, self._margin, self._budget, self._progress = problem, margin, budget, progress
        self.body = hull(start)
        self.rounds = 0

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
        target = self._margin.target
        while True:
            found = survey(outcomes_of(self._problem, self.body, NOISE_PAD), self._budget, target)
            if found.rate <= target:
                return
            self._add(self._escapes(found), "Algorithm I")

    def _escapes(self, found: Survey) -> Array:
        """For each facet that the best injections leave broken, the next error that breaks it most."""
        G, target = self.body.facets, self._margin.target
        bad = found.levels >= min(target, found.levels.max())
        z, heights, levels = found.z[bad], found.heights[bad], found.levels[bad]
        self._budget.spend(3000 + len(z) * (2 * G.shape[1] + 1) * (15 + len(G) / 25))
        injections = centred_injections(self._problem, self.body, z, heights - levels[:, None])
        reached = heights - injections @ G.T
        broken = reached.max(axis=0) >= min(target, reached.max())
        worst = reached.argmax(axis=0)[broken]
        return self._furthest(G[broken], z[worst]) - injections[worst]

    def _furthest(self, directions: Array, z: Array) -> Array:
        self._budget.spend(1500 + len(directions) * (15 + len(self.body.facets) / 25))
        return furthest_outcomes(self._problem, self.body, directions, z)

    def _add(self, images: Array, stage: str) -> None:
        self.body = hull(np.vstack([self.body.vertices, images / self._margin.rate(self.rounds)]))
        self.rounds += 1
        report(self._progress, stage, self.rounds)
        vertices, facets = len(self.body.vertices), len(self.body.facets)
        if max(vertices, facets / 2) > MAX_VERTICES:
            raise LimitError(
                f"the set has {vertices} vertices and {facets} facets after {self.rounds} rounds"
            )
        self._budget.spend(500 + 10 * facets)
