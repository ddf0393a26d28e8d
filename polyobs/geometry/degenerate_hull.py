"""Hulls whose facets hold many points each, such as those of cubes and zonotopes in many dimensions.

Qhull would cut each facet into up to d! simplices, and exact arithmetic would split it along the rounding of
its points. The double description method in floating point does neither. It gives up unless every point is
clearly on or clearly off every plane that it meets, and every new plane holds just the earlier points that
the table says it does.
"""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.geometry.hv_arrays import most_faces, too_large
from polyobs.geometry.qhull import THICKNESS, FacetList
from polyobs.geometry.rounding import blocks, highest, unit_rows
from polyobs.geometry.small_lp import maximise

# Below this dimension a facet falls into few simplices.
_LEAST_DIM = 6

# Qhull is quick on points that cannot make more simplices than this.
_FEW_SIMPLICES = 2000

# Up to this many points for each dimension are few. A facet with a few more than it needs already falls into
# thousands of simplices then, and any order of the points is affordable, so a second one checks the first.
_FEW_POINTS = 4

# Facets look for their ridges together, in groups with about this many flags.
_BATCH = 512

# In a round cloud, a point is on a plane within the first distance, and off it beyond the second.
_ON, _OFF = 1e-11, 1e-9

# Points off a plane must also be this many times further from it than any that counts as on one. Otherwise
# the two may be the same small feature, and a table that contradicts itself loses facets.
_CONTRAST = 1e6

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
    if dim < _LEAST_DIM or most_faces(count, dim) <= _FEW_SIMPLICES or count * count > 4 * _MOST_ENTRIES:
        return None
    is_few = count <= _FEW_POINTS * dim
    directions = np.random.default_rng(0).normal(size=(_PROBES, dim))
    try:
        probes = _facets_towards(directions, points)
        depths = 1 - probes @ points.T
        crowded = dim + 2 if is_few else (3 if dim < 8 else 1.5) * dim
        if (depths <= _OFF).sum(axis=1).mean() < crowded:
            return None
        inner = _inner(points, depths.min(axis=0) > _OFF)
    except NumericalError:
        return None
    # Taking the outer points face by face keeps the structure of the set in the hulls along the way.
    keys = depths.round(_ORDER_DECIMALS)
    on = _incidence(points, np.lexsort([*keys, inner]))
    hull = None if on is None else _fitted(points, on)
    if hull is None or (is_few and not _is_found_again(points, hull, np.lexsort([*keys[::-1], inner]))):
        return None
    reach = highest(directions, hull.normals / hull.offsets[:, None])
    return hull if np.allclose(reach, (directions * probes).sum(axis=1), rtol=_OFF, atol=0) else None


def _is_found_again(points: Array, hull: FacetList, order: Any) -> bool:
    """Whether the points, taken in another order and so through other hulls, end at the very same facets."""
    again = _incidence(points, order)
    if again is None or len(again) != len(hull.normals):
        return False
    touching = hull.normals @ points.T >= hull.offsets[:, None] * (1 - _OFF)
    corners = again.any(axis=0)  # it has no flags for points that were inside when their turn came
    first, second = ({row.tobytes() for row in table[:, corners]} for table in (touching, again))
    return first == second and len(first) == len(again)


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


def _incidence(points: Array, order: Any) -> Any:
    """A row of flags for each facet, that says which points lie on it; None if the method gives up."""
    rows = np.column_stack([points, -np.ones(len(points))])
    first = _first_simplex(rows, order)
    if first is None:
        return None
    table = _FacetTable(rows, first)
    if not all(table.take(i) for i in order[~np.isin(order, first)].tolist()):
        return None
    return table.on[:, table.alive].T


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
        self.rows, self.work, self.noise, self.clearance = rows, 0, 0.0, 1.0
        self.taken = np.isin(np.arange(len(rows)), first)
        self.planes = unit_rows(-np.linalg.inv(rows[first]).T.astype(float))
        self.alive = np.ones(len(first), bool)
        self.on = np.zeros((len(rows), len(first)), bool)
        self.on[first] = ~np.eye(len(first), dtype=bool)

    def take(self, i: int) -> bool:
        """Add a point: each ridge on its horizon gives a new facet. False if the method must give up."""
        heights = (self.planes @ self.rows[i]) * self.alive
        if not self._is_clear(np.abs(heights), np.abs(heights) <= _ON):
            return False
        seen = np.flatnonzero(heights > _ON)
        if not len(seen):
            return True
        own = self.on.take(seen, axis=1).T.copy()
        ridges, step = [], max(1, _BATCH * len(seen) // int(own.sum()))
        for part in (slice(start, start + step) for start in range(0, len(seen), step)):
            which, others = self._ridges(own[part], heights)
            ridges.append([which + part.start, others])
            if self.work > _MOST_WORK:
                count, width = self.rows.shape
                if count <= _FEW_POINTS * (width - 1):  # exact arithmetic would take these steps, but slower
                    raise too_large(count, width - 1, f"more than {_MOST_WORK} comparisons")
                return False
        self.on[i] = self.alive & (np.abs(heights) <= _ON)
        which, inner = np.concatenate(ridges, axis=1)
        outer = seen[which]
        planes = heights[outer, None] * self.planes[inner] - heights[inner, None] * self.planes[outer]
        shared = self.on.take(inner, axis=1) & own[which].T
        self.alive[seen], shared[i] = False, True
        planes, self.taken[i] = unit_rows(planes), True
        taken = np.flatnonzero(self.taken)
        for part in blocks(len(planes), len(taken)):
            if not self._is_clear(np.abs(self.rows[taken] @ planes[part].T), shared[taken, part]):
                return False
        if not self._make_room(len(planes)):
            return False
        slots = np.flatnonzero(~self.alive)[: len(planes)]
        self.planes[slots], self.alive[slots], self.on[:, slots] = planes, True, shared
        return True

    def _is_clear(self, distances: Array, on: Any) -> bool:
        """Whether all points so far that count as on a plane are far nearer to it than any other."""
        self.noise = max(self.noise, (distances * on).max(initial=0.0))
        self.clearance = min(self.clearance, (distances + on).min(initial=1.0))
        return self.noise <= _ON and self.clearance >= max(_OFF, _CONTRAST * self.noise)

    def _ridges(self, own: Any, heights: Array) -> tuple[Any, Any]:
        """The pairs of a facet with these flags and an unseen one, whose shared points no third holds."""
        used = np.flatnonzero(own.any(axis=0))
        own, table = own[:, used], self.on[used]
        small = np.min_scalar_type(len(used))
        counts = np.array([table[flags].view(np.uint8).sum(axis=0, dtype=small) for flags in own])
        is_near = (counts >= self.rows.shape[1] - 2) & self.alive
        near = np.flatnonzero(is_near.any(axis=0))
        which, others = np.divmod(np.flatnonzero(is_near[:, near] & (heights[near] < -_ON)), len(near))
        rivals = table.take(near, axis=1).T.astype(np.float32, order="C")
        shared, lacking = own[which] * rivals[others], 1 - rivals
        is_ridge = np.zeros(len(shared), bool)
        for part in blocks(len(shared), len(near)):
            holds = lacking @ shared[part].T == 0
            is_ridge[part] = holds.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(near))) == 2
        self.work += 100_000 + int(own.sum()) * len(self.alive)
        self.work += len(shared) * len(near) * (4 + len(used) // 16)
        return which[is_ridge], near[others[is_ridge]]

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
    dim, sizes = points.shape[1], on.sum(axis=1)
    normals, bases, lowest = np.empty((len(on), dim)), np.empty((len(on), dim), int), np.empty(len(on))
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for facets in (alike[part] for part in blocks(len(alike), size * dim)):
            own = np.nonzero(on[facets])[1].reshape(-1, size)
            if (chosen := _widest_simplices(corners := points[own])) is None:
                return None
            Q, R = np.linalg.qr(corners)
            solver = np.linalg.solve(R, Q.transpose(0, 2, 1))
            fit = solver.sum(axis=2, keepdims=True)
            normals[facets] = unit_rows((fit + solver @ (1 - corners @ fit))[:, :, 0])
            lowest[facets] = (corners @ normals[facets, :, None]).min(axis=(1, 2))
            bases[facets] = np.take_along_axis(own, chosen, axis=1)
    offsets = highest(normals, points)
    thickness = np.maximum(1 - lowest / offsets, 0.0)
    if thickness.max() > THICKNESS:
        return None
    touched = np.flatnonzero(on.any(axis=0))
    return FacetList(normals, offsets, thickness, touched, np.arange(len(points)), bases, None, False)


def _widest_simplices(clouds: Array) -> Any:
    """For each cloud, the places of a basis, chosen greedily; None if one of them spans too little."""
    rest, each, chosen = clouds.copy(), np.arange(len(clouds)), []
    for _ in range(clouds.shape[2]):
        squares = np.einsum("kpd,kpd->kp", rest, rest)
        chosen.append(best := squares.argmax(axis=1))
        if squares[each, best].min() <= _OFF**2:
            return None
        axes = rest[each, best] / np.sqrt(squares[each, best, None])
        rest -= (rest @ axes[:, :, None]) * axes[:, None]
    return np.transpose(chosen)
