"""The two descriptions of a polyhedron, as plain arrays, and the limits on their size."""

from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import LimitError
from polyobs.geometry.rounding import RESOLUTION, blocks, highest, product

# The most vertices or facets (each simplex of a facet counts) that a conversion may produce.
MAX_FACES = 250_000

# The most points that a Minkowski sum may form before the inner ones are dropped.
MAX_POINTS = 4_000_000

# The most pairs of a point and a facet that the check of a conversion may visit.
MAX_PAIRS = 10**10


@dataclass(frozen=True)
class Halfspaces:
    """The set A x ≤ b, Ae x = be."""

    A: Array
    b: Array
    Ae: Array
    be: Array

    @classmethod
    def of(cls, A: Array, b: Array) -> "Halfspaces":
        """Inequalities alone."""
        return cls(A, b, A[:0], b[:0])

    def keeping(self, rows: Any) -> "Halfspaces":
        """The equalities, and these inequalities."""
        return Halfspaces(self.A[rows], self.b[rows], self.Ae, self.be)

    def inequalities(self) -> tuple[Array, Array]:
        """The same set, with each equality as two inequalities."""
        return np.vstack([self.A, self.Ae, -self.Ae]), np.concatenate([self.b, self.be, -self.be])


@dataclass(frozen=True)
class Generators:
    """The set hull(vertices) + cone(rays) + span(lines)."""

    vertices: Array
    rays: Array
    lines: Array

    @classmethod
    def of(cls, points: Array) -> "Generators":
        """Points alone."""
        return cls(points, points[:0], points[:0])

    def directions(self) -> Array:
        """The rays, and each line as two rays."""
        return np.vstack([self.rays, self.lines, -self.lines])

    def support(self, directions: Array, tolerance: float = RESOLUTION) -> Array:
        """The largest c·x for each direction c. A ray whose terms cancel to `tolerance` does not count."""
        values = highest(directions, self.vertices)
        for ray in self.directions():
            values[product(directions, ray, tolerance) > 0] = np.inf
        return values

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        """The supports, and for each a vertex that gives it, or a ray where it is inf."""
        points = np.empty(directions.shape)
        for part in blocks(len(directions), len(self.vertices)):
            points[part] = self.vertices[(directions[part] @ self.vertices.T).argmax(axis=1)]
        values = (directions * points).sum(axis=1)
        for ray in self.directions():
            endless = product(directions, ray) > 0
            values[endless], points[endless] = np.inf, ray
        return values, points


@dataclass(frozen=True)
class Description:
    """Both minimal descriptions of a set that is not empty.

    `outer` holds the generators before near ones were merged: they reach at least as far as the set does.
    """

    halfspaces: Halfspaces
    generators: Generators
    outer: Generators


def most_faces(count: int, dim: int) -> int:
    """The most facets that `count` points can have in `dim` dimensions (McMullen's upper bound theorem)."""
    if count <= dim or dim < 2:
        return 2
    low, high = dim // 2, (dim + 1) // 2
    return comb(count - high, low) + comb(count - low - 1, high - 1)


def face_limit(dim: int) -> int:
    """MAX_FACES, or less beyond six dimensions, where each face costs more."""
    return MAX_FACES * 36 // max(dim, 6) ** 2


def too_large(count: int, dim: int, what: str) -> LimitError:
    """The refusal of a conversion."""
    return LimitError(
        f"converting between the vertices and the facets of a set with {count} rows or points in {dim} "
        f"dimensions needs {what}: use support, in, <=, & and -, which list no vertices, or a simpler set"
    )
