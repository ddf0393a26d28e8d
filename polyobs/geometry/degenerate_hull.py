"""Hulls whose facets hold many points each, such as those of cubes and zonotopes in many dimensions.

Qhull would cut each facet into up to d! simplices, and exact arithmetic would split it along the rounding of
its points. The double description method in floating point does neither. It gives up unless every point is
clearly on or clearly off every plane that it meets.
"""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.geometry.qhull import THICKNESS, FacetList
from polyobs.geometry.rounding import highest, unit_rows
from polyobs.geometry.small_lp import maximise

# Below this dimension a facet falls into few simplices.
_LEAST_DIM = 6

# In a round cloud, a point is on a plane within the first distance, and off it beyond the second.
_ON, _OFF = 1e-11, 1e-9

# The first simplex takes points at least this far from the span of those before. This bears on speed alone.
_INDEPENDENT = 1e-5

# Depths that agree to this many decimals tie in the order of the points. This bears on speed alone.
_ORDER_DECIMALS = 7

# This many facets are found by linear programs: they tell whether the method suits, and check its answer.
_PROBES = 32

# The most entries of the table of what lies on what, and the most work, in visits to an entry.
_MOST_ENTRIES = 100_000_000
_MOST_WORK = 25 * 10**9


def merged_hull(points: Array) -> FacetList | None:
    """The hull of a round cloud about the origin, or None if this method does not suit it or fails."""
    count, dim = points.shape
    if dim < _LEAST_DIM or count <= 4 * dim or count * count > 4 * _MOST_ENTRIES:
        return None
    directions = np.random.default_rng(0).normal(size=(_PROBES, dim))
    try:
        probes = _facets_towards(directions, points)
        depths = 1 - probes @ points.T
        if (depths <= _OFF).sum(axis=1).mean() < (3 if dim < 8 else 1.5) * dim:
            return None
        inner = _inner(points, depths.min(axis=0) > _OFF)
    except NumericalError:
        return None
    # Taking the outer points face by face keeps the structure of the set in the hulls along the way.
    hull = _described(points, np.lexsort([*depths.round(_ORDER_DECIMALS), inner]))
    if hull is None:
        return None
    reach = highest(directions, hull.normals / hull.offsets[:, None])
    return hull if np.allclose(reach, (directions * probes).sum(axis=1), rtol=_OFF, atol=0) else None


def _facets_towards(directions: Array, points: Array) -> Array:
    """For each direction, the facet a·x = 1 through which it leaves the hull."""
    return maximise(directions, points, np.ones((1, len(points)))).x


def _inner(points: Array, suspects: Any) -> Any:
    """Which of the suspects are inside the hull; all of them, if they are too many to test."""
    inner = suspects.copy()
    if 0 < suspects.sum() * len(points) <= _MOST_ENTRIES // 10:
        inner[suspects] = (_facets_towards(points[suspects], points) * points[suspects]).sum(
            axis=1
        ) < 1 - _OFF
    return inner


def _described(points: Array, order: Any) -> FacetList | None:
    rows = np.column_stack([points, -np.ones(len(points))])
    first = _first_simplex(rows, order)
    if first is None:
        return None
    table = _FacetTable(rows, first)
    if not all(table.take(i) for i in order[~np.isin(order, first)].tolist()):
        return None
    return _fitted(points, table.on[:, table.alive].T)


def _first_simplex(rows: Array, order: Any) -> list[int] | None:
    """The earliest points that are clearly independent."""
    rest, chosen = rows[order], []
    for _ in range(rows.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        k = int((lengths > _INDEPENDENT).argmax())
        if lengths[k] <= _INDEPENDENT:
            return None
        rest = rest - np.outer(rest @ rest[k], rest[k] / lengths[k] ** 2)
        chosen.append(int(order[k]))
    return chosen


class _FacetTable:
    """The planes (a, b) of the facets of the points taken so far, and which points lie on which."""

    def __init__(self, rows: Array, first: list[int]) -> None:
        self.rows, self.work = rows, 0
        self.planes = unit_rows(-np.linalg.inv(rows[first]).T.astype(float))
        self.alive = np.ones(len(first), bool)
        self.on = np.zeros((len(rows), len(first)), bool)
        self.on[first] = ~np.eye(len(first), dtype=bool)

    def take(self, i: int) -> bool:
        """Add a point: each ridge on its horizon gives a new facet. False if the method must give up."""
        heights = (self.planes @ self.rows[i]) * self.alive
        if ((np.abs(heights) > _ON) & (np.abs(heights) < _OFF)).any():
            return False
        seen = np.flatnonzero(heights > _ON)
        if not len(seen):
            return True
        ridges = []
        for facet in seen.tolist():
            ridges += self._ridges(facet, heights)
            if self.work > _MOST_WORK:
                return False
        self.on[i] = self.alive & (np.abs(heights) <= _ON)
        self.alive[seen] = False
        if not ridges:
            return True
        if not self._make_room(len(ridges)):
            return False
        outer, inner = np.array([ridge[:2] for ridge in ridges]).T
        planes = heights[outer, None] * self.planes[inner] - heights[inner, None] * self.planes[outer]
        slots = np.flatnonzero(~self.alive)[: len(ridges)]
        self.planes[slots], self.alive[slots], self.on[:, slots] = unit_rows(planes), True, False
        for slot, (_, _, shared) in zip(slots.tolist(), ridges, strict=True):
            self.on[shared, slot] = True
        self.on[i, slots] = True
        return True

    def _ridges(self, facet: int, heights: Array) -> list[tuple[int, int, Any]]:
        """The unseen neighbours of a facet, and the points shared, which no third facet holds all of."""
        own = np.flatnonzero(self.on[:, facet])
        table = self.on[own]
        counts = (
            table.view(np.uint8).sum(axis=0, dtype=np.uint8 if len(own) < 256 else np.uint16) * self.alive
        )
        counts[facet] = 0
        near = np.flatnonzero(counts >= self.rows.shape[1] - 2)
        shared = table[:, near].T.astype(np.float32)
        unseen = np.flatnonzero(heights[near] < -_ON)
        holders = (shared[unseen] @ shared.T == counts[near[unseen], None]).sum(axis=1)
        self.work += 100_000 + table.size + shared.size * len(unseen) // 16
        return [(facet, near[k], own[shared[k] > 0]) for k in unseen[holders == 1].tolist()]

    def _make_room(self, count: int) -> bool:
        if count > (~self.alive).sum():
            more = count + len(self.alive) // 4
            if self.on.size + more * len(self.on) > _MOST_ENTRIES:
                return False
            self.planes = np.pad(self.planes, ((0, more), (0, 0)))
            self.alive, self.on = np.pad(self.alive, (0, more)), np.pad(self.on, ((0, 0), (0, more)))
        return True


def _fitted(points: Array, on: Any) -> FacetList | None:
    """Each facet anew from its own points, which must determine it and lie on it, with none above it."""
    from scipy.linalg import qr

    dim = points.shape[1]
    normals, bases = np.empty((len(on), dim)), np.empty((len(on), dim), int)
    for k, own in enumerate(map(np.flatnonzero, on)):
        normals[k], _, rank, _ = np.linalg.lstsq(points[own], np.ones(len(own)), rcond=_OFF)
        if rank < dim:
            return None
        normals[k] += np.linalg.lstsq(points[own], 1 - points[own] @ normals[k], rcond=_OFF)[0]
        bases[k] = own[qr(points[own].T, mode="r", pivoting=True)[1][:dim]]
    normals = unit_rows(normals)
    offsets = highest(normals, points)
    lowest = np.array([(points[own] @ normal).min() for own, normal in zip(on, normals, strict=True)])
    thickness = np.maximum(1 - lowest / offsets, 0.0)
    if thickness.max() > THICKNESS:
        return None
    corners = np.flatnonzero(on.any(axis=0))
    return FacetList(normals, offsets, thickness, corners, np.arange(len(points)), bases, None, False)
