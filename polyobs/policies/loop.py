"""The `Policy` protocol, and the one loop that runs every estimator."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from polyobs.common.arrays import Array


@runtime_checkable
class Policy(Protocol):
    """What an estimator adds to its copy of the plant.

    The copy moves by x̂⁺ = A x̂ + B u + inject(z), where z = y − C x̂ − D u is the innovation. The
    estimate that it reports is x̂ (or the functional of it) plus correct(z), which never feeds back.
    A policy is immutable: what it remembers lives in the object that `start` returns. Arrays have the
    leading axes `runs`, which is () for a single run.
    """

    def start(self, runs: tuple[int, ...]) -> Any:
        """A fresh memory."""

    def inject(self, z: Array, x: Array, u: Array, memory: Any) -> Array:
        """The injection for one sample, given the innovation, the copy's state and the known input."""

    def correct(self, z: Array, memory: Any) -> Array | None:
        """The corrections for the next samples, whose innovations are z (time first); None for none."""


class Plant(Protocol):
    """The part of a plant that an estimator can copy."""

    def output(self, x: Array, u: Array) -> Array:
        """The output that the state x would give."""

    def advance(self, x: Array, u: Array) -> Array:
        """The next state."""


class LinearPlant:
    """x⁺ = A x + u, y = C x. Callers form B u and y − D u for all samples at once, outside the loop."""

    def __init__(self, A: Array, C: Array) -> None:
        self._At, self._Ct = np.ascontiguousarray(A.T), np.ascontiguousarray(C.T)

    def output(self, x: Array, u: Array) -> Array:
        return x.dot(self._Ct)

    def advance(self, x: Array, u: Array) -> Array:
        return x.dot(self._At) + u


@dataclass(frozen=True, eq=False)
class Trace:
    """What the loop saw, time first; `state` is the copy's state after the last sample."""

    states: Array
    innovations: Array
    corrections: Array | None
    state: Array

    def estimates(self, functional: Array | None = None) -> Array:
        """The estimates of x, or of `functional` @ x."""
        copy = self.states if functional is None else self.states @ functional.T
        return copy if self.corrections is None else copy + self.corrections


def run_loop(plant: Plant, policy: Policy, x: Array, memory: Any, y: Array, u: Array) -> Trace:
    """Run the copy from the state x over the samples y and u, updating `memory`.

    A linear plant's error obeys the same loop: start from x = −e(0) and pass y = η and u = −E d, and
    the estimates are the errors with their sign changed.
    """
    states, innovations = np.empty((len(y), *x.shape)), np.empty(y.shape)
    output, advance, inject = plant.output, plant.advance, policy.inject
    for k, (measured, known) in enumerate(zip(y, u, strict=True)):
        states[k] = x
        innovations[k] = z = measured - output(x, known)
        x = advance(x, known) + inject(z, x, known, memory)
    return Trace(states, innovations, policy.correct(innovations, memory), x)
