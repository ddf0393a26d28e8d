"""Supports and redundant rows by linear programs, for sets whose vertices are too many to list."""

import threading
from collections import deque
from contextlib import suppress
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
    ROUNDING,
    blocks,
    flushed,
    highest,
    product,
    slack,
    unit_rows,
)

# A support from HiGHS is kept if its proof shows it to be at most this much too large, for the distance
# from the centre. A row that cuts off less than this is redundant, which errs outward too.
_GAP = CONTAINMENT / 4

# HiGHS's tolerance on optimality is divided by these: in turn for a support, and once to judge a row.
_SHARPNESSES = (1.0, 2.0**12, 2.0**18)
_ROW_SHARPNESS = 2.0**8

# However blurred by rounding, a row that cuts off this much is kept.
_MOST_NOISE = 1e-4

# Among more rows than this, one that cuts by about HiGHS's tolerance is kept, not decided exactly.
_EXACT_ROWS = 100

# This many maxima are kept, to refute inclusions without a further program.
_REMEMBERED = 200

# A ray proves a facet if it meets it this much sooner than any other row. Closer calls go the long way.
_CLEAR_LEAD = 1e-9

# Rays are reflected until this many rounds in a row prove nothing.
_PATIENCE = 6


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
        self.program = self._fresh_program()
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
        extents = np.abs(chart.basis @ chart.frame).sum(axis=1) * (4 * len(self.rows) + 4)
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
                self.program = self._fresh_program()  # errors build up over many warm starts
        return None

    def _certified(self, c: Array, terms: Array, solution: LPSolution) -> ProvedMaximum | None:
        """Multipliers bound the maximum from above and a point from below; they must nearly meet."""
        cost, A = c @ self.frame, self.chart.A
        duals = refined_duals(cost, self.rows, solution.duals) / self.slacks
        used = duals > 0
        residual, value = slack(A[used].T, c, duals[used]), float(duals @ self.slacks)
        if self.chart.frame is not None:
            value += self._bound(residual @ self.frame, _GAP * value / 2)
        elif flushed(residual, terms + duals @ np.abs(A)).any():
            return None
        else:
            value += float(np.abs(residual) @ np.abs(self.frame @ solution.x))
        z = solution.x
        if abs(value - cost @ z) > _GAP * value / 4 or (self.rows @ z).max() > 1 + _GAP / 4:
            tight = self.rows[self.rows @ z >= 1 - 10 * LP_TOLERANCE]
            z = z + np.linalg.lstsq(tight, 1 - tight @ z, rcond=None)[0]
        z = z / max(1.0, (self.rows @ z).max())
        return ProvedMaximum(value, self.frame @ z, duals) if value - cost @ z <= _GAP * value else None

    def _bound(self, cost: Array, enough: float) -> float:
        """A bound on cost·z over a bounded set; a rough one will do if it is below `enough`."""
        radius = 2 * len(self.rows) + 2  # near the analytic centre, in units of Dikin's ellipsoid
        bound = np.linalg.norm(cost) * radius
        if bound > enough:
            self.program.set_cost(-cost)
            if (solution := self.program.solve()).optimal:
                bound = solution.duals.sum() + np.linalg.norm(cost - solution.duals @ self.rows) * radius
        return float(bound)

    def _fresh_program(self) -> LinearProgram:
        return LinearProgram(np.zeros(len(self.frame)), self.rows, np.ones(len(self.rows)))

    def _ray(self, c: Array) -> ProvedMaximum | None:
        cost = unit_rows((c @ self.frame)[None])[0]
        z = solve_lp(-cost, self.rows, np.zeros(len(self.rows)), lower=-1.0, upper=1.0).x
        ray = product(self.frame, flushed(z, np.ones(1)))
        is_ray = product(c, ray) > 0 and (product(self.chart.A, ray) <= 0).all()
        return ProvedMaximum(np.inf, ray, ray) if is_ray else None

    def facets(self, evident: Any, grain: Array) -> Any:
        """The mask of the rows that are needed, given some that are: without each, the set grows past it."""
        bounds, program = np.ones(len(self.rows)), self._fresh_program()
        for i in np.flatnonzero(~evident)[::-1].tolist():
            program.set_rhs(2.0, rows=i)
            program.set_cost(-self.rows[i], sharpness=_ROW_SHARPNESS)
            bounds[i] = 1.0 if self._cuts(i, program, np.isfinite(bounds), grain) else np.inf
            program.set_rhs(bounds[i], rows=i)
        return np.isfinite(bounds)

    def _cuts(self, i: int, program: LinearProgram, present: Any, grain: Array) -> bool:
        """Whether row i cuts: shown by a point that only it excludes, or denied by multipliers."""
        with suppress(NumericalError):
            if (solution := program.solve()).optimal:
                least = self._least_cut(i, self.frame @ solution.x, grain)
                heights = np.where(present, self.rows @ solution.x, 0.0)
                if heights[i] > least * np.delete(heights, i).max(initial=1.0):
                    return True
                duals = refined_duals(
                    self.rows[i], self.rows, solution.duals * (np.arange(len(present)) != i)
                )
                residual = np.abs(self.rows[i] - duals @ self.rows).max()
                if duals.sum() <= least and residual <= RESOLUTION * np.abs(self.rows[i]).max():
                    return False
                if len(present) > _EXACT_ROWS:
                    return True
        A, b = self.chart.A, self.slacks * (1 + (np.arange(len(present)) == i))
        best = exact_maximum(A[i], A[present], b[present], 0 * A[i])
        return bool(best.value > self._least_cut(i, best.x, grain) * self.slacks[i])

    def _least_cut(self, i: int, step: Array, grain: Array) -> float:
        """How high row i must get, in slacks, at this step from the centre, to be more than rounding."""
        chart = self.chart
        # The centre of an unbounded set may be far from where its facets meet, and the step endless.
        gap, step = (RESOLUTION, 0 * step) if chart.frame is None else (_GAP, step)
        size = np.abs(chart.origin) + np.abs(chart.basis) @ (np.abs(chart.centre) + np.abs(step))
        noise = np.abs(chart.binding.A[i]) @ (grain + ROUNDING * size) / self.slacks[i]
        return float(1 + gap + min(noise, _MOST_NOISE))


def evident_facets(chart: Chart, grain: Array) -> Any:
    """The mask of rows for which a ray from the centre was found that meets them before any other row.

    Each ray starts along its row's normal, and is reflected off the row that blocks it (Motzkin and
    Schoenberg's relaxation) for as long as that keeps settling rows. No linear program is solved.
    """
    slacks = chart.b - chart.A @ chart.centre
    polar = chart.A / slacks[:, None]
    evident = np.zeros(len(polar), bool)
    if chart.frame is None or not len(polar):
        return evident
    noise = np.abs(chart.binding.A) @ (grain + ROUNDING * np.abs(chart.points(chart.centre))) / slacks
    lead = _CLEAR_LEAD + 4 * noise.max() + ROUNDING * (np.abs(polar) @ np.abs(chart.frame)).max() * len(polar)
    polar = polar @ chart.frame
    for part in blocks(len(polar), len(polar) // 8):
        rows, idle = np.arange(len(polar))[part], 0
        rays = polar[rows]
        while len(rows) and idle < _PATIENCE:
            rates, each = rays @ polar.T, np.arange(len(rows))
            own = rates[each, rows]
            rates[each, rows] = -np.inf
            blocking = rates.argmax(axis=1)
            behind = rates[each, blocking] - own
            waiting = behind >= -lead * np.abs(own)
            evident[rows[~waiting]] = True
            idle = idle + 1 if waiting.all() else 0
            rows, rays, behind = rows[waiting], rays[waiting], behind[waiting]
            apart = polar[rows] - polar[blocking[waiting]]
            rays += apart * (2 * behind / ((apart * apart).sum(axis=1) + EPS))[:, None]
    return evident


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
