"""The exact fallbacks: the double description method in integers, and the simplex method in fractions."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import chain
from math import gcd
from operator import mul
from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.hv_arrays import MAX_FACES, too_large

# The most work of one exact conversion, in units of about one look-up in a set.
MAX_EXACT_WORK = 60_000_000

# The most work of one exact linear program: pivots times the size of the matrix.
MAX_PIVOT_WORK = 20_000_000

Ray = tuple[int, ...]


def integer_rows(M: Array) -> list[Ray]:
    """Each row times the positive number that makes its entries coprime integers."""
    rows = []
    for row in M.tolist():
        ratios = [entry.as_integer_ratio() for entry in row]
        common = max(denominator for _, denominator in ratios)
        rows.append(_coprime([top * (common // bottom) for top, bottom in ratios]))
    return rows


def dot(row: Ray, ray: Ray) -> int:
    """The exact inner product."""
    return sum(map(mul, row, ray))


def rounded(ray: Ray) -> list[float]:
    """The same direction in floating point, with 1 as its largest entry."""
    largest = max(map(abs, ray)) or 1
    return [entry / largest for entry in ray]


def exact_rays(M: Array) -> list[Ray]:
    """The extreme rays of the pointed cone M y ≤ 0, by Motzkin's double description method."""
    return list(_described(M).rays.values())


def exact_incidence(M: Array) -> list[frozenset[int]]:
    """For each extreme ray of the pointed cone M y ≤ 0, rows on which it lies: all that are needed."""
    return [frozenset(rows) for rows in _described(M).rows_on.values()]


def _described(M: Array) -> "_Cone":
    rows = integer_rows(M)
    # A random order keeps the cones along the way small, but in many dimensions only structured sets are
    # within reach at all, and a sorted order keeps their structure.
    is_low = M.shape[1] <= 7
    order = (np.random.default_rng(0).permutation(len(rows)) if is_low else np.lexsort(M.T)).tolist()
    cone = _Cone(rows)
    for i in cone.start(order):
        cone.cut(i)
    return cone


class _Cone:
    """The extreme rays of the rows taken so far, and which rows each ray lies on."""

    def __init__(self, rows: list[Ray]) -> None:
        self.rows, self.dim = rows, len(rows[0])
        self.rays: dict[int, Ray] = {}
        self.rows_on: dict[int, set[int]] = {}
        self.rays_on: dict[int, set[int]] = defaultdict(set)
        self.names: list[int] = []  # the ray in each row of `floats`; some may be gone
        self.floats = np.zeros((0, self.dim))
        self.count = self.work = 0
        self.ray_work = 40 + self.dim * (1 + self.dim * max(map(abs, chain(*rows))).bit_length() // 100)

    def start(self, order: list[int]) -> list[int]:
        """Begin with the cone of the first independent rows; give the other rows."""
        lines: list[Ray] = [tuple(int(i == j) for j in range(self.dim)) for i in range(self.dim)]
        rays: list[Ray] = []
        basis, rest = [], []
        for i in order:
            row = self.rows[i]
            pivot = next((line for line in lines if dot(row, line)), None)
            if pivot is None:
                rest.append(i)
                continue
            self._spend(self.dim * self.ray_work)
            lines.remove(pivot)
            pivot = pivot if dot(row, pivot) < 0 else tuple(-entry for entry in pivot)
            depth = dot(row, pivot)
            lines = [_crossing(line, dot(row, line), pivot, depth) for line in lines]
            rays = [*(_crossing(ray, dot(row, ray), pivot, depth) for ray in rays), pivot]
            basis.append(i)
        if lines:
            raise NumericalError("rounding hides whether a set is flat or holds a line: rescale it")
        self._add([(ray, set(basis) - {i}) for ray, i in zip(rays, basis, strict=True)])
        return rest

    def cut(self, i: int) -> None:
        """Intersect with row i: each edge that crosses it gives a new ray."""
        row = self.rows[i]
        heights = {name: dot(row, self.rays[name]) for name in self._not_clearly_inside(row)}
        outside = [name for name, height in heights.items() if height > 0]
        if not outside:
            return
        new = []
        for name in outside:
            for other, shared in self._edges(name, heights):
                depth = dot(row, self.rays[other])
                new.append((_crossing(self.rays[name], heights[name], self.rays[other], depth), shared | {i}))
                self._spend(self.ray_work)
        for name, height in heights.items():
            if height == 0:
                self.rows_on[name].add(i)
                self.rays_on[i].add(name)
        for name in outside:
            del self.rays[name]
            for j in self.rows_on.pop(name):
                self.rays_on[j].remove(name)
        self._add(new)

    def _not_clearly_inside(self, row: Ray) -> list[int]:
        """Floating point, with a bound on its error, settles most signs."""
        normal = np.array(rounded(row))
        error = (self.dim + 3) * EPS * (np.abs(self.floats) @ np.abs(normal)) + np.finfo(float).tiny
        near = np.flatnonzero(self.floats @ normal >= -error).tolist()
        self._spend(100 + len(self.names) // 8 + len(near) * self.ray_work // 4)
        return [self.names[k] for k in near if self.names[k] in self.rays]

    def _edges(self, name: int, heights: dict[int, int]) -> list[tuple[int, set[int]]]:
        """The neighbours that lie strictly inside: no third ray is on all the rows that the two share."""
        mine = self.rows_on[name]
        counts = Counter(chain.from_iterable(self.rays_on[j] for j in mine))
        near = [k for k, count in counts.items() if count >= self.dim - 2] if self.dim > 2 else self.rays
        faces = [(k, mine & self.rows_on[k]) for k in near if k != name]
        self._spend(counts.total() + len(faces) * self.dim)
        edges: list[tuple[int, set[int]]] = []
        # A face that holds more rays also holds an edge, which lies on more rows and so comes first.
        for other, shared in sorted(faces, key=lambda face: -len(face[1])):
            self._spend(len(edges))
            if not any(shared <= rows for _, rows in edges):
                edges.append((other, shared))
        return [(other, shared) for other, shared in edges if heights.get(other, -1) < 0]

    def _add(self, new: list[tuple[Ray, set[int]]]) -> None:
        if len(self.names) > 2 * len(self.rays):
            alive = [k for k, name in enumerate(self.names) if name in self.rays]
            self.names, self.floats = [self.names[k] for k in alive], self.floats[alive]
        for ray, rows in new:
            self.count += 1
            self.rays[self.count], self.rows_on[self.count] = ray, rows
            self.names.append(self.count)
            for j in rows:
                self.rays_on[j].add(self.count)
        self.floats = np.vstack([self.floats, *(rounded(ray) for ray, _ in new)])
        if len(self.rays) > MAX_FACES:
            raise too_large(len(self.rows), self.dim - 1, f"more than {MAX_FACES} of them")

    def _spend(self, work: int) -> None:
        self.work += work
        if self.work > MAX_EXACT_WORK:
            raise too_large(len(self.rows), self.dim - 1, f"more than {MAX_EXACT_WORK} exact steps")


def _crossing(outer: Ray, height: int, inner: Ray, depth: int) -> Ray:
    return _coprime([height * low - depth * high for high, low in zip(outer, inner, strict=True)])


def _coprime(entries: list[int]) -> Ray:
    divisor = gcd(*entries) or 1
    return tuple(entry // divisor for entry in entries)


@dataclass(frozen=True)
class ProvedMaximum:
    """A maximum of c·x: its value, place and multipliers. If the value is inf, x is a ray instead."""

    value: float
    x: Array
    duals: Array


def exact_maximum(c: Array, A: Array, b: Array, start: Array) -> ProvedMaximum:
    """Maximise c·x over A x ≤ b from the feasible point `start`, by the simplex method in fractions.

    The basis starts with the planes x_j = start_j, which leave it for good. The steepest multiplier
    leaves, but after a step of length zero Bland's rule takes over, so that it cannot cycle.
    """
    from flint import fmpq_mat

    m, n = A.shape
    rows, cost = _fractions(np.vstack([A, np.eye(n)])), _fractions(c[:, None])
    matrix, x = fmpq_mat(rows[:m]), fmpq_mat(_fractions(start[:, None]))
    slacks = fmpq_mat(_fractions(b[:, None])) - matrix * x
    basis, stalled = list(range(m, m + n)), False
    for _ in range(MAX_PIVOT_WORK // (m * n + n**3 // 4 + 100)):
        active = fmpq_mat([rows[i] for i in basis])
        duals = active.transpose().solve(fmpq_mat(cost)).entries()
        wrong = [k for k in range(n) if duals[k] < 0 or (basis[k] >= m and duals[k] != 0)]
        if not wrong:
            multipliers = np.zeros(m + n)
            multipliers[basis] = [_float(dual) for dual in duals]
            return ProvedMaximum(_float((fmpq_mat(cost).transpose() * x)[0, 0]), _floats(x), multipliers[:m])
        k = min(wrong, key=lambda k: (basis[k] < m, basis[k] if stalled else -abs(duals[k])))
        edge = active.solve(fmpq_mat([[(j == k) * (1 if duals[k] > 0 else -1)] for j in range(n)]))
        rates = matrix * edge
        steps = [(slacks[i, 0] / rate, i) for i, rate in enumerate(rates.entries()) if rate > 0]
        if not steps:
            return ProvedMaximum(np.inf, _floats(edge), np.zeros(m))
        step, basis[k] = min(steps)
        x, slacks, stalled = x + edge * step, slacks - rates * step, step == 0
    raise LimitError(
        f"a linear program with {m} rows in {n} dimensions is too ill-conditioned for floating point and "
        "too large for exact arithmetic: use coordinates in which the set is less thin"
    )


def _fractions(M: Array) -> list[list[Any]]:
    from flint import fmpq

    return [[fmpq(*entry.as_integer_ratio()) for entry in row] for row in M.tolist()]


def _floats(column: Any) -> Array:
    return np.array([_float(entry) for entry in column.entries()])


def _float(fraction: Any) -> float:
    return int(fraction.p) / int(fraction.q)  # float() takes a fraction only from python-flint 0.9 on
