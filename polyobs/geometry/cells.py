"""Cells that are cut again and again by planes, as in branch and bound."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from polyobs.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Cell:
    """A polytope as its corners, and for each of them a flag for every wall that it lies on.

    No corner counts as lying on a new cut, so the flags are exact and need no tolerance: two corners
    are joined by an edge if they share all their walls but one.
    """

    corners: Array
    walls: Any

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Cell":
        high = np.array(list(product((False, True), repeat=len(lower))), dtype=bool)
        return cls(np.where(high, upper, lower), np.hstack([high, ~high]).astype(np.float32))

    def cut(self, values: Array) -> tuple["Cell | None", "Cell | None"]:
        """The parts on which the affine function with these values at the corners is ≤ 0, and > 0."""
        over = values > 0
        if over.all() or not over.any():
            return (None, self) if over[0] else (self, None)
        sides = [(self.corners[side], self.walls[side]) for side in (~over, over)]
        (low, low_walls), (high, high_walls) = sides
        i, j = np.nonzero(low_walls @ high_walls.T >= self.corners.shape[1] - 1)
        below = values[~over][i]
        crossings = low[i] + (below / (below - values[over][j]))[:, None] * (high[j] - low[i])
        shared, parts = low_walls[i] * high_walls[j], []
        for corners, walls in sides:
            flags = np.zeros((len(walls) + len(shared), walls.shape[1] + 1), dtype=np.float32)
            flags[: len(walls), :-1], flags[len(walls) :, :-1], flags[len(walls) :, -1] = walls, shared, 1
            parts.append(Cell(np.concatenate([corners, crossings]), flags[:, flags.any(axis=0)]))
        return parts[0], parts[1]
