"""Polytopes about the origin as two plain arrays, for loops that take thousands of hulls.

Nothing here is checked against a second route, as `Polyhedron` is: it serves searches whose result is
checked afterwards.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.rounding import highest

# A cloud is flat along a direction in which it spreads by less than this part of its coordinates.
_FLAT = 1e-12

# Facets and planes of a round body that agree to this many decimals are one. Dropping one errs outward.
_DECIMALS = 11

# A plane above a round cloud that is steeper than this is a wall, and is left out. That errs upward.
_STEEPEST = 1e7


@dataclass(frozen=True, eq=False)
class Body:
    """The hull of `vertices`, which is {x : facets @ x ≤ 1}."""

    vertices: Array
    facets: Array

    @classmethod
    def of(cls, polytope: Polyhedron) -> "Body":
        """The arrays of a polytope that has the origin in its interior."""
        return cls(polytope.vertices, unit_facets(polytope))

    def polyhedron(self) -> Polyhedron:
        return Polyhedron(self.facets, np.ones(len(self.facets)))

    @cached_property
    def half_widths(self) -> Array:
        return np.abs(self.vertices).max(axis=0)


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates on a cloud's affine hull in which it is round, centred, and of size near 1."""

    centre: Array
    inward: Array
    outward: Array

    @classmethod
    def of(cls, points: Array) -> "Frame":
        centre, size = points.mean(axis=0), np.abs(points).max(axis=0)
        size = np.where(size > 0, size, 1.0)
        _, spread, axes = np.linalg.svd((points - centre) / size, full_matrices=False)
        spread /= np.sqrt(len(points))
        spread, axes = spread[spread > _FLAT], axes[spread > _FLAT]
        return cls(centre, axes.T / spread / size[:, None], spread[:, None] * axes * size)

    @property
    def dim(self) -> int:
        return len(self.outward)

    def enter(self, points: Array) -> Array:
        return (points - self.centre) @ self.inward

    def leave(self, coordinates: Array) -> Array:
        return self.centre + coordinates @ self.outward


def is_body(polyhedron: Polyhedron) -> bool:
    """Whether a set is bounded and has the origin in its interior."""
    A, b = polyhedron.A, polyhedron.b
    inside = np.where(A.any(axis=1), b > 0, b >= 0).all()
    return bool(inside and not polyhedron.Ae.any() and not polyhedron.be.any() and polyhedron.is_bounded)


def unit_facets(polyhedron: Polyhedron) -> Array:
    """The rows G of {x : G x ≤ 1}, for a set that has the origin in its interior."""
    rows = polyhedron.A.any(axis=1)
    return polyhedron.A[rows] / polyhedron.b[rows, None]


def hull(points: Array) -> Body:
    """The hull of points that have the origin in its interior."""
    if points.shape[1] <= 1:
        ends = points[[points.argmax(), points.argmin()]] if points.size else points[:1]
        return Body(ends, 1 / ends if points.size else points[:0])
    frame = Frame.of(points)
    if frame.dim == points.shape[1]:
        cloud = points @ frame.inward
        raw = _qhull(cloud)
        normals = _distinct(raw.equations[:, :-1])
        offsets = highest(normals, cloud)
        if offsets.min() > _FLAT:
            return Body(points[raw.vertices], (normals / offsets[:, None]) @ frame.inward.T)
    raise NumericalError("a set is too thin for floating point")


def pruned(body: Body, tolerance: float, *, mirrored: bool = False) -> Body:
    """A body with fewer facets, between `body` and 1 + `tolerance` times it, with the same bounding box.

    It starts from the box, and takes the facets that cut deepest into what is left, pass by pass. A
    `mirrored` body is symmetric, and stays so.
    """
    kept = np.vstack([np.diag(1 / side) for side in (body.vertices.max(axis=0), body.vertices.min(axis=0))])
    while True:
        polar = hull(kept)
        depths = polar.facets @ body.facets.T
        deepest, depth = depths.argmax(axis=1), depths.max(axis=1)
        chosen = []
        while depth.max() > 1 + tolerance:
            chosen.append(deepest[depth.argmax()])
            depth[depths[:, chosen[-1]] > 1 + tolerance] = 0.0
        if not chosen:
            return Body(polar.facets, polar.vertices)
        kept = np.vstack([polar.vertices, body.facets[chosen], *([-body.facets[chosen]] if mirrored else [])])


def upper_slopes(cloud: Array, heights: Array) -> Array:
    """The slopes of the pieces of the concave envelope of `heights` over a round cloud, and the slope 0."""
    low, span = heights.min(), np.ptp(heights)
    level = np.zeros((1, cloud.shape[1]))
    if not span or not cloud.size:
        return level
    # A point far below hides the lower hull, and gives a flat cloud some volume.
    lifted = np.vstack([np.column_stack([cloud, (heights - low) / span]), [*level[0], -4.0]])
    normals = _qhull(lifted).equations[:, :-1]
    normals = _distinct(normals[normals[:, -1] > 1 / _STEEPEST])
    return np.vstack([level, -span * normals[:, :-1] / normals[:, -1:]])


def upper_planes(cloud: Array, heights: Array, slopes: Array) -> Array:
    """Rows (slope, offset) of the lowest planes with these slopes that are above all the points."""
    offsets = highest(np.column_stack([-slopes, np.ones(len(slopes))]), np.column_stack([cloud, heights]))
    return np.column_stack([slopes, offsets])


def volume(points: Array) -> float:
    """The volume of the hull of any points; 0 if they are flat."""
    frame = Frame.of(points)
    if frame.dim < points.shape[1] or frame.dim < 2:
        return float(np.ptp(points, axis=0).prod()) if frame.dim == points.shape[1] else 0.0
    return float(_qhull(frame.enter(points)).volume * abs(np.linalg.det(frame.outward)))


def _qhull(points: Array) -> Any:
    from scipy.spatial import ConvexHull, QhullError

    for options in ("Qt Q12", "QJ"):
        try:
            return ConvexHull(points, qhull_options=options)
        except QhullError:
            continue
    raise NumericalError("a set is too degenerate for its hull to be found in floating point")


def _distinct(rows: Array) -> Array:
    keys = np.round(rows, _DECIMALS)
    order = np.lexsort(keys.T)
    keys = keys[order]
    return rows[order[np.append(True, (keys[1:] != keys[:-1]).any(axis=1))]] if len(rows) else rows
