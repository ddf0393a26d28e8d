"""Checks on a plant's matrices."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_matrix, frozen
from polyobs.errors import InputError, LimitError
from polyobs.model.matlab_syntax import parsed

MAX_STATES = 500
MAX_CHANNELS = 1000


def state_matrix(value: Any) -> Array:
    """A, checked."""
    A = as_matrix(parsed(value, "A"), "A")
    if A.shape[0] != A.shape[1] or not A.size:
        raise InputError(f"A is {A.shape[0]}×{A.shape[1]}: give a square matrix, one row per state")
    if len(A) > MAX_STATES:
        raise LimitError(f"A has {len(A)} states, past the limit of {MAX_STATES}: reduce the model")
    return A


def rows_on_state(value: Any, name: str, n: int) -> Array:
    """A matrix such as C, with a column per state. It may have no rows."""
    matrix = as_matrix(parsed(value, name), name)
    if not matrix.size:
        return np.zeros((0, n))
    if matrix.shape[1] != n:
        raise InputError(f"{name} has {matrix.shape[1]} columns but A is {n}×{n}: give rows of {n} entries")
    return matrix


def columns_on_state(value: Any, name: str, n: int) -> Array:
    """A matrix such as B, with a row per state. It may have no columns."""
    matrix = as_matrix(parsed(value, name), name, vector="row" if n == 1 else "column")
    if not matrix.size:
        return np.zeros((n, 0))
    if len(matrix) != n:
        raise InputError(f"{name} has {len(matrix)} rows but A is {n}×{n}: give one row per state")
    return matrix


def plant_matrices(A: Any, C: Any, E: Any, B: Any, D: Any) -> dict[str, Any]:
    """A, C, E, B and D by name, checked against each other, with the defaults filled in."""
    A = state_matrix(A)
    n = len(A)
    C = rows_on_state(C, "C", n)
    p = len(C)
    if not p:
        raise InputError("C has no rows: give one row for each measured output")
    E = np.eye(n) if E is None else columns_on_state(E, "E", n)
    if not E.shape[1]:
        raise InputError("E has no columns: leave out E and disturbance if there is no disturbance")
    if D is not None:
        D = as_matrix(parsed(D, "D"), "D", vector="row" if p == 1 else "column")
        if not D.any() and D.size <= 1:
            D = None
    B = np.zeros((n, 0 if D is None else D.shape[1])) if B is None else columns_on_state(B, "B", n)
    m = B.shape[1]
    if D is not None and D.shape != (p, m):
        raise InputError(f"D is {D.shape[0]}×{D.shape[1]} but C has {p} rows and B {m} columns: give {p}×{m}")
    for key, count in (("C", p), ("E", E.shape[1]), ("B", m)):
        if count > MAX_CHANNELS:
            raise LimitError(f"{key} has {count} channels, past the limit of {MAX_CHANNELS}: merge some")
    matrices = {"A": A, "C": C, "E": E, "B": B, "D": np.zeros((p, m)) if D is None else D}
    return {key: frozen(matrix) for key, matrix in matrices.items()}
