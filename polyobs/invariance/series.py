"""The least invariant set F = W + A W + A² W + …, as a sum of finitely many terms that is invariant."""

import numpy as np

from polyobs.common.arrays import Array, spectral_radius
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.polyhedron import Polyhedron, spanning_points, zonotope_parts
from polyobs.geometry.rounding import CONTAINMENT, RESOLUTION
from polyobs.invariance.reachable import summed

# The most numbers in the terms Aᵏ W that stand for F.
MAX_TERMS = 20_000_000

# F is flat in a direction in which it is thinner than this, for its extents. The result is checked.
_FLAT = 10 * RESOLUTION

# The number of terms grows by this factor between trials.
_GROWTH = 1.15

# The final check looks along the axes and along this many further directions.
_CHECKED = 32


def weighted_series(A: Array, W: Polyhedron, tolerance: float) -> Polyhedron:
    """The invariant set Z = Σ λₖ Aᵏ W over k < s, about its centre, with 1 ≤ λₖ ≤ 1 + tolerance.

    The weights keep Z within (1 + tolerance) F in every direction. A step moves each term up by one, and so
    frees (λₖ − λₖ₋₁) Aᵏ W. The weights rise just enough for that room to hold the term that falls off the
    end. Raković and others (2005) take all the room from W itself, which fails if W is flat.
    """
    zonotope = zonotope_parts(W)
    middle, inner, outer = (
        _bracket(W) if zonotope is None else (zonotope[0], zonotope[1].T[:, None], zonotope[1].T)
    )
    centre = np.linalg.solve(np.eye(len(A)) - A, middle)
    if not inner.any():
        return Polyhedron.box(centre, centre)
    terms, tail = [inner], outer @ A.T
    while (weights := _weights(np.array(terms), tail, tolerance)) is None:
        if len(terms) * inner.size * _GROWTH > MAX_TERMS:
            raise too_slow(A, len(terms))
        for _ in range(max(int((_GROWTH - 1) * len(terms)), 1)):
            terms.append(terms[-1] @ A.T)
            tail = tail @ A.T
    if zonotope is None:
        parts, term = [], W - middle
        for weight in weights[:, 0]:
            parts.append(weight * term)
            term = A @ term
        Z = summed(parts) + centre
    else:
        Z = Polyhedron.zonotope(
            (np.array(terms)[:, :, 0] * weights[:, :, None]).reshape(-1, len(A)).T, centre
        )
    _check(A, W, Z)
    return Z


def _bracket(W: Polyhedron) -> tuple[Array, Array, Array]:
    """A centre of W, and about it one polytope within W and the generators of a zonotope that holds W."""
    points = spanning_points(W)
    middle = points.mean(axis=0)
    if len(points) == 1:
        return middle, 0 * points[None], 0 * points
    basis, coordinates, _ = round_coordinates(points - middle)
    radii = np.abs((coordinates @ (W - middle)).bounding_box()).max(axis=0)
    return middle, (points - middle)[None], (basis * radii).T


def _weights(terms: Array, tail: Array, tolerance: float) -> Array | None:
    """The weight of each summand of the terms, or None if they cannot hold the zonotope of `tail`'s rows.

    In coordinates in which the corners p are an orthonormal frame, y = Σ (y·p) p. The corners of a summand
    add up to 0, so its share of y lies within it, scaled by their number times the largest |y·p|. The same
    holds for a segment about the origin, which is given by one end.
    """
    count, _, corners, n = terms.shape
    _, coordinates, normals = round_coordinates(terms.reshape(-1, n))
    if len(normals) and count < n:  # W may yet spread to further states
        return None
    sizes = np.linalg.norm(terms @ coordinates.T, axis=3).max(axis=2)
    reach = (1 + tolerance) * np.linalg.norm(tail @ coordinates.T, axis=1).sum()
    weights = 1 + corners * reach * sizes.cumsum(axis=0)
    return weights if weights.max() <= 1 + tolerance else None


def _check(A: Array, W: Polyhedron, Z: Polyhedron) -> None:
    """Raise NumericalError unless the supports of the finished set bear out A Z + W ⊆ Z."""
    lower, upper = Z.bounding_box()
    eye, widths = np.eye(len(A)), np.where(upper > lower, upper - lower, 1.0)
    c = np.vstack([eye, -eye, np.random.default_rng(0).normal(size=(_CHECKED, len(A)))]) / widths
    size = np.maximum(-lower, upper)
    room = np.abs(c) @ (CONTAINMENT * (upper - lower) + RESOLUTION * (size + np.abs(A) @ size))
    if (Z.support(c @ A) + W.support(c) > Z.support(c) + room).any():
        raise NumericalError("the set that was found fails the check of invariance: balance the states")


def too_slow(A: Array, count: int) -> LimitError:
    """The refusal of a series that does not settle within MAX_TERMS."""
    return LimitError(
        f"A's slowest pole, of modulus {spectral_radius(A):.9g}, needs more than {count} terms of "
        "W + A W + …: sample the system more slowly"
    )


def centred_summands(W: Polyhedron) -> tuple[Array, Array]:
    """W as a point plus a sum of polytopes about the origin, shaped (summands, vertices, n).

    A zonotope gives segments, so that its corners are never listed.
    """
    if (zonotope := zonotope_parts(W)) is not None:
        return zonotope[0], np.stack([zonotope[1].T, -zonotope[1].T], axis=1)
    try:
        middle = W.vertices.mean(axis=0)
    except LimitError:
        raise LimitError(
            "W has too many vertices: enclose it in a zonotope, or pass explicit=False"
        ) from None
    return middle, (W.vertices - middle)[None]


def round_coordinates(points: Array) -> tuple[Array, Array, Array]:
    """A basis of the span of the points in which they are round, its left inverse, and the normals."""
    sizes = np.linalg.norm(points, axis=0)
    moved, eye = sizes > 0, np.eye(len(sizes))
    _, values, right = np.linalg.svd(np.linalg.qr(points[:, moved] / sizes[moved], mode="r"))
    rank = int((values > _FLAT * values[0]).sum())
    rows = right / sizes[moved] @ eye[moved]
    basis = (right[:rank] * sizes[moved] * values[:rank, None]) @ eye[moved]
    return basis.T, rows[:rank] / values[:rank, None], np.vstack([rows[rank:], eye[~moved]])
