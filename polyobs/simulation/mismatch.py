"""Random parameters, and how far they take the plant from the model that an estimator copies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.model.bounds import Bound
from polyobs.model.continuous import sampled
from polyobs.model.lumped import exact_model, plant_rows
from polyobs.model.parameters import terms_of
from polyobs.model.problem import Problem, arguments_of, continuous_model
from polyobs.simulation.sampling import Source

# The parameters' values are drawn this many times for a batch, because each costs a matrix exponential.
_PLANTS = 256


@dataclass(frozen=True, eq=False)
class Mismatch:
    """The plants of one batch of runs, less the exact model.

    `differences[i, j]` is for the i-th draw of the constant parameters and the j-th of the others. A run
    keeps its i, and takes a new j at every step. The state and the input are drawn from their limits at
    every step, since nothing else is known of them.
    """

    differences: Array
    constants: NDArray[np.intp]
    state: Source
    input: Source

    @classmethod
    def drawn(cls, problem: Problem, uniform: bool, rng: np.random.Generator, runs: int) -> "Mismatch":
        lower, upper = np.array([(each.lower, each.upper) for each in problem.parameters]).T
        ranges = Source(Bound(lower, upper), uniform)
        is_constant = np.array([each.kind == "constant" for each in problem.parameters])
        held = _PLANTS if is_constant.all() else int(_PLANTS**0.5) if is_constant.any() else 1
        values = np.where(is_constant, ranges.draw(rng, held, 1), ranges.draw(rng, held, _PLANTS // held))
        distinct, places = np.unique(values.reshape(_PLANTS, -1), axis=0, return_inverse=True)
        differences = np.array([_plant(problem, each) for each in distinct]) - plant_rows(
            exact_model(problem)
        )
        return cls(
            differences[places.reshape(held, -1)],
            np.arange(runs) % held,
            _source(problem.state_limits, len(problem.states), uniform),
            _source(problem.input_limits, len(problem.inputs), uniform),
        )

    def effects(self, rng: np.random.Generator, disturbance: Array) -> Array:
        """What is added to the next state and to the output, side by side, for each step and run."""
        shape = disturbance.shape[:2]
        x, u = self.state.draw(rng, *shape), self.input.draw(rng, *shape)
        signals = np.concatenate([x, u, disturbance, np.ones((*shape, 1))], axis=2)
        varying = rng.integers(self.differences.shape[1], size=shape)
        steps = zip(varying, signals, strict=True)
        return np.array([np.einsum("rij,rj->ri", self.differences[self.constants, j], v) for j, v in steps])


def _plant(problem: Problem, values: Array) -> Array:
    """`plant_rows` for these values. It shares nothing with the enclosure that a design rests on."""
    arguments = arguments_of(problem)
    for parameter, value in zip(problem.parameters, values, strict=True):
        for key, term in terms_of(parameter).items():
            arguments[key] = arguments[key] + value * term
    if continuous_model(problem) is not None:
        arguments = sampled(arguments)
    A, B, C, D, E, offset = (
        getattr(problem, key) if arguments.get(key) is None else arguments[key]
        for key in (*"ABCDE", "offset")
    )
    return np.block([[A, B, E, offset[:, None]], [C, D, np.zeros((len(C), E.shape[1] + 1))]])


def _source(limits: Polyhedron | None, size: int, uniform: bool) -> Source:
    """Draws points within the limits. The parameters do not act along a direction that is open."""
    box = (np.zeros(size), np.zeros(size)) if limits is None else box_bounds(limits)
    if box is not None:
        lower, upper = (np.where(np.isinf(side), np.clip(0.0, *box), side) for side in box)
        return Source(Bound(lower, upper), uniform)
    assert limits is not None
    return Source.of(
        Bound(limits.vertices.min(axis=0), limits.vertices.max(axis=0), limits.vertices), uniform
    )
