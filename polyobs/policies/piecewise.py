"""The explicit law for one output: a table of injections, interpolated."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array
from polyobs.errors import InputError, LimitError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.problem import Problem
from polyobs.policies.region import StoredForm, require_region, restored_region, stored_region

MAX_BREAKPOINTS = 20_000

_TABLE = ("breakpoints", "injections", "gain")


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseAffinePolicy:
    """The injection ``table(c) + gain (z − c)``, where c is z clipped to the range of the breakpoints.

    Between two breakpoints the table is linear: ``injections[k] + slope[k] (c − breakpoints[k])``.
    A step costs one binary search, and one multiplication per state.

    Attributes
    ----------
    region : Polyhedron
        The set Ω that the law keeps the error in.
    breakpoints : (points,)
        Innovations, strictly increasing. There is at least one.
    injections : (points, states)
        The injection at each breakpoint. It is −v(z) in Dórea and Pimenta's notation.
    gain : (states, 1)
        The slope beyond both ends. Only a fault takes z there, and this gain pulls the estimate back.
    """

    region: Polyhedron
    breakpoints: Array
    injections: Array
    gain: Array

    def __post_init__(self) -> None:
        self.__dict__.update({key: as_array(getattr(self, key), key) for key in _TABLE})
        points, table = self.breakpoints, self.injections
        if points.ndim != 1 or not points.size or table.ndim != 2 or len(table) != len(points):
            raise InputError(
                f"breakpoints has the shape {points.shape} and injections {table.shape}: "
                f"give a list of breakpoints, and a row of injections for each"
            )
        if len(points) > MAX_BREAKPOINTS:
            raise LimitError(f"the table has {len(points)} breakpoints: give at most {MAX_BREAKPOINTS}")
        if self.gain.shape != (table.shape[1], 1):
            raise InputError(f"gain has the shape {self.gain.shape}: give {table.shape[1]} rows of one entry")
        if (points[1:] <= points[:-1]).any():
            raise InputError("the breakpoints do not increase strictly: sort them, and drop repeats")
        if not np.isfinite(self._pieces[2]).all():
            raise InputError("the table is too steep for floating point: move its breakpoints apart")
        require_region(self.region, table.shape[1])

    def __repr__(self) -> str:
        return f"PiecewiseAffinePolicy({len(self.breakpoints)} breakpoints, {len(self.region.b)} facets)"

    def start(self, runs: tuple[int, ...]) -> None:
        return None

    def inject(self, z: Array, x: Array, u: Array, memory: Any) -> Array:
        if z.ndim == 1:
            points, pieces = self._lookup
            value = z.item()
            origin, base, slope = pieces[bisect_right(points, value)]
            return base + slope * (value - origin)
        origins, bases, slopes = self._pieces
        k = self.breakpoints.searchsorted(z[..., 0], side="right")
        return bases.take(k, axis=0) + slopes.take(k, axis=0) * (z - origins.take(k)[..., None])

    def correct(self, z: Array, memory: Any) -> None:
        return None

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        """Origin, value there and slope of each piece; piece k has k breakpoints at or before it."""
        points, table = self.breakpoints, self.injections
        with np.errstate(all="ignore"):
            slopes = np.diff(table, axis=0) / np.diff(points)[:, None]
        first = np.maximum(np.arange(len(points) + 1) - 1, 0)
        return points[first], table[first], np.vstack([self.gain.T, slopes, self.gain.T])

    @cached_property
    def _lookup(self) -> tuple[list[float], list[tuple[float, Array, Array]]]:
        """The pieces as lists, which are several times quicker than arrays for one sample."""
        origins, bases, slopes = self._pieces
        return self.breakpoints.tolist(), list(zip(origins.tolist(), bases, slopes, strict=True))

    def _stored(self) -> dict[str, Array | float]:
        return stored_region(self.region) | {key: getattr(self, key) for key in _TABLE}

    @classmethod
    def _restore(cls, problem: Problem, stored: Mapping[str, Any]) -> "PiecewiseAffinePolicy":
        if len(problem.C) != 1:
            raise InputError(
                f"the table reads one output but the plant has {len(problem.C)}: design it again"
            )
        return cls(restored_region(problem, stored, _TABLE), *(stored[key] for key in _TABLE))


PIECEWISE_FORM = StoredForm(
    PiecewiseAffinePolicy, PiecewiseAffinePolicy._stored, PiecewiseAffinePolicy._restore
)


def pieces_of(policy: PiecewiseAffinePolicy) -> tuple[Array, Array, Array]:
    """The origin, the value there and the slope of each piece of the law."""
    return policy._pieces
