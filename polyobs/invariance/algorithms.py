"""Algorithms I and II of Dórea and Pimenta: small contractive sets that hold the initial error."""

from collections.abc import Callable
from dataclasses import dataclass

from polyobs.errors import InputError
from polyobs.geometry.arrays import as_number
from polyobs.geometry.body import is_body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.invariance.attempts import (
    ATTEMPTS,
    MAX_WORK,
    OUTWARD,
    SEED,
    SPENT,
    Attempts,
    past_budget,
    require_reach,
    seeded,
)
from polyobs.invariance.budget import Budget
from polyobs.invariance.centring import Centring
from polyobs.invariance.contractivity import check_contractivity, require_set
from polyobs.invariance.growth import MAX_VERTICES, Growth, Margin
from polyobs.invariance.images import escaping, hidden_image, worst_image
from polyobs.invariance.quotient import Quotient
from polyobs.model.options import checked_options
from polyobs.model.problem import Problem, require_problem
from polyobs.model.progress import ProgressCallback, report

# Algorithm II's limit is of interest in itself, so alone it first tries to come nearer.
_FINE_ATTEMPT = (1e-5, 4e5)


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
    problem, contraction, start, tolerance = _checked(problem, contraction, start, tolerance)
    if tolerance is not None or not start.is_bounded or problem._unknown_input.size:
        return _literally(problem, start, contraction, tolerance, hidden_image, progress)
    growth = Attempts(problem, start, contraction, progress).run(
        [Growth.meet_lemma], (_FINE_ATTEMPT, *ATTEMPTS)
    )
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
    problem, contraction, start, tolerance = _checked(problem, contraction, start, tolerance)
    if not start.is_bounded or problem._unknown_input.size:
        name = "the disturbance" if start.is_bounded else "start"
        raise InputError(
            f"{name} is unbounded, but Algorithm I grows polytopes: bound it, or use algorithm_ii"
        )
    if tolerance is not None:
        start = Polyhedron.from_vertices(seeded(problem, start.vertices))
        return _literally(problem, start, contraction, tolerance, worst_image, progress)
    growth = Attempts(problem, start, contraction, progress).run([Growth.meet_theorem], ATTEMPTS)
    return _grown(problem, start, growth)


def _checked(
    problem: Problem, contraction: float, start: Polyhedron | None, tolerance: float | None
) -> tuple[Problem, float, Polyhedron, float | None]:
    n = len(require_problem(problem).A)
    contraction = checked_options({"contraction": as_number(contraction, "contraction")}, n)["contraction"]
    start = problem.initial_error if start is None else start
    require_set(start, "start", n)
    if tolerance is not None and not 1e-9 <= (tolerance := as_number(tolerance, "tolerance")) <= 1:
        raise InputError(f"tolerance is {tolerance:g}: give a fraction from 1e-9 to 1, such as 1e-5")
    return Centring.of(problem).problem, contraction, start, tolerance


def _result(problem: Problem, omega: Polyhedron, rounds: int) -> GrownSet:
    return GrownSet(omega, check_contractivity(problem, omega).rate, rounds)


def _grown(problem: Problem, start: Polyhedron, growth: Growth) -> GrownSet:
    omega = growth.body.polyhedron()
    unchanged = not growth.rounds and is_body(start) and omega <= (1 + 100 * OUTWARD) * start
    return _result(problem, start if unchanged else omega, growth.rounds)


def _literally(
    problem: Problem,
    start: Polyhedron,
    contraction: float,
    tolerance: float | None,
    image_of: Callable[[Problem, Polyhedron, Budget], Polyhedron],
    progress: ProgressCallback,
) -> GrownSet:
    """Either algorithm as the paper states it, by operations on polyhedra of any kind."""
    margin = Margin(contraction, 0.0, ATTEMPTS[0][0])
    target = margin.target if tolerance is None else contraction * (1 + tolerance)
    budget = Budget(MAX_WORK, str(past_budget(contraction, SPENT)))
    omega, rounds = start.hull(-SEED * start), 0
    while not (image := image_of(problem, omega, budget)) <= target * omega:
        if tolerance is None:
            omega = omega.hull(escaping(image, target * omega) / margin.rate(rounds)).minimal()
        else:
            omega = omega.hull(image / contraction).minimal()
        rounds += 1
        report(progress, "Algorithm II" if image_of is hidden_image else "Algorithm I", rounds)
        # By now the lines have stopped growing.
        if rounds == omega.dim + 1 and omega.affine_dim == omega.dim:
            require_reach(Quotient.of(problem, omega.lines).slowest_mode(), contraction, "")
        if len(omega.vertices) > MAX_VERTICES:
            raise past_budget(contraction, f"it needs more than {MAX_VERTICES} vertices")
    return _result(problem, omega, rounds)
