"""The `Policy` protocol, and the one loop that runs every estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from polyobs.common.arrays import Array


@runtime_checkable
class Policy(Protocol):
    """The protocol of an estimator's output injection: what it adds to its model of the plant.

    The model moves by x̂⁺ = A x̂ + B u + inject(z), where z = y − C x̂ − D u is the innovation. For a
    Luenberger observer, inject(z) is L z. The estimate that is reported is x̂ (or the functional of it) plus
    correct(z), which never feeds back. A policy is immutable: what it remembers lives in the object that
    `start` returns. Arrays have the leading axes `runs`, which is () for a single run.

    Examples
    --------
    >>> from polyobs import Problem, analyze
    >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
    >>> isinstance(analyze(level, [[0.5]]).policy, Policy)
    True
    """

    def start(self, runs: tuple[int, ...]) -> Any:
        """A fresh memory, for a new run.

        Parameters
        ----------
        runs : tuple of int
            The leading axes of every later array; () for a single run.

        Returns
        -------
        object
            To be passed to `inject` and `correct`.

        Examples
        --------
        >>> from polyobs import Problem, analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> memory = analyze(level, [[0.5]]).policy.start(())
        """

    def inject(self, z: Array, x: Array, u: Array, memory: Any) -> Array:
        """The output injection for one sample.

        Parameters
        ----------
        z : ndarray, (*runs, outputs)
            The innovation y − C x̂ − D u.
        x : ndarray, (*runs, states)
            The model's state x̂.
        u : ndarray
            The known part of the model's step, which broadcasts against x.
        memory : object
            What `start` returned. The call may change it.

        Returns
        -------
        ndarray, (*runs, states)
            What is added to the model's next state.

        Examples
        --------
        >>> from polyobs import Problem, analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> policy = analyze(level, [[0.5]]).policy
        >>> policy.inject(np.array([2.0]), np.zeros(1), np.zeros(1), policy.start(()))
        array([1.])
        """

    def correct(self, z: Array, memory: Any) -> Array | None:
        """The corrections that are added to the next estimates, and are not fed back.

        Parameters
        ----------
        z : ndarray, (T, *runs, outputs)
            The innovations of the next T samples.
        memory : object
            What `start` returned. The call may change it.

        Returns
        -------
        ndarray, (T, *runs, estimates), or None
            None if the policy makes no corrections.

        Examples
        --------
        >>> from polyobs import Problem, analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> policy = analyze(level, [[0.5]]).policy
        >>> policy.correct(np.ones((3, 1)), policy.start(())) is None  # a plain gain
        True
        """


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
