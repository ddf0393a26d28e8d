"""The directions in which nothing is known of the state, after an unknown input or a restart.

They are kept in exact fractions. A rounding error times a free variable has no bound, so floating point
could never prove that a measurement has made such a direction go away.
"""

from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from polyobs.common.arrays import Array

# Fractions that outgrow this many bits for each entry of an n×n matrix belong to a subspace that keeps
# turning. It is then widened to the axes that it touches. Observing n states needs less than half of it.
_BITS = 200
# So is one whose n×n matrix would have more bits than this in all, as a step would then take seconds.
_MOST_BITS = 20_000_000


class FreeDirections:
    """A subspace that is not {0}, as the rows of its reduced echelon form. It is never changed."""

    def __init__(self, rows: list[list[Any]]) -> None:
        self._rows = rows
        self.touched: NDArray[np.bool_] = np.array([any(column) for column in zip(*rows, strict=True)])

    def sees(self, rows: Array) -> NDArray[np.bool_]:
        """For each row, whether row·x changes along the subspace."""
        seen = np.count_nonzero(rows[:, self.touched], axis=1) > 0
        if seen.any():
            products = _exact(rows[seen]) * fmpq_mat(self._rows).transpose()
            seen[seen] = [any(product) for product in products.tolist()]
        return seen

    def lines(self) -> Array:
        """Columns that span the subspace, rounded to nearest."""
        return _rounded(fmpq_mat(self._rows)).T

    def image(self, A: Array) -> list[list[Any]]:
        """Vectors that span what A makes of the subspace."""
        return (fmpq_mat(self._rows) * _exact(A.T)).tolist()

    def eliminated(self, row: Array) -> tuple[Array, Array, "FreeDirections | None"]:
        """Solve row·x = z for one of the directions, which the row must see.

        Returns M and K, rounded to nearest, and the directions that remain. The states with row·x = z in
        x̃ + this subspace are M x̃ + K z plus those directions.
        """
        basis, exact = fmpq_mat(self._rows), _exact(row[None])
        seen = basis * exact.transpose()
        gains = [[entry / s for entry in v] for v, s in zip(self._rows, seen.entries(), strict=True) if s]
        gain = fmpq_mat([min(gains, key=lambda v: max(map(abs, v)))])
        M = _exact(np.eye(len(row))) - gain.transpose() * exact
        return _rounded(M), _rounded(gain)[0], _spanned((basis - seen * gain).tolist())


def free_image(free: FreeDirections | None, A: Array, lines: Array | None) -> FreeDirections | None:
    """The directions that are free after x⁺ = A x + lines @ f."""
    vectors = [] if free is None else free.image(A)
    return _spanned(vectors if lines is None else vectors + _exact(lines.T).tolist())


def _spanned(vectors: list[list[Any]]) -> FreeDirections | None:
    echelon, rank = fmpq_mat(vectors or [[0]]).rref()
    if not rank:
        return None
    rows = echelon.tolist()[:rank]
    free, n = FreeDirections(rows), len(rows[0])
    bits = max(entry.height_bits() for row in rows for entry in row)
    if bits > min(_BITS * (n + 2) ** 2, _MOST_BITS / n**2):
        return FreeDirections(_exact(np.eye(n)[free.touched]).tolist())
    return free


def _exact(matrix: Array) -> Any:
    rows, columns = matrix.shape
    return fmpq_mat(rows, columns, [fmpq(*entry.as_integer_ratio()) for entry in matrix.ravel().tolist()])


def _rounded(matrix: Any) -> Array:
    def nearest(entry: Any) -> float:
        try:
            return int(entry.p) / int(entry.q)
        except OverflowError:
            return np.inf

    return np.array([nearest(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), -1)
