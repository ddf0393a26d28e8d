"""Random disturbances, noise and initial errors within a problem's bounds."""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem, bounds_of

# An input with no bound moves the state by this many times what the bounded ones can.
_UNKNOWN_INPUT_SIZE = 1000.0


@dataclass(frozen=True, eq=False)
class Source:
    """Draws points of one bound: uniformly, or among its vertices."""

    bound: Bound
    uniform: bool
    polytope: Polyhedron | None = None

    @classmethod
    def of(cls, bound: Bound, uniform: bool) -> "Source":
        if uniform and bound.vertices is not None:
            return cls(bound, uniform, Polyhedron.from_vertices(bound.vertices))
        return cls(bound, uniform)

    def draw(self, rng: np.random.Generator, *shape: int) -> Array:
        """Points along the last axis, after the axes `shape`."""
        bound, full = self.bound, (*shape, len(self.bound.lower))
        if self.polytope is not None:
            return self.polytope.sample(int(np.prod(shape)), rng=rng).reshape(full)
        if bound.vertices is not None:
            return bound.vertices[rng.integers(len(bound.vertices), size=shape)]
        if self.uniform:
            return bound.lower + (bound.upper - bound.lower) * rng.random(full)
        return np.where(rng.integers(2, size=full, dtype=bool), bound.upper, bound.lower)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws all that an estimator does not know."""

    disturbance: Source
    noise: Source
    initial_error: Source
    unknown: Source
    E: Array
    unknown_columns: Array

    @classmethod
    def of(cls, problem: Problem, *, uniform: bool) -> "Sampler":
        disturbance, noise, initial_error = (
            Source.of(bound, uniform) for bound in bounds_of(problem).sources
        )
        size = _unknown_input_size(problem)
        unknown = Source(Bound(-size, size), uniform)
        return cls(disturbance, noise, initial_error, unknown, problem.E, bounds_of(problem).unknown_input)

    def drive(self, rng: np.random.Generator, disturbance: Array) -> Array:
        """What moves the state: E times the disturbance, plus fresh unknown inputs."""
        return disturbance @ self.E.T + self.unknown_drive(rng, *disturbance.shape[:-1])

    def unknown_drive(self, rng: np.random.Generator, *shape: int) -> Array | float:
        """What fresh unknown inputs add to the state."""
        return self.unknown.draw(rng, *shape) @ self.unknown_columns.T if self.unknown_columns.size else 0.0


def state_scale(problem: Problem) -> Array:
    """The size of each state's error after a step or so with no estimator; 0 where nothing moves it."""
    disturbance, _, initial_error = bounds_of(problem).sources
    scale = initial_error.size + np.abs(problem.E) @ disturbance.size
    return np.where(scale > 0, scale, np.abs(problem.A) @ scale)


def _unknown_input_size(problem: Problem) -> Array:
    scale = state_scale(problem)
    effect = np.abs(bounds_of(problem).unknown_input[scale > 0] / scale[scale > 0, None]).max(
        axis=0, initial=0.0
    )
    return _UNKNOWN_INPUT_SIZE / np.where(effect > 0, effect, 1.0)
