"""The impulse response of a linear policy's error, summed with its tail and its rounding.

A readout r(k) = a s(k) − Σ Q_j z(k − j) of the error system s⁺ = A s + G w, z = C s + H w is, exactly,

    r(k) = t_k s(0) + Σ_(j ≤ k) h_j w(k − j) − Σ_(j ≤ k) ρ_j s(k − j)

for any rows t_j at all, where h_j = t_(j−1) G − Q_j H and ρ_j = t_j − (t_(j−1) A − Q_j C). So rounding in
the recursion for t costs no more than Σ |ρ_j| times a bound on |s|.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg

from polyobs.common.arrays import EPS, Array
from polyobs.errors import LimitError, NumericalError, VerificationError
from polyobs.model.detectability import format_pole
from polyobs.model.known import known_modes
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import balance
from polyobs.policies.linear import LinearPolicy

# The sum stops when its tail is this fraction of it. The tail is then bounded and added, not dropped.
_TAIL = 1e-11
# Where it stops at the latest: in steps, and in steps times rows. A longer tail is bounded more loosely.
MAX_STEPS = 2**20
_MAX_ENTRIES = 2**24
# An unknown input counts as decoupled when this fraction of its terms is left after they cancel.
DECOUPLED = 1e-11
# And when no more is left than this fraction of the input itself, in balanced units.
_MOST_LEAK = 1e-9
# The envelope is guessed this far outside the sums, and then tested.
_ENVELOPE_ROOM = 1e-6
# A readout's tail is judged against no less than this part of its peak.
_PEAK_SHARE = 1e-2


@dataclass(frozen=True, eq=False)
class Response:
    """Bounds on some readouts. Row k of `lower` and `upper` is for step k; the last row is for the rest."""

    lower: Array
    upper: Array
    steady_lower: Array
    steady_upper: Array
    mass: Array  # Σ |t_j|, tail included: the gain from a push on the state
    tap_mass: Array  # Σ |Q_j|
    allowance: tuple[Array, Array]  # how far another machine's steady and other bounds may differ


@dataclass(frozen=True, eq=False)
class _Sums:
    """One pass over the response, before the tail and the rounding are added."""

    lower: Array
    upper: Array
    forced: tuple[Array, Array]
    last: Array
    mass: Array
    tap_mass: Array
    slip: Array  # Σ |ρ_j|
    pad: Array  # the rounding in h and in the sums
    leak: Array  # Σ |t_j| along the unknown inputs


class ErrorSystem:
    """The dynamics of s = (error of the plant's copy, state of the policy's filter).

    If the gain spares the problem's `known` modes, A acts on the other errors alone. `coupling` then says
    how what rounding leaves in those modes would push s.
    """

    def __init__(self, problem: Problem, policy: LinearPolicy) -> None:
        A, C, E, L = problem.A, problem.C, problem.E, policy.gain
        (p, n), r = C.shape, E.shape[1]
        recursion = policy.recursion
        F, H = (np.zeros((0, 0)), np.zeros((0, p))) if recursion is None else (recursion.F, recursion.H)
        order = len(F)
        self.states, self.disturbances = n, r
        self._problem, self.bounds = problem, bounds_of(problem).sources
        self.C = np.hstack([C, np.zeros((p, order))])
        self.G = np.block([[E, -L], [np.zeros((order, r)), H]])
        self.A = scipy.linalg.block_diag(A, F) + self.G[:, r:] @ self.C
        self.A_size = np.abs(scipy.linalg.block_diag(A, F)) + np.abs(self.G[:, r:]) @ np.abs(self.C)
        known = known_modes(problem)
        self.known = known if known is not None and known.are_spared_by(L) else None
        if self.known is not None:
            projector = scipy.linalg.block_diag(self.known.projector, np.eye(order))
            self.coupling = self.A_size[:, self.known.pivots]
            self.A, self.A_size = self.A @ projector, self.A_size @ np.abs(projector)
        self.unknown = np.vstack(
            [bounds_of(problem).unknown_input, np.zeros((order, bounds_of(problem).unknown_input.shape[1]))]
        )
        self.input_size = np.concatenate([self.bounds[0].size, self.bounds[1].size])
        # Covers every dot product here: each has fewer terms than this, and rounds by eps / 2 a term.
        self.gamma = (n + order + 2 * p + r + problem.B.shape[1] + 8) * EPS
        if not np.isfinite(self.A_size).all():
            raise VerificationError("the gain is so large that the error overflows: design it again")
        poles = np.linalg.eigvals(self.A)
        slowest = poles[np.argmax(np.abs(poles))]
        if abs(slowest) >= 1:
            raise VerificationError(
                f"the observer is unstable: its error has the pole {format_pole(slowest)}, so it has no "
                f"bound; use a gain L for which every pole of A − L C is inside the unit circle"
            )
        self._slowest = abs(slowest)

    def walk(self, start: Array, taps: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Endless blocks of (t, h, Σ|ρ| as computed), lag first, for the readouts a = start, Q = taps."""
        rows, size = start.shape
        block = int(np.clip(2**18 // (rows * (size + self.G.shape[1])), 1, 2048))
        t, done, leap = start[None], 0, None
        while True:
            length = min(block, max(32, done))
            last, Q = t[-1], taps[done : done + length]
            steady = len(t) == length == block >= 16 and done >= max(2048, len(taps) + block)
            if steady:
                # A whole block at once. This rounds differently, so its ρ is measured below.
                leap = np.linalg.matrix_power(self.A, block) if leap is None else leap
                t = _times(t, leap)
            else:
                t = np.zeros((length, rows, size))
                t[: len(Q)] = -_times(Q, self.C)
                t[0] += last @ self.A if done else start
                for previous, current in pairwise(t):
                    current += np.dot(previous, self.A)
            before = np.concatenate([last[None] if done else np.zeros_like(last)[None], t[:-1]])
            h = _times(before, self.G)
            h[: len(Q), :, self.disturbances :] -= Q
            slip = np.abs(t - _times(before, self.A)).sum(axis=0) if steady else np.zeros((rows, size))
            yield t, h, slip
            done += length

    def respond(self, start: Array, taps: Array, *, least: int = 0, only: bool = False) -> Response:
        """Bounds on the readouts for `least` steps or more; with `only`, stop there whatever the tail."""
        peak, steady, total, reach = self.envelope
        sums = self._sum(start, taps, least if only else max(least, len(taps)), peak, only)
        tail = np.abs(sums.last)
        pad, steady_pad = sums.pad + sums.slip @ peak, sums.pad + sums.slip @ steady + tail @ steady
        late = pad + tail @ peak
        mass = sums.mass + tail @ total
        terms = (sums.mass @ self.A_size + sums.tap_mass @ np.abs(self.C)) @ reach
        terms += sums.mass @ np.abs(self.unknown)
        allowed = np.minimum(DECOUPLED * terms, self._most_leak(start, taps))
        open_ended = np.where((sums.leak <= allowed).all(axis=1), 0.0, np.inf)
        low, high = sums.forced
        negligible = (
            10 * _TAIL * np.maximum(high - low, _PEAK_SHARE * np.maximum(-sums.lower, sums.upper).max(axis=0))
        )
        return Response(
            np.vstack([sums.lower - pad, low - late]) - open_ended,
            np.vstack([sums.upper + pad, high + late]) + open_ended,
            low - steady_pad - open_ended,
            high + steady_pad + open_ended,
            mass,
            sums.tap_mass,
            (
                np.minimum(steady_pad, sums.pad + sums.slip @ steady + negligible),
                np.minimum(late, pad + negligible),
            ),
        )

    @cached_property
    def envelope(self) -> tuple[Array, Array, Array, Array]:
        """Bounds on |s| at every step and in the limit, on Σ |Aʲ|, and on Σ |Aʲ| of each unknown input.

        After K steps |s| ≤ (the sums so far) + M |s K steps ago|, where M is |A^K| plus the rounding.
        """
        size = len(self.A)
        sums = self._sum(np.eye(size), np.zeros((0, size, len(self.C))), 1, None, False)
        M = np.abs(sums.last) + sums.slip
        series = geometric_series(M)
        if series is None:
            if len(sums.upper) >= most_steps(size):
                raise LimitError(
                    f"the error has a pole at a distance of {1 - self._slowest:.2g} from the unit circle, "
                    f"too slow to bound: use a faster gain, measure that mode, or sample more slowly"
                )
            raise NumericalError(
                "rounding swamps this observer's error, because its gain or its transient is huge: "
                "use a slower gain, or a better conditioned basis for the states"
            )
        forced = np.maximum(-sums.forced[0], sums.forced[1]) + sums.pad
        early = np.maximum(np.maximum(-sums.lower, sums.upper).max(axis=0) + sums.pad, forced)
        steady = series @ forced
        peak = np.maximum(early, steady) * (1 + _ENVELOPE_ROOM)
        if not (np.maximum(early + sums.slip @ peak, forced + M @ peak) * (1 + self.gamma) <= peak).all():
            peak = series @ early
        return peak, steady, series @ sums.mass, series @ sums.leak

    def _most_leak(self, start: Array, taps: Array) -> Array:
        """The response to each unknown input that may pass for none, judged by the plant alone.

        A huge gain has huge terms, beside which any response would look like rounding.
        """
        if not self.unknown.size:
            return np.zeros((len(start), 0))
        problem, rows = self._problem, start[:, : self.states]
        # A readout with no part of the state is a check on the innovation.
        rows = np.where(rows.any(axis=1, keepdims=True), rows, taps[0] @ problem.C)
        units = balance(problem.A, np.vstack([problem.C, rows]), bounds_of(problem).unknown_input)[0]
        effects = np.linalg.norm(bounds_of(problem).unknown_input / units[:, None], axis=0)
        return _MOST_LEAK * np.outer(np.linalg.norm(rows * units, axis=1), effects)

    def _sum(self, start: Array, taps: Array, least: int, peak: Array | None, only: bool) -> _Sums:
        """Sum the response. `peak` bounds |s|; None means that the readouts are s itself."""
        (disturbance, noise, initial), n, r = self.bounds, self.states, self.disturbances
        rows = len(start)
        lower, upper = [], []
        low, high, largest = np.zeros((3, rows))
        mass, slip = np.zeros((2, *start.shape))
        leak, absolute, steps = np.zeros((rows, self.unknown.shape[1])), np.zeros(rows), 0
        with np.errstate(over="ignore", invalid="ignore"):
            for t, h, measured in self.walk(start, taps):
                spans = disturbance.span(h[..., :r]), noise.span(h[..., r:])
                lows, highs = (a + b for a, b in zip(*spans, strict=True))
                absolute += np.maximum(-lows, highs).sum(axis=0)
                lows, highs = low + np.cumsum(lows, axis=0), high + np.cumsum(highs, axis=0)
                low, high = lows[-1], highs[-1]
                free = initial.span(t[..., :n])
                lower.append(lows + free[0])
                upper.append(highs + free[1])
                mass += np.abs(t).sum(axis=0)
                leak += np.abs(_times(t, self.unknown)).sum(axis=0) if leak.size else 0.0
                slip += measured
                steps += len(t)
                largest = np.maximum(largest, np.maximum(-lower[-1], upper[-1]).max(axis=0))
                if not np.isfinite(largest).all() or not np.isfinite(mass).all():
                    raise VerificationError(
                        "the error's response overflows, so it has no bound: design again"
                    )
                if steps >= least:
                    tail = np.abs(t[-1])
                    left = tail @ (largest if peak is None else peak)
                    settled = (left <= _TAIL * np.maximum(absolute, _PEAK_SHARE * largest)).all()
                    if peak is None or leak.size:
                        settled &= (tail.sum(axis=1) <= _TAIL * mass.sum(axis=1)).all()
                    if only or settled or steps >= least + most_steps(rows):
                        break
        tap_mass = np.abs(taps[:steps]).sum(axis=0)
        slip += self.gamma * (mass @ self.A_size + tap_mass @ np.abs(self.C) + np.abs(start))
        inputs = mass @ np.abs(self.G) @ self.input_size + tap_mass @ noise.size
        pad = 2 * self.gamma * inputs + (steps + 8) * EPS * absolute
        # The initial error's term rounds by gamma × |t_k| of it, which is at most gamma × mass of |s|.
        slip += self.gamma * mass
        grow = 1 + (steps + 8) * EPS
        return _Sums(
            np.vstack(lower), np.vstack(upper), (low, high), t[-1], mass * grow, tap_mass * grow,
            slip * grow, pad * grow, leak,
        )  # fmt: skip


def most_steps(rows: int) -> int:
    """How many steps of a response with this many rows are summed, at the most."""
    return min(MAX_STEPS, _MAX_ENTRIES // rows)


def _times(blocks: Array, matrix: Array) -> Array:
    return (blocks.reshape(-1, blocks.shape[-1]) @ matrix).reshape(*blocks.shape[:-1], matrix.shape[1])


def geometric_series(M: Array) -> Array | None:
    """An upper bound on I + M + M² + … for M ≥ 0, or None if it diverges.

    Squaring adds positive terms only, so it is accurate entry by entry, whatever the units.
    """
    total = np.eye(len(M))
    with np.errstate(all="ignore"):
        for doubling in range(24):
            if not M.any():
                return (
                    total * (1 + 2.0 ** (doubling + 2) * len(M) * EPS) if np.isfinite(total).all() else None
                )
            total, M = total + M @ total, M @ M
    return None
