"""Thousands of linear programs with few variables and one matrix, solved together.

A dual simplex method runs on all of them at once, which costs microseconds for each. HiGHS takes over
any that it does not finish.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.geometry.lp import solve_lp

# A solution may break a row by this part of the largest right-hand side. Callers measure what it
# achieves, so this costs optimality and never soundness.
_FEASIBILITY = 1e-12

# The least pivot, for the size of its row, and how far below zero a multiplier may go for a larger pivot.
_PIVOT = 1e-9
_HARRIS = 1e-13

# A feasible set that is a single point can be lost to rounding, so HiGHS's rows are eased by these in turn.
_RELIEFS = (0.0, 1e-9, 1e-7)

# The method starts at a corner of a box this much larger than the right-hand sides.
_FAR = 1e6

# Programs are solved in groups with about this many rows in all, which fits the processor's cache.
_GROUP = 1 << 17


@dataclass(frozen=True)
class BatchMaxima:
    """One row for each program: a maximiser, the rows that hold it, and their multipliers."""

    x: Array
    rows: Any
    weights: Array


def maximise(costs: Array, M: Array, b: Array) -> BatchMaxima:
    """Maximise ``costs[k]·x`` subject to ``M x ≤ b[k]``, for each k.

    Each must be feasible and have a bounded set of maximisers. M has full column rank, and rows that are
    scaled to right-hand sides of one size. Either of `costs` and `b` may be one row for all.
    """
    count = len(costs) if len(b) == 1 else len(b)
    Q, R = np.linalg.qr(M)
    back = np.linalg.inv(R)
    costs = np.broadcast_to(costs @ back, (count, M.shape[1]))
    size = _largest(costs)
    costs, b = costs / size, np.broadcast_to(b, (count, len(M)))
    x, rows, weights = np.empty(costs.shape), np.empty(costs.shape, dtype=np.intp), np.empty(costs.shape)
    step = max(16, _GROUP // len(M))
    for part in (slice(start, start + step) for start in range(0, count, step)):
        scale = _largest(b[part])
        x[part], rows[part], weights[part] = _dual_simplex(costs[part], Q, b[part] / scale)
        x[part] *= scale
    return BatchMaxima(x @ back.T, rows, np.maximum(weights, 0.0) * size)


@dataclass(frozen=True)
class Minimax:
    """The shifts u, the levels that they really reach, and the rows and weights that prove them least."""

    shifts: Array
    levels: Array
    rows: Any
    weights: Array


def minimax(G: Array, heights: Array) -> Minimax:
    """For each row h of `heights`, minimise over u the largest entry of h − G u.

    {x : G x ≤ 1} must be bounded.
    """
    cost = np.zeros((1, G.shape[1] + 1))
    cost[0, -1] = -1.0
    best = maximise(cost, -np.column_stack([G, np.ones(len(G))]), -heights)
    shifts = best.x[:, :-1]
    return Minimax(shifts, (heights - shifts @ G.T).max(axis=1), best.rows, best.weights)


def nearest_shifts(G: Array, heights: Array, targets: Array, units: Array) -> Array:
    """For each row h, the u with h ≤ G u that is nearest its target, by the largest entry in `units`."""
    n = G.shape[1]
    box = np.vstack([np.eye(n), -np.eye(n)])
    M = np.block([[-G * units, np.zeros((len(G), 1))], [box, -np.ones((2 * n, 1))]])
    b = np.hstack([targets @ G.T - heights, np.zeros((len(heights), 2 * n))])
    return targets + maximise(-np.eye(n + 1)[-1:], M, b).x[:, :n] * units


def _largest(rows: Array) -> Array:
    size = np.abs(rows).max(axis=1, keepdims=True)
    return np.where(size > 0, size, 1.0)


def _dual_simplex(costs: Array, Q: Array, b: Array) -> tuple[Array, Any, Array]:
    (count, d), m = costs.shape, len(Q)
    M = np.vstack([Q, np.eye(d), -np.eye(d)])
    bounds = np.hstack([b, np.full((count, 2 * d), _FAR * np.sqrt(m))])
    rows = m + np.arange(d) + d * (costs < 0)
    x, weights, live = np.empty((count, d)), np.empty((count, d)), np.arange(count)
    unsolved = np.zeros(count, dtype=bool)
    for _ in range(40 + 10 * d):
        basis, each = rows[live], np.arange(len(live))
        try:
            inverse = np.linalg.inv(M[basis])
        except np.linalg.LinAlgError:
            break
        x[live] = points = np.einsum("kij,kj->ki", inverse, bounds[live[:, None], basis])
        weights[live] = duals = np.einsum("ki,kij->kj", costs[live], inverse)
        excess = points @ M.T
        excess -= bounds[live]
        excess[each[:, None], basis] = 0.0
        entering = excess.argmax(axis=1)
        broken = excess[each, entering] > _FEASIBILITY
        live, entering, duals = live[broken], entering[broken], np.maximum(duals[broken], 0.0)
        if not len(live):
            break
        pivots = np.einsum("ki,kij->kj", M[entering], inverse[broken])
        usable = pivots > _PIVOT * np.abs(pivots).max(axis=1, keepdims=True)
        safe = np.where(usable, pivots, 1.0)
        reach = np.where(usable, (duals + _HARRIS) / safe, np.inf).min(axis=1, keepdims=True)
        rows[live, np.where(usable & (duals / safe <= reach), pivots, -np.inf).argmax(axis=1)] = entering
        stuck = np.isinf(reach[:, 0])
        unsolved[live[stuck]], live = True, live[~stuck]
    unsolved[live] = True
    for k in np.flatnonzero(unsolved | (rows >= m).any(axis=1) | (weights < -_PIVOT).any(axis=1)):
        x[k], rows[k], weights[k] = _by_highs(costs[k], Q, b[k])
    return x, rows, weights


def _by_highs(cost: Array, Q: Array, b: Array) -> tuple[Array, Any, Array]:
    for relief in _RELIEFS:
        solution = solve_lp(-cost, Q, b + relief)
        if solution.optimal:
            rows = np.argsort(-solution.duals)[: len(cost)]
            return solution.x, rows, solution.duals[rows]
    raise NumericalError(
        f"a linear program that must have a solution is {solution.status}: rescale the problem"
    )
