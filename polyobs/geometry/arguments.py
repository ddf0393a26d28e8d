"""Checking the arguments of Polyhedron."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array, as_count, as_matrix, as_number
from polyobs.errors import InputError, LimitError
from polyobs.geometry.hv_arrays import Generators, Halfspaces

# The most dimensions of a set: its rows are stored dense.
MAX_DIM = 5000


def dimension(n: Any) -> int:
    """A number of dimensions."""
    n = as_count(n, "the number of dimensions", least=1)
    if n > MAX_DIM:
        raise LimitError(
            f"a set has at most {MAX_DIM} dimensions, but this one has {n}: check for a transpose"
        )
    return n


def halfspaces(A: Any, b: Any, Ae: Any, be: Any) -> Halfspaces:
    """Inequalities and equalities. A row whose bound is inf is dropped; one with −inf becomes 0 ≤ −1."""
    A, b = _system(A, b, "A", "b")
    Ae, be = _system(Ae, be, "Ae", "be")
    A, Ae = _same_width(A=A, Ae=Ae)
    if not np.isfinite(b).all():
        never, binding = b == -np.inf, b < np.inf
        A, b = np.where(never[:, None], 0.0, A)[binding], np.where(never, -1.0, b)[binding]
    return Halfspaces(A, b, Ae, be)


def generators(V: Any, rays: Any, lines: Any, lines_name: str = "lines") -> Generators:
    """Points, rays and lines. Rays or lines alone start at the origin."""
    named = {"V": V, "rays": rays, lines_name: lines}
    V, rays, lines = _same_width(**{name: _rows(value, name) for name, value in named.items()})
    if not len(V) and len(rays) + len(lines):
        V = np.zeros((1, V.shape[1]))
    return Generators(V, rays, lines)


def bounds(lower: Any, upper: Any) -> tuple[Array, Array]:
    """The ends of a box. One number serves for every coordinate."""
    lower, upper = _flat(lower, "lower"), _flat(upper, "upper")
    if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
        raise InputError(
            f"lower has {len(lower)} entries but upper has {len(upper)}: give one per coordinate"
        )
    lower, upper = np.broadcast_arrays(lower, upper)
    dimension(len(lower))
    return lower, upper


def vectors(value: Any, name: str, dim: int) -> Array:
    """One vector, or rows of them."""
    array = np.atleast_1d(as_array(value, name))
    if array.ndim > 2 or array.shape[-1] != dim:
        raise InputError(
            f"{name} has shape {array.shape} but the set is in {dim}-D: give rows of {dim} entries"
        )
    return array


def point(value: Any, dim: int, name: str = "the point") -> Array:
    """One point, which may come as a row or as a column."""
    array = as_array(value, name)
    if array.size != dim or max(array.shape, default=1) != dim:
        raise InputError(f"{name} has shape {array.shape} but the set is in {dim}-D: give {dim} numbers")
    return array.ravel()


def linear_map(M: Any, dim: int, axis: int) -> Array:
    """A matrix with `dim` rows (axis 0) or columns (axis 1)."""
    M = as_matrix(M, "M", vector="column" if axis == 1 and dim == 1 else "row")
    if M.shape[axis] != dim:
        side = "columns" if axis else "rows"
        raise InputError(f"M is {M.shape[0]}×{M.shape[1]} but the set is in {dim}-D: give M {dim} {side}")
    dimension(M.shape[1 - axis])
    return M


def selection(axes: Any, dim: int) -> Array:
    """The matrix that picks these coordinates."""
    chosen = np.atleast_1d(as_array(axes, "axes"))
    if chosen.ndim > 1 or not len(chosen) or not np.isin(chosen, np.arange(dim)).all():
        raise InputError(f"axes must list coordinates from 0 to {dim - 1}, but is {chosen.tolist()[:10]}")
    return (chosen[:, None] == np.arange(dim)).astype(float)


def zonotope(G: Any, center: Any) -> tuple[Array, Array]:
    """The centre, and the generators as columns. A flat list is one generator, except on a line."""
    is_interval = center is not None and as_array(center, "center").size == 1
    G = as_matrix(G, "G", vector="row" if is_interval else "column")
    n = dimension(len(G))
    if center is not None and (size := as_array(center, "center").size) != n:
        raise InputError(
            f"G is {n}×{G.shape[1]} but center has {size} entries: give G one row per coordinate, and one "
            "column per generator"
        )
    return np.zeros(n) if center is None else point(center, n, "center"), G


def many_points(value: Any, dim: int) -> tuple[Array, float]:
    """One point or rows of them, and their largest coordinate in size. Floats are not copied."""
    is_ready = type(value) is np.ndarray and value.dtype == np.float64 and value.shape[1:] == (dim,)
    if is_ready and value.size and (size := max(value.max(), -value.min())) < np.inf:
        return value, size
    points = vectors(value, "points", dim)
    return points, np.abs(points).max(initial=0.0)


def fixed_coordinates(values: Any, dim: int) -> tuple[Array, Array]:
    """From {index: value}, the point that has them and is 0 elsewhere, and the other axes as columns."""
    if not isinstance(values, Mapping):
        raise InputError(f"a slice takes a dictionary such as {{2: 0.5}}, but got {type(values).__name__}")
    origin = np.zeros(dim)
    for index, value in values.items():
        if as_count(index, "the index of a slice") >= dim:
            raise InputError(f"a slice fixes coordinates from 0 to {dim - 1}, but names {index}")
        origin[index] = as_number(value, f"the value of coordinate {index}")
    if len(values) == dim:
        raise InputError("the slice fixes every coordinate: to test a point, write x in P")
    return origin, np.delete(np.eye(dim), list(values), axis=1)


def generator(rng: Any) -> np.random.Generator:
    """A source of random numbers."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError("rng must be a numpy Generator, a seed of 0 or more, or None") from None


def _flat(value: Any, name: str, *, allow_inf: bool = True) -> Array:
    array = as_array(value, name, allow_inf=allow_inf)
    if array.size and array.size != max(array.shape, default=1):
        raise InputError(f"{name} has shape {array.shape}: give a vector")
    return array.ravel()


def _rows(value: Any, name: str, vector: str = "row") -> Array:
    """A matrix; None and [] have no rows, and no columns to tell the dimension by."""
    rows = as_matrix([] if value is None else value, name, vector=vector)
    return rows if rows.shape[1] else np.zeros((0, 0))


def _system(A: Any, b: Any, name: str, rhs_name: str) -> tuple[Array, Array]:
    if A is None and b is None:
        return np.zeros((0, 0)), np.zeros(0)
    rhs = _flat([] if b is None else b, rhs_name, allow_inf=rhs_name == "b")
    rows = _rows(A, name, "column" if len(rhs) > 1 else "row")
    if len(rows) != len(rhs):
        raise InputError(
            f"{name} has {len(rows)} rows but {rhs_name} has {len(rhs)} entries: give one per row"
        )
    return rows, rhs


def _same_width(**named: Array) -> list[Array]:
    widths = {name: rows.shape[1] for name, rows in named.items() if rows.shape[1]}
    if not widths:
        raise InputError("there are no rows to tell the dimension by: give an array of shape (0, n)")
    if len(set(widths.values())) > 1:
        found = " but ".join(f"{name} has {width} columns" for name, width in widths.items())
        raise InputError(f"{found}: give each one column per coordinate")
    n = dimension(max(widths.values()))
    return [rows.reshape(-1, n) for rows in named.values()]
