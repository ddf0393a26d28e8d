"""The inputs that drive a linear policy's error as far as it can go."""

import numpy as np

from polyobs.certify.impulse_response import ErrorSystem
from polyobs.common.arrays import Array
from polyobs.policies.linear import LinearPolicy


def readouts(policy: LinearPolicy, functional: Array | None, directions: Array) -> tuple[Array, Array]:
    """The rows a on the error system's state, and the steady taps Q, of direction·error."""
    start = directions if functional is None else directions @ functional
    if policy.recursion is not None:
        start = np.hstack([start, -directions @ policy.recursion.P])
    if policy.taps is None:
        return start, np.zeros((1, len(directions), policy.gain.shape[1]))
    return start, directions @ policy.taps


def taps_at(policy: LinearPolicy, direction: Array, step: int, lags: int) -> Array:
    """The first taps of direction·correction that are in force at a step, start-up filters included."""
    taps = np.zeros((lags, policy.gain.shape[1]))
    steady = direction.copy()
    for part in policy.startup:
        if part.start <= step < part.stop and direction[part.row]:
            taps[: len(part.taps)] += direction[part.row] * part.taps[:lags]
            steady[part.row] = 0.0
    if policy.taps is not None:
        taps[: len(policy.taps)] += steady @ policy.taps[:lags]
    return taps


def worst_cases(
    system: ErrorSystem, policy: LinearPolicy, functional: Array | None, directions: Array, step: int
) -> tuple[Array, Array, Array]:
    """The initial errors, disturbances and noise (step + 1 rows each) that maximise direction·error(step).

    The directions index the axis after time.
    """
    start, _ = readouts(policy, functional, directions)
    lags = min(policy.lags, step + 1)
    taps = np.stack([taps_at(policy, direction, step, lags) for direction in directions], axis=1)
    blocks, done = [], 0
    for t, h, _ in system.walk(start, taps):
        blocks.append(h)
        done += len(h)
        if done > step:
            last = t[step - done]
            break
    h = np.concatenate(blocks)[step::-1]
    (disturbance, noise, initial), r = system.bounds, system.disturbances
    return (
        initial.extreme(last[:, : system.states]),
        disturbance.extreme(h[..., :r]),
        noise.extreme(h[..., r:]),
    )
