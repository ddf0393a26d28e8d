"""Checks and units for a plant's bare matrices, for functions that take no `Problem`."""

from typing import Any

import numpy as np

from polyobs.errors import InputError, LimitError
from polyobs.geometry.arrays import Array, as_matrix
from polyobs.model.problem import MAX_STATES
from polyobs.model.scaling import balance


def state_matrix(value: Any) -> Array:
    """A, checked."""
    A = as_matrix(value, "A")
    if A.shape[0] != A.shape[1] or not A.size:
        raise InputError(f"A is {A.shape[0]}×{A.shape[1]}: give a square matrix, one row per state")
    if len(A) > MAX_STATES:
        raise LimitError(f"A has {len(A)} states, past the limit of {MAX_STATES}: reduce the model")
    return A


def rows_on_state(value: Any, name: str, n: int) -> Array:
    """A matrix such as C, with a column per state. It may have no rows."""
    matrix = as_matrix(value, name)
    if not matrix.size:
        return np.zeros((0, n))
    if matrix.shape[1] != n:
        raise InputError(f"{name} has {matrix.shape[1]} columns but A is {n}×{n}: give rows of {n} entries")
    return matrix


def columns_on_state(value: Any, name: str, n: int) -> Array:
    """A matrix such as B, with a row per state. It may have no columns."""
    matrix = as_matrix(value, name, vector="row" if n == 1 else "column")
    if not matrix.size:
        return np.zeros((n, 0))
    if len(matrix) != n:
        raise InputError(f"{name} has {len(matrix)} rows but A is {n}×{n}: give one row per state")
    return matrix


def natural_units(A: Array, C: Array) -> tuple[Array, Array]:
    """Balanced units of the states and outputs in which the plant is the same, whatever its own units.

    `balance` rounds to powers of two, which is enough to decide a rank but would let a least-norm choice
    move with the user's units. So first make the entries along a spanning tree exactly ±1.
    """
    from scipy.sparse.csgraph import breadth_first_order

    n = len(A)
    links = np.abs(np.hstack([np.vstack([A, C]), np.zeros((n + len(C), len(C)))]))
    units = np.zeros(len(links))
    while not units.all():
        order, parents = breadth_first_order(links > 0, int(np.argmin(units)), directed=False)
        units[order[0]] = 1.0
        for i, j in zip(order[1:], parents[order[1:]], strict=True):
            units[i] = units[j] * links[i, j] if links[i, j] else units[j] / links[j, i]
        units[order] = np.clip(units[order], 1e-100, 1e100)
    # Unequal factors keep a plant of round numbers off the ties in that rounding.
    units *= np.exp2(0.1 * np.sin(np.arange(len(units))))
    x, y = units[:n], units[n:]
    x_more, y_more, _ = balance(A * x / x[:, None], C * x / y[:, None])
    return x * x_more, y * y_more
