"""The steps of Algorithms I and II by operations on polyhedra of any kind.

This is slower than `GrowingPolytope`. It serves sets with lines, and the paper's own rule for stopping.
"""

import numpy as np

from polyobs.common.progress import ProgressCallback, report
from polyobs.contractive.epsilon import Epsilon, epsilon_of
from polyobs.contractive.growing_polytope import MAX_VERTICES, Margin
from polyobs.contractive.margins import ATTEMPTS, MAX_WORK, SEED, SPENT, past_budget, require_reach
from polyobs.contractive.quotient import Quotient
from polyobs.contractive.vertex_pairs import RELIEF, Injection, is_symmetric, middle
from polyobs.contractive.work_budget import Budget
from polyobs.geometry.centred_polytope import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.small_lp import nearest_shifts
from polyobs.model.problem import Problem, bounds_of


class GrowingPolyhedron:
    """A `GrowingSet` that is kept as the Polyhedron `omega`.

    With the paper's `tolerance` Δ it grows at λ by all the next errors, and stops at λ (1 + Δ).
    """

    def __init__(
        self,
        problem: Problem,
        start: Polyhedron,
        contraction: float,
        tolerance: float | None,
        progress: ProgressCallback,
    ) -> None:
        self.problem, self.omega, self.rounds = problem, start.hull(-SEED * start), 0
        self._contraction, self._literal, self._progress = contraction, tolerance is not None, progress
        self._margin = Margin(contraction, 0.0, ATTEMPTS[0][0])
        self._budget = Budget(MAX_WORK, str(past_budget(contraction, SPENT)))
        self.target = self._margin.target if tolerance is None else contraction * (1 + tolerance)

    @property
    def growth_rate(self) -> float:
        return self._contraction if self._literal else self._margin.rate(self.rounds)

    def epsilon(self) -> Epsilon:
        return epsilon_of(self.problem, Body.of(self.omega), 0.0, self._budget)

    def worst(self, epsilon: Epsilon) -> Injection:
        """The one worst z, and the least of the injections that tie for it."""
        body, k = Body.of(self.omega), epsilon.levels.argmax()
        needs = epsilon.heights[k] - epsilon.levels[k] - RELIEF * np.abs(epsilon.heights[k]).max()
        idle = self.problem.E @ middle(bounds_of(self.problem).disturbance)
        injection = nearest_shifts(body.facets, needs[None], idle[None], body.half_widths)[0]
        return Injection(epsilon.z[k], injection, is_worst=True)

    def next_errors(self, response: Injection) -> Polyhedron:
        problem = self.problem
        # The worst z may be at the very end of its range, where rounding could leave no error to give it.
        omega = (1 + RELIEF) * self.omega if response.is_worst else self.omega
        self._budget.spend(8000 + 200 * len(omega.vertices))
        explained = omega & (problem.noise - response.z).preimage(-problem.C)
        image = problem.A @ explained + problem.E @ problem.disturbance - response.injection
        return (
            image.hull(-image) if response.is_worst and is_symmetric(problem, self.omega.vertices) else image
        )

    def escaping(self, errors: Polyhedron) -> Polyhedron | None:
        """The furthest point past each facet; but all of `errors` while the lines or the affine hull grow."""
        bound = self.target * self.omega
        if errors <= bound:
            return None
        if self._literal or bound.affine_dim < bound.dim or not np.isfinite(errors.support(bound.A)).all():
            return errors
        reach = bound.A @ errors.vertices.T / bound.b[:, None]
        broken = reach.max(axis=1) >= min(1.0, reach.max())
        return Polyhedron.from_vertices(errors.vertices[reach.argmax(axis=1)[broken]])

    def take_hull(self, errors: Polyhedron, stage: str) -> None:
        omega = self.omega = self.omega.hull(errors).minimal()
        self.rounds += 1
        report(self._progress, stage, self.rounds)
        # By now the lines have stopped growing.
        if self.rounds == omega.dim + 1 and omega.affine_dim == omega.dim:
            require_reach(Quotient.of(self.problem, omega.lines).slowest_mode(), self._contraction, "")
        if len(omega.vertices) > MAX_VERTICES:
            raise past_budget(self._contraction, f"it needs more than {MAX_VERTICES} vertices")
