"""The errors that can be hidden for ever, as a set for the floor's LP to start from.

From rest, no trajectory reaches a mode that nothing disturbs, and one that drifts slowly takes too long. But
a trajectory may begin in the initial set and, after a few steps, enter a cycle on which the output stays 0.
It can go round for as long as one likes, so whatever it reaches afterwards is a floor on the steady error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from polyobs.common.arrays import Array
from polyobs.lifted.channels import Channel

# The most steps on the way to the cycle or on it, and about the most unknowns on the way.
_LONGEST = 64
_ENTRY_UNKNOWNS = 128
# How near a pole must be to a root of unity to suggest a period. A wrong guess only lowers the floor.
_NEAR_ROOT = 1e-4
# Equations below this part of the largest repeat the others, but for rounding.
_REPEATED = 1e-13
# An initial error is cut to this many sizes of its state, so that it does not swamp the equations.
_LARGEST_START = 1e4


@dataclass(frozen=True, eq=False)
class HeldStart:
    """Trajectories whose last `period` steps are a cycle. `channel` is the set of states at which they end.

    For a point w of the channel, x(0) is first @ w, and the inputs of step k are inputs[k] @ w.
    """

    channel: Channel
    first: Array
    inputs: Array
    period: int

    @classmethod
    def of(
        cls, step: Array, output: Array, initial: Channel, each: Channel, size: Array, period: int
    ) -> "HeldStart":
        """For x⁺ = step @ [x, w] with output @ [x, w] = 0, w in `each`, and states of about this `size`."""
        width, known = len(each.lower), len(initial.lower)
        if not len(initial.equations):
            excess = np.abs(initial.value / size[:, None]).max(axis=0) / _LARGEST_START
            initial = replace(initial, value=initial.value / np.maximum(excess, 1.0))
        entry = min(_LONGEST, _ENTRY_UNKNOWNS // width + 1)
        steps = entry + period
        unknowns = np.eye(known + steps * width)
        picks = unknowns[known:].reshape(steps, width, -1)
        x, equations = [initial.value @ unknowns[:known]], [initial.equations @ unknowns[:known]]
        for pick in picks:
            both = np.vstack([x[-1], pick])
            equations.append(output @ both)
            x.append(step @ both)
        equations.append((x[-1] - x[entry]) / size[:, None])
        _, strengths, rows = np.linalg.svd(np.vstack(equations), full_matrices=False)
        rows = rows[strengths > _REPEATED * strengths[0]]
        # The same on the channel. But a noise-free output that the cycle holds at 0 now sees exactly nothing.
        last = x[-1] - x[-1] @ rows.T @ rows
        lower = np.concatenate([initial.lower, np.tile(each.lower, steps)])
        upper = np.concatenate([initial.upper, np.tile(each.upper, steps)])
        return cls(
            Channel(last, strengths[: len(rows), None] * rows, lower, upper), x[0], each.value @ picks, period
        )


def likely_period(A: Array) -> int:
    """A period that suits the poles on the unit circle. It is even, since sampling makes zeros at −1."""
    period, periods = 2, np.arange(1, _LONGEST + 1)
    for pole in np.linalg.eigvals(A):
        if abs(abs(pole) - 1) < _NEAR_ROOT:
            fits = periods[np.abs(pole**periods - 1) < _NEAR_ROOT * periods]
            if len(fits) and math.lcm(period, int(fits[0])) <= _LONGEST:
                period = math.lcm(period, int(fits[0]))
    return period
