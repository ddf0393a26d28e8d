"""Small polygons and solids, whose vertices are found by trying every choice of rows that could meet in one.

That takes a few dozen array operations and no inner point. It gives up, and leaves the set to the general
conversion, unless the set is bounded, has an interior, and every vertex is clearly on or off every row.
"""

from functools import cache
from itertools import combinations, product
from math import comb
from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.geometry.hv_arrays import Description, Generators, Halfspaces
from polyobs.geometry.rounding import ROUNDING, exact_products, slack

# The most pairs of a choice of rows and a further row: 40 rows in 2-D, and 22 in 3-D. Qhull is faster beyond.
_MOST_PAIRS = 35_000

# A vertex is on a row if its slack is at most the first part of the row's terms, which is their rounding. It
# is clearly off if the slack passes the second part, and the set's grain by this factor.
_ON_AND_OFF = np.array([[4 * EPS], [1e-9]])
_GRAINS = np.array([[0.0], [100.0]])

# One correction makes a solid's vertex right to its last digits if it is at most this part of the
# coordinates. A larger one sends the set the long way.
_MOST_CORRECTION = 1e-10

# What a correction leaves of a coordinate that should be zero, for the extent of that axis.
_SPECK = 1e-24

# The entries of two rows whose products are added and subtracted in their cross product.
_CROSS = np.array([[1, 2, 0], [2, 0, 1]])[:, :, None]


def small_description(H: Halfspaces, grain: Array) -> Description | None:
    """Both minimal descriptions of a small polytope, or None if it is not one, or the call is close."""
    count, dim = H.A.shape
    if len(H.Ae) or not 2 <= dim <= min(3, count - 1) or comb(count, dim) * count > _MOST_PAIRS:
        return None
    try:
        with np.errstate(all="raise"):  # a ray divides by zero, and underflow would void the bounds on errors
            points, bases = _crossings(H.A, H.b)
            if len(points) <= dim:
                return None
            finished = points if dim == 2 else _corrected(H, points, bases)
            return None if finished is None else _described(H, finished, grain)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def _crossings(A: Array, b: Array) -> tuple[Array, Any]:
    """The points where rows meet, by Cramer's rule, and those rows, for all that may be in the set.

    A choice of rows is ruled out if its line in the homogenised space has rows strictly on both sides,
    which a bound on the rounding proves. Rows that depend on each other have none on either side.
    """
    rows = np.concatenate([A, -b[:, None]], axis=1)
    choices, expansions = _laplace(*A.shape)
    both = np.array([rows, np.abs(rows)])  # the second of each pair is the sum of the first's absolute terms
    minors = both.transpose(0, 2, 1)
    for signs, places in expansions:
        minors = ((both @ signs).reshape(2, -1, minors.shape[1]) @ minors).take(places)
    heights, errors = rows @ minors[0], (ROUNDING * both[1]) @ minors[1]
    one_sided = ((heights > errors).any(axis=0) != (heights < -errors).any(axis=0)).nonzero()[0]
    bases = choices.take(one_sided, axis=0)
    if A.shape[1] == 2:  # the terms cancel at a sharp corner, so they are formed again without error
        terms, rest = exact_products(rows[bases[:, 0], _CROSS], rows[bases[:, 1], _CROSS[::-1]])
        rays = (terms[0] - terms[1]) + (rest[0] - rest[1])
    else:
        rays = minors[0].take(one_sided, axis=1)
    return rays[:-1].T / rays[-1, :, None] + 0.0, bases


def _corrected(H: Halfspaces, points: Array, bases: Any) -> Array | None:
    """The points after one step of iterative refinement, or None if one step may not be enough.

    A point can be on its rows but for rounding, and yet fall well short of the tip of a sharp corner.
    """
    A, extent = H.A[bases], np.abs(points).max(axis=0)
    sizes = np.abs(A) @ extent  # the pivots must not depend on the scale of a row
    residuals = slack(A, H.b[bases], points[:, None]) / sizes
    steps = np.linalg.solve(A / sizes[:, :, None], residuals[:, :, None])[:, :, 0]
    if (np.abs(steps) > _MOST_CORRECTION * extent).any():
        return None
    points = points + steps
    return np.where(np.abs(points) <= _SPECK * extent, 0.0, points)


@cache
def _laplace(count: int, dim: int) -> tuple[Any, list[tuple[Array, Any]]]:
    """The choices of `dim` rows, and the steps that expand their cofactors one row at a time.

    A step holds the signs with which a row's entries and the minors so far make the next minors, and the
    places of those whose new row comes after their others.
    """
    width, steps = dim + 1, []
    for size in range(2, width):
        few, more = (list(combinations(range(width), k)) for k in (size - 1, size))
        signs = np.zeros((width, len(more), len(few)))
        for (i, columns), k in product(enumerate(more), range(size)):
            signs[columns[k], i, few.index(columns[:k] + columns[k + 1 :])] = (-1) ** k
        if size == dim:  # cofactor j leaves out column j
            signs = signs[:, ::-1] * (-1) ** np.arange(width)[:, None]
        earlier = {rows: i for i, rows in enumerate(combinations(range(count), size - 1))}
        choices = np.array(list(combinations(range(count), size)))
        grid = np.arange(2 * count * len(more) * len(earlier)).reshape(2, count, len(more), -1)
        places = grid[:, choices[:, -1], :, [earlier[tuple(rows)] for rows in choices[:, :-1].tolist()]]
        steps.append(
            (np.array([signs, np.abs(signs)]).reshape(2, width, -1), places.transpose(1, 2, 0).copy())
        )
    return choices, steps


def _described(H: Halfspaces, points: Array, grain: Array) -> Description | None:
    """Read the faces from the slacks of the finished points, and check them by Euler's formula."""
    A, b, dim = H.A, H.b, H.A.shape[1]
    extent = np.abs(points).max(axis=0)
    blur, margin = (_ON_AND_OFF * extent + _GRAINS * grain) @ np.abs(A.T)
    slacks = b - points @ A.T
    on, off = np.abs(slacks) <= blur, np.count_nonzero(slacks > margin)
    if np.count_nonzero(on) + off < on.size:
        return None
    outer = vertices = Generators.of(points)
    if on.size - off == dim * len(points):
        facets, incidences = on.any(axis=0).nonzero()[0], on.size - off
    else:  # several choices of rows meet in one vertex, and some rows only touch the set
        corners = _distinct(on, dim)
        vertices, on = Generators.of(points.take(corners, axis=0)), on.take(corners, axis=0).T
        facets = _distinct(on, dim)
        incidences = np.count_nonzero(on.take(facets, axis=0))
    if not _obeys_euler(dim, len(vertices.vertices), len(facets), incidences):
        return None
    return Description(Halfspaces(A.take(facets, axis=0), b.take(facets), H.Ae, H.be), vertices, outer)


def _distinct(table: Any, least: int) -> Any:
    """The first of each kind of row that has at least `least` flags set."""
    data, width = table.tobytes(), table.shape[1]
    first: dict[bytes, int] = {}
    for i in range(len(table)):
        first.setdefault(data[i * width : (i + 1) * width], i)
    return np.array([i for flags, i in first.items() if flags.count(1) >= least], int)


def _obeys_euler(dim: int, vertices: int, facets: int, incidences: Any) -> bool:
    """In a polygon each side has two ends, and in a solid there are two incidences to each edge."""
    if dim == 2:
        return vertices > 2 and incidences == 2 * vertices == 2 * facets
    return min(vertices, facets) > 3 and incidences == 2 * (vertices + facets - 2)
