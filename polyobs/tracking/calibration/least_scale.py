"""The least scale of given bounds that explains a record: one linear program, by Mehrotra's method.

    minimise s   subject to   T x + G v = b,   s × lower ≤ v ≤ s × upper for each source that is scaled.

Bounds that stay as they are may stretch, at a price so high that they do only if nothing else explains the
record. The initial error may grow, at a low price. So the program is feasible wherever its equations are.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.tracking.calibration.equations import GROWTH, INITIAL, LIMIT, Equations

# The prices of the scale, of stretching the kept bounds by their own size, and of growing a
# state's initial error by its guess or by the state's typical error, whichever is larger.
_PRICES, GROWTH_PRICE = np.array([1.0, 1e4]), 0.02
# The trajectory keeps this share of a kept bound away from it, as room for rounding, and the second
# share of the initial error's guess, as room for the little growth that an interior point always has.
_ROOM, _FIRST_ROOM = 1e-6, 1e-3
_MAX_ITERATIONS = 100
# A step this short has stalled. The replay then judges the last iterate.
_STALLED = 1e-8


class Scaling(NamedTuple):
    """The least scale, by how much the kept bounds had to stretch, and the solution with its multipliers."""

    scale: float
    stretch: float
    x: Array
    v: Array
    multipliers: Array


class _Sides(NamedTuple):
    """sign × v[entry] ≤ fixed + moving @ (scale, stretch), and at the end a least value of those two."""

    entry: NDArray[np.intp]
    sign: Array
    fixed: Array
    moving: Array
    size: Array

    @classmethod
    def of(cls, equations: Equations, factors: Array, scaled: NDArray[np.bool_], least: float) -> "_Sides":
        owner, widths = equations.owner, equations.widths(factors)
        sides = np.concatenate([equations.upper, -equations.lower])
        finite = np.flatnonzero(np.isfinite(sides))
        entry, sign = finite % len(owner), np.where(finite < len(owner), 1.0, -1.0)
        owner, size = owner[entry], widths[entry]
        side = sides[finite] * size
        # A side through the pivot does not move with the scale.
        scales = np.r_[scaled, False, False, False][owner] & (side > _ROOM * size)
        rigid = (owner == GROWTH) | ((owner == INITIAL) & (not equations.sources.keeps_initial))
        room = np.select([np.isin(owner, (GROWTH, LIMIT)), rigid], [0.0, _FIRST_ROOM], _ROOM)
        fixed = np.where(scales, 0.0, side - room * size)
        moving = np.hstack([[side * scales, size * ~(scales | rigid)], np.eye(2)])
        return cls(np.r_[entry, 0, 0], np.r_[sign, 0, 0], np.r_[fixed, -least, 0], moving, np.r_[size, 1, 1])


class _Point(NamedTuple):
    """An iterate, or a step: s is the scale and the stretch, and `pull` the multiplier of each side."""

    x: Array
    v: Array
    s: Array
    slack: Array
    multipliers: Array
    pull: Array

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        lengths = (primal,) * 4 + (dual,) * 2
        return _Point(*(at + length * by for at, by, length in zip(self, step, lengths, strict=True)))


def least_scale(
    equations: Equations,
    factors: Array,
    scaled: NDArray[np.bool_],
    *,
    least: float,
    tolerance: float,
    growth_price: float = GROWTH_PRICE,
) -> Scaling:
    """The least scale, no less than `least`, of the sources that are `scaled`. It errs up, by `tolerance`."""
    sides, cost = _Sides.of(equations, factors, scaled, least), growth_price * (equations.owner == GROWTH)
    variances = _variances(equations, factors, growth_price)
    point = _start(sides, cost, *_least_squares(equations, variances), len(equations.b))
    dual_error = np.inf
    for _ in range(_MAX_ITERATIONS):
        newton, gap = _Newton(equations, sides, cost, point), float(point.pull @ point.slack)
        # A step never adds to this error. Near the solution rounding seems to, as the weights part.
        dual_error = min(dual_error, float(newton.dual_error))
        if newton.is_feasible and gap + dual_error <= tolerance * (point.s @ _PRICES):
            break
        newton.factor()
        step, primal, dual = newton.step(np.zeros(len(point.slack)))
        trial = (point.slack + primal * step.slack) @ (point.pull + dual * step.pull)
        aim = min(1.0, float(trial) / gap) ** 2 * gap / len(point.slack)
        step, primal, dual = newton.step(aim - step.slack * step.pull * min(primal, dual))
        if not np.isfinite(primal + dual) or max(primal, dual) < _STALLED:
            break
        point = point.moved(step, primal, dual)
    scale, stretch = point.s.tolist()
    # The last step's weights lie so far apart that they would magnify what is left of the equations' error.
    x, v = _refined(equations, variances, point.x, point.v)
    return Scaling(scale, max(stretch - _ROOM, 0.0), x, v, point.multipliers)


class _Newton:
    """The Newton system at one point. The scale and the stretch border the band, so they are eliminated."""

    def __init__(self, equations: Equations, sides: _Sides, cost: Array, point: _Point) -> None:
        self._equations, self._sides, self._point = equations, sides, point
        self._miss = sides.sign * point.v[sides.entry] + point.slack - sides.fixed - point.s @ sides.moving
        self._reduced = equations.system.pushed(point.multipliers) - cost
        self._residual = equations.residual(point.x, point.v)
        self.is_feasible = (np.abs(self._miss) <= _ROOM / 10 * (sides.size + point.slack)).all()
        # By about this much the multipliers' errors can move the lower bound that they give.
        self.dual_error = np.abs(self._reduced - self._gathered(sides.sign * point.pull)) @ np.abs(point.v)
        self.dual_error += np.abs(sides.moving @ point.pull - _PRICES) @ point.s

    def factor(self) -> None:
        (_, sign, _, moving, _), G, system = self._sides, self._equations.G, self._equations.system
        self._W = W = self._point.pull / self._point.slack
        D = 1 / self._gathered(np.abs(sign) * W)
        system.factor(D)
        self._U = U = np.array([self._gathered(sign * W * row) for row in moving])
        # How the multipliers, x and v answer a change of the scale and of the stretch.
        self._answers = system.solve(-np.array([G @ (D * row) for row in U]))
        pushes = np.array([system.pushed(row) for row in self._answers[0]])
        self._V = D * (U + pushes)
        # The Schur complement as a sum of squares: as a difference it would cancel near the solution.
        changes = sign * self._V[:, self._sides.entry] - moving
        self._schur = changes * W @ changes.T + system.variance * self._answers[0] @ self._answers[0].T

    def step(self, aim: Array) -> tuple[_Point, float, float]:
        """The step towards slack × pull = aim, and how much of it the primal and the dual part can take."""
        (entry, sign, _, moving, _), point, system = self._sides, self._point, self._equations.system
        g = aim / point.slack + self._W * self._miss
        push = self._reduced - self._gathered(sign * g)
        right = self._residual - self._equations.G @ (system.D * push)
        multipliers, x = system.solve(right, -(point.multipliers @ self._equations.T))
        v = system.D * (push + system.pushed(multipliers))
        s = np.linalg.solve(self._schur, moving @ g - _PRICES + self._U @ v)
        multipliers, x, v = multipliers + s @ self._answers[0], x + s @ self._answers[1], v + s @ self._V
        change = sign * v[entry] - s @ moving
        slack, pull = -self._miss - change, g + self._W * change - point.pull
        return (
            _Point(x, v, s, slack, multipliers, pull),
            _reach(slack / point.slack),
            _reach(pull / point.pull),
        )

    def _gathered(self, values: Array) -> Array:
        """The sum over each entry's sides."""
        return np.bincount(self._sides.entry, values, len(self._point.v)).astype(float, copy=False)


def _start(sides: _Sides, cost: Array, x: Array, v: Array, equations: int) -> _Point:
    """A point near the central path: so large a scale and stretch that v is well inside every side."""
    excess = sides.sign * v[sides.entry] - sides.fixed
    scale, stretch = (np.max(excess[row > 0] / row[row > 0]) for row in sides.moving)
    stretch = 1.3 * stretch + 0.1 * (sides.moving[1, :-1].any())
    scale = max(1.3 * scale, _PRICES[1] * stretch)
    mu = scale / len(excess)
    s = np.array([scale, max(stretch, mu / _PRICES[1])])
    slack = s @ sides.moving - excess
    slack = np.where(sides.moving.any(axis=0), slack, np.maximum(slack, 0.2 * sides.size))
    return _Point(x, v, s, slack, np.zeros(equations), mu / slack + cost[sides.entry] * np.abs(sides.sign))


def _variances(equations: Equations, factors: Array, growth_price: float) -> Array:
    """The square of each entry's usual size."""
    D = np.where(equations.owner == GROWTH, growth_price**-2, equations.widths(factors) ** 2)
    D[equations.owner == LIMIT] = 1e12  # As good as free.
    return D


def _least_squares(equations: Equations, variances: Array) -> tuple[Array, Array]:
    """A solution of the equations with a small v."""
    owner = equations.owner
    x, v = _refined(equations, variances, np.zeros(equations.T.shape[1]), np.zeros(len(owner)))
    # The growth is a difference of two entries, each of which is positive.
    v[owner == GROWTH] = np.maximum(2 * v[owner == GROWTH], 0.0) + 1.0
    return x, v


def _refined(equations: Equations, variances: Array, x: Array, v: Array) -> tuple[Array, Array]:
    """The solution of the equations that is nearest to x and v, where v has these variances."""
    equations.system.factor(variances)
    for _ in range(2):
        multipliers, step = equations.system.solve(equations.residual(x, v))
        x, v = x + step, v + equations.system.D * equations.system.pushed(multipliers)
    return x, v


def _reach(shares: Array) -> float:
    """The longest step, at most 1, that leaves a hundredth of each positive number."""
    return 0.99 / max(-float(shares.min()), 0.99)
