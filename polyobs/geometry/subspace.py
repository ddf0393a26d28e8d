"""Subspaces as arrays: a basis is orthonormal rows, of shape (dim, n) also when dim is 0."""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry import rounding

# A singular value below this share of the size of the data counts as zero. It errs towards the
# smaller span and the larger kernel: directions closer than this angle are one direction.
RANK_TOLERANCE = 1e-10

# An entry of a readable basis below this is set to 0, which turns the span by far less than the above.
_READS_AS_ZERO = 1e-3 * RANK_TOLERANCE


def split(M: Array, size: float | None = None) -> tuple[Array, Array]:
    """Bases of the row space of M and of its kernel.

    `size` is what the singular values are compared with; the default is the largest. For a product it
    is the product of the factors' norms, so that what cancelled to rounding counts as zero.
    """
    rows, n = M.shape
    if not M.any():
        return np.zeros((0, n)), np.eye(n)
    _, values, directions = np.linalg.svd(M, full_matrices=rows < n)
    rank = int((values > RANK_TOLERANCE * (values[0] if size is None else size)).sum())
    return directions[:rank], directions[rank:]


def norm(M: Array) -> float:
    """The spectral norm; 0 for an empty matrix."""
    return float(np.linalg.norm(M, 2)) if M.size else 0.0


def unit_rows(rows: Array) -> Array:
    """The rows that are not zero, scaled to length 1."""
    return rounding.unit_rows(rows[rows.any(axis=1)])


def span(rows: Array) -> Array:
    """The span of the rows, whatever their lengths. For a computed product use `image`."""
    return split(unit_rows(rows))[0]


def kernel(M: Array) -> Array:
    """{x : M x = 0}, whatever the lengths of the rows."""
    return split(unit_rows(M))[1]


def complement(S: Array) -> Array:
    """The orthogonal complement."""
    return split(S, 1.0)[1]


def add(S: Array, T: Array, size: float = 1.0) -> Array:
    """S + T. Its first rows are those of S. T may be any rows, if `size` is theirs as in `split`."""
    new = split(_off(S, T), size)[0][: S.shape[1] - len(S)]
    # A direction that only just leaves S has lost its orthogonality to rounding.
    return np.vstack([S, np.linalg.qr(_off(S, new).T)[0].T])


def intersect(S: Array, T: Array) -> Array:
    """S ∩ T."""
    return split(_off(T, S).T, 1.0)[1] @ S


def image(M: Array, S: Array) -> Array:
    """{M x : x in S}."""
    return split(S @ M.T, norm(M))[0]


def contains(S: Array, T: Array) -> bool:
    """Whether T ⊆ S."""
    return norm(_off(S, T)) <= RANK_TOLERANCE


def echelon(S: Array) -> Array:
    """A readable basis: each row has a 1 where the others have 0, and rounding is set to 0."""
    rows, pivots = S.copy(), []
    for i in range(len(rows)):
        sizes = np.abs(rows[i:])
        column = int(np.argmax(sizes.max(axis=0) >= 0.4 * sizes.max()))
        best = i + int(np.argmax(sizes[:, column]))
        rows[[i, best]] = rows[[best, i]]
        pivot = rows[i] / rows[i, column]
        rows -= np.outer(rows[:, column], pivot)
        rows[i] = pivot
        pivots.append(column)
    rows[np.abs(rows) < _READS_AS_ZERO] = 0.0
    return rows[np.argsort(pivots)] if pivots else rows


def stretch(S: Array, factors: Array) -> Array:
    """The image of S under diag(factors), which keeps its dimension however unequal they are."""
    # Householder's method keeps small coordinates accurate if it meets the large ones first.
    from scipy.linalg import qr

    rows = unit_rows(echelon(S) * factors)
    if not len(rows):
        return rows
    order = np.argsort(-np.abs(rows).max(axis=0), kind="stable")
    rows[:, order] = qr(rows[:, order].T, mode="economic", pivoting=True)[0].T
    return rows


def solve_rows(M: Array, target: Array, size: float | None = None) -> Array:
    """The least X that brings X M nearest to `target`, with the rank of M decided as in `split`."""
    seen = split(M, size)[0]
    return np.asarray(np.linalg.lstsq(seen @ M.T, seen @ target.T, rcond=0.0)[0].T, dtype=float)


def _off(S: Array, rows: Array) -> Array:
    """The part of each row that is orthogonal to S."""
    return rows - rows @ S.T @ S
