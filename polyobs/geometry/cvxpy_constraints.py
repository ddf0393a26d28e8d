"""Polyhedra as constraints of cvxpy."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.geometry.representations import Hull, Shape


def membership(shape: Shape, x: Any) -> list[Any]:
    """Constraints that put x, or each row of x, in the set.

    Where the facets of a set of points could be many, x is a weighted sum of the points instead.
    """
    import cvxpy as cp

    if not isinstance(x, cp.Expression):
        raise InputError(
            f"x must be a cvxpy expression, but is {type(x).__name__}: for numbers, write x in P"
        )
    is_vector = x.size == shape.dim == max(x.shape, default=1)
    if not is_vector and (x.ndim != 2 or x.shape[1] != shape.dim):
        raise InputError(
            f"x has shape {x.shape} but the set is in {shape.dim}-D: give rows of {shape.dim} entries"
        )
    count = 1 if is_vector else x.shape[0]
    rows = cp.reshape(x, (count, shape.dim), order="C")
    if isinstance(shape, Hull) and not shape.lists_facets:
        points, directions = shape.given.vertices, shape.given.directions()
        weights = cp.Variable((count, len(points) + len(directions)), nonneg=True)
        return [
            rows == weights @ np.vstack([points, directions]),
            cp.sum(weights[:, : len(points)], axis=1) == 1,
        ]
    H, constraints = shape.halfspaces, []
    if len(H.A):
        A, b = _alike(H.A, H.b)
        constraints.append(rows @ A.T <= np.tile(b, (count, 1)))
    if len(H.Ae):
        Ae, be = _alike(H.Ae, H.be)
        constraints.append(rows @ Ae.T == np.tile(be, (count, 1)))
    return constraints


def _alike(A: Array, b: Array) -> tuple[Array, Array]:
    """Rows of one size, because solvers' tolerances are absolute."""
    sizes = np.abs(A).max(axis=1)
    sizes = np.where(sizes > 0, sizes, np.where(b != 0, np.abs(b), 1.0))
    return A / sizes[:, None], b / sizes
