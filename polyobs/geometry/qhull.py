"""The fast route of a conversion: Qhull on a round cloud of points, with its answer checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.hv_arrays import MAX_PAIRS, face_limit, most_faces, too_large
from polyobs.geometry.rounding import blocks, highest

# Qhull cuts facets into simplices, up to d! for each. Past this dimension that costs more than it saves,
# unless the points are few.
_MAX_DIM = 8
_FEW_POINTS = 100

# A hull is refused if a facet is thicker than this, for its distance from the centre. A thinner one is
# moved outward by its thickness, so this bounds an error on the large side.
THICKNESS = 1e-11

# A hull whose facets all stand this clear of the other points needs no table of what lies on what.
CLEARANCE = 1e-11

# A ray may leave through any facet that it meets within this part of the first.
_SAME_EXIT = 1e-6

# Q12 lets wide facets through to the check here; the later ones merge facets and pick points otherwise.
_ATTEMPTS = ("Qt Q12", "Qt Q12 Qs Q14", "Qt Q12 Qx C-1e-14")


@dataclass(frozen=True)
class FacetList:
    """The facets normal·x ≤ offset of a hull, and the simplices that tile them.

    `corners` are the points that may be vertices, `rim` those that may touch a facet, and `bases` a simplex
    of each facet; `simplices` is None if the facets were not tiled. No point is above a facet, and none of
    its own is more than `thickness` times the offset below it. If `is_clear`, all other points are CLEARANCE
    times it below.
    """

    normals: Array
    offsets: Array
    thickness: Array
    corners: Any
    rim: Any
    bases: Any
    simplices: Any
    is_clear: bool


def checked_hull(points: Array) -> FacetList | None:
    """The hull of a round cloud about the origin, or None if Qhull does not suit it or fails the check."""
    from scipy.spatial import QhullError

    count, dim = points.shape
    limit = face_limit(dim)
    if dim < 2 or (dim > _MAX_DIM and count > _FEW_POINTS and _looks_degenerate(points)):
        return None
    for options in _ATTEMPTS:
        try:
            for raw in _stages(points, options):
                if len(raw.simplices) > limit:
                    if dim > 6 and _facet_count(raw) < len(raw.simplices) / 2:  # the facets may be few
                        return None
                    raise too_large(count, dim, f"more than {limit} of them")
                if hull := _checked(points, raw.simplices, raw.equations[:, :-1]):
                    return hull
        except QhullError:
            continue
    return None


def _looks_degenerate(points: Array) -> bool:
    """Whether the facets of some of the points are not simplices, as with the corners of a cube."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        raw = ConvexHull(points, qhull_options="Qt Q12 TA8")
    except QhullError:
        return True
    return _facet_count(raw) < len(raw.simplices)


def _facet_count(raw: Any) -> int:
    return len(np.unique(raw.equations, axis=0))


def _stages(points: Array, options: str) -> Iterator[Any]:
    """Qhull's hulls that may be whole, or are too large. It cannot be interrupted, so it is told to stop
    after more and more vertices (option TA), as if the facets multiplied as fast as they possibly can.
    """
    from scipy.spatial import ConvexHull

    count, dim = points.shape
    limit = face_limit(dim)
    taken, allowed = dim + 1, limit
    while dim > 3 and most_faces(count, dim) > allowed:
        taken += 1
        while most_faces(taken + 1 + taken // 20, dim) <= allowed:
            taken += 1 + taken // 20
        raw = ConvexHull(points, qhull_options=f"{options} TA{taken - dim - 1}")
        probes = raw.equations[:: 1 + len(raw.equations) // 300]
        if (
            len(raw.simplices) > limit
            or (highest(probes[:, :-1], points) <= -probes[:, -1] * (1 + THICKNESS)).all()
        ):
            yield raw
        allowed = 4 * limit * most_faces(taken, dim) // len(raw.simplices)
    yield ConvexHull(points, qhull_options=options)


def _checked(points: Array, simplices: Any, normals: Array) -> FacetList | None:
    """Simplices on supporting planes that close up into a surface about the origin are the whole boundary.

    Planes are merged first, so each simplex is judged against the very plane that is returned for it.
    """
    if not np.isfinite(normals).all() or not _is_closed(simplices, len(points)):
        return None
    # Qhull lists the simplices of one facet together, and gives them the very same equation.
    is_first = np.append(True, (normals[1:] != normals[:-1]).any(axis=1))
    firsts, facet_of = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    normals = normals[firsts]
    heights = np.einsum("ksd,sd->ks", points[simplices.T], normals[facet_of])
    lowest = np.minimum.reduceat(heights.min(axis=0), firsts)
    if lowest.min() <= 0:
        return None
    rim = np.flatnonzero((points * points).sum(axis=1) >= lowest.min() ** 2 * (1 - 4 * CLEARANCE))
    if len(rim) * len(normals) > MAX_PAIRS:
        raise too_large(len(points), points.shape[1], f"more than {MAX_PAIRS} comparisons")
    is_clear = len(firsts) == len(simplices) and _only_corners_touch(
        points[rim], normals / (lowest * (1 - CLEARANCE))[:, None]
    )
    offsets = heights.max(axis=0) if is_clear else highest(normals, points[rim])
    thickness = np.maximum(1 - lowest / offsets, 0.0)
    if thickness.max() > THICKNESS or not _wraps(points, simplices, normals / offsets[:, None], facet_of):
        return None
    corners = np.flatnonzero(np.bincount(simplices.ravel()))
    return FacetList(normals, offsets, thickness, corners, rim, simplices[firsts], simplices, is_clear)


def _only_corners_touch(points: Array, planes: Array) -> bool:
    """Whether each plane a·x = 1 has no point beyond it but the corners of its own simplex."""
    columns = np.ascontiguousarray(points.T)
    parts = (planes[part] for part in blocks(len(planes), len(points)))
    return all(np.count_nonzero(part @ columns >= 1) == part.size for part in parts)


def _is_closed(simplices: Any, count: int) -> bool:
    """Whether the ridges pair up. A ridge is a number in base `count`, in as many words as that takes."""
    ordered, dim = np.sort(simplices, axis=1).astype(np.int64), simplices.shape[1]
    digits = 63 // count.bit_length()
    word, digit = np.divmod(np.arange(dim) - np.tri(dim, dtype=int).T, digits)  # of corner j in ridge i
    weights = count**digit * ~np.eye(dim, dtype=bool)
    words = [(ordered @ (weights * (word == k)).T).ravel() for k in range((dim - 2) // digits + 1)]
    ridges = np.sort(words[0]) if len(words) == 1 else np.transpose(words)[np.lexsort(words)]
    return np.array_equal(ridges[::2], ridges[1::2])


def _wraps(points: Array, simplices: Any, planes: Array, facet_of: Any) -> bool:
    """Whether a ray from the origin meets an odd number of the simplices. If they close up, all rays do."""
    ray = np.sin(np.arange(1.0, points.shape[1] + 1) ** 2)  # no rational plane holds it
    rates = planes @ ray
    corners = points[simplices[(rates >= rates.max() * (1 - _SAME_EXIT))[facet_of]]].transpose(0, 2, 1)
    solid = corners[np.linalg.det(corners) != 0]
    return bool((np.linalg.solve(solid, ray) > 0).all(axis=1).sum() % 2)
