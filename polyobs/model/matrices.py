"""Checks on a plant's bare matrices, for functions that take no `Problem`."""

from typing import Any

import numpy as np

from polyobs.errors import InputError, LimitError
from polyobs.geometry.arrays import Array, as_matrix
from polyobs.model.problem import MAX_STATES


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
