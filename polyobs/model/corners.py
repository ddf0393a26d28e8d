"""The corners of a bound, taken from the description that the user gave.

A conversion that lost one vertex would make every proof too optimistic. So the vertices that the geometry
layer lists are only hints here. Points that the user gave stand as they are, inequalities are solved in
integers, and a point is left out only when weights show it to be a mixture of the others.
"""

import numpy as np

from polyobs.common.arrays import EPS, Array, frozen
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.exact import exact_rays
from polyobs.geometry.hv_arrays import Halfspaces
from polyobs.geometry.polyhedron import Polyhedron, given_arrays

# A point this near a mixture, relative to each coordinate's size, is left out. The proofs allow for twice it.
_MIXTURE = 4 * EPS
# A hint this far from every corner is kept beside them. That errs outward.
_SAME_CORNER = 1e-9
# Rows of a flat set that miss each other by rounding are moved out by these parts of their terms, in turn.
_WIDENINGS = (0.0, 4 * EPS, 1e-13, 1e-11, 1e-9)


def proved_corners(bound: Polyhedron) -> Array:
    """Points, as rows, whose hull holds a set that is not empty and has no rays, but for its lines."""
    given, hints = given_arrays(bound), bound.vertices
    if "vertices" in given:
        points = given["vertices"]
    else:
        points = _exact_vertices(Halfspaces(**given), bound.lines, np.abs(hints).max(axis=0))
    return frozen(_needed(points, hints))


def _exact_vertices(rows: Halfspaces, lines: Array, size: Array) -> Array:
    """The vertices of the set's section across its lines, each rounded to nearest."""
    A, b = rows.inequalities()
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    section = np.pad(np.vstack([lines, -lines]), ((0, 0), (0, 1)))
    upper_half = -np.eye(len(size) + 1)[-1]
    for widening in _WIDENINGS:
        limits = b + widening * (np.abs(A) @ size + np.abs(b))
        try:
            rays = exact_rays(np.vstack([np.column_stack([A, -limits]), section, upper_half]))
        except LimitError:
            raise LimitError(
                f"a bound with {len(A)} inequalities in {len(size)} dimensions has too many vertices to "
                f"prove: give it by its vertices, or enclose it in a simpler polytope; for a zonotope, put "
                f"its generators into E"
            ) from None
        if rays and all(ray[-1] for ray in rays):
            return np.array([[entry / ray[-1] for entry in ray[:-1]] for ray in rays])
    raise NumericalError(
        "in exact arithmetic the inequalities of a bound leave it empty or unbounded: give it by its vertices"
    )


def _needed(points: Array, hints: Array) -> Array:
    """The point nearest to each hint, and every other point that is not shown to be a mixture of those."""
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
    return np.vstack([points[kept], *stray])


def _is_mixture(point: Array, corners: Array) -> bool:
    from scipy.optimize import nnls

    steps = corners - point
    try:
        weights = nnls(np.vstack([steps.T, np.ones(len(steps))]), np.eye(len(point) + 1)[-1])[0]
    except RuntimeError:
        return False
    return bool(np.abs(weights @ steps).max() < _MIXTURE * weights.sum())
