"""The lifted observer: a Kalman predictor, corrected by the filters that are dual to the floors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polyobs.certify.design import certificate_of
from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback
from polyobs.common.threads import for_each
from polyobs.errors import LimitError, NumericalError, VerificationError
from polyobs.lifted.floor_lp import Program
from polyobs.lifted.floors import PeakFloors, SteadyFloors, peak_floors, solve_rows, steady_floors
from polyobs.lifted.general_form import Model
from polyobs.lifted.horizon_search import FilterSearch, SteadyFilter
from polyobs.model.options import MAX_TAPS
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.linear import LinearPolicy, Startup
from polyobs.synthesis.decouple import Decoupled, decouple
from polyobs.synthesis.pole_design import excess, policies_of_orders, policy_within, require_small

# The search for a shorter filter stops this near the shortest, or after this many flops an iteration.
_LENGTH_RESOLUTION = 0.03
_SHORTENING_WORK = 3e8
# Offsets have settled when they move by less than this share of the gap, or by rounding of their own size.
_OFFSET_SHARE = 0.005
_OFFSET_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class _Filter:
    """One estimate's steady taps and start-up filters."""

    taps: Array
    startup: list[Startup]


@dataclass(frozen=True, eq=False)
class LiftedResult:
    """A lifted policy, and the floors that were found with it. Only the peak objective finds `peak`."""

    policy: LinearPolicy
    steady: SteadyFloors
    peak: PeakFloors | None


def design_lifted(
    problem: Problem,
    *,
    functional: Array | None,
    form: str,
    objective: str,
    gap: float,
    memory: int | None,
    order: int | None,
    slow_gap: float,
    progress: ProgressCallback,
) -> LiftedResult:
    """A filter of this `order`; or the shortest within `gap` of the floors, or else the best that was found.

    A slow mode gets poles in place of taps, and then `slow_gap` is near enough.
    """
    if order is not None:
        return design_orders(problem, functional, form, [order], gap, slow_gap, progress)[0]
    reduced = _decoupled(problem, functional, form)
    floors = steady_floors(problem, functional, form, gap, progress)
    small = None
    if floors.has_slow_modes and objective == "steady" and memory is None:
        small = policy_within(floors, reduced, gap, slow_gap, progress)
        if small is not None and small.excess <= slow_gap:
            return LiftedResult(small.policy(), floors, None)
    tapped = _with_taps(floors, reduced, objective, gap, memory, progress)
    if small is not None and small.excess < _proved_excess(tapped, functional):
        return LiftedResult(small.policy(), floors, None)
    return tapped


def _proved_excess(result: LiftedResult, functional: Array | None) -> float:
    """The gap by the proof, which counts the tail of a pole too slow for the search to follow."""
    try:
        proof = certificate_of(result.steady.problem, result.policy, functional)
    except (LimitError, NumericalError, VerificationError):
        return np.inf
    return excess(result.steady, proof.steady)


def design_orders(
    problem: Problem,
    functional: Array | None,
    form: str,
    orders: Sequence[int],
    gap: float,
    slow_gap: float,
    progress: ProgressCallback,
) -> list[LiftedResult]:
    """A small filter of each order, all from one search."""
    require_small(problem, functional, max(orders))
    reduced = _decoupled(problem, functional, form)
    floors = steady_floors(problem, functional, form, gap, progress)
    policies = policies_of_orders(floors, reduced, orders, gap, slow_gap, progress)
    return [LiftedResult(policy, floors, None) for policy in policies]


def _decoupled(problem: Problem, functional: Array | None, form: str) -> Decoupled | None:
    return decouple(problem, functional, form) if bounds_of(problem).unknown_input.size else None


def _with_taps(
    floors: SteadyFloors,
    reduced: Decoupled | None,
    objective: str,
    gap: float,
    memory: int | None,
    progress: ProgressCallback,
) -> LiftedResult:
    """The design with finite filters."""
    search, found, aims = floors.search, floors.filters, floors.values
    own_model = reduced is not None or floors.has_undisturbed_modes
    if own_model:
        search = FilterSearch(
            _program(search.program.model if reduced is None else reduced.model.conditioned()), search.gap
        )
        found = solve_rows(search, "filters", progress)
        aims = np.array([_aim(floor, each.proof.floor, gap) for floor, each in zip(aims, found, strict=True)])
    targets = [search.target(row, floor, gap) for row, floor in enumerate(aims)]
    short = _shortest_filters(search, found, targets, memory, progress)
    peaks = peak_floors(floors, cover=True, progress=progress) if objective == "peak" else None

    def with_startup(row: int) -> _Filter:
        if peaks is None:
            return _Filter(short[row], [])
        floor, candidates = float(peaks.values[row]), [found[row].taps, *peaks.filters[row]]
        if own_model or memory is not None:
            steady = replace(found[row], taps=short[row])
            reached, candidates = search.peak(row, steady, cover=True, memory=memory)
            floor = _aim(floor, reached, gap)
            candidates += [found[row].taps if memory is None else short[row]]
        target = search.target(row, floor, gap)
        return _Filter(short[row], _schedule(search, row, short[row], candidates, target))

    filters = for_each(with_startup, len(found), "filters", progress, threads=search.program.startup_threads)
    gain, taps = search.program.estimator([each.taps for each in filters])
    startup = tuple(part for each in filters for part in each.startup)
    policy = LinearPolicy(gain, taps, startup, offsets=_offsets(search, filters, found, gap))
    return LiftedResult(policy if reduced is None else reduced.lift(policy), floors, peaks)


def _aim(floor: float, reachable: float, gap: float) -> float:
    """The floor to measure the gap from: the true one, unless this model cannot come near it."""
    return floor if reachable <= floor * (1 + gap) else reachable


def _shortest_filters(
    search: FilterSearch,
    found: Sequence[SteadyFilter],
    targets: list[float],
    memory: int | None,
    progress: ProgressCallback,
) -> list[Array]:
    """Each estimate's filter, cut as short as its target allows and no longer than `memory`."""

    def cut(row: int) -> Array:
        taps = search.shortest(row, found[row].taps, targets[row])
        if memory is None or len(taps) <= memory + 1:
            return taps
        return search.shortest(row, search.steady(row, memory).taps, targets[row])

    filters = for_each(cut, len(found), "shortest filters", progress, threads=search.program.startup_threads)
    # Taps solved for their own length beat a longer filter's that were cut, so bisect where that is cheap.
    failed, work = -1, 0.0
    while (longest := max(map(len, filters)) - 1) - failed > max(1, longest * _LENGTH_RESOLUTION):
        cap = max((failed + longest) // 2, int(longest * (1 - 3 * _LENGTH_RESOLUTION)) - 1)
        for row in sorted(range(len(filters)), key=lambda row: -len(filters[row])):
            if len(filters[row]) <= cap + 1:
                break
            work += search.program.work * (len(found[row].proof.inputs) + cap)
            if work > _SHORTENING_WORK:
                return filters
            capped = search.steady(row, cap)
            if capped.cost > targets[row]:
                failed = cap
                break
            filters[row] = search.shortest(row, capped.taps, targets[row])
    return filters


def _program(model: Model) -> Program:
    """The model's program. Where the base gain needed made-up inputs, the filters must expect them too."""
    base = model.kalman
    if base.drift is None:
        return Program(model, base)
    return Program(model.with_inputs(base.drift[: len(model.A)], base.drift[len(model.A) :]), base)


def _schedule(
    search: FilterSearch, row: int, steady: Array, filters: list[Array], target: float
) -> list[Startup]:
    """Which filter to use at each step at which the steady one overshoots: the one that lasts longest."""
    own = search.overshoot(row, steady, target)
    curves = np.array([search.curve(row, taps, len(own)) for taps in filters])
    # Where the target is out of reach, the best that any filter does takes its place.
    reachable = max(target, np.minimum(curves.min(axis=0), own).max())
    parts, step = [], 0
    for first in np.flatnonzero(own > reachable):
        if first >= step:
            lasts = np.cumprod(curves[:, first:] <= reachable, axis=1).sum(axis=1)
            best = int(np.argmax(lasts))
            step = first + np.flatnonzero(own[first : first + lasts[best]] > reachable)[-1] + 1
            parts.append(Startup(row, int(first), int(step), filters[best][:step]))
    return parts


def _offsets(
    search: FilterSearch, filters: list[_Filter], found: Sequence[SteadyFilter], gap: float
) -> Array | None:
    """The centre of each error's range at each step, until it settles; None if the bounds are symmetric."""
    program, model = search.program, search.program.model
    if all(bound.is_symmetric for bound in (*model.inputs, model.initial)):
        return None

    def centres(row: int, taps: Array, steps: int) -> Array:
        t, h = program.chain(row, taps, steps)
        return (np.cumsum(sum(model.spans(h))) + sum(model.initial.span(t @ model.start))) / 2

    columns = []
    for row, each in enumerate(filters):
        startup_end = max((part.stop for part in each.startup), default=0)
        steps, close = 2 * max(len(each.taps), startup_end, 32), _OFFSET_SHARE * gap * found[row].cost
        while True:
            column = centres(row, each.taps, steps)
            close = max(close, _OFFSET_ROUNDING * np.abs(column).max())
            moving = np.flatnonzero(np.abs(column - column[-1]) > close)
            end = moving[-1] + 1 if len(moving) else 0
            if 2 * end <= steps or steps >= 8 * MAX_TAPS:
                break
            steps *= 2
        for part in each.startup:
            column[part.start : part.stop] = centres(row, part.taps, part.stop)[part.start :]
        columns.append(np.append(column[: min(max(end, startup_end), MAX_TAPS - 1)], column[-1]))
    length = max(len(column) for column in columns)
    return np.column_stack([np.pad(column, (0, length - len(column)), mode="edge") for column in columns])
