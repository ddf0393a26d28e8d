"""Polyhedra as constraints of cvxpy."""

from operator import eq, le
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.geometry.image import Image, Lifting
from polyobs.geometry.operations import plain
from polyobs.geometry.representations import Hull, Shape
from polyobs.geometry.zonotope import facet_count


def membership(shape: Shape, x: Any) -> list[Any]:
    """Constraints that put x, or each row of x, in the set.

    Where the facets could be many, the constraints bring variables of their own instead.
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
    if isinstance(shape, Image | Hull) and not shape.is_empty and not _has_few_rows(shape):
        return _lifted(Image.of(shape).lifting, rows)
    H, constraints = plain(shape).halfspaces, []
    if len(H.A):
        A, b = _alike(H.A, H.b)
        constraints.append(rows @ A.T <= np.tile(b, (count, 1)))
    if len(H.Ae):
        Ae, be = _alike(H.Ae, H.be)
        constraints.append(rows @ Ae.T == np.tile(be, (count, 1)))
    return constraints


def _has_few_rows(shape: Shape) -> bool:
    """Whether the facets are cheap, and for a zonotope also about as few as its generators."""
    if isinstance(shape, Image) and not shape.terms:
        count = shape.edges.shape[1]
        return shape.lists_facets and facet_count(count, shape.dim) <= 4 * count + 2
    return shape.lists_facets


def _lifted(lifting: Lifting, x: Any) -> list[Any]:
    """Each row of x is centre + G ξ, with a ξ of its own that keeps to the lifted rows."""
    import cvxpy as cp

    rows, count = lifting.rows, x.shape[0]
    xi, sizes = cp.Variable((count, rows.dim)), np.abs(lifting.G).sum(axis=1)
    scales = np.diag(1 / np.where(sizes > 0, sizes, 1.0))
    constraints = [x @ scales == xi @ (scales @ lifting.G).T + np.tile(scales @ lifting.centre, (count, 1))]
    for sign, ends in ((-1, rows.lower), (1, rows.upper)):
        if len(limited := np.flatnonzero(np.isfinite(ends))):
            constraints.append(sign * xi[:, limited] <= np.tile(sign * ends[limited], (count, 1)))
    for M, h, relation in ((rows.A, rows.b, le), (rows.Ae, rows.be, eq)):
        if len(h):
            sizes = abs(M).max(axis=1).toarray().ravel()
            sizes = np.where(sizes > 0, sizes, 1.0)
            constraints.append(relation(xi @ (M / sizes[:, None]).T, np.tile(h / sizes, (count, 1))))
    return constraints


def _alike(A: Array, b: Array) -> tuple[Array, Array]:
    """Rows of one size, because solvers' tolerances are absolute."""
    sizes = np.abs(A).max(axis=1)
    sizes = np.where(sizes > 0, sizes, np.where(b != 0, np.abs(b), 1.0))
    return A / sizes[:, None], b / sizes
