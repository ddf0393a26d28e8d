"""A controlled invariant set that lists nothing: the states that have a safe plan to come to rest.

A plan is N inputs that keep to the constraints and end near an equilibrium, where a feedback K holds the
state. The same K rejects disturbances on the way, and the constraints of step k leave room for what it needs
by then (Chisci, Rossiter and Zappa, 2001). After one step the rest of a plan is again a plan, so the set is
controlled invariant for every N.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import ceil

import numpy as np

from polyobs.common.arrays import Array, spectral_radius
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.image import Lifting
from polyobs.geometry.polyhedron import Polyhedron, coupled, from_lifting, zonotope_parts
from polyobs.geometry.rounding import unit_rows
from polyobs.invariance.reachable import plans, refuse_swamping
from polyobs.invariance.series import weighted_series

# The most states, over all steps, of one plan.
MAX_PLAN_STATES = 10_000

# The gap that is measured must be below this share of the tolerance, for the directions that are not tried.
_SAFETY = 0.7

# Longer plans are of no use once doubling them leaves this part of the gap.
_STALLED = 0.8

# A plan's programs cost more than the square of its length. So once it has this many states, it grows by
# less than double, and of the gains that give a set only the best few go on to longer plans.
_LONG_PLAN, _LONG_GROWTH, _FINALISTS = 400, 1.42, 2

# The weights on the inputs of the LQR gains that are tried, with states and inputs scaled by their limits.
_EFFORTS = (1.0, 1e-3, 0.1, 4.0, 15.0, 100.0)

# From each direction, the search for a larger gap takes at most this many steps. Each looks at the facet
# that a corner of the outer set passes, once it is moved out by this factor.
_ASCENTS, _BEYOND = 3, 1.02

# The number of directions that the search goes on from, times the number of entries in a plan's equations.
_ASCENT_WORK = 100_000

# The search starts from this many rows of X, after each of 1, 2, 4, … steps, and as many at random.
_LATER_ROWS, _DOUBLINGS = 6, 6

# The set about each equilibrium takes this share of the room that the constraints leave.
_REST_SHARE = 0.3

# A limit this many times wider than a state's range says nothing about its size.
_LOOSE = 4.0

# The final check starts this part of the way in from the boundary, where the LPs' tolerance cannot decide.
_INSIDE = 1e-6


@dataclass(frozen=True, eq=False)
class ConstrainedSystem:
    """x⁺ = A x + B u + w, with x in X, u in U and w in W."""

    A: Array
    B: Array
    X: Polyhedron
    U: Polyhedron
    W: Polyhedron


def planned_set(system: ConstrainedSystem, tolerance: float, most_steps: int) -> tuple[Polyhedron, float]:
    """A controlled invariant set, and its gap to the largest: 0 if that is within the tolerance."""
    if (planner := _Planner.of(system)) is None:
        return Polyhedron.empty(len(system.A)), 0.0
    n = len(system.A)
    most_steps = min(most_steps, max(MAX_PLAN_STATES // n, 1))
    steps, judge, gaps = min(_first_steps(n), most_steps), _Judge(planner), {0: np.inf}
    while True:
        found = [(inner, K) for K in planner.gains if (inner := planner.inner(steps, K)) is not None]
        if found:
            if len(found) > 1:
                found.sort(key=lambda pair: -judge.size(pair[0]))
            if steps * n >= _LONG_PLAN:
                beaten = {id(K) for _, K in found[_FINALISTS:]}
                planner.gains = [K for K in planner.gains if id(K) not in beaten]
            inner, K = found[0]
            gap = judge.gap(inner, steps, _SAFETY * tolerance)
            before = gaps[max(length for length in gaps if 2 * length <= steps)]
            is_stalled = planner.is_disturbed and gap > _STALLED * before and planner.forgets(K, steps)
            if gap <= _SAFETY * tolerance or steps == most_steps or is_stalled:
                break
            gaps[steps] = gap
        elif steps == most_steps:
            raise planner.no_room()
        steps = min(2 * steps if steps * n < _LONG_PLAN else ceil(_LONG_GROWTH * steps), most_steps)
    gap = gap if gap <= _SAFETY * tolerance else judge.gap(inner, steps, np.inf)
    _check(system, S := from_lifting(inner), planner.centre)
    return S, gap if gap > tolerance else 0.0


def _first_steps(n: int) -> int:
    return max(2 * n, 15)


class _Planner:
    """The plans of any length for one system, about its most central equilibrium."""

    def __init__(self, system: ConstrainedSystem, offset: Array, rest: Array) -> None:
        self.system, self.offset, n = system, offset, len(system.A)
        self.centre, self.noise = rest[:n], system.W - offset
        self.is_disturbed = system.W.affine_dim > 0
        self.limits = system.X.product(system.U)
        lower, upper = self.limits.bounding_box()
        room = np.minimum(upper - rest, rest - lower)
        usable = self._usable_room()
        room[:n] = np.where((room[:n] > _LOOSE * usable) & (usable > 0), usable, room[:n])
        known = np.isfinite(room) & (room > 0)
        self.units = np.where(known, room, room[known].max(initial=0.0) or 1.0)
        self.rows, self.room = self.limits.A, self.limits.b - self.limits.A @ rest
        gains = [K for effort in _EFFORTS[: None if self.is_disturbed else 1] for K in self._lqr(effort)]
        # Without a stabilising gain, plans end at the equilibria themselves.
        self.gains: list[Array | None] = [*gains] or [None]
        if self.is_disturbed:
            self.gains = [K for K in gains if self._tube_share(K) < 1]
        if not self.gains:
            raise self.no_room()

    @classmethod
    def of(cls, system: ConstrainedSystem) -> "_Planner | None":
        """None if X is bounded and holds no equilibrium: every invariant set in it has one (Kakutani)."""
        n, zonotope = len(system.A), zonotope_parts(system.W)
        if not system.W.is_bounded:
            raise LimitError("the exact iteration has not ended, and plans need a bounded W: bound it")
        offset = system.W.chebyshev_ball()[0] if zonotope is None else zonotope[0]
        steady = Polyhedron(None, None, np.hstack([np.eye(n) - system.A, -system.B]), offset)
        rests = system.X.product(system.U) & steady
        if rests.is_empty and not system.X.is_bounded:
            raise LimitError("the system has no equilibrium in X for plans to end at: bound every state")
        if rests.is_empty:
            return None
        refuse_swamping(system.A, system.B, system.X, system.U)
        return cls(system, offset, rests.chebyshev_ball()[0])

    def _usable_room(self) -> Array:
        """Half the range of each state that the other limits allow for some steps."""
        s, steps = self.system, _first_steps(len(self.centre))
        later = from_lifting(plans(s.A, s.B, [s.X] * (steps + 1), [s.U] * steps, self.offset, self.centre))
        return np.ptp(later.bounding_box(), axis=0) / 2

    def _lqr(self, effort: float) -> list[Array]:
        """The stabilising gain for this weight on the inputs, if there is one."""
        from scipy.linalg import solve_discrete_are

        x, u = np.split(self.units, [len(self.centre)])
        A, B, R = self.system.A * x / x[:, None], self.system.B * u / x[:, None], effort * np.eye(len(u))
        with suppress(np.linalg.LinAlgError, ValueError, FloatingPointError):
            P = solve_discrete_are(A, B, np.eye(len(x)), R)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            if spectral_radius(A + B @ K) < 1 - _INSIDE:
                return [u[:, None] * K / x]
        return []

    def _closed(self, K: Array) -> tuple[Array, Array]:
        """A + B K, and the map from x to (x, K x)."""
        return self.system.A + self.system.B @ K, np.vstack([np.eye(K.shape[1]), K])

    def _tube_share(self, K: Array) -> float:
        """The largest part of its room that any constraint gives up to the disturbances."""
        A, both = self._closed(K)
        return self._share(both @ weighted_series(A, self.noise, 0.1), self.room)

    def _share(self, P: Polyhedron, room: Array) -> float:
        needs = P.support(self.rows)
        return float(
            np.divide(needs, room, out=np.where(needs > 0, np.inf, 0.0), where=room > 0).max(initial=0)
        )

    def forgets(self, K: Array | None, steps: int) -> bool:
        """Whether this feedback forgets a disturbance within this many steps."""
        return K is not None and spectral_radius(self._closed(K)[0]) ** steps < 0.01

    def inner(self, steps: int, gain: Array | None) -> Lifting | None:
        """The states that have a plan of this length, or None if the disturbances leave no room for one."""
        s, n = self.system, len(self.centre)
        K = np.zeros(s.B.T.shape) if gain is None else gain
        (A, both), states, inputs, spread = self._closed(K), [s.X], [s.U], self.noise
        room = self.room
        for _ in range(steps):
            states.append(states[-1] - spread if self.is_disturbed else s.X)
            inputs.append(inputs[-1] - K @ spread if self.is_disturbed else s.U)
            if self.is_disturbed:
                room, spread = room - spread.support(self.rows @ both), A @ spread
        # The set about the equilibrium must be invariant under K for what is left of a disturbance.
        near, size = Polyhedron.box(np.zeros(n), 0), 0.0
        if gain is not None:
            near = weighted_series(A, Polyhedron.box(-self.units[:n], self.units[:n]), 1.0)
            size = _REST_SHARE / (self._share(both @ near, room) or 1.0)
        if self.is_disturbed and (np.abs(spread.bounding_box()) > size * self.units[:n]).any():
            return None
        ends = [states.pop() - size * near, inputs.pop() - size * K @ near]
        if any(part.is_empty for part in ends):
            return None
        rests = from_lifting(coupled(ends, np.hstack([np.eye(n) - s.A, -s.B]), self.offset, n))
        if rests.is_empty:
            return None
        return plans(s.A, s.B, [*states, rests + size * near], inputs, self.offset, self.centre)

    def no_room(self) -> LimitError:
        return LimitError(
            "the exact iteration has not ended, and no linear feedback was found that keeps these "
            "disturbances within X and U: reduce W, or check that the system is stabilisable"
        )


class _Judge:
    """Measures a set against one that holds the largest: the states that can stay in X for N steps.

    With W, those steps meet the sequence of disturbances that is worst for the direction at hand. They know
    it beforehand, but for its last entry, so the gap that is measured errs towards too large.
    """

    def __init__(self, planner: _Planner) -> None:
        self.planner, n = planner, len(planner.centre)
        # A limit that binds k steps from now gives a facet near its row times Aᵏ.
        rows, later = planner.system.X.A * planner.units[:n], []
        A = planner.system.A * planner.units[:n] / planner.units[:n, None]
        rng = np.random.default_rng(0)
        for _ in range(_DOUBLINGS):
            later.append(rng.permutation(rows @ A)[:_LATER_ROWS])
            A = A @ A / (np.abs(A @ A).max() or 1.0)
        rows = np.vstack([*later[::-1], rng.normal(size=(_LATER_ROWS, n))])
        self.directions = list(unit_rows(rows[rows.any(axis=1)]) / planner.units[:n])

    def size(self, inner: Lifting) -> float:
        """How far a set reaches along the directions that were hardest so far."""
        c = np.array(self.directions[:3])
        reach = inner.rows.extremes(c @ inner.G)[0] + c @ (inner.centre - self.planner.centre)
        return float(np.log(np.clip(reach, 1e-100, 1e100)).sum())

    def gap(self, inner: Lifting, steps: int, enough: float) -> float:
        """The largest relative gap between supports that is found, or the first one above `enough`."""
        p, s = self.planner, self.planner.system
        outer = plans(s.A, s.B, [s.X, *[s.X - p.noise] * steps], [s.U] * steps, p.offset, p.centre)
        starts, shape = [], inner.shape()
        for c in self.directions:
            starts.append(self._along(c, inner, outer, steps))
            if starts[-1][0] > enough:
                self.directions.insert(0, c)
                return starts[-1][0]
        starts.sort(key=lambda start: -start[0])
        worst = starts[0][0]
        for last, corner in starts[: max(_ASCENT_WORK // inner.rows.Ae.nnz, 4)]:
            for _ in range(_ASCENTS):
                if corner is None:
                    break
                distance, c = shape.separation(p.centre + _BEYOND * (corner - p.centre))
                gap, corner = self._along(c, inner, outer, steps) if distance > _INSIDE else (0.0, None)
                if (worst := max(worst, gap)) > enough:
                    self.directions.insert(0, c)
                    return worst
                if gap <= _BEYOND * last:
                    break
                last = gap
        return worst

    def _along(self, c: Array, inner: Lifting, outer: Lifting, steps: int) -> tuple[float, Array | None]:
        p, be = self.planner, outer.rows.be.copy()
        own = inner.rows.maximum(c @ inner.G)
        reach = own.value + float(c @ (inner.centre - p.centre))
        if reach == np.inf:
            return 0.0, None
        if p.is_disturbed and steps > 1:
            costates = own.duals[-(steps - 1) * len(c) :].reshape(-1, len(c))
            be[-costates.size :] += (p.noise.support_point(-costates @ p.system.A) @ p.system.A.T).ravel()
        best = outer.rows.maximum(c @ outer.G, be)
        if best.value == np.inf:
            return np.inf, None
        miss = best.value + float(c @ (outer.centre - p.centre)) - reach
        is_rounding = miss <= _INSIDE * np.abs(c) @ p.units[: len(c)]
        return 0.0 if is_rounding else miss / reach if reach > 0 else np.inf, outer.centre + outer.G @ best.x


def _check(system: ConstrainedSystem, S: Polyhedron, centre: Array) -> None:
    """Raise NumericalError unless some far points of S are in X, and have an input that keeps them in S."""
    A, B, n = system.A, system.B, len(centre)
    rng = np.random.default_rng(1)
    lower, upper = system.X.bounding_box()
    reach = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
    part = S if system.X.is_bounded else S & Polyhedron.box(centre - reach, centre + reach)
    for c in rng.normal(size=(2, n)) / np.where(reach > 0, reach, 1.0):
        x = centre + (1 - _INSIDE) * (part.support_point(c) - centre)
        worst = [system.W.support_point(sign * c @ A) for sign in (1, -1)]
        inputs = system.U
        for w in worst[: 1 + (system.W.affine_dim > 0)]:
            inputs = inputs & (S - (A @ x + w)).preimage(B)
        if inputs.is_empty or x not in system.X:
            raise NumericalError("the set that was found fails the check of invariance: rescale the states")
