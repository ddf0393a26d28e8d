"""Mehrotra's predictor–corrector method for: maximise h·w subject to T w = 0 and lower ≤ w ≤ upper.

w = 0 is strictly feasible, so every iterate is a trajectory that proves a floor, and every multiplier λ is
a filter whose worst case is the support of the box along h − Tᵀλ. The method stops on the gap between them.
"""

from typing import Protocol

import numpy as np

from polyobs.common.arrays import Array

_MAX_ITERATIONS = 60
# A step this short has stalled, and the best iterate so far is returned.
_STALLED = 1e-6


class Constraints(Protocol):
    """The equations T w = 0."""

    def factor(self, weights: Array) -> bool:
        """Prepare to solve with T D Tᵀ for the diagonal D; False on failure."""

    def solve(self, w: Array) -> tuple[Array, Array]:
        """λ = (T D Tᵀ)⁻¹ T w, and Tᵀ λ."""


def maximise(
    T: Constraints, h: Array, lower: Array, upper: Array, tolerance: float, negligible: float
) -> tuple[Array, Array | None]:
    """The best w and λ found (None for λ = 0), within the relative `tolerance` of each other if possible."""
    w, r, multipliers = np.zeros_like(h), h.copy(), None
    best_w, best_multipliers, best_value, best_cost = w, multipliers, 0.0, _cost(r, lower, upper)
    if best_cost <= negligible:
        return w, None
    spread = best_cost / len(h)
    pull_up, pull_down = np.maximum(r, 0) + spread / upper, np.maximum(-r, 0) - spread / lower
    pull_up, pull_down = np.maximum(pull_up, pull_down + r), np.maximum(pull_down, pull_up - r)
    room_up, room_down = upper.copy(), -lower
    for _ in range(_MAX_ITERATIONS):
        up, down = pull_up / room_up, pull_down / room_down
        D = 1 / (up + down)
        if not T.factor(D):
            break
        mu = (pull_up @ room_up + pull_down @ room_down) / (2 * len(h))

        step = D * (r - T.solve(w + D * r)[1])
        step_up, step_down = up * step - pull_up, -down * step - pull_down
        primal = _reach(step / room_up, step / room_down)
        dual = _reach(-step_up / pull_up, step_down / pull_down)
        trial = (pull_up + dual * step_up) @ (room_up - primal * step)
        trial += (pull_down + dual * step_down) @ (room_down + primal * step)
        target = mu * min(1.0, float(trial / (2 * len(h) * mu))) ** 2

        aim_up = (target + step_up * step) / room_up - pull_up
        aim_down = (target - step_down * step) / room_down - pull_down
        gradient = aim_down - aim_up
        change, pushed = T.solve(w + D * gradient)
        step = D * (gradient - pushed)
        step_up, step_down = aim_up + up * step, aim_down - down * step
        primal = 0.99 * _reach(step / room_up, step / room_down)
        dual = 0.99 * _reach(-step_up / pull_up, step_down / pull_down)
        if not np.isfinite(primal + dual) or max(primal, dual) < _STALLED:
            break

        w = w + primal * step
        room_up, room_down = room_up - primal * step, room_down + primal * step
        pull_up, pull_down = pull_up + dual * step_up, pull_down + dual * step_down
        r -= dual * pushed
        multipliers = dual * change if multipliers is None else multipliers + dual * change
        value, cost = float(h @ w), _cost(r, lower, upper)
        if cost < best_cost:
            best_cost, best_multipliers = cost, multipliers
        best_value, best_w = value, w
        if best_cost - best_value <= tolerance * best_cost or best_cost <= negligible:
            break
    return best_w, best_multipliers


def _cost(r: Array, lower: Array, upper: Array) -> float:
    return float(np.maximum(r * upper, r * lower).sum())


def _reach(rising: Array, falling: Array) -> float:
    """The longest step, at most 1 / 0.99, before `rising` reaches 1 or `falling` reaches −1."""
    return 1 / max(float(rising.max()), -float(falling.min()), 0.99)
