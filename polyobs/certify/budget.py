"""The error budget: how much of a steady bound each disturbance and each sensor causes."""

from collections.abc import Iterator

import numpy as np

from polyobs.certify.impulse_response import MAX_STEPS, ErrorSystem
from polyobs.certify.worst_case import readouts
from polyobs.common.arrays import Array
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.linear import LinearPolicy

# The sums stop when the response has fallen to this part of its largest value.
_FADED = 1e-10


def source_names(problem: Problem) -> tuple[str, ...]:
    """What the columns of a budget stand for."""
    disturbances = (f"disturbance {i + 1}" for i in range(problem.E.shape[1]))
    noises = (f"the noise of {name}" for name in problem.outputs)
    return (*disturbances, *noises, *["the parameters"] * bool(problem.parameters))


def error_budget(problem: Problem, policy: LinearPolicy, functional: Array | None, bound: Array) -> Array:
    """`bound`, split among the disturbances and then the sensors as the policy's worst case is.

    A source's share is half the range of the error that its worst inputs cause. Where the error is off
    centre, the sources that push it that way share the rest. What parameters add is a last column.
    """
    stated, problem = problem, lumped(problem)
    (disturbance, noise, _), r = bounds_of(problem).sources, problem.E.shape[1]
    high, low = np.zeros((2, len(bound), r + len(problem.C)))
    for h in _responses(ErrorSystem(problem, policy), *readouts(policy, functional, np.eye(len(bound)))):
        for total, aim in ((high, h), (low, -h)):
            worst = np.concatenate([disturbance.extreme(aim[..., :r]), noise.extreme(aim[..., r:])], axis=2)
            total += (h * worst).sum(axis=0)
    centres = (high + low) / 2
    off = centres.sum(axis=1) - (0.0 if policy.offsets is None else policy.offsets[-1])
    shares = (high - low) / 2 + _split(np.abs(off), centres * np.sign(off)[:, None])
    if stated.parameters:
        own = np.divide(
            bounds_of(stated).noise.radius, noise.radius, out=0 * noise.radius, where=noise.radius > 0
        )
        parts = np.hstack([shares[:, : stated.E.shape[1]], shares[:, r:] * own])
        shares = np.column_stack([parts, shares.sum(axis=1) - parts.sum(axis=1)])
    return _split(bound, shares)


def _responses(system: ErrorSystem, start: Array, taps: Array) -> Iterator[Array]:
    """Blocks of the impulse response, until it has faded."""
    steps, largest = 0, np.zeros(start.shape)
    for t, h, _ in system.walk(start, taps):
        yield h
        steps, largest = steps + len(h), np.maximum(largest, np.abs(t).max(axis=0))
        if steps >= len(taps) + MAX_STEPS or (steps > len(taps) and (abs(t[-1]) <= _FADED * largest).all()):
            return


def _split(totals: Array, weights: Array) -> Array:
    """Each total in proportion to its row of weights. A source that only offsets another gets none."""
    weights = np.maximum(weights, 0.0)
    sums = weights.sum(axis=1, keepdims=True)
    return totals[:, None] * weights / np.where(sums > 0, sums, 1.0)
