"""Limited-memory BFGS for functions with kinks, and with regions in which they are infinite.

SciPy's versions ask for the strong Wolfe conditions, which no step near a kink meets, and so they stop early.
The weak ones, found by bisection, do not (Lewis and Overton, "Nonsmooth optimization via quasi-Newton
methods").
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from polyobs.common.arrays import Array

_MEMORY = 40
_TRIES = 20
# The weak Wolfe conditions: the least decrease, and the least flattening, as parts of the first slope.
_DECREASE = 1e-4
_CURVATURE = 0.7
# It stops when this many steps together have gained less than this.
_PATIENCE, _PROGRESS = 12, 1e-5


def descend(objective: Callable[[Array], tuple[float, Array]], x: Array, evaluations: int) -> Array:
    """The lowest point found from x, within about that many evaluations of (value, gradient)."""
    value, gradient = objective(x)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    values = deque([value], maxlen=_PATIENCE)
    while evaluations > 0 and np.isfinite(value) and gradient.any():
        direction = -_inverse_hessian(pairs, gradient)
        slope, low, high, step, accepted = direction @ gradient, 0.0, np.inf, 1.0, None
        for _ in range(_TRIES):
            trial = objective(x + step * direction)
            evaluations -= 1
            if not trial[0] < value + _DECREASE * step * slope:
                high = step
            else:
                low, accepted = step, trial
                if direction @ trial[1] >= _CURVATURE * slope:
                    break
            step = 3 * step if np.isinf(high) else (low + high) / 2 if low else high / 3
        if accepted is None:
            break
        move, change = low * direction, accepted[1] - gradient
        if move @ change > 0:
            pairs.append((move, change))
        x, (value, gradient) = x + move, accepted
        values.append(value)
        if len(values) == _PATIENCE and values[0] - value < _PROGRESS:
            break
    return x


def _inverse_hessian(pairs: deque[tuple[Array, Array]], gradient: Array) -> Array:
    """The two-loop recursion. With no history, a step of length 1."""
    if not pairs:
        return gradient / np.linalg.norm(gradient)
    result, weights = gradient.copy(), []
    for move, change in reversed(pairs):
        weights.append(move @ result / (move @ change))
        result -= weights[-1] * change
    move, change = pairs[-1]
    result *= move @ change / (change @ change)
    for (move, change), weight in zip(pairs, reversed(weights), strict=True):
        result += (weight - change @ result / (move @ change)) * move
    return result
