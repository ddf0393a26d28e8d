"""The sets that Algorithms I and II add in a round, by operations on polyhedra of any kind."""

import numpy as np

from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.small_lp import nearest_shifts
from polyobs.invariance.budget import Budget
from polyobs.invariance.outcomes import RELIEF, is_symmetric, middle
from polyobs.invariance.survey import survey
from polyobs.model.problem import Problem


def hidden_image(problem: Problem, omega: Polyhedron, budget: Budget) -> Polyhedron:
    """Algorithm II's set: where the errors go that the output cannot show."""
    z, injection = middle(problem._bounds[1]), problem.E @ middle(problem._bounds[0])
    return _image(problem, omega, z, injection, budget)


def worst_image(problem: Problem, omega: Polyhedron, budget: Budget) -> Polyhedron:
    """Algorithm I's set: where the errors go that give the worst z, after the best injection."""
    body = Body.of(omega)
    found = survey(problem, body, 0.0, budget)
    z, heights, level = (values[found.levels.argmax()] for values in (found.z, found.heights, found.levels))
    # Of the injections that tie, take the least.
    needs, idle = heights - level - RELIEF * np.abs(heights).max(), problem.E @ middle(problem._bounds[0])
    injection = nearest_shifts(body.facets, needs[None], idle[None], body.half_widths)[0]
    image = _image(problem, (1 + RELIEF) * omega, z, injection, budget)
    return image.hull(-image) if is_symmetric(problem, body.vertices) else image


def escaping(image: Polyhedron, bound: Polyhedron) -> Polyhedron:
    """The part of `image` that is worth adding to `bound`: the furthest point past each facet.

    While the lines or the affine hull still grow, it is all of `image`.
    """
    if bound.affine_dim < bound.dim or not np.isfinite(image.support(bound.A)).all():
        return image
    reach = bound.A @ image.vertices.T / bound.b[:, None]
    broken = reach.max(axis=1) >= min(1.0, reach.max())
    return Polyhedron.from_vertices(image.vertices[reach.argmax(axis=1)[broken]])


def _image(problem: Problem, omega: Polyhedron, z: Array, injection: Array, budget: Budget) -> Polyhedron:
    budget.spend(8000 + 200 * len(omega.vertices))
    explained = (problem.noise - z).preimage(-problem.C)
    return problem.A @ (omega & explained) + problem.E @ problem.disturbance - injection
