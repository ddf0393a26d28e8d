"""The worst innovation for several outputs, by branch and bound over cells of z.

Each φ_i is concave: the least of some planes. Taking one plane for each facet bounds ε(z) from above by
a convex function, whose largest value on a cell is at a corner. A cell whose bound is too high is cut
along a kink of a φ_i that is to blame. There are finitely many kinks, so the search ends, and is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.contractive.vertex_pairs import VertexPairs
from polyobs.contractive.work_budget import Budget
from polyobs.errors import LimitError
from polyobs.geometry.cells import Cell
from polyobs.geometry.centred_polytope import Frame, hull, upper_planes, upper_slopes
from polyobs.geometry.rounding import blocks
from polyobs.geometry.small_lp import Minimax, minimax

# The search takes this many outputs. Past them its cells have too many corners.
FEW_OUTPUTS = 3

# The search ends when its upper bound is this near the worst value met. It reports the upper bound.
TOLERANCE = 1e-9

# A cell is trimmed this far outside the range of z, and a corner twice as far out counts as inside.
_RIM = 1e-11

# A cut passes this far beside its kink, so that it misses the corners that earlier cuts left on the kink.
_BESIDE = TOLERANCE / 16

_CELLS_AT_ONCE = 48


@dataclass(frozen=True, eq=False)
class PhiPlanes:
    """φ(z) + δ as the least of `planes` (planes × facets × slope and offset), in `frame`'s coordinates.

    There the range of z is ``rim @ z ≤ 1``, with the vertices `corners`.
    """

    frame: Frame
    planes: Array
    rim: Array
    corners: Array
    facets: Array

    @classmethod
    def of(cls, pairs: VertexPairs, budget: Budget) -> "PhiPlanes":
        frame = Frame.of(pairs.outputs)
        if frame.dim > FEW_OUTPUTS + 1:
            raise LimitError(
                f"{frame.dim} independent outputs see the bounded part of a set that is flat or has lines, "
                f"past the limit of {FEW_OUTPUTS + 1}: give a bounded set with an interior"
            )
        cloud, roofs = frame.enter(pairs.outputs), []
        slopes: list[Array] = []
        for i, (heights, twin) in enumerate(zip(pairs.heights.T, pairs.twins, strict=True)):
            if twin >= i:
                budget.spend(300 + len(cloud) * 3 ** (frame.dim - 1))
            slopes.append(-slopes[twin] if twin < i else upper_slopes(cloud, heights))
            roofs.append(upper_planes(cloud, heights, slopes[i]))
        most = max(map(len, roofs))
        planes = np.stack([roof[np.arange(most) % len(roof)] for roof in roofs], axis=1)
        extent = hull(cloud)
        return cls(frame, planes, extent.facets, extent.vertices, pairs.facets)

    @property
    def rounding(self) -> float:
        """A bound on the rounding of a plane's value in the range of z."""
        reach = np.append(np.abs(self.corners).max(axis=0), 1.0)
        return len(reach) * EPS * float((np.abs(self.planes) @ reach).max())

    def heights(self, z: Array) -> Array:
        """φ + δ at each row of z."""
        return self._reduced(z, np.min, float)

    def tangents(self, z: Array) -> Any:
        """The index of each facet's lowest plane at each row of z."""
        return self._reduced(z, np.argmin, np.intp)

    def _reduced(self, z: Array, reduce: Any, kind: Any) -> Any:
        most, facets, width = self.planes.shape
        z, flat = np.column_stack([z, np.ones(len(z))]), self.planes.reshape(-1, width).T
        result = np.empty((len(z), facets), dtype=kind)
        for part in blocks(len(z), most * facets):
            result[part] = reduce((z[part] @ flat).reshape(-1, most, facets), axis=1)
        return result


@dataclass(frozen=True, eq=False)
class Leaf:
    """A cell on which the planes `chosen` and the corners' `injections` keep ε at or below `level`."""

    corners: Array
    chosen: Any
    injections: Array
    level: float


class CellSearch:
    """Branch and bound, highest bound first.

    `points` and `levels` list the z that were met, and their ε. The leaves and the `trimmed` cells, which
    are outside the range of z, tile `box`.
    """

    def __init__(self, phi: PhiPlanes, budget: Budget, *, enough: float = -np.inf) -> None:
        """Cells whose bound is at most `enough` are not cut further."""
        self._phi, self._budget, self._enough = phi, budget, enough
        self._order = count()
        self._open: list[tuple[float, int, Cell]] = []
        self.points: list[Array] = []
        self.levels: list[float] = []
        self.worst = -np.inf
        self.box = Cell.box(phi.corners.min(axis=0) - _RIM, phi.corners.max(axis=0) + _RIM)
        self.trimmed: list[Array] = []
        self._visit(np.vstack([np.zeros(phi.frame.dim), phi.corners / 2]))
        self._push(np.inf, self.box)

    def passes(self) -> Iterator[list[Leaf]]:
        """The leaves that each pass closes. Together they cover the range of z."""
        while self._open:
            cells = [heappop(self._open)[2] for _ in range(min(_CELLS_AT_ONCE, len(self._open)))]
            yield list(self._refine(cells))

    def _refine(self, cells: list[Cell]) -> Iterator[Leaf]:
        phi = self._phi
        most, facets, _ = phi.planes.shape
        sizes = [len(cell.corners) for cell in cells]
        self._budget.spend(3000 + len(cells) * (100 + most * facets // 100) + sum(sizes) * (20 + facets // 8))
        chosen = phi.tangents(np.array([cell.corners.mean(axis=0) for cell in cells]))
        planes = phi.planes[chosen, np.arange(facets)]
        heights = [cell.corners @ p[:, :-1].T + p[:, -1] for cell, p in zip(cells, planes, strict=True)]
        bound = minimax(phi.facets, np.vstack(heights))
        ends = np.cumsum(sizes)
        parts = list(map(slice, ends - sizes, ends))
        tops = np.array([part.start + bound.levels[part].argmax() for part in parts])
        z = np.vstack([cell.corners for cell in cells])[tops]
        inside = (z @ phi.rim.T).max(axis=1, initial=0.0) <= 1 + 2 * _RIM
        self._visit(z[inside & (bound.levels[tops] > max(self.worst, self._enough))])
        slack = TOLERANCE * max(1.0, abs(self.worst))
        for k, (cell, top) in enumerate(zip(cells, tops, strict=True)):
            level, pieces = float(bound.levels[top]), None
            if level > max(self._enough, self.worst + slack):
                pieces = self._cut(cell, z[k], planes[k], bound, top) if inside[k] else self._trim(cell, z[k])
            if pieces is None:
                yield Leaf(cell.corners, chosen[k], bound.shifts[parts[k]], level)
            for piece in pieces or ():
                self._push(level, piece)

    def _trim(self, cell: Cell, z: Array) -> list[Cell]:
        """The cell without its part beyond the wall of the range that z is furthest past."""
        wall = self._phi.rim[np.argmax(self._phi.rim @ z)]
        kept, lost = cell.cut(cell.corners @ wall - (1 + _RIM))
        if lost is not None:
            self.trimmed.append(lost.corners)
        return [] if kept is None else [kept]

    def _cut(self, cell: Cell, z: Array, planes: Array, bound: Minimax, top: int) -> list[Cell] | None:
        """The two sides of the kink that adds most to the bound at z; None if only rounding is to blame."""
        rows, point = bound.rows[top], np.append(z, 1.0)
        gaps = planes[rows] - self._phi.planes[:, rows]
        blame = (gaps @ point) * bound.weights[top]
        kink = gaps[np.unravel_index(blame.argmax(), blame.shape)]
        low, high = cell.cut(cell.corners @ kink[:-1] + (kink[-1] - _BESIDE))
        return None if low is None or high is None else [low, high]

    def _visit(self, z: Array) -> None:
        if len(z):
            levels = minimax(self._phi.facets, self._phi.heights(z)).levels
            self.points.extend(z)
            self.levels.extend(levels.tolist())
            self.worst = max(self.worst, float(levels.max()))

    def _push(self, level: float, cell: Cell) -> None:
        heappush(self._open, (-level, next(self._order), cell))
