"""The Kalman smoother of a whole record, as one banded LU factorisation.

The least Σ v² / D subject to T x + G v = b has v = D Gᵀ λ, where

    G D Gᵀ λ + T x = b,        Tᵀ λ = 0.

In the order of time this matrix is banded. Its determinant gives the likelihood of the record, and with
other weights D it is a Newton step of the linear program. Time and memory are in proportion to the record.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from polyobs.common.arrays import Array
from polyobs.errors import LimitError, NumericalError

MAX_BYTES = 2**32

# Every equation may be off by this share of the largest output, and its variance by the second share, so
# that equations which repeat each other factor. Both make a step inexact, never a result.
_ROUNDING, _RIDGE = 1e-14, 1e-14
# The inverse variance of an unknown input, in units of the state's error, for where no sample sees it.
_VAGUE = 1e-12


def require_room(size: int, width: int) -> None:
    """Refuse a matrix of this size, with so many bands on each side, if it is past the limit."""
    # The vectors beside it take about as much as 100 more bands.
    if (needed := 8 * size * (3 * width + 100)) > MAX_BYTES:
        raise LimitError(
            f"calibrating this record needs at least {needed / 2**30:.1f} GiB, past the limit of "
            f"{MAX_BYTES // 2**30} GiB: give a part of it, or a model with fewer states or facets"
        )


class BandedSystem:
    """The matrix above. `places` orders the equations and then x, and `level` is the size of the outputs."""

    def __init__(self, T: Any, G: Any, places: Array, vague: NDArray[np.intp], level: float) -> None:
        self._G, self._transposed, self._equations = G, G.T.tocsr(), T.shape[0]
        self._order = np.argsort(places, kind="stable")
        self._place = np.argsort(self._order)
        self.variance = (_ROUNDING * max(level, 1.0)) ** 2
        links = T.tocoo()
        rows, columns = self._place[links.row], self._place[links.col + self._equations]
        ends = self._transposed.indptr[:-1][np.diff(self._transposed.indptr) > 0]
        reached = self._place[self._transposed.indices]
        spans = np.maximum.reduceat(reached, ends) - np.minimum.reduceat(reached, ends) if len(ends) else ends
        self._width = int(max(np.abs(rows - columns).max(), spans.max(initial=0)))
        require_room(len(places), self._width)
        self._links = links.data, self._cell(rows, columns), self._cell(columns, rows)
        self._vague = self._place[vague + self._equations]
        self._band, self._pivots = np.empty((len(places), 3 * self._width + 1)), np.zeros(0, dtype=np.int32)

    def factor(self, D: Array) -> None:
        """Factor for the variances D of v."""
        band, width, weighted = self._band, self._width, self._G.copy()
        self.D = D
        weighted.data *= D[weighted.indices]
        product = weighted @ self._transposed
        rows = self._place[: self._equations]
        cells, (links, below, above) = band.reshape(-1), self._links
        cells[:] = 0.0
        cells[self._cell(np.repeat(rows, np.diff(product.indptr)), self._place[product.indices])] = (
            product.data
        )
        cells[below] = cells[above] = links
        diagonal = band[:, 2 * width]
        diagonal[rows] = diagonal[rows] * (1 + _RIDGE) + self.variance
        diagonal[self._vague] = -_VAGUE
        _, self._pivots, status = lapack.dgbtrf(band.T, width, width, overwrite_ab=1)
        if status or not np.isfinite(diagonal).all():
            raise NumericalError("the record's equations are singular in floating point: rescale the problem")

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._band[:, 2 * self._width])).sum())

    def solve(self, b: Array, dual: Array | None = None) -> tuple[Array, Array]:
        """λ and x, for b or for each of its rows. `dual` stands in for the 0 of the first row's Tᵀ λ = 0."""
        right = np.zeros((len(np.atleast_2d(b)), len(self._order)))
        right[:, : self._equations] = b
        if dual is not None:
            right[0, self._equations :] = dual
        right = right.take(self._order, axis=1)
        found, _ = lapack.dgbtrs(self._band.T, self._width, self._width, right.T, self._pivots, overwrite_b=1)
        found = found.T.take(self._place, axis=1).reshape(*b.shape[:-1], -1)
        return found[..., : self._equations], found[..., self._equations :]

    def pushed(self, multipliers: Array) -> Array:
        """Gᵀ λ."""
        return self._transposed @ multipliers

    def _cell(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> NDArray[np.intp]:
        """Where LAPACK stores these entries."""
        return columns * (3 * self._width) + rows + 2 * self._width
