"""Choosing the margin: attempts at growing a set, from the finest to the coarsest."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback
from polyobs.contractive.growing_polytope import RESERVE, GrowingPolytope, Margin
from polyobs.contractive.work_budget import Budget
from polyobs.errors import InfeasibleError, LimitError, NumericalError
from polyobs.geometry.centred_polytope import Body, Frame
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.rounding import ROUNDING, in_range
from polyobs.model.detectability import format_pole, hidden_modes, moved_states
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import balance

MAX_STATES = 6

# Each attempt's excess (see `Margin`) and work (see `Budget`). A later one ends sooner and with fewer
# vertices, at the price of a larger set.
ATTEMPTS = ((0.006, 2.5e6), (0.02, 1e6), (0.06, 1e6), (0.2, 1e6), (0.6, 1e6), (2.0, 1e6), (6.0, 1e6))
MAX_WORK = sum(work for _, work in ATTEMPTS)

# A start that is flat, or lacks the origin, is thickened by this part of the size of the errors.
SEED = 1e-4

# The start is enlarged by this part, so that it is inside the result in spite of rounding.
OUTWARD = 1e-12

SPENT = "it needs too many rounds, or too many vertices"


class MarginSchedule:
    """Grows sets from `start`, with the finest margin at which the work ends within its budget."""

    def __init__(
        self, problem: Problem, start: Polyhedron, contraction: float, progress: ProgressCallback
    ) -> None:
        self._problem, self._contraction, self._progress = problem, contraction, progress
        self._hidden = _reachable_modes(problem, contraction)
        _require_few_states(problem)
        self._start, self._points = start, seeded(problem, start.vertices)
        self._growth: GrowingPolytope | None = None

    def run(
        self,
        stages: Sequence[Callable[[GrowingPolytope], None]],
        attempts: Sequence[tuple[float, float]],
        *,
        poles: Iterable[complex] = (),
        rival: Body | None = None,
    ) -> GrowingPolytope:
        """The first attempt that gets through the stages, whose injections leave the `poles` in place."""
        slowest = max((abs(pole) for pole in (*self._hidden, *poles) if pole.imag), default=0.0)
        cause = ""
        for excess, work in attempts:
            try:
                with in_range():
                    growth = self._next(Margin(self._contraction, slowest, excess), Budget(work, SPENT))
                    growth.rival = rival
                    for stage in stages:
                        stage(growth)
                    growth.body = _holding(growth.body, self._start)
                return growth
            except (LimitError, NumericalError) as error:
                cause = str(error).partition(": ")[0]
        raise past_budget(self._contraction, cause)

    def _next(self, margin: Margin, budget: Budget) -> GrowingPolytope:
        if self._growth is not None and self._growth.is_slow:
            self._growth.hasten(margin, budget)
        else:
            self._growth = GrowingPolytope(self._problem, self._points, margin, budget, self._progress)
        return self._growth


def _holding(body: Body, start: Polyhedron) -> Body:
    """`body`, scaled up by what rounding has cut off `start` in the course of many hulls and prunings."""
    blur = ROUNDING * np.abs(body.facets) @ body.half_widths
    scale = max(float((start.support(body.facets) + blur).max()), 1.0)
    return Body(body.vertices * scale, body.facets / scale)


def seeded(problem: Problem, vertices: Array) -> Array:
    """Points whose hull holds `vertices`, and has the origin well inside.

    Without the seeds on the axes, a start far from the origin would give a needle too thin to prove.
    """
    points = np.vstack([vertices * (1 + OUTWARD), -SEED * vertices])
    about_origin = (vertices.min(axis=0) < 0).all() and (vertices.max(axis=0) > 0).all()
    if about_origin and Frame.of(vertices).dim == len(problem.A):
        return points
    size = np.maximum(np.abs(vertices).max(axis=0), np.abs(problem.E) @ bounds_of(problem).disturbance.radius)
    for _ in problem.A:
        size = np.where(size > 0, size, np.abs(problem.A) @ size)
    x, y, _ = balance(problem.A, problem.C)
    known = np.concatenate([size / x, bounds_of(problem).noise.radius / y])
    seeds = SEED * np.diag(np.where(size > 0, size, x * min(known[known > 0], default=1.0)))
    return np.vstack([points, seeds, -seeds])


def _reachable_modes(problem: Problem, contraction: float) -> list[complex]:
    """The modes that the output does not see, if they all are faster than the contraction."""
    modes = hidden_modes(problem.A, problem.C)
    for pole, movement in modes[:1]:
        states = f", or measure a state that it moves (mostly {moved_states(movement, problem.states)})"
        require_reach(pole, contraction, states)
    return [pole for pole, _ in modes]


def require_reach(pole: complex, contraction: float, remedy: str) -> None:
    """Refuse a contraction that a mode which no injection moves does not allow."""
    if abs(pole) >= contraction * (1 - 2 * RESERVE):
        advice = (
            f"give a contraction above {abs(pole):.6g}" if abs(pole) < 1 - 2 * RESERVE else "change the plant"
        )
        raise InfeasibleError(
            f"the contraction {contraction:g} is out of reach: no injection can speed up the mode at "
            f"{format_pole(pole)}, which the output does not show: {advice}{remedy}"
        )


def _require_few_states(problem: Problem) -> None:
    if len(problem.A) > MAX_STATES:
        raise LimitError(
            f"the plant has {len(problem.A)} states, past the polyhedral method's limit of {MAX_STATES}, as "
            f'its sets would have too many vertices: use method="lifted", which needs none'
        )


def past_budget(contraction: float, cause: str) -> LimitError:
    """The refusal of a set that takes too much work."""
    return LimitError(
        f"no set with the contraction {contraction:g} was found within the budget, as {cause}: "
        f'use method="lifted", which needs no vertices'
    )
