"""Axis-aligned boxes, for which every question has a closed form in any dimension."""

from functools import cached_property
from itertools import product

import numpy as np

from polyobs.common.arrays import Array, frozen
from polyobs.geometry.hv_arrays import MAX_FACES, Description, Generators, Halfspaces, too_large
from polyobs.geometry.representations import Intersection, Shape
from polyobs.geometry.rounding import ROUNDING, blocks
from polyobs.geometry.spans import Span


class Box(Shape):
    """The set lower ≤ x ≤ upper. Bounds may be infinite; ends that cross by rounding alone are one."""

    def __init__(
        self, lower: Array, upper: Array, grain: Array | None = None, given: Halfspaces | None = None
    ) -> None:
        self.dim, self.given = len(lower), given
        self.grain = np.zeros(self.dim) if grain is None else grain
        finite = np.isfinite(lower) & np.isfinite(upper)
        low, high = np.where(finite, lower, 0.0), np.where(finite, upper, 0.0)
        noise = self.grain + ROUNDING * np.maximum(np.abs(low), np.abs(high))
        touching = finite & (high < low) & (low - high <= noise)
        self.lower = frozen(np.where(touching, high, lower) + 0.0)
        self.upper = frozen(np.where(touching, low, upper) + 0.0)
        self.flat = finite & (np.abs(high - low) <= noise)
        self.free = (lower == -np.inf) & (upper == np.inf)

    @cached_property
    def is_empty(self) -> bool:
        return bool(((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)).any())

    @cached_property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    @property
    def affine_dim(self) -> int:
        return int((~self.flat).sum())

    @property
    def lines(self) -> Array:
        return np.eye(self.dim)[self.free]

    @property
    def rays(self) -> Array:
        signs = (self.upper == np.inf) * 1.0 - (self.lower == -np.inf)
        return np.diag(signs)[signs != 0]

    @cached_property
    def core(self) -> Array:
        low = np.where(np.isfinite(self.lower), self.lower, np.where(self.free, 0.0, self.upper))
        return np.array([low, np.where(np.isfinite(self.upper), self.upper, low)])

    @property
    def span(self) -> Span | None:
        return (
            Span(self.lines, self.lines)
            if (self.free | (self.lower == 0) & (self.upper == 0)).all()
            else None
        )

    @property
    def halfspaces(self) -> Halfspaces:
        return self.given or self.facets

    @cached_property
    def facets(self) -> Halfspaces:
        eye = np.eye(self.dim)
        if self.is_empty:
            return Halfspaces.of(0 * eye[:1], -np.ones(1))
        tops, bottoms = np.isfinite(self.upper) & ~self.flat, np.isfinite(self.lower) & ~self.flat
        A, b = (
            np.vstack([eye[tops], 0.0 - eye[bottoms]]),
            np.append(self.upper[tops], 0.0 - self.lower[bottoms]),
        )
        return Halfspaces(A, b, eye[self.flat], self.core.mean(axis=0)[self.flat])

    @cached_property
    def _ends(self) -> list[list[float]]:
        pairs = zip(*self.core.tolist(), self.flat, strict=True)
        return [[(low + high) / 2] if flat or low == high else [low, high] for low, high, flat in pairs]

    @property
    def lists_vertices(self) -> bool:
        return sum(len(ends) - 1 for ends in self._ends) <= 4

    @cached_property
    def description(self) -> Description:
        if 2 ** sum(len(ends) - 1 for ends in self._ends) > MAX_FACES:
            raise too_large(len(self.facets.A), self.dim, f"more than {MAX_FACES} of them")
        corners = Generators(np.array(list(product(*self._ends))), self.rays, self.lines)
        return Description(self.facets, corners, corners)

    def minimal(self) -> Shape:
        return Box(self.lower, self.upper, self.grain)

    def support(self, directions: Array) -> Array:
        (low, high), values = self.core, np.empty(len(directions))
        for part in blocks(len(directions), self.dim):
            c = directions[part]
            values[part] = np.maximum(c, 0.0) @ high + np.minimum(c, 0.0) @ low
            if not self.is_bounded:
                values[part][
                    ((c > 0) & (self.upper == np.inf) | (c < 0) & (self.lower == -np.inf)).any(1)
                ] = np.inf
        return values

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        ends = np.where(directions > 0, self.upper, self.lower)
        rays = np.where(np.isinf(ends), np.sign(directions), 0.0)
        corners = np.where(directions > 0, self.core[1], self.core[0])
        return self.support(directions), np.where(rays.any(axis=1, keepdims=True), rays, corners)

    def contains(self, x: Array) -> bool:
        room = self.grain + 2 * ROUNDING * np.abs(self.core).max(axis=0)
        return bool(((self.lower - room <= x) & (x <= self.upper + room)).all())


def nothing(dim: int) -> Box:
    """The empty set."""
    return Box(np.full(dim, np.inf), np.full(dim, -np.inf))


def shape_of(H: Halfspaces, grain: Array | None = None) -> Shape:
    """The set of these rows: a Box if each bounds one coordinate at most."""
    if any(np.count_nonzero(rows) > len(rows) or ((rows != 0).sum(axis=1) > 1).any() for rows in (H.A, H.Ae)):
        return Intersection(H, grain)
    A, b = H.inequalities()
    rows, axes = np.nonzero(A)
    entries = A[rows, axes]
    ends, tops = b[rows] / entries, entries > 0
    lower, upper = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
    np.maximum.at(lower, axes[~tops], ends[~tops])
    np.minimum.at(upper, axes[tops], ends[tops])
    if (np.delete(b, rows) < 0).any():
        lower[:], upper[:] = np.inf, -np.inf
    return Box(lower, upper, grain, H)
