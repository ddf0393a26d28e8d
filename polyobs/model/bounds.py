"""Bounds on disturbance, noise and initial error: checking them, and reading them quickly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array
from polyobs.errors import InputError
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.model.corners import proved_corners
from polyobs.model.matlab_syntax import parsed


def as_set(value: Any, name: str, size: int, sized_by: str) -> Polyhedron:
    """A half-width, a vector of half-widths or a Polyhedron, as a set of `size` entries that is not empty."""
    if not isinstance(value, Polyhedron):
        widths = as_array(parsed(value, name), name, allow_inf=True)
        if widths.ndim and widths.size != max(widths.shape):
            raise InputError(f"{name} is a matrix: give one half-width per entry, or a Polyhedron")
        if widths.ndim and widths.size not in (1, size):
            raise InputError(f"{name} has {widths.size} half-widths but {sized_by}: give {size}, or just one")
        if (widths < 0).any():
            raise InputError(
                f"{name} has the negative half-width {widths.min():g}: give 0 or more; a range is "
                f"Polyhedron.box(lower, upper), or in a file a table with lower and upper"
            )
        widths = np.broadcast_to(widths.ravel(), size)
        value = Polyhedron.box(-widths, widths)
    if value.dim != size:
        raise InputError(f"{name} is a set in {value.dim} dimensions but {sized_by}: give one in {size}")
    if value.is_empty:
        raise InputError(f"{name} is an empty set: check the signs of its bounds")
    return value


def as_bound(value: Any, name: str, size: int, sized_by: str, *, allow_unknown: bool = False) -> Polyhedron:
    """A half-width, a vector of half-widths or a Polyhedron, as a checked Polyhedron of `size` entries."""
    value = as_set(value, name, size, sized_by)
    if not value.is_bounded:
        if not allow_unknown:
            raise InputError(f"{name} is unbounded: give a finite bound (only the disturbance may be inf)")
        if _has_rays(value):
            raise InputError(f"{name} is unbounded on one side only: bound both sides, or neither")
    return value


def inequalities(polyhedron: Polyhedron) -> tuple[Array, Array]:
    """G and g such that the set is G x ≤ g. Each equation makes two rows."""
    A, b, Ae, be = polyhedron.A, polyhedron.b, polyhedron.Ae, polyhedron.be
    return np.vstack([A, Ae, -Ae]), np.r_[b, be, -be]


def _has_rays(bound: Polyhedron) -> bool:
    box = box_bounds(bound)
    return bool(len(bound.rays) if box is None else (np.isinf(box[0]) != np.isinf(box[1])).any())


@dataclass(frozen=True, eq=False)
class Bound:
    """The bounded part of a bound, for millions of directions at a time.

    `lower` and `upper` are its bounding box; `vertices` is None where it is that box.
    """

    lower: Array
    upper: Array
    vertices: Array | None = None

    @classmethod
    def of(cls, bound: Polyhedron) -> "Bound":
        """The bound of a polyhedron, from the description that it was given by: no conversion is trusted."""
        box = box_bounds(bound)
        if box is not None:
            lower, upper = (np.where(np.isinf(side), 0.0, side) for side in box)
            return cls(lower, upper)
        vertices = proved_corners(bound)
        return cls(vertices.min(axis=0), vertices.max(axis=0), vertices)

    @property
    def size(self) -> Array:
        """The largest absolute value of each entry."""
        return np.maximum(-self.lower, self.upper)

    @property
    def radius(self) -> Array:
        """Half the width of each entry's range."""
        return (self.upper - self.lower) / 2

    @property
    def spanning(self) -> Array:
        """Rows that span the least subspace that holds it."""
        return np.diag(self.size) if self.vertices is None else self.vertices

    @property
    def is_symmetric(self) -> bool:
        """Whether it is its own mirror image through the origin."""
        if self.vertices is None:
            return bool((self.lower == -self.upper).all())
        return set(map(tuple, self.vertices)) == set(map(tuple, -self.vertices))

    def span(self, directions: Array) -> tuple[Array, Array]:
        """The least and the largest value along each direction (the last axis), rounded to nearest."""
        flat = directions.reshape(-1, directions.shape[-1])
        if self.vertices is None:
            centre, radius = flat @ ((self.lower + self.upper) / 2), np.abs(flat) @ self.radius
            low, high = centre - radius, centre + radius
        else:
            low, high = np.empty((2, len(flat)))
            chunk = max(1, 2**20 // len(self.vertices))
            for start in range(0, len(flat), chunk):
                values = self.vertices @ flat[start : start + chunk].T
                low[start : start + chunk], high[start : start + chunk] = values.min(0), values.max(0)
        return low.reshape(directions.shape[:-1]), high.reshape(directions.shape[:-1])

    def extreme(self, directions: Array) -> Array:
        """A point that is furthest along each direction."""
        if self.vertices is None:
            return np.where(directions >= 0, self.upper, self.lower)
        return self.vertices[np.argmax(directions @ self.vertices.T, axis=-1)]
