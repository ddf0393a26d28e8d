"""Polyhedra by brute force in fractions. Nothing here uses the code under test."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, product
from math import gcd

import numpy as np
from flint import fmpz_mat


def kernel(rows, n):
    if not len(rows):
        return np.eye(n, dtype=int).tolist()
    basis, nullity = fmpz_mat([[int(entry) for entry in row] for row in rows]).nullspace()
    return [[int(basis[i, j]) for i in range(n)] for j in range(nullity)]


def rank(rows, n):
    return n - len(kernel(rows, n))


def cone(rows, n):
    """The rays and lines of {y : rows y ≤ 0}: try every choice of rows that could meet in a ray."""
    rows = [[int(entry) for entry in row] for row in rows]
    lines, rays = kernel(rows, n), set()
    for chosen in combinations(rows, n - len(lines) - 1) if len(lines) < n else ():
        found = kernel([*chosen, *lines], n)
        for sign in (1, -1) if len(found) == 1 else ():
            ray = [sign * entry for entry in found[0]]
            if all(sum(a * y for a, y in zip(row, ray, strict=True)) <= 0 for row in rows):
                rays.add(tuple(Fraction(entry, max(map(abs, ray))) for entry in ray))
    return [whole(ray) for ray in sorted(rays)], lines


def whole(row):
    row = list(row)
    common = int(np.lcm.reduce(np.array([Fraction(entry).denominator for entry in row], dtype=object)))
    return [int(entry * common) for entry in row]


@dataclass
class Exact:
    """Generators as rows (t, x) of integers: t > 0 for the vertex x / t, and t = 0 for a ray or a line."""

    n: int
    generators: list
    lines: list

    @classmethod
    def of_rows(cls, A, b):
        n = np.shape(A)[1]
        rays, lines = cone(
            [[-1] + [0] * n] + [[-bound, *row] for row, bound in zip(A, b, strict=True)], n + 1
        )
        return cls(n, rays, lines) if any(ray[0] for ray in rays) else cls(n, [], [])

    @classmethod
    def of_points(cls, points, directions=()):
        raw = cls(len(points[0]), [whole([1, *x]) for x in points] + [[0, *x] for x in directions], [])
        return cls.of_rows(*raw.rows())

    def polar(self):
        return cone(self.generators + self.lines + [[-x for x in line] for line in self.lines], self.n + 1)

    def rows(self):
        rays, lines = self.polar()
        rows = np.array(rays + lines + [[-x for x in line] for line in lines], dtype=object)
        return rows[:, 1:], -rows[:, 0]

    @property
    def vertices(self):
        return [[Fraction(x, t) for x in point] for t, *point in self.generators if t]

    @property
    def rays(self):
        return [ray for t, *ray in self.generators if not t]

    @property
    def directions(self):
        return self.rays + [[sign * x for x in line[1:]] for line in self.lines for sign in (1, -1)]

    @property
    def affine_dim(self):
        return rank(self.generators + self.lines, self.n + 1) - 1

    @property
    def facet_count(self):
        points = np.array([row for row in self.generators if row[0]], dtype=object)
        return sum((points @ np.array(row, dtype=object) == 0).any() for row in self.polar()[0])

    def support(self, c):
        c = np.array([int(entry) for entry in c], dtype=object)
        if any(c @ np.array(ray, dtype=object) > 0 for ray in self.directions):
            return np.inf
        return max((c @ np.array(vertex) for vertex in self.vertices), default=-np.inf)


def volume(A, b):
    """Lasserre's formula, in fractions, for a bounded set."""
    rows = {}
    for row, bound in zip(A, b, strict=True):
        size = max(map(abs, row))
        if not size and bound < 0:
            return 0
        if size:
            key = tuple(Fraction(entry) / size for entry in row)
            rows[key] = min(rows.get(key, np.inf), Fraction(bound) / size)
    if len(A[0]) == 1:
        return max(rows[(1,)] + rows[(-1,)], 0)
    total = 0
    for row, bound in rows.items():
        j = max(range(len(row)), key=lambda k, row=row: abs(row[k]))
        others = [(other, other[j] / row[j], limit) for other, limit in rows.items() if other != row]
        facet = [[other[k] - f * row[k] for k in range(len(row)) if k != j] for other, f, _ in others]
        total += bound * volume(facet, [limit - f * bound for _, f, limit in others])
    return total / len(A[0])


def polar_vertices(rows):
    """The vertices of the bounded set rows x ≤ 1, and the rows on which each lies, for integer rows.

    A box that is far too large is cut by one row after another, in integers.
    """
    n = np.shape(rows)[1]
    corners = {
        (1, *(10**9 * sign for sign in signs)): {("box", j, sign) for j, sign in enumerate(signs)}
        for signs in product((1, -1), repeat=n)
    }
    for i, row in enumerate(np.asarray(rows).tolist()):
        height = {v: sum(a * x for a, x in zip([-1, *row], v, strict=True)) for v in corners}
        cut = {v: on | {i} if height[v] == 0 else on for v, on in corners.items() if height[v] <= 0}
        for v, w in product((v for v in corners if height[v] > 0), (w for w in corners if height[w] < 0)):
            shared = corners[v] & corners[w]
            if len(shared) >= n - 1 and sum(shared <= on for on in corners.values()) == 2:
                crossing = [height[v] * y - height[w] * x for x, y in zip(v, w, strict=True)]
                cut[tuple(x // gcd(*crossing) for x in crossing)] = shared | {i}
        corners = cut
    assert all(isinstance(i, int) for on in corners.values() for i in on)
    return [[Fraction(x, t) for x in point] for t, *point in corners], list(corners.values())
