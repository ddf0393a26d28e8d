"""Gaussian elimination whose decisions on rank do not depend on the units of rows or columns."""

from dataclasses import dataclass

import numpy as np

from polyobs.geometry.arrays import EPS, Array
from polyobs.geometry.rounding import flushed, power_of_two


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
        laplacian = np.diag(weights.sum(axis=0) + 1e-9) - weights.T @ shares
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


def echelon(M: Array, rhs: Array | None = None) -> Echelon:
    """Gauss–Jordan with complete pivoting. An entry whose terms cancel to RESOLUTION counts as zero."""
    m, n = M.shape
    scales = column_scales(M)
    table = np.column_stack([M * scales, np.zeros(m) if rhs is None else rhs])
    table /= power_of_two(np.abs(table[:, :n]).max(axis=1, initial=0.0))[:, None]
    terms, waiting = np.abs(table), np.ones((m, 1))
    tolerances = np.append(np.ones(n), 0.01)  # a small difference of large offsets is real
    rows: list[int] = []
    pivots: list[int] = []
    while (sizes := np.abs(table[:, :n]) * waiting).any():
        i, j = divmod(int(sizes.argmax()), n)
        terms[i] /= abs(table[i, j])
        table[i] /= table[i, j]
        others = np.flatnonzero(table[:, j])
        others = others[others != i]
        factors = table[others, j]
        terms[others] = np.maximum(terms[others], np.outer(np.abs(factors), terms[i]))
        table[others] = flushed(table[others] - np.outer(factors, table[i]), terms[others] * tolerances)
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
    axes, corners, waiting = [], [0], list(range(n))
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
    return Spread(axes, points[corners].mean(axis=0), transform[axes].T, transform[waiting].T)


def orthonormal(rows: Array) -> Array:
    """Independent rows, made orthonormal. Unlike a QR factorisation, this keeps small entries accurate."""
    result = np.zeros(rows.shape)
    for i, row in enumerate(rows):
        for _ in range(2):
            row = row - (result[:i] @ row) @ result[:i]
            row = row / np.abs(row).max()
        result[i] = row / np.linalg.norm(row)
    return result
