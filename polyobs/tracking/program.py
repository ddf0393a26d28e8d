"""The window's linear program, max g·ξ for |ξ| ≤ 1 and |M ξ − middle| ≤ radius, and the proof of its bound.

For any multipliers λ, g·ξ = λ·M ξ + (g − λ M)·ξ ≤ λ·middle + |λ|·radius + ‖g − λ M‖₁. A solver only
proposes λ. The right side is evaluated here and rounded up, so a solver's fault can only widen a bound.
With g = 0, a right side below 0 proves that no ξ is feasible (Farkas's lemma).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking import multipliers
from polyobs.tracking.steps import Slabs, rounding


class RowBlock(NamedTuple):
    """Rows of M that are zero outside a range of columns, which begins at `column`.

    `sides` has three entries for each row: its middle, its radius, and the size of all of its terms.
    Columns are numbered from the start of the run, so that a number keeps its meaning as the window moves.
    """

    column: int
    matrix: Array
    sides: Array

    @classmethod
    def of(cls, column: int, matrix: Array, middle: Array, radius: Array) -> "RowBlock":
        sides = np.empty((len(matrix), 3))
        sides[:, 0], sides[:, 1] = middle, radius
        sides[:, 2] = np.add.reduce(np.abs(matrix), 1) + np.abs(middle) + radius
        return cls(column, np.ascontiguousarray(matrix), sides)

    def stacked(self, below: "RowBlock") -> "RowBlock":
        """These rows and then others, which begin no earlier and end no earlier."""
        (rows, width), first = self.matrix.shape, below.column - self.column
        matrix = np.zeros((rows + len(below.matrix), first + below.matrix.shape[1]))
        matrix[:rows, :width], matrix[rows:, first:] = self.matrix, below.matrix
        return RowBlock(self.column, matrix, np.concatenate((self.sides, below.sides)))


class Maxima(NamedTuple):
    """Proved upper bounds, the multipliers that prove them, and where a similar program may start."""

    bounds: Array
    multipliers: Array
    bases: Any


def maximise(
    blocks: Sequence[RowBlock], row: int, objectives: Array, column: int, units: Array, bases: Any = None
) -> Maxima | None:
    """Bound each objective from above, or return None if the program is proved to be infeasible.

    The blocks' rows are numbered from `row`, and the objectives' entries from `column`. `units` is the rough
    size of each objective's range. Without `bases`, each objective starts where the one before it ended.
    """
    origin, end = blocks[0].column, column + objectives.shape[1]
    width = max(end, *(block.column + block.matrix.shape[1] for block in blocks[-3:])) - origin
    costs = np.zeros((len(objectives), width))
    costs[:, column - origin : end - origin] = objectives
    sides = np.concatenate([block.sides for block in blocks])
    proposed, ray, bases = multipliers.propose(blocks, sides, costs, units, row, origin, bases)
    if ray is not None and _proved(blocks, sides, np.zeros((1, width)), ray[None])[0] < 0:
        return None
    return Maxima(_proved(blocks, sides, costs, proposed), proposed, bases)


def summed(blocks: Sequence[RowBlock], weights: Array, column: int, width: int) -> RowBlock:
    """Rows that the blocks imply for so many of their variables, from `column` on.

    Each is a weighted sum of the blocks' rows, whose radius takes in the terms of all other variables. With
    the multipliers of a bound for weights it is a Benders cut: that bound needs nothing else of the blocks.
    """
    sides, origin = np.concatenate([block.sides for block in blocks]), blocks[0].column
    end = max(column + width, *(block.column + block.matrix.shape[1] for block in blocks))
    others = -_residual(blocks, np.zeros((len(weights), end - origin)), weights)
    kept = np.s_[:, column - origin : column - origin + width]
    rows, others[kept] = others[kept].copy(), 0.0
    share = rounding(len(sides) + end - origin)
    radius = np.abs(others).sum(axis=1) + np.abs(weights) @ (sides[:, 1] + share * sides[:, 2])
    middle = weights @ sides[:, 0]
    useful = radius < np.abs(rows).sum(axis=1) + np.abs(middle)
    return RowBlock.of(column, rows[useful], middle[useful], radius[useful])


def as_slabs(blocks: Sequence[RowBlock]) -> Slabs:
    """The blocks as one dense matrix, with the allowance for rounding that a proof would make."""
    middle, radius, size = np.concatenate([block.sides for block in blocks]).T
    width = max(block.column + block.matrix.shape[1] for block in blocks) - blocks[0].column
    radius = radius + rounding(0) * size
    rows = _residual(blocks, np.zeros((len(size), width)), -np.eye(len(size)))
    return Slabs(rows, middle - radius, middle + radius)


def _residual(blocks: Sequence[RowBlock], costs: Array, proposed: Array) -> Array:
    """g − λ M, for each row g of `costs` and λ of `proposed`."""
    residual, row, origin = costs.copy(), 0, blocks[0].column
    for column, matrix, _ in blocks:
        rows, width = matrix.shape
        residual[:, column - origin : column - origin + width] -= proposed[:, row : row + rows].dot(matrix)
        row += rows
    return residual


def _proved(blocks: Sequence[RowBlock], sides: Array, costs: Array, proposed: Array) -> Array:
    """The bound that each row of multipliers proves; it is infinite if they are not finite."""
    residual, share = _residual(blocks, costs, proposed), rounding(len(sides) + costs.shape[1])
    # The costs are no larger than the residual plus |λ| |M|, so these terms cover their rounding too.
    left = np.add.reduce(np.abs(residual), 1) * (1 + share)
    bounds = proposed.dot(sides[:, 0]) + np.abs(proposed).dot(sides[:, 1] + share * sides[:, 2]) + left
    bounds[~np.isfinite(bounds)] = np.inf
    return bounds
