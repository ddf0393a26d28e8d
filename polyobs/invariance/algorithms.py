"""Algorithms I and II of Dórea and Pimenta: small contractive sets that hold the initial error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polyobs.errors import InfeasibleError, InputError, LimitError, NumericalError
from polyobs.geometry.arrays import Array, as_number
from polyobs.geometry.body import Body, Frame, is_body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.rounding import in_range
from polyobs.invariance.budget import Budget
from polyobs.invariance.contractivity import check_contractivity, require_set
from polyobs.invariance.growth import MAX_VERTICES, RESERVE, Growth, Margin
from polyobs.invariance.images import hidden_image, worst_image
from polyobs.invariance.quotient import Quotient
from polyobs.model.detectability import format_pole, hidden_modes, moved_states
from polyobs.model.options import checked_options
from polyobs.model.problem import Problem, require_problem
from polyobs.model.progress import ProgressCallback, report
from polyobs.model.scaling import balance

MAX_STATES = 6

# Each attempt's excess (see `Margin`) and work (see `Budget`). A later one ends sooner and with fewer
# vertices, at the price of a larger set.
_ATTEMPTS = ((0.006, 2.5e6), (0.02, 1e6), (0.06, 1e6), (0.2, 1e6), (0.6, 1e6), (2.0, 1e6), (6.0, 1e6))
MAX_WORK = sum(work for _, work in _ATTEMPTS)

# Algorithm II's limit is of interest in itself, so alone it first tries to come nearer.
_FINE_ATTEMPT = (1e-5, 4e5)

# A start that is flat, or lacks the origin, is thickened by this part of the size of the errors.
_SEED = 1e-4

# The start is enlarged by this part, so that it is inside the result in spite of rounding.
_OUTWARD = 1e-12

_SPENT = "it needs too many rounds or facets"


@dataclass(frozen=True, eq=False)
class GrownSet:
    """The outcome of `algorithm_i` or `algorithm_ii`.

    Attributes
    ----------
    set : Polyhedron
    rate : float
        The set's exact rate, from `check_contractivity`.
    iterations : int
        How many times the set was enlarged.
    """

    set: Polyhedron
    rate: float
    iterations: int


def algorithm_ii(
    problem: Problem,
    *,
    contraction: float = 1.0,
    start: Polyhedron | None = None,
    tolerance: float | None = None,
    progress: ProgressCallback = None,
) -> GrownSet:
    """Nearly the least set that holds `start` and passes the necessary test of Lemma 3.1 at λ.

    It repeats Ω ← hull(Ω ∪ (A {e in Ω : −C e is a noise} + E D) / λ′), with λ′ a little below λ. The test
    is not sufficient, so **the rate of the result may be above λ**: `algorithm_i` then finishes the job.
    Bounds that are not centred on 0 are centred first.

    An unknown input, or a `start` with lines, gives a set with lines. On subspaces this is the recursion
    for `minimal_conditioned_subspace`.

    Parameters
    ----------
    contraction : float
        λ, above 0 and at most 1.
    start : Polyhedron, optional
        The default is the initial error's bound.
    tolerance : float, optional
        Use the paper's own rule, with this Δ: grow at λ itself, and stop at λ (1 + Δ), which misses λ.
    progress : callable, optional
        Called after each round.

    Raises
    ------
    InfeasibleError
        If a mode that the output does not see is as slow as λ.
    LimitError
        If the set needs too many vertices or rounds.
    """
    contraction, start, tolerance = _checked(problem, contraction, start, tolerance)
    if tolerance is not None or not start.is_bounded or problem._unknown_input.size:
        return _literally(problem, start, contraction, tolerance, hidden_image, progress)
    growth = _grow(problem, start, contraction, [Growth.meet_lemma], progress, (_FINE_ATTEMPT, *_ATTEMPTS))
    return _grown(problem, start, growth)


def algorithm_i(
    problem: Problem,
    *,
    contraction: float = 1.0,
    start: Polyhedron | None = None,
    tolerance: float | None = None,
    progress: ProgressCallback = None,
) -> GrownSet:
    """A λ-contractive polytope that holds `start`, for one output or several.

    Each round finds the innovations z that no injection can answer, and takes the hull of Ω and their
    next errors, divided by a λ′ a little below λ. Started from the result of `algorithm_ii` it gives a
    much smaller set than from the initial error's bound, which is the default.

    The parameters and errors are those of `algorithm_ii`, but `start` and the disturbance must be
    bounded. Unless `tolerance` is given, the rate of the result is at most λ.
    """
    contraction, start, tolerance = _checked(problem, contraction, start, tolerance)
    if not start.is_bounded or problem._unknown_input.size:
        name = "the disturbance" if start.is_bounded else "start"
        raise InputError(
            f"{name} is unbounded, but Algorithm I grows polytopes: bound it, or use algorithm_ii"
        )
    if tolerance is not None:
        start = Polyhedron.from_vertices(_seeded(problem, start.vertices))
        return _literally(problem, start, contraction, tolerance, worst_image, progress)
    growth = _grow(problem, start, contraction, [Growth.meet_theorem], progress)
    return _grown(problem, start, growth)


def contractive_body(problem: Problem, contraction: float, progress: ProgressCallback) -> Body:
    """The paper's procedure: Algorithm II from the initial error, and then Algorithm I where it is needed."""
    stages = [Growth.meet_lemma, Growth.meet_theorem]
    return _grow(problem, problem.initial_error, contraction, stages, progress).body


def _checked(
    problem: Problem, contraction: float, start: Polyhedron | None, tolerance: float | None
) -> tuple[float, Polyhedron, float | None]:
    n = len(require_problem(problem).A)
    contraction = checked_options({"contraction": as_number(contraction, "contraction")}, n)["contraction"]
    start = problem.initial_error if start is None else start
    require_set(start, "start", n)
    if tolerance is not None and not 1e-9 <= (tolerance := as_number(tolerance, "tolerance")) <= 1:
        raise InputError(f"tolerance is {tolerance:g}: give a fraction from 1e-9 to 1, such as 1e-5")
    return contraction, start, tolerance


def _result(problem: Problem, omega: Polyhedron, rounds: int) -> GrownSet:
    return GrownSet(omega, check_contractivity(problem, omega).rate, rounds)


def _grown(problem: Problem, start: Polyhedron, growth: Growth) -> GrownSet:
    omega = growth.body.polyhedron()
    unchanged = not growth.rounds and is_body(start) and omega <= (1 + 100 * _OUTWARD) * start
    return _result(problem, start if unchanged else omega, growth.rounds)


def _grow(
    problem: Problem,
    start: Polyhedron,
    contraction: float,
    stages: Sequence[Callable[[Growth], None]],
    progress: ProgressCallback,
    attempts: Sequence[tuple[float, float]] = _ATTEMPTS,
) -> Growth:
    """Run the stages with the finest margin at which they end within the budget."""
    slowest = _slowest_hidden_rotation(problem, contraction)
    _require_few_states(problem)
    points, growth, cause = _seeded(problem, start.vertices), None, ""
    for excess, work in attempts:
        margin, budget = Margin(contraction, slowest, excess), Budget(work, _SPENT)
        try:
            with in_range():
                if growth is not None and growth.is_slow:
                    growth.hasten(margin, budget)
                else:
                    growth = Growth(problem, points, margin, budget, progress)
                for stage in stages:
                    stage(growth)
            return growth
        except (LimitError, NumericalError) as error:
            cause = str(error).partition(": ")[0]
    raise _past_budget(contraction, cause)


def _literally(
    problem: Problem,
    start: Polyhedron,
    contraction: float,
    tolerance: float | None,
    image_of: Callable[[Problem, Polyhedron, Budget], Polyhedron],
    progress: ProgressCallback,
) -> GrownSet:
    """Either algorithm as the paper states it, by operations on polyhedra of any kind."""
    margin = Margin(contraction, 0.0, _ATTEMPTS[0][0])
    target = margin.target if tolerance is None else contraction * (1 + tolerance)
    budget = Budget(MAX_WORK, str(_past_budget(contraction, _SPENT)))
    omega, rounds = start.hull(-_SEED * start), 0
    while not (image := image_of(problem, omega, budget)) <= target * omega:
        omega = omega.hull(image / (margin.rate(rounds) if tolerance is None else contraction)).minimal()
        rounds += 1
        report(progress, "Algorithm II" if image_of is hidden_image else "Algorithm I", rounds)
        # By now the lines have stopped growing.
        if rounds == omega.dim + 1 and omega.affine_dim == omega.dim:
            _require_reach(Quotient.of(problem, omega.lines).slowest_mode(), contraction, "")
        if len(omega.vertices) > MAX_VERTICES:
            raise _past_budget(contraction, f"the set has {len(omega.vertices)} vertices")
    return _result(problem, omega, rounds)


def _seeded(problem: Problem, vertices: Array) -> Array:
    """Points whose hull holds `vertices`, and has the origin in its interior."""
    points = np.vstack([vertices * (1 + _OUTWARD), -_SEED * vertices])
    if Frame.of(points).dim == len(problem.A):
        return points
    size = np.maximum(np.abs(vertices).max(axis=0), np.abs(problem.E) @ problem._bounds[0].radius)
    for _ in problem.A:
        size = np.where(size > 0, size, np.abs(problem.A) @ size)
    x, y, _ = balance(problem.A, problem.C)
    known = np.concatenate([size / x, problem._bounds[1].radius / y])
    seeds = _SEED * np.diag(np.where(size > 0, size, x * min(known[known > 0], default=1.0)))
    return np.vstack([points, seeds, -seeds])


def _slowest_hidden_rotation(problem: Problem, contraction: float) -> float:
    """The largest modulus of a complex mode that the output does not see. Refuses a λ out of reach."""
    modes = hidden_modes(problem.A, problem.C)
    for pole, movement in modes[:1]:
        states = f", or measure a state that it moves (mostly {moved_states(movement, problem.states)})"
        _require_reach(pole, contraction, states)
    return max((abs(pole) for pole, _ in modes if pole.imag), default=0.0)


def _require_reach(pole: complex, contraction: float, remedy: str) -> None:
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


def _past_budget(contraction: float, cause: str) -> LimitError:
    return LimitError(
        f"no set with the contraction {contraction:g} was found within the budget of {MAX_VERTICES} "
        f'vertices, as {cause}: use method="lifted", which needs no vertices'
    )
