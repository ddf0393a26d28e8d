"""Points and a set: which lie in it, which of its own is nearest to one, and which is deepest."""

from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import NumericalError
from polyobs.geometry.box import Box
from polyobs.geometry.hv_arrays import Generators, Halfspaces
from polyobs.geometry.image import Image
from polyobs.geometry.listing import skeleton
from polyobs.geometry.operations import intersection, plain
from polyobs.geometry.representations import Hull, Intersection, Shape, Subspace
from polyobs.geometry.rounding import RESOLUTION, blocks, in_range, unit_rows

# A point that passes a row by this part of the largest coordinate or offset is outside. A nearer one is
# judged alone, with the set's own tolerance.
_CLEARLY = 1e-6

# Beyond this many dimensions, a box's bounds are compared faster than its rows are multiplied.
_WIDE_BOX = 50

# The most support points that the search for a nearest point may ask for.
_MOST_STEPS = 10_000


class Sieve:
    """Sorts many points by one matrix product, and hands only those near the boundary to the set."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.A = shape, None
        is_wide_box = isinstance(shape, Box) and shape.dim > _WIDE_BOX
        if isinstance(shape, Subspace) or is_wide_box or not shape.lists_facets:
            return
        A, b = plain(shape).halfspaces.inequalities()
        sizes = np.abs(A).sum(axis=1)
        if len(A) and sizes.all():
            self.A, self.b = A / sizes[:, None], (b / sizes)[:, None]
            self.margin = _CLEARLY * np.abs(self.b).max() + 2 * plain(shape).grain.max()

    def __call__(self, points: Array, size: float) -> Any:
        """A flag for each row. No coordinate is larger than `size`."""
        inside, unsure = np.zeros(len(points), bool), np.ones(len(points), bool)
        if self.A is not None:
            worst = np.empty(len(points))
            for part in blocks(len(points), min(len(self.A), 256)):
                excess = self.A @ points[part].T
                excess -= self.b
                excess.max(axis=0, out=worst[part])
            inside = worst <= 0
            unsure = inside != (worst <= self.margin + _CLEARLY * size)
        if unsure.any():
            with in_range():
                inside[unsure] = [not self.shape.is_empty and self.shape.contains(x) for x in points[unsure]]
        return inside


def chebyshev_ball(shape: Shape) -> tuple[Array, float]:
    """The largest ball in a set that is not empty: maximise r subject to a·x + |a| r ≤ b for each row."""
    if isinstance(shape, Box):
        radius = 0.0 if shape.flat.any() else float((shape.upper - shape.lower).min() / 2)
        room = radius if radius < np.inf else 0.0
        middle = shape.core.mean(axis=0) + room * shape.rays.sum(axis=0)
        return middle, radius
    if shape.affine_dim < shape.dim:
        if isinstance(shape, Intersection):
            return shape.chart.points(shape.chart.centre), 0.0
        return spanning(shape).mean(axis=0), 0.0
    H = shape.halfspaces
    rows = H.A.any(axis=1)
    A = unit_rows(H.A[rows])
    b = H.b[rows] / (A * H.A[rows]).sum(axis=1)
    up = np.eye(shape.dim + 1)[-1]
    balls = Intersection(
        Halfspaces.of(np.vstack([np.column_stack([A, np.ones(len(A))]), -up]), np.append(b, 0))
    )
    radius, best = balls.maximizer.maximum(up)
    if radius == np.inf:
        return balls.chart.points(balls.chart.centre)[:-1], np.inf
    return best[:-1], max(float((b - A @ best[:-1]).min()), 0.0)


def spanning(shape: Shape) -> Array:
    """Support points that span a set but for its rays. They come in opposite pairs where that suffices."""
    inner = skeleton(Image.of(shape))
    frame = inner.outline.quotient @ inner.outline.cloud.frame if inner.is_bounded else np.eye(shape.dim)
    c = np.random.default_rng(0).normal(size=(2 * frame.shape[1] + 1, frame.shape[1])) @ frame.T
    values, found = shape.extremes(np.vstack([c, -c]))
    if np.isfinite(values).all() and Hull(Generators.of(found), inner.grain).affine_dim == inner.affine_dim:
        return found
    return np.vstack([found[values < np.inf], inner.given.vertices])


def nearest(shape: Shape, x: Array) -> Array:
    """The nearest point of a set that is not empty, from support points alone (Wolfe, 1976)."""
    if isinstance(shape, Box):
        return np.clip(x, shape.lower, shape.upper)
    if shape.contains(x):
        return x.copy()
    if not shape.is_bounded:
        reach = 2 * np.linalg.norm(shape.extremes(0 * x[None])[1] - x)
        shape = intersection(shape, Box(x - reach, x + reach))
    corners, weights = shape.extremes(0 * x[None])[1], np.ones(1)
    for _ in range(_MOST_STEPS):
        y = weights @ corners
        outward = _normal_part(x - y, corners)
        furthest = shape.extremes(outward[None])[1][0]
        if outward @ (furthest - y) <= RESOLUTION * np.abs(outward) @ np.abs(furthest - y):
            return y
        corners, weights = _nearest_face(np.vstack([corners, furthest]), np.append(weights, 0.0), x)
        step = weights @ corners - y
        if step @ (2 * (x - y) - step) <= 0 or (np.abs(step) <= 4 * EPS * np.abs(corners).max(axis=0)).all():
            return y
    raise NumericalError(f"the nearest point has not settled after {_MOST_STEPS} steps: rescale the axes")


def _normal_part(c: Array, corners: Array) -> Array:
    """c, without what rounding left of it along the face with these corners."""
    steps = (corners[1:] - corners[0]).T
    return c - steps @ np.linalg.lstsq(steps, c, rcond=None)[0]


def _nearest_face(corners: Array, weights: Array, x: Array) -> tuple[Array, Array]:
    """Move towards the nearest point of the corners' affine hull, and drop each corner whose weight ends."""
    while True:
        rest = np.linalg.lstsq((corners[1:] - corners[0]).T, x - corners[0], rcond=None)[0]
        best = np.append(1 - rest.sum(), rest)
        if (best >= 0).all():
            return corners[best > 0], best[best > 0]
        shares = np.divide(weights, weights - best, out=np.full(len(best), np.inf), where=best < 0)
        kept = np.arange(len(best)) != shares.argmin()
        corners, weights = corners[kept], np.maximum(weights + shares.min() * (best - weights), 0.0)[kept]
