"""Which LPs to solve: the horizon for the steady error, and the early steps for the peak."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from polyobs.common.arrays import Array, spectral_radius
from polyobs.lifted.floor_lp import FloorSolution, Program
from polyobs.lifted.held_start import HeldStart

# Shares of the gap: for the LP's own tolerance, and for what lies beyond its horizon. The rest goes to
# cutting the filter short, less a reserve for the tail and the rounding of the final proof.
_LP_SHARE = 0.3
_HORIZON_SHARE = 0.1
_USABLE = 0.97
# Shares of the gap below which the initial error, and the base gain's response, count as over.
_FADED = 0.01
_SETTLED = 1e-3
# No LP is solved more finely than this, and a response this far below the states' size is rounding.
_FINEST_TOLERANCE = 1e-7
_ROUNDING = 1e-10
# The most start-up LPs for one estimate, in flops per iteration: to find a floor, and to cover every step.
_FLOOR_WORK = 2e8
_COVER_WORK = 2e10
_MAX_STARTUP_ENTRIES = 2**20
# An LP this small is solved more exactly than the gap needs, because that costs next to nothing.
_TRIVIAL_WORK = 2e6
_STRIDE = 32
# The LPs from a held start: their first and last horizon, their most flops an iteration, their tolerance.
_HELD_HORIZONS = 64, 2**16
_HELD_WORK = 2e9
_HELD_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class SteadyFilter:
    """The best trajectory found, and the best filter found, with its steady error."""

    proof: FloorSolution
    taps: Array
    cost: float


class FilterSearch:
    """Brackets the least error of each row of a model to within `gap`."""

    def __init__(self, program: Program, gap: float) -> None:
        self.program, self.gap = program, gap

    def target(self, row: int, floor: float, gap: float | None = None) -> float:
        """The error that counts as within the gap of a floor."""
        return max(floor * (1 + _USABLE * (self.gap if gap is None else gap)), self.program.negligible[row])

    def steady(self, row: int, memory: int | None = None) -> SteadyFilter:
        """Lengthen the horizon until some cut of the LP's filter is within the gap of its floor."""
        program = self.program
        horizon = self._horizon(row) + (memory or 0)
        best = None
        for attempt in count():
            horizon = min(horizon, program.longest)
            found = program.solve(
                row, horizon, self._tolerance(horizon) / 2 ** min(attempt, 5), memory=memory
            )
            proof = found if best is None or found.floor > best.proof.floor else best.proof
            taps = found.taps if memory is None else found.taps[: memory + 1]
            lengths, costs = self._cuts(row, taps, 1, len(taps))
            taps, cost = taps[: lengths[np.argmin(costs)]], float(costs.min())
            stalled = False
            if best is not None:
                no_better = cost * best.proof.floor >= 0.999 * best.cost * proof.floor
                growing = proof.floor < cost / 2 and horizon < self._growing_time
                stalled = attempt >= (3 if no_better else 5) and not growing
                taps, cost = (taps, cost) if cost < best.cost else (best.taps, best.cost)
            best = SteadyFilter(proof, taps, cost)
            if best.cost <= self.target(row, proof.floor) or horizon == program.longest or stalled:
                break
            horizon *= 2
        assert best is not None
        return best

    def brief(self, row: int, start: HeldStart) -> FloorSolution:
        """The LP from a held start, over the first horizon."""
        found = self.program.solve(row, _HELD_HORIZONS[0], _HELD_TOLERANCE, initial=start)
        # The last iterations can lose the equations to rounding, and with them the proof.
        return found if found.floor else self.program.solve(row, _HELD_HORIZONS[0], self.gap, initial=start)

    def held(self, row: int, start: HeldStart) -> SteadyFilter:
        """Lengthen the horizon from a held start until the floor stops rising.

        The filter does not reject a slow mode, so it cannot say when the floor is near enough.
        """
        program, (horizon, last) = self.program, _HELD_HORIZONS
        last = min(last, program.longest_startup, max(4 * horizon, int(_HELD_WORK / program.work)))
        best = self.brief(row, start)
        while horizon < last:
            horizon = min(4 * horizon, last)
            found = program.solve(row, horizon, _HELD_TOLERANCE, initial=start)
            rise, best = found.floor - best.floor, max(best, found, key=lambda each: each.floor)
            # A drift raises the floor in proportion to the horizon, at first.
            if rise <= max(_HORIZON_SHARE * self.gap * horizon / last, 2 * _HELD_TOLERANCE) * best.floor:
                break
        if not best.floor:
            best = program.solve(row, horizon, self._tolerance(horizon))
        lengths, costs = self._cuts(row, best.taps, 1, len(best.taps))
        return SteadyFilter(best, best.taps[: lengths[np.argmin(costs)]], float(costs.min()))

    def shortest(self, row: int, taps: Array, target: float) -> Array:
        """The shortest start of `taps` whose steady error meets `target`; all of them if none does."""
        low, high = 1, len(taps)
        while low < high:
            lengths, costs = self._cuts(row, taps, low, high)
            good = np.flatnonzero(costs <= target)
            if not len(good):
                break
            low, high = (lengths[good[0] - 1] + 1 if good[0] else lengths[0]), lengths[good[0]]
        return taps[:high]

    def curve(self, row: int, taps: Array, steps: int) -> Array:
        """The filter's centred worst error at each step, the initial error included."""
        t, h = self.program.chain(row, taps, steps)
        return np.cumsum(self.program.cost(h)) + self._initial_cost(t)

    def overshoot(self, row: int, taps: Array, target: float) -> Array:
        """`curve`, up to the last step at which the initial error lifts it over `target`."""
        steps = max(2 * len(taps), 64)
        while True:
            t, h = self.program.chain(row, taps, steps)
            forced, free = np.cumsum(self.program.cost(h)), self._initial_cost(t)
            faded = free[-(steps // 4) :].max() <= _FADED * self.gap * target
            if faded or steps >= self.program.longest:
                over = np.flatnonzero((forced + free > target) & (free > _FADED * self.gap * target))
                return (forced + free)[: min(over[-1] + 1 if len(over) else 1, self.program.longest_startup)]
            steps *= 2

    def peak(
        self, row: int, steady: SteadyFilter, *, cover: bool, memory: int | None = None
    ) -> tuple[float, list[Array]]:
        """The largest floor found at any step, and the filters of the steps that were solved.

        Each filter bounds the LPs of the later steps too, so only steps at which every filter so far is
        over the gap are worth solving. With `cover`, go on until there is no such step.
        """
        program, floor = self.program, steady.proof.floor
        envelope = self.overshoot(row, steady.taps, self.target(row, floor))
        floors: dict[int, float] = {}
        filters: list[Array] = []
        work = entries = 0.0
        while work <= (_COVER_WORK if cover else _FLOOR_WORK) and entries <= _MAX_STARTUP_ENTRIES:
            over = np.flatnonzero(envelope > self.target(row, floor))
            step = _next_step(np.setdiff1d(over, list(floors)), floors, cover)
            if step is None:
                break
            found = program.solve(row, step, self._tolerance(step), initial=True, memory=memory)
            floors[step], floor = found.floor, max(floor, found.floor)
            filters.append(found.taps if memory is None else found.taps[: memory + 1])
            envelope = np.minimum(envelope[: over[-1] + 1], self.curve(row, filters[-1], over[-1] + 1))
            work, entries = work + program.work * (step + 1) + 1e6, entries + filters[-1].size
        return floor, filters

    def _tolerance(self, horizon: int) -> float:
        share = _LP_SHARE if self.program.work * horizon > _TRIVIAL_WORK else 0.01 * _LP_SHARE
        return max(share * self.gap, _FINEST_TOLERANCE)

    def _initial_cost(self, t: Array) -> Array:
        low, high = self.program.model.initial.span(t @ self.program.model.start)
        return (high - low) / 2

    def _cuts(self, row: int, taps: Array, low: int, high: int) -> tuple[Array, Array]:
        """Some lengths from low to high, and the steady error if the base gain takes over after each."""
        lengths = np.unique(
            np.concatenate([np.linspace(low, high, 9), np.geomspace(low, high, 7)]).round().astype(int)
        )
        t, h = self.program.chain(row, taps, high)
        kept = np.cumsum(self.program.cost(h))
        costs = kept[lengths - 1] + self._tail(t[lengths - 1], self.settling).sum(axis=0)
        return lengths, np.where(np.isnan(costs), np.inf, costs)

    def _horizon(self, row: int) -> int:
        """The lag past which the base gain's response has only its share of the gap left."""
        strides = self._tail(self.program.model.rows[row][None], self.settling)[:, 0]
        left = np.cumsum(strides[::-1])[::-1]
        return int((left > _HORIZON_SHARE * self.gap * left[0]).sum()) * _STRIDE + 8

    @cached_property
    def follows_slowest_pole(self) -> bool:
        """Whether the costs of filters count the base gain's response to its end. If not, they may be low."""
        return bool(spectral_radius(self.program.A) ** (self.settling * _STRIDE) <= _HORIZON_SHARE * self.gap)

    @cached_property
    def _growing_time(self) -> float:
        """How long an unstable pole or zero can take to grow out of rounding.

        The base gain mirrors those inside the unit circle. No horizon is enough for one on the circle.
        """
        if self.program.base.drift is not None:
            return 0.0
        return 40 / -np.log(np.clip(spectral_radius(self.program.A), 0.97, 0.998))

    @cached_property
    def _stride(self) -> tuple[Array, Array]:
        """A^s and [G, A G, …, A^(s−1) G], for a stride of s steps."""
        A, power, responses = self.program.A, np.eye(len(self.program.A)), []
        for _ in range(_STRIDE):
            responses.append(power @ self.program.G)
            power = A @ power
        return power, np.hstack(responses)

    def _tail(self, t: Array, strides: int) -> Array:
        """The base gain's cost from the rows t on, stride by stride: (strides, rows)."""
        (power, responses), costs = self._stride, []
        states, leap = t, power
        while len(states) < strides * len(t) and 2 * len(states) * responses.shape[1] <= 2**17:
            states, leap = np.vstack([states, states @ leap]), leap @ leap
        for _ in range(-(-strides * len(t) // len(states))):
            h = (states @ responses).reshape(-1, self.program.G.shape[1])
            costs.append(self.program.cost(h).reshape(-1, len(t), _STRIDE).sum(axis=2))
            states = states @ leap
        return np.concatenate(costs)[:strides]

    @cached_property
    @np.errstate(all="ignore")
    def settling(self) -> int:
        """The number of strides after which the base gain's response no longer matters to the gap."""
        program = self.program
        rows = (
            np.vstack([np.eye(len(program.A)), program.model.rows])
            if len(program.model.rows) < len(program.A)
            else np.eye(len(program.A))
        )
        floor = _ROUNDING * np.abs(rows) @ program.base.size
        strides = max(2, len(program.A) // 8)
        while True:
            left = np.cumsum(self._tail(rows, strides)[::-1], axis=0)[::-1]
            matters = (left > np.maximum(_SETTLED * self.gap * left[0], floor)).any(axis=1).sum()
            if matters <= 0.7 * strides or strides * _STRIDE >= 2**20:
                return int(matters) + 1
            strides *= 2


def _next_step(open_steps: Array, floors: dict[int, float], cover: bool) -> int | None:
    """The next step to solve: first a sparse scan, then around the best, then (to cover) the earliest."""
    if not len(open_steps):
        return None
    latest = max(floors, default=-1)
    ahead = open_steps[open_steps >= max(latest + 1, int(1.4 * latest))]
    if len(ahead):
        return int(ahead[0])
    best = max(floors, key=lambda step: floors[step])
    left = max((step for step in floors if step < best), default=-1)
    right = min((step for step in floors if step > best), default=np.inf)
    sides = (
        open_steps[(open_steps > left) & (open_steps < best)],
        open_steps[(open_steps > best) & (open_steps < right)],
    )
    wider = max(sides, key=len)
    if len(wider):
        return int(wider[len(wider) // 2])
    return int(open_steps[0]) if cover or len(floors) < 32 else None
