"""The set (S − S) / 2 of any polytope S, written as a box with equations, which is all that the LP knows."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from polyobs.common.arrays import Array
from polyobs.errors import LimitError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.bounds import Bound

MAX_FACETS = 1000
# A set this near its mirror image (in units of its own size) counts as symmetric. It is shrunk by more.
_SYMMETRY = 1e-11
# Unit normals whose product is this near −1 are opposite. Missing a pair only adds an equation.
_OPPOSITE = 1e-15


@dataclass(frozen=True, eq=False)
class Channel:
    """{value @ w : equations @ w = 0, lower ≤ w ≤ upper}, where lower < 0 < upper."""

    value: Array
    equations: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, bound: Bound) -> "Channel":
        """Half the set of differences between two points of `bound`."""
        free = bound.radius > 0
        axes, count = np.diag(bound.radius)[:, free], int(free.sum())
        if bound.vertices is None or count < 2:
            return cls(axes, np.zeros((0, count)), -np.ones(count), np.ones(count))
        points = (bound.vertices - bound.vertices.mean(axis=0))[:, free] / bound.radius[free]
        shape = Polyhedron.from_vertices(points).minimal()
        if len(shape.A) > MAX_FACETS:
            raise LimitError(
                f"a bound has {len(shape.A)} facets, past the limit of {MAX_FACETS}: enclose it in a simpler "
                f"polytope; for a zonotope, put its generators into E"
            )
        normals = shape.A / np.linalg.norm(shape.A, axis=1, keepdims=True)
        # A facet along an axis is already one of the box's.
        heights = points @ normals.T
        symmetric = np.abs(heights.max(axis=0) + heights.min(axis=0)).max() <= _SYMMETRY
        opposite = np.triu(normals @ normals.T < -1 + _OPPOSITE, 1).any(axis=0)
        keep = ~opposite & (np.count_nonzero(normals, axis=1) > 1)
        slacks = int(keep.sum())
        equations = np.block(
            [[normals[keep], -np.eye(slacks)], [shape.Ae, np.zeros((len(shape.Ae), slacks))]]
        )
        reached = np.hstack([points, heights[:, keep]])
        one = cls(np.hstack([axes, np.zeros((len(axes), slacks))]), equations, reached.min(0), reached.max(0))
        if symmetric:
            return one
        two = cls.join(one, one)
        return cls(np.hstack([one.value, -one.value]) / 2, two.equations, two.lower, two.upper)

    @classmethod
    def origin(cls, size: int) -> "Channel":
        return cls(np.zeros((size, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))

    @classmethod
    def join(cls, *parts: "Channel") -> "Channel":
        """The Cartesian product."""
        return cls(
            block_diag(*(part.value for part in parts)),
            block_diag(*(part.equations for part in parts)),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
        )
