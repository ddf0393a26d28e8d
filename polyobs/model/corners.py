"""The corners of a bound, taken from the description that the user gave.

A conversion that lost one vertex would make every proof too optimistic. So the vertices that the geometry
layer lists are only hints here. Points that the user gave stand as they are, inequalities are solved in
integers, a sum of sets is the sums of their corners, and a point is left out only when weights show it to be
a mixture of the others.
"""

import numpy as np

from polyobs.common.arrays import EPS, Array, frozen
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.exact import exact_rays
from polyobs.geometry.hv_arrays import MAX_FACES, Halfspaces
from polyobs.geometry.polyhedron import Polyhedron, given_arrays, given_terms

# A point this near a mixture, relative to each coordinate's size, is left out. The proofs allow for twice it.
_MIXTURE = 4 * EPS
# A hint this far from every corner is kept beside them. That errs outward.
_SAME_CORNER = 1e-9
# A sum of corners is thinned before it passes this many points.
_THINNED_FROM = 256
# Rows of a flat set that miss each other by rounding are moved out by these parts of their terms, in turn.
_WIDENINGS = (0.0, 4 * EPS, 1e-13, 1e-11, 1e-9)


def proved_corners(bound: Polyhedron) -> Array:
    """Points, as rows, whose hull holds a set that is not empty, but for its rays and lines."""
    try:
        hints, terms = bound.vertices, given_terms(bound)
        return frozen(_needed(_given_points(bound) if terms is None else _sums(terms), hints))
    except LimitError:
        raise LimitError(
            f"a bound in {bound.dim} dimensions has too many vertices to prove: enclose it in a simpler "
            f"polytope, such as its bounding box; for a zonotope, put its generators into E"
        ) from None


def _given_points(bound: Polyhedron) -> Array:
    given = given_arrays(bound)
    return given["vertices"] if "vertices" in given else _exact_vertices(Halfspaces(**given), bound)


def _sums(terms: list[tuple[Array, Polyhedron]]) -> Array:
    """Every sum of one corner of each term G base, added in extended precision and thinned on the way."""
    points, thinnings = np.zeros((1, len(terms[0][0])), np.longdouble), 0
    for G, base in terms:
        corners = _given_points(base).astype(np.longdouble) @ G.T
        if len(points) * len(corners) > _THINNED_FROM and len(points) > 2 ** len(G):
            rounded, thinnings = points.astype(float), thinnings + 1
            points = points[_needed_rows(rounded, Polyhedron.from_vertices(rounded).vertices)[0]]
        if len(points) * len(corners) > MAX_FACES:
            raise LimitError("the sum has too many corners")
        points = (points[:, None] + corners).reshape(-1, len(G))
    # Each thinning may lose as much as the proofs allow for once.
    return (points + 2 * thinnings * _MIXTURE * (points - points.mean(axis=0))).astype(float)


def _exact_vertices(rows: Halfspaces, bound: Polyhedron) -> Array:
    """The vertices of the set's section across its lines, each rounded to nearest."""
    lines, size = bound.lines, np.abs(bound.vertices).max(axis=0)
    A, b = rows.inequalities()
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    section = np.pad(np.vstack([lines, -lines]), ((0, 0), (0, 1)))
    upper_half = -np.eye(len(size) + 1)[-1]
    for widening in _WIDENINGS:
        limits = b + widening * (np.abs(A) @ size + np.abs(b))
        rays = exact_rays(np.vstack([np.column_stack([A, -limits]), section, upper_half]))
        points = [[entry / ray[-1] for entry in ray[:-1]] for ray in rays if ray[-1]]
        if points and (len(points) == len(rays) or len(bound.rays)):
            return np.array(points)
    raise NumericalError(
        "in exact arithmetic the inequalities of a bound leave it empty or unbounded: give it by its vertices"
    )


def _needed(points: Array, hints: Array) -> Array:
    """The point nearest to each hint, and every other point that is not shown to be a mixture of those."""
    kept, stray = _needed_rows(points, hints)
    return np.vstack([points[kept], *stray])


def _needed_rows(points: Array, hints: Array) -> tuple[list[int], list[Array]]:
    """The indices of those points, and the hints that are near none."""
    size = np.abs(points).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    scaled, chosen, stray = points / size, [], []
    for hint in hints:
        distances = np.abs(scaled - hint / size).max(axis=1)
        if distances.min() <= _SAME_CORNER:
            chosen.append(int(distances.argmin()))
        else:
            stray.append(hint)
    kept = list(dict.fromkeys(chosen)) or [0]
    corners = scaled[kept]
    kept += [i for i in np.setdiff1d(range(len(points)), kept) if not _is_mixture(scaled[i], corners)]
    return kept, stray


def _is_mixture(point: Array, corners: Array) -> bool:
    from scipy.optimize import nnls

    steps = corners - point
    try:
        weights = nnls(np.vstack([steps.T, np.ones(len(steps))]), np.eye(len(point) + 1)[-1])[0]
    except RuntimeError:
        return False
    return bool(np.abs(weights @ steps).max() < _MIXTURE * weights.sum())
