"""Coordinates in which a set of inequalities has an interior and no lines.

Finding them settles, without any vertex, whether the set is empty, which rows are hidden equalities, and
what its lines are.
"""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import NumericalError
from polyobs.geometry.elimination import FEWER_DIGITS, cancels, column_scales, echelon
from polyobs.geometry.exact import exact_maximum
from polyobs.geometry.hv_arrays import Halfspaces
from polyobs.geometry.lp import solve_lp
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, flushed, power_of_two, product, slack

_NEWTON_STEPS = 60

# Besides Newton's full step, these parts of the way to the boundary are tried.
_STRIDES = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])

# A row grazes a plane if it is this much nearer to parallel with it than other rows are.
_GRAZING = 1e-4

# Such a row may be broken by this many times its rounding, which errs outward.
_LEEWAY = 4

# Hidden equalities that cross at small angles magnify their rounding, by up to these factors in turn. This
# errs towards a set that is not empty.
_MAGNIFIED = (2.0**4, 2.0**8, 2.0**12)


@dataclass(frozen=True)
class Chart:
    """The set {origin + basis y : A y ≤ b} + span(lines), with A `centre` < b.

    `binding` is the same set in x: independent equalities for its affine hull, and the inequalities that
    vary on it.
    If `frame` is not None, the set of y is bounded and y = centre + frame z makes it round.
    """

    origin: Array
    basis: Array
    lines: Array
    binding: Halfspaces
    A: Array
    b: Array
    centre: Array
    frame: Array | None

    def points(self, y: Array) -> Array:
        """The points with these coordinates."""
        if len(self.centre) == len(self.origin):
            return y
        terms = np.abs(self.origin) + np.abs(y) @ np.abs(self.basis.T)
        return flushed(self.origin + y @ self.basis.T, terms, 2 * EPS)


def find_chart(H: Halfspaces, grain: Array) -> Chart | None:
    """The chart of a set, or None if it is empty. `grain` is how uncertain each coordinate is."""
    n = H.A.shape[1]
    if not len(H.Ae) and (start := _guess(H.A, H.b, grain)) is not None:
        centre, frame = _centred(H.A, H.b, start)
        if frame is not None:
            return Chart(np.zeros(n), np.eye(n), H.Ae, H, H.A, H.b, centre, frame)
    chart, witness = _descended(H, grain)
    # A point that keeps to all rows but for rounding outweighs a contradiction that is found further on.
    for factor in _MAGNIFIED:
        if chart is None and witness is not None:
            chart = _descended(H, factor * (grain + ROUNDING * np.abs(witness)))[0]
    return chart


def _descended(H: Halfspaces, grain: Array) -> tuple[Chart | None, Array | None]:
    """The chart, found one hidden equality at a time; and a point of the set, if one was met on the way."""
    (G, h), n, witness = H.inequalities(), H.A.shape[1], None
    rank, scales = echelon(G[: len(H.A) + len(H.Ae)]), column_scales(G)
    axes, x = np.eye(n)[:, sorted(rank.pivots)], np.zeros(n)
    sizes = column_scales(np.column_stack([G, h]))[:n]  # the bounds tell how large each coordinate gets
    equalities = [len(H.A) + i for i in sorted(echelon(H.Ae, scales=sizes, tolerance=FEWER_DIGITS).rows)]
    while True:
        plane = echelon(G[equalities] @ axes, h[equalities], scales=sizes @ axes)
        origin, basis = axes @ plane.point, axes @ plane.kernel
        rows = np.setdiff1d(np.flatnonzero(~cancels(G, basis, scales)), equalities)
        if grain.any():  # computed rows that should lie in the plane are tilted by the rounding of points
            tilts = _tilts(G[rows], basis)
            rows = rows[tilts > min(FEWER_DIGITS, _GRAZING * tilts.max(initial=0.0))]
        noise = _Noise(G[rows], basis, scales, grain + ROUNDING * np.maximum(np.abs(origin), np.abs(x)))
        A, bounds = product(G[rows], basis), h[rows] + noise.allowance()
        b = slack(G[rows], bounds, origin)
        y, tight = _inner_point(A, b, noise)
        if y is None:
            return None, witness
        x = origin + basis @ y
        if tight is None:
            break
        if (slack(G, h, x) >= -_LEEWAY * np.abs(G) @ noise.of_point(y)).all():
            witness = x
        equalities.append(rows[tight])
    # The other rows are constant on the affine hull, so one point tests them.
    doubt = _LEEWAY * (np.abs(G) @ noise.of_point(y)) + np.abs(G @ basis) @ np.abs(y)
    if np.delete(slack(G, h, x) < -doubt, rows).any():
        return None, witness
    kept = [equalities[i] for i in sorted(plane.rows)]
    binding = Halfspaces(G[rows], bounds, G[kept], h[kept])
    return Chart(origin, basis, rank.kernel.T, binding, A, b, *_centred(A, b, y)), x


def _guess(A: Array, b: Array, grain: Array) -> Array | None:
    """An inner point that costs no linear program: the origin, or the one most equally far from all rows."""
    sizes = np.abs(A)
    lengths = sizes.max(axis=1)
    if len(A) <= A.shape[1] or not lengths.all():
        return None
    if (b > sizes @ grain).all():
        return np.zeros(len(grain))
    lengths *= np.linalg.norm(A / lengths[:, None], axis=1)
    x = np.linalg.lstsq(np.column_stack([A / lengths[:, None], np.ones(len(A))]), b / lengths, rcond=None)[0][
        :-1
    ]
    return x if (b - A @ x > sizes @ (grain + ROUNDING * np.abs(x))).all() else None


def _tilts(A: Array, basis: Array) -> Array:
    """For each row, the largest part of its terms that is left along a direction of the plane."""
    terms = np.abs(A) @ np.abs(basis)
    return np.divide(np.abs(A @ basis), terms, out=np.zeros(terms.shape), where=terms > 0).max(
        axis=1, initial=0.0
    )


@dataclass(frozen=True)
class _Noise:
    """What is only rounding, among the given rows A on the plane with this basis."""

    A: Array
    basis: Array
    scales: Array
    grain: Array

    def of_point(self, y: Array) -> Array:
        return self.grain + ROUNDING * (np.abs(self.basis) @ np.abs(y))

    def of_slacks(self, y: Array) -> Array:
        return np.abs(self.A) @ self.of_point(y)

    def allowance(self) -> Array:
        """Room for the rows that all but lie in the plane: where they cross it, rounding alone decides."""
        tilts = _tilts(self.A, self.basis)
        return (tilts <= _GRAZING * tilts.max(initial=0.0)) * _LEEWAY * (np.abs(self.A) @ self.grain)

    def is_constant(self, weights: Array) -> bool:
        """Whether this combination of the rows vanishes on the plane."""
        used = weights > 0
        terms = (weights[used, None] * self.A[used]).reshape(1, -1)
        return bool(cancels(terms, np.tile(self.basis, (used.sum(), 1)), np.tile(self.scales, used.sum()))[0])


def _inner_point(A: Array, b: Array, noise: _Noise) -> tuple[Array | None, int | None]:
    """A point strictly inside; or a point and a row that is tight on the whole set; or None if it is empty.

    The deepest point is sought by HiGHS, again with the origin moved to its answer, and then exactly.
    Multipliers λ ≥ 0 with λ A = 0 prove that the slacks, weighted by λ, sum to λ·b at every point.
    """
    y = np.zeros(A.shape[1])
    if (b > noise.of_slacks(y)).all():
        return y, None
    for exactly in (False, False, True):
        step, duals = _deepest(A, slack(A, b, y), exactly)
        y = y + step
        slacks, floor = slack(A, b, y), noise.of_slacks(y)
        if (slacks > floor).all():
            return y, None
        if duals.any() and (exactly or noise.is_constant(duals)):
            gap, doubt = duals @ slacks, duals @ (floor + ROUNDING * np.abs(slacks))
            doubt += np.abs(duals @ A) @ np.abs(y)
            if gap < -doubt:
                return None, None
            if exactly and gap > doubt and floor.any():
                # There is room, but a speck may have scaled it away. So measure depth in units of rounding.
                other = y + _deepest(A, slacks, True, np.maximum(floor, floor[floor > 0].min()) / ROUNDING)[0]
                if (slack(A, b, other) > noise.of_slacks(other)).all():
                    return other, None
            if gap <= doubt or (exactly and slacks.min() <= 0):
                shares = duals * (np.abs(noise.A) @ noise.scales)
                return y, int(shares.argmax())
    if slacks.min() <= 0:
        raise NumericalError("rounding hides whether a set is empty: move it nearer to the origin")
    return y, None


def _deepest(A: Array, b: Array, exactly: bool, sizes: Array | None = None) -> tuple[Array, Array]:
    """Maximise t ≤ 1 subject to A y + t sizes ≤ b, by default in balanced units. Give y and multipliers."""
    m, n = A.shape
    scales = column_scales(np.column_stack([A, b]) if b.any() else A)
    scales = scales[:n] / (scales[n] if b.any() else 1.0)
    sizes = power_of_two(np.abs(A * scales).max(axis=1) if sizes is None else sizes)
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
        scales = 1 / power_of_two(1 / slacks @ sizes)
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
        lengths = np.append(_STRIDES / rates.max(), min(1.0, _STRIDES[-1] / rates.max()))
        y = y + step * lengths[np.log1p(-np.outer(lengths, rates)).sum(axis=1).argmax()]
    return start, None
