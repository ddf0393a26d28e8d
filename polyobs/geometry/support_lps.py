"""Supports by linear programs, for sets whose vertices are too many to list."""

import threading
from collections import deque
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import NumericalError
from polyobs.geometry.affine_hull import Chart, refined_duals
from polyobs.geometry.elimination import column_scales
from polyobs.geometry.exact import ProvedMaximum, exact_maximum
from polyobs.geometry.lp import LP_TOLERANCE, LinearProgram, LPSolution, solve_lp
from polyobs.geometry.rounding import (
    CONTAINMENT,
    RESOLUTION,
    flushed,
    highest,
    product,
    slack,
    unit_rows,
)

# A support from HiGHS is kept if its proof shows it to be at most this much too large, for the distance
# from the centre. A row that cuts off less than this is redundant, which errs outward too.
GAP = CONTAINMENT / 4

# HiGHS's tolerance on optimality is divided by these in turn.
_SHARPNESSES = (1.0, 2.0**12, 2.0**18)

# This many maxima are kept, to refute inclusions without a further program.
_REMEMBERED = 200


class Maximizer:
    """Linear programs over one set, in coordinates z in which its rows read `rows` z ≤ 1.

    HiGHS only proposes: a value is returned with multipliers that prove it, or else found exactly.
    """

    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self.slacks = slack(chart.A, chart.b, chart.centre)
        polar = chart.A / self.slacks[:, None]
        self.frame = chart.frame if chart.frame is not None else _rough_frame(polar)
        self.rows = polar @ self.frame
        self.radius = 2 * len(self.rows) + 2  # of a bounded set, in Dikin's ellipsoids near its centre
        self.lock = threading.Lock()
        self.seen: deque[Array] = deque(maxlen=_REMEMBERED)

    def maximum(self, c: Array) -> tuple[float, Array]:
        """The largest c·x and a point that gives it; or inf and a direction along which c·x grows."""
        chart = self.chart
        along = product(chart.lines, c)
        if along.any():
            return np.inf, chart.lines[np.abs(along).argmax()] * np.sign(along[np.abs(along).argmax()])
        reduced = product(c, chart.basis, RESOLUTION if chart.frame is None else 4 * EPS)
        terms = np.abs(c) @ np.abs(chart.basis)
        best = self._proved(reduced, terms) or exact_maximum(reduced, chart.A, self.slacks, 0 * reduced)
        if best.value == np.inf:
            return np.inf, product(chart.basis, best.x)
        at_centre = c @ chart.origin + reduced @ chart.centre
        self.seen.append(x := chart.points(chart.centre + best.x))
        return float(at_centre + best.value), x

    def breaks(self, A: Array, b: Array, grain: Array) -> Any:
        """The rows that an earlier maximum passes by far more than any tolerance."""
        chart = self.chart
        if chart.frame is None or not self.seen:
            return np.zeros(len(A), bool)
        points = np.array(self.seen)
        extents = np.abs(chart.basis @ chart.frame).sum(axis=1) * 2 * self.radius
        room = np.abs(A) @ (2 * CONTAINMENT * extents + RESOLUTION * np.abs(points).max(axis=0) + grain)
        return highest(A, points) > b + room

    def _proved(self, c: Array, terms: Array) -> ProvedMaximum | None:
        """The maximum of c·(y − centre), if HiGHS finds it. Each entry of c is a sum of size `terms`."""
        if not c.any():
            return ProvedMaximum(0.0, c, c)
        with self.lock, suppress(NumericalError):
            for sharpness in _SHARPNESSES:
                self.program.set_cost(-c @ self.frame, sharpness=sharpness)
                solution = self.program.solve()
                if best := self._certified(c, terms, solution) if solution.optimal else self._ray(c):
                    return best
                del self.program  # errors build up over many warm starts
        return None

    def _certified(self, c: Array, terms: Array, solution: LPSolution) -> ProvedMaximum | None:
        """Multipliers bound the maximum from above and a point from below; they must nearly meet."""
        cost, A = c @ self.frame, self.chart.A
        duals = refined_duals(cost, self.rows, solution.duals) / self.slacks
        used = duals > 0
        residual, value = slack(A[used].T, c, duals[used]), float(duals @ self.slacks)
        if self.chart.frame is not None:
            value += self._bound(residual @ self.frame, GAP * value / 2)
        elif flushed(residual, terms + duals @ np.abs(A)).any():
            return None
        else:
            value += float(np.abs(residual) @ np.abs(self.frame @ solution.x))
        z = solution.x
        if abs(value - cost @ z) > GAP * value / 4 or (self.rows @ z).max() > 1 + GAP / 4:
            tight = self.rows[self.rows @ z >= 1 - 10 * LP_TOLERANCE]
            z = z + np.linalg.lstsq(tight, 1 - tight @ z, rcond=None)[0]
        z = z / max(1.0, (self.rows @ z).max())
        return ProvedMaximum(value, self.frame @ z, duals) if value - cost @ z <= GAP * value else None

    def _bound(self, cost: Array, enough: float) -> float:
        """A bound on cost·z over a bounded set; a rough one will do if it is below `enough`."""
        bound = np.linalg.norm(cost) * self.radius
        if bound > enough:
            self.program.set_cost(-cost)
            if (solution := self.program.solve()).optimal:
                bound = solution.duals.sum() + np.linalg.norm(cost - solution.duals @ self.rows) * self.radius
        return float(bound)

    @cached_property
    def program(self) -> LinearProgram:
        return LinearProgram(np.zeros(len(self.frame)), self.rows, np.ones(len(self.rows)))

    def _ray(self, c: Array) -> ProvedMaximum | None:
        cost = unit_rows((c @ self.frame)[None])[0]
        z = solve_lp(-cost, self.rows, np.zeros(len(self.rows)), lower=-1.0, upper=1.0).x
        ray = product(self.frame, flushed(z, np.ones(1)))
        is_ray = product(c, ray) > 0 and (product(self.chart.A, ray) <= 0).all()
        return ProvedMaximum(np.inf, ray, ray) if is_ray else None


def _rough_frame(polar: Array) -> Array:
    """Scales for the axes of an unbounded set, which put its nearest facet at a distance near 1."""
    scales = column_scales(polar)
    return np.diag(scales / (np.abs(polar * scales).max(initial=0.0) or 1.0))


def separating_direction(x: Array, points: Array, directions: Array) -> Array:
    """A direction in which x stands furthest beyond hull(points) + cone(directions), if it does at all."""
    rows = np.vstack([points - x, directions])
    scales = column_scales(rows)
    scaled = rows * scales
    scaled[: len(points)] /= np.abs(scaled[: len(points)]).max() or 1.0
    margin = (np.arange(len(rows)) < len(points))[:, None]
    cost = np.append(np.zeros(len(x)), -1.0)
    best = solve_lp(cost, np.hstack([scaled, margin]), np.zeros(len(rows)), lower=-1.0, upper=1.0)
    return flushed(best.x[:-1], np.ones(1)) * scales
