"""Algorithms I and II of Dórea and Pimenta: small contractive sets that hold the initial error.

`run_algorithm_i` and `run_algorithm_ii` are the two loops, with the paper's step numbers. Every route runs
them. How a set is stored, how far below λ it grows and how much work it may take are left to `GrowingSet`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from polyobs.common.arrays import Array, as_number
from polyobs.common.progress import ProgressCallback
from polyobs.contractive.centring import Centring
from polyobs.contractive.contractivity import check_contractivity, require_set
from polyobs.contractive.epsilon import Epsilon
from polyobs.contractive.growing_polyhedron import GrowingPolyhedron
from polyobs.contractive.growing_polytope import GrowingPolytope
from polyobs.contractive.margins import ATTEMPTS, OUTWARD, MarginSchedule, seeded
from polyobs.contractive.vertex_pairs import Injection, middle
from polyobs.errors import InputError
from polyobs.geometry.centred_polytope import is_body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.lumped import lumped
from polyobs.model.options import checked_options
from polyobs.model.problem import Problem, bounds_of, require_problem

# Algorithm II's limit is of interest in itself, so alone it first tries to come nearer.
_FINE_ATTEMPT = (1e-5, 4e5)

# The least Δ for the paper's rule. Below it, rounding would decide when to stop.
_LEAST_TOLERANCE = 1e-9

# A start that needed no round is returned as it came, if seeding enlarged it by no more than this part.
_UNCHANGED = 100 * OUTWARD


class GrowingSet(Protocol):
    """A set Ω on its way to being contractive. Its sets of errors are polyhedra, or rows of points."""

    problem: Problem

    @property
    def target(self) -> float:
        """The rate at which growth stops: just below λ, or the paper's λ (1 + Δ)."""

    @property
    def growth_rate(self) -> float:
        """The rate λ′ that divides the new errors: a margin below λ, or the paper's λ itself."""

    def epsilon(self) -> Epsilon:
        """φ and ε at the innovations that decide the rate of Ω. For one output this is `theorem_3_1`."""

    def worst(self, epsilon: Epsilon) -> Injection:
        """The innovations with the largest ε, and the best injections for them."""

    def next_errors(self, response: Injection) -> Any:
        """The paper's Q: A e + E d − injection, over the errors e in Ω that can give z."""

    def escaping(self, errors: Any) -> Any:
        """The part of `errors` that is worth adding to Ω; None if all are in `target` Ω."""

    def take_hull(self, errors: Any, stage: str) -> None:
        """Ω ← hull(Ω ∪ `errors`). It raises `LimitError` past the budget of work or of vertices."""


def run_algorithm_i(omega: GrowingSet) -> None:
    """Grow Ω until, for every innovation, some injection brings all its errors inside (Theorem 3.1)."""
    while True:
        epsilon = omega.epsilon()  # steps 2 to 4
        if epsilon.rate <= omega.target:  # step 6
            return
        worst = omega.worst(epsilon)  # step 5
        Q = omega.next_errors(worst)  # step 7
        omega.take_hull(Q / omega.growth_rate, "Algorithm I")  # step 8


def run_algorithm_ii(omega: GrowingSet) -> None:
    """Grow Ω until the errors that the output cannot show come back inside (Lemma 3.1)."""
    disturbance, noise = bounds_of(omega.problem).sources[:2]
    # With the paper's symmetric bounds, both z and the injection are 0.
    unseen = Injection(z=middle(noise), injection=omega.problem.E @ middle(disturbance))
    while True:
        Q = omega.escaping(omega.next_errors(unseen))  # step 7, at z = 0
        if Q is None:  # step 6, by (11): φ(0) + δ ≤ λ
            return
        omega.take_hull(Q / omega.growth_rate, "Algorithm II")  # step 8


def run_with_gain(omega: GrowingPolytope, gain: Array) -> None:
    """Algorithm I with the injection ``gain @ z`` in place of the best one, which needs no search."""
    while (Q := omega.escaping(omega.next_errors_by(gain))) is not None:
        omega.take_hull(Q / omega.growth_rate, "Algorithm I with a gain")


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
    problem : Problem
        The plant and its stated bounds.
    contraction : float
        The rate λ, above 0 and at most 1. With 1 the set need only be invariant.
    start : Polyhedron, optional
        A set of errors that the result must hold. The default is the problem's `initial_error`.
    tolerance : float, optional
        Use the paper's own rule, with this Δ: grow at λ itself, and stop at λ (1 + Δ), which is above λ.
    progress : callable, optional
        Called after each round.

    Returns
    -------
    GrownSet
        The `set`, its exact `rate`, and the number of `iterations`.

    Raises
    ------
    InfeasibleError
        If a mode that the output does not see is as slow as λ.
    LimitError
        If the set needs too many vertices or rounds.

    Examples
    --------
    >>> A = [[0.7, 0.7], [-0.7, 0.7]]
    >>> plant = Problem(A=A, C=[1, 1], E=[1, 1], disturbance=1, noise=1, initial_error=1)
    >>> round(algorithm_ii(plant).set.support([1, 0]), 1)
    1.7
    """
    problem, contraction, start, tolerance = _checked(problem, contraction, start, tolerance)
    if tolerance is not None or not start.is_bounded or bounds_of(problem).unknown_input.size:
        general = GrowingPolyhedron(problem, start, contraction, tolerance, progress)
        run_algorithm_ii(general)
        return _result(problem, general.omega, general.rounds)
    growth = MarginSchedule(problem, start, contraction, progress).run(
        [run_algorithm_ii], (_FINE_ATTEMPT, *ATTEMPTS)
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
    """A λ-contractive polytope of errors that holds `start`: Dórea and Pimenta's Algorithm I.

    Each round finds the innovations z for which no injection brings the next error into λ Ω. It takes the
    hull of Ω and those next errors, divided by a λ′ a little below λ. Started from the result of
    `algorithm_ii` it gives a much smaller set than from the initial error's bound, which is the default.
    It takes one output or several. Unless `tolerance` is given, the rate of the result is at most λ.

    Parameters
    ----------
    problem : Problem
        The plant and its stated bounds. The disturbance must be bounded, and so must `start`.
    contraction : float
        The rate λ, above 0 and at most 1. With 1 the set need only be invariant.
    start : Polyhedron, optional
        A set of errors that the result must hold. The default is the problem's `initial_error`.
    tolerance : float, optional
        Use the paper's own rule, with this Δ: grow at λ itself, and stop at λ (1 + Δ), which is above λ.
    progress : callable, optional
        Called after each round.

    Returns
    -------
    GrownSet
        The `set`, its exact `rate`, and the number of `iterations`.

    Raises
    ------
    InfeasibleError
        If a mode that the output does not see is as slow as λ.
    LimitError
        If the set needs too many vertices or rounds.

    Examples
    --------
    >>> A = [[0.7, 0.7], [-0.7, 0.7]]
    >>> plant = Problem(A=A, C=[1, 1], E=[1, 1], disturbance=1, noise=1, initial_error=1)
    >>> start = algorithm_ii(plant, contraction=0.9).set
    >>> algorithm_i(plant, contraction=0.9, start=start).rate <= 0.9
    True
    """
    problem, contraction, start, tolerance = _checked(problem, contraction, start, tolerance)
    if not start.is_bounded or bounds_of(problem).unknown_input.size:
        name = "the disturbance" if start.is_bounded else "start"
        raise InputError(
            f"{name} is unbounded, but Algorithm I grows polytopes: bound it, or use algorithm_ii"
        )
    if tolerance is not None:
        start = Polyhedron.from_vertices(seeded(problem, start.vertices))
        general = GrowingPolyhedron(problem, start, contraction, tolerance, progress)
        run_algorithm_i(general)
        return _result(problem, general.omega, general.rounds)
    growth = MarginSchedule(problem, start, contraction, progress).run([run_algorithm_i], ATTEMPTS)
    return _grown(problem, start, growth)


def _checked(
    problem: Problem, contraction: float, start: Polyhedron | None, tolerance: float | None
) -> tuple[Problem, float, Polyhedron, float | None]:
    n = len(require_problem(problem).A)
    contraction = checked_options({"contraction": as_number(contraction, "contraction")}, n)["contraction"]
    start = problem.initial_error if start is None else start
    require_set(start, "start", n)
    if (
        tolerance is not None
        and not _LEAST_TOLERANCE <= (tolerance := as_number(tolerance, "tolerance")) <= 1
    ):
        raise InputError(f"tolerance is {tolerance:g}: give a fraction from 1e-9 to 1, such as 1e-5")
    return Centring.of(lumped(problem)).problem, contraction, start, tolerance


def _result(problem: Problem, omega: Polyhedron, rounds: int) -> GrownSet:
    return GrownSet(omega, check_contractivity(problem, omega).rate, rounds)


def _grown(problem: Problem, start: Polyhedron, growth: GrowingPolytope) -> GrownSet:
    omega = growth.body.polyhedron()
    unchanged = not growth.rounds and is_body(start) and omega <= (1 + _UNCHANGED) * start
    return _result(problem, start if unchanged else omega, growth.rounds)
