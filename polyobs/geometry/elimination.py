"""Gaussian elimination whose decisions on rank do not depend on the units of rows or columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, flushed, power_of_two, product, unit_rows

# Terms that leave more than this part of themselves have not cancelled, however small they are.
FEWER_DIGITS = 1e-9

# Scales are fixed only up to a common factor. This pull towards 1 chooses it, and bears on no result.
_RIDGE = 1e-9


def column_scales(M: Array) -> Array:
    """Powers of two for the columns that make the entries within each row alike in size.

    Least squares on the logarithms (Curtis and Reid) undoes any scaling of rows and columns. It is
    repeated with less weight on entries far below their row's largest, which are often only rounding.
    """
    M = M[M.any(axis=1)]
    present = M != 0
    logs = np.log2(np.abs(M), out=np.zeros(M.shape), where=present)
    weights, shifts = present.astype(float), np.zeros(M.shape[1])
    for _ in range(3 if len(M) else 0):
        shares = weights / weights.sum(axis=1, keepdims=True)
        centred = logs - (shares * logs).sum(axis=1, keepdims=True)
        laplacian = np.diag(weights.sum(axis=0) + _RIDGE) - weights.T @ shares
        shifts = np.linalg.solve(laplacian, -(weights * centred).sum(axis=0))
        scaled = np.where(present, logs + shifts, -np.inf)
        weights = 1 / (1 + ((scaled.max(axis=1, keepdims=True) - scaled) / 4) ** 2)
    return np.ldexp(1.0, np.round(shifts).astype(int))


@dataclass(frozen=True)
class Echelon:
    """The solutions `point` + `kernel` y of the independent `rows` of M x = rhs.

    y is the part of x outside the columns `pivots`.
    """

    rows: list[int]
    pivots: list[int]
    point: Array
    kernel: Array


def echelon(
    M: Array, rhs: Array | None = None, *, scales: Array | None = None, tolerance: float = RESOLUTION
) -> Echelon:
    """Gauss–Jordan with complete pivoting. An entry whose terms cancel to `tolerance` counts as zero.

    Pivots are compared after multiplying the columns by `scales`, powers of two that balance M by default.
    Where M alone cannot tell a small unit from a speck of rounding, the larger entry as given wins.
    """
    m, n = M.shape
    scales = column_scales(M) if scales is None else scales
    table = np.column_stack([M * scales, np.zeros(m) if rhs is None else rhs])
    table /= power_of_two(np.abs(table[:, :n]).max(axis=1, initial=0.0))[:, None]
    terms, waiting = np.abs(table), np.ones((m, 1))
    tolerances = np.append(np.full(n, tolerance), 2 * EPS)  # a small difference of large offsets is real
    rows: list[int] = []
    pivots: list[int] = []
    while (sizes := np.abs(table[:, :n]) * waiting).any():
        i, j = divmod(int((sizes * (sizes >= sizes.max() / 4) / scales).argmax()), n)
        terms[i] /= abs(table[i, j])
        table[i] /= table[i, j]
        others = np.flatnonzero(table[:, j])
        others = others[others != i]
        factors = table[others, j]
        terms[others] = np.maximum(terms[others], np.outer(np.abs(factors), terms[i]))
        table[others] = flushed(table[others] - np.outer(factors, table[i]), terms[others] * tolerances, 1.0)
        waiting[i] = 0
        rows.append(i)
        pivots.append(j)
    free = np.setdiff1d(np.arange(n), pivots)
    point, kernel = np.zeros(n), np.eye(n)[:, free]
    point[pivots], kernel[pivots] = table[rows, n], -table[rows][:, free]
    return Echelon(rows, pivots, point * scales, kernel * scales[:, None] / scales[free] + 0.0)


@dataclass(frozen=True)
class Spread:
    """How a cloud of points fills its affine hull.

    The coordinates `axes` are independent on it. (x − centre) @ `frame` maps it to a round body of size
    near 1 about the origin, and x @ `normals` is constant on it.
    """

    axes: list[int]
    centre: Array
    frame: Array
    normals: Array


def spread(points: Array, noise: Array, *, most: int | None = None) -> Spread:
    """Eliminate up to `most` columns, until what is left is below `noise`, each coordinate's uncertainty."""
    n = points.shape[1]
    table, transform = np.ascontiguousarray((points - points[0]).T), np.eye(n)
    axes: list[int] = []
    corners, waiting = [0], list(range(n))
    while waiting and len(axes) != most:
        sizes, floors = np.abs(table[waiting]).max(axis=1), np.abs(transform[waiting]) @ noise
        clarity = np.divide(sizes, floors, out=np.zeros(len(sizes)), where=floors > 0)
        if clarity.max() <= 1:
            break
        j = waiting.pop(int(clarity.argmax()))
        i = int(np.abs(table[j]).argmax())
        transform[j] /= table[j, i]
        table[j] /= table[j, i]
        factors = table[waiting, i]
        change = np.outer(factors, transform[j])
        transform[waiting] = flushed(transform[waiting] - change, np.abs(change), 2 * EPS)
        table[waiting] -= np.outer(factors, table[j])
        axes.append(j)
        corners.append(i)
    # An entry of a normal that tilts it by far less than the noise is only rounding.
    normals = transform[waiting]
    tilts = np.abs(normals[:, axes]) * np.ptp(points[:, axes], axis=0)
    floors = (np.abs(normals) @ noise)[:, None]
    specks = tilts <= floors / 4
    normals[:, axes] *= ~specks | ((tilts * specks).sum(axis=1, keepdims=True) > floors)
    return Spread(axes, points[corners].mean(axis=0), transform[axes].T, normals.T)


def orthonormal(rows: Array) -> Array:
    """An orthonormal basis of the span of independent rows. Unlike QR, this keeps small entries accurate."""
    rows = unit_rows(rows)
    if np.abs(rows @ rows.T - np.eye(len(rows))).max(initial=0.0) <= ROUNDING:
        return rows
    form = echelon(rows, scales=np.ones(rows.shape[1]))
    rows = np.eye(rows.shape[1])[form.pivots]
    rows[:, ~rows.any(axis=0)] = 0.0 - form.kernel[form.pivots]
    for i, row in enumerate(rows):
        weights = product(rows[:i], row, EPS)
        row = flushed(row - weights @ rows[:i], np.abs(weights) @ np.abs(rows[:i]), ROUNDING)
        rows[i] = row / np.linalg.norm(row)
    return rows


def cancels(X: Array, Y: Array, scales: Array) -> Any:
    """Which rows of X @ Y are zero but for rounding. `scales` balance the columns of X.

    A rotation leaves its rounding on all entries of a row alike, so a small entry may cancel to fewer
    digits, as long as what is left is negligible beside the row's largest.
    """
    left, terms = np.abs(X @ Y), np.abs(X) @ np.abs(Y)
    largest = np.outer(np.abs(X * scales).max(axis=1), np.abs(Y.T / scales).max(axis=1))
    return (left <= np.clip(ROUNDING * largest, RESOLUTION * terms, FEWER_DIGITS * terms)).all(axis=1)
