"""Coordinates in which a set of inequalities has an interior and no lines.

Finding them settles, without any vertex, whether the set is empty, which rows are hidden equalities, and
what its lines are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.errors import NumericalError
from polyobs.geometry.arrays import EPS, Array
from polyobs.geometry.elimination import column_scales, echelon
from polyobs.geometry.exact import exact_maximum
from polyobs.geometry.forms import Halfspaces
from polyobs.geometry.lp import solve_lp
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, flushed, power_of_two, product, slack

_NEWTON_STEPS = 60

# Rows whose part in a proof of flatness is smaller than this wait for a proof of their own.
_CLEAR_SHARE = 1e-2


@dataclass(frozen=True)
class Chart:
    """The set {origin + basis y : A y ≤ b} + span(lines), with A `centre` < b.

    A holds the given inequalities `rows`; Ae x = be are independent rows that give the affine hull.
    If `frame` is not None, the set of y is bounded and y = centre + frame z makes it round.
    """

    origin: Array
    basis: Array
    lines: Array
    Ae: Array
    be: Array
    rows: Any
    A: Array
    b: Array
    centre: Array
    frame: Array | None

    def points(self, y: Array) -> Array:
        """The points with these coordinates."""
        terms = np.abs(self.origin) + np.abs(y) @ np.abs(self.basis.T)
        return flushed(self.origin + y @ self.basis.T, terms, 2 * EPS)


def find_chart(H: Halfspaces, grain: Array) -> Chart | None:
    """The chart of a set, or None if it is empty. `grain` is how uncertain each coordinate is."""
    m, n = H.A.shape
    if not len(H.Ae) and (H.b > np.abs(H.A) @ grain).all() and H.A.any(axis=1).all():
        centre, frame = _centred(H.A, H.b, np.zeros(n))
        if frame is not None:
            return Chart(np.zeros(n), np.eye(n), H.Ae, H.Ae, H.be, np.arange(m), H.A, H.b, centre, frame)
    rank = echelon(np.vstack([H.A, H.Ae]))
    axes = np.eye(n)[:, sorted(rank.pivots)]
    Ae, be = H.Ae, H.be
    while True:
        plane = echelon(Ae @ axes, be)
        origin, basis = axes @ plane.point, axes @ plane.kernel
        A = product(H.A, basis)
        rows = np.flatnonzero(A.any(axis=1))
        A, b = A[rows], slack(H.A[rows], H.b[rows], origin)
        noise = _Noise(np.abs(H.A[rows]), grain + ROUNDING * np.abs(origin), np.abs(basis))
        y, tight = _inner_point(A, b, noise)
        if y is None:
            return None
        if not len(tight):
            break
        Ae, be = np.vstack([Ae, H.A[rows[tight]]]), np.concatenate([be, H.b[rows[tight]]])
    if not _other_rows_hold(H, rows, origin + basis @ y, noise.of_point(y)):
        return None
    kept = sorted(plane.rows)
    return Chart(origin, basis, rank.kernel.T, Ae[kept], be[kept], rows, A, b, *_centred(A, b, y))


@dataclass(frozen=True)
class _Noise:
    """How much of each slack is rounding, at the point with coordinates y."""

    row_sizes: Array
    grain: Array
    basis_sizes: Array

    def of_point(self, y: Array) -> Array:
        return self.grain + ROUNDING * (self.basis_sizes @ np.abs(y))

    def __call__(self, y: Array) -> Array:
        return self.row_sizes @ self.of_point(y)


def _other_rows_hold(H: Halfspaces, varying: Any, x: Array, noise: Array) -> bool:
    """The rows that are constant on the affine hull need testing at one point only."""
    A, b = H.inequalities()
    holds = slack(A, b, x) >= -4 * (np.abs(A) @ noise)
    holds[varying] = True
    return bool(holds.all())


def _inner_point(A: Array, b: Array, noise: _Noise) -> tuple[Array | None, list[int]]:
    """A point strictly inside; or a point and rows that are tight on the whole set; or None if it is empty.

    The deepest point is sought by HiGHS, again with the origin moved to its answer, and then exactly.
    Multipliers λ ≥ 0 with λ A = 0 prove that the slacks, weighted by λ, sum to λ·b at every point.
    """
    y = np.zeros(A.shape[1])
    if (b > noise(y)).all():
        return y, []
    for exactly in (False, False, True):
        step, duals = _deepest(A, slack(A, b, y), exactly)
        y = y + step
        slacks, floor = slack(A, b, y), noise(y)
        if (slacks > floor).all():
            return y, []
        if duals.any() and (exactly or not product(duals, A, ROUNDING).any()):
            # The step is only as accurate as its own size, unless it is exact.
            gap, doubt = duals @ slacks, duals @ (floor + ROUNDING * np.abs(slacks))
            if gap < -doubt:
                return None, []
            if gap <= doubt or (exactly and slacks.min() <= 0):
                shares = duals * (np.abs(A) @ column_scales(A))
                return y, np.flatnonzero(shares >= _CLEAR_SHARE * shares.max()).tolist()
    if slacks.min() <= 0:
        raise NumericalError("rounding hides whether a set is empty: move it nearer to the origin")
    return y, []


def _deepest(A: Array, b: Array, exactly: bool) -> tuple[Array, Array]:
    """Maximise t subject to A y + t ≤ b and t ≤ 1, in balanced units. Give y and the multipliers."""
    m, n = A.shape
    scales = column_scales(np.column_stack([A, b]) if b.any() else A)
    scales = scales[:n] / (scales[n] if b.any() else 1.0)
    sizes = power_of_two(np.abs(A * scales).max(axis=1))
    rows = np.block([[A * scales / sizes[:, None], np.ones((m, 1))], [np.zeros(n), 1.0]])
    rhs, cost = np.append(b / sizes, 1.0), rows[-1]
    if exactly:
        best = exact_maximum(cost, rows, rhs, cost * rhs.min())
        return best.x[:n] * scales, best.duals[:m] / sizes
    try:
        solution = solve_lp(-cost, rows, rhs)
    except NumericalError:
        return np.zeros(n), np.zeros(m)
    if not solution.optimal:
        return np.zeros(n), np.zeros(m)
    duals = refined_duals(cost, rows, flushed(solution.duals, solution.duals.max()))
    return solution.x[:n] * scales, duals[:m] / sizes


def refined_duals(c: Array, A: Array, duals: Array) -> Array:
    """Multipliers λ ≥ 0 on the same rows, which solve λ A = c more accurately."""
    used, duals = np.flatnonzero(duals), duals.copy()
    if len(used):
        duals[used] += np.linalg.lstsq(A[used].T, slack(A[used].T, c, duals[used]), rcond=None)[0]
    return np.maximum(duals, 0.0)


def _centred(A: Array, b: Array, start: Array) -> tuple[Array, Array | None]:
    """A point near the analytic centre and the axes of Dikin's ellipsoid there; or `start` and None.

    Newton's decrement falls below 1 only on a bounded set (Nesterov and Nemirovskii).
    """
    m, n = A.shape
    if n == 0:
        return start, np.zeros((0, 0))
    y, sizes = start, np.abs(A)
    for _ in range(_NEWTON_STEPS if m > n else 0):
        slacks = b - A @ y
        if (slacks <= ROUNDING * (sizes @ np.abs(y))).any():
            break
        rows = A / slacks[:, None]
        scales = 1 / power_of_two(np.abs(rows).max(axis=0))
        left, values, right = np.linalg.svd(rows * scales, full_matrices=False)
        if values[-1] <= ROUNDING * values[0]:
            break
        frame, gradient = scales[:, None] * right.T / values, left.sum(axis=0)
        if gradient @ gradient < 0.25:
            return y, frame
        step = -frame @ gradient
        rates = rows @ step
        if (rates <= RESOLUTION * (np.abs(rows) @ np.abs(step))).all():
            break
        lengths = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9]) / rates.max()
        lengths = np.append(lengths, min(1 / (1 + np.linalg.norm(gradient)), lengths[-1]))
        lengths = np.append(lengths, min(1.0, lengths[-2]))
        y = y + step * lengths[np.log1p(-np.outer(lengths, rates)).sum(axis=1).argmax()]
    return start, None
