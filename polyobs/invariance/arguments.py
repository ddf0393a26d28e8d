"""Checking the arguments of the functions that find invariant sets."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array, as_number
from polyobs.errors import InputError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.matrices import columns_on_state

# The least tolerance: below it, the margin that ends an iteration would drown in rounding.
MIN_TOLERANCE = 1e-8
_MAX_TOLERANCE = 1e6


def vertex_matrices(A: Any) -> Array:
    """One square matrix or a list of them, as an array with three axes."""
    array = as_array(A, "A")
    stack = array.reshape(1, 1, 1) if array.size == 1 else array[None] if array.ndim == 2 else array
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.size:
        raise InputError(f"A has shape {array.shape}: give a square matrix")
    return stack


def single_matrix(A: Any) -> Array:
    """One square matrix, with a pointer for those who give a list."""
    stack = vertex_matrices(A)
    if len(stack) > 1:
        raise InputError(f"A lists {len(stack)} matrices, which only maximal_invariant_set takes: give one")
    return stack[0]


def set_in(value: Any, name: str, dim: int, because: str) -> Polyhedron:
    """A Polyhedron in `dim` dimensions; `because` says which matrix calls for them."""
    if not isinstance(value, Polyhedron):
        raise InputError(f"{name} must be a Polyhedron, but is {type(value).__name__}: see Polyhedron.box")
    if value.dim != dim:
        remedy = "; for a disturbance E d, pass E @ W" if name == "W" else ""
        raise InputError(f"{name} is in {value.dim}-D but {because}: give a set in {dim}-D{remedy}")
    return value


def disturbance_set(W: Any, n: int) -> Polyhedron:
    """The disturbances on n states; None means the origin alone."""
    if W is None:
        return Polyhedron.box(np.zeros(n), np.zeros(n))
    if set_in(W, "W", n, f"A is {n}×{n}").is_empty:
        raise InputError("W is empty, so no step is possible: give a set with at least one point")
    return W


def inputs_of(B: Any, U: Any, n: int) -> Array:
    """The input matrix on n states, once U is seen to fit it."""
    B = columns_on_state(B, "B", n)
    if not B.size:
        raise InputError("B has no columns: without an input, use maximal_invariant_set or reachable_set")
    set_in(U, "U", B.shape[1], f"B has {B.shape[1]} columns")
    return B


def relative_tolerance(value: Any) -> float:
    """How much a set may differ in size from the one that it stands for."""
    if not MIN_TOLERANCE <= (tolerance := as_number(value, "tolerance")) <= _MAX_TOLERANCE:
        raise InputError(
            f"tolerance is {tolerance:g}: give a relative one of at least {MIN_TOLERANCE:g}, such as 0.01"
        )
    return tolerance
