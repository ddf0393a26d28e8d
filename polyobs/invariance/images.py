"""The sets that Algorithms I and II add in a round, by operations on polyhedra of any kind."""

from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.invariance.budget import Budget
from polyobs.invariance.outcomes import RELIEF, centred_injections, middle, outcomes_of
from polyobs.invariance.survey import survey
from polyobs.model.problem import Problem


def hidden_image(problem: Problem, omega: Polyhedron, budget: Budget) -> Polyhedron:
    """Algorithm II's set: where the errors go that the output cannot show."""
    z, injection = middle(problem._bounds[1]), problem.E @ middle(problem._bounds[0])
    return _image(problem, omega, z, injection, budget)


def worst_image(problem: Problem, omega: Polyhedron, budget: Budget) -> Polyhedron:
    """Algorithm I's set: where the errors go that give the worst z, after the best injection."""
    body = Body.of(omega)
    found = survey(outcomes_of(problem, body), budget)
    z, heights, level = (values[found.levels.argmax()] for values in (found.z, found.heights, found.levels))
    injection = centred_injections(problem, body, z[None], heights[None] - level)[0]
    return _image(problem, (1 + RELIEF) * omega, z, injection, budget)


def _image(problem: Problem, omega: Polyhedron, z: Array, injection: Array, budget: Budget) -> Polyhedron:
    budget.spend(8000 + 200 * len(omega.vertices))
    explained = (problem.noise - z).preimage(-problem.C)
    return problem.A @ (omega & explained) + problem.E @ problem.disturbance - injection
