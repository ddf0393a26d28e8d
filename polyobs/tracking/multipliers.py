"""Proposing multipliers for the window's linear program. Nothing here is trusted: `program` proves them.

The compiled dual simplex does it where the package was installed with a C compiler, and HiGHS elsewhere.
"""

from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.geometry.lp import LinearProgram, solve_lp

try:
    simplex: Any = import_module("polyobs.tracking._kernel")
except ImportError:
    simplex = None


def propose(
    blocks: Sequence[Any], sides: Array, costs: Array, units: Array, row: int, column: int, bases: Any
) -> tuple[Array, Array | None, Any]:
    """Multipliers for each row of `costs`, a Farkas vector if the program seems infeasible, and the bases."""
    proposed = np.zeros((len(costs), len(sides)))
    if simplex is None:
        return proposed, _by_highs(blocks, sides, costs, units, proposed), None
    ray = np.zeros(len(sides))
    infeasible, bases = simplex.maximise(blocks, sides, costs, units, row, column, bases, proposed, ray)
    return proposed, ray if infeasible else None, bases


def _by_highs(blocks: Sequence[Any], sides: Array, costs: Array, units: Array, out: Array) -> Array | None:
    """Fill `out` with the multipliers of M ξ − radius s = middle, |s| ≤ 1; return a Farkas vector, if any."""
    from scipy import sparse

    (middle, radius, size), rows, width = sides.T, len(sides), costs.shape[1]
    M, row = np.zeros((rows, width)), 0
    for column, matrix, _ in blocks:
        first = column - blocks[0].column
        M[row : row + len(matrix), first : first + matrix.shape[1]] = matrix
        row += len(matrix)
    equations = sparse.hstack([sparse.csr_array(M), sparse.diags_array(-radius)])
    with suppress(NumericalError):
        program = LinearProgram(np.zeros(width + rows), Ae=equations, be=middle, lower=-1, upper=1)
        for cost, unit, proposed in zip(costs, units, out, strict=True):
            program.set_cost(np.r_[-cost / unit, np.zeros(rows)])
            solution = program.solve()
            if solution.optimal:
                proposed[:] = solution.equality_duals * unit
                continue
            # The multipliers of the least total violation are a Farkas vector.
            violation = sparse.diags_array(size)
            elastic = sparse.hstack([equations, violation, -violation])
            bounded = np.r_[np.ones(width + rows), np.zeros(2 * rows)]
            upper = np.where(bounded, 1, np.inf)
            return solve_lp(1 - bounded, Ae=elastic, be=middle, lower=-bounded, upper=upper).equality_duals
    return None
