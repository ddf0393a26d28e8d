"""The lifted observer: a Kalman predictor, corrected by the filters that are dual to the floors."""

from dataclasses import dataclass

import numpy as np

from polyobs.certify.floors import Floors, solve_rows
from polyobs.certify.parallel import for_each
from polyobs.certify.program import Model, Program
from polyobs.certify.search import Search, Steady
from polyobs.geometry.arrays import Array
from polyobs.model.options import MAX_TAPS
from polyobs.model.problem import Problem
from polyobs.model.progress import ProgressCallback
from polyobs.policies.linear import LinearPolicy, Startup
from polyobs.synthesis.decouple import decouple


@dataclass(frozen=True, eq=False)
class _Filter:
    """One estimate's steady taps and start-up filters."""

    taps: Array
    startup: list[Startup]


def design_lifted(
    problem: Problem,
    floors: Floors,
    *,
    functional: Array | None,
    form: str,
    objective: str,
    gap: float,
    memory: int | None,
    progress: ProgressCallback,
) -> LinearPolicy:
    """The shortest filters within `gap` of `floors`, or else the best that were found."""
    reduced = decouple(problem, functional, form) if problem._unknown_input.size else None
    search, found, _ = floors.solved
    steady_floors = floors.steady()
    own = reduced is not None or search.program.base.drift is not None
    if own:
        search = Search(_program(search.program.model if reduced is None else reduced.model), search.gap)
        found = solve_rows(search, "filters", progress)
        # Aim at the true floor where it is near, and otherwise at the best of this model.
        best = np.array([each.proof.floor for each in found])
        steady_floors = np.where(steady_floors * (1 + gap) >= best, np.minimum(steady_floors, best), best)
    peaks = floors.peaks if objective == "peak" else None

    def one_estimate(row: int) -> _Filter:
        steady, target = found[row], search.target(row, steady_floors[row], gap)
        taps = search.shortest(row, steady.taps, target)
        if memory is not None and len(taps) > memory + 1:
            steady = search.steady(row, memory)
            taps = search.shortest(row, steady.taps, target)
        if peaks is None:
            return _Filter(taps, [])
        floor, filters = peaks[row]
        if own or (memory is not None and any(len(f) > memory + 1 for f in (*filters, steady.taps))):
            steady = Steady(steady.proof, taps, steady.cost)
            reached, filters = search.peak(row, steady, cover=True, memory=memory)
            floor = floor if floor * (1 + gap) >= reached else reached
        return _Filter(
            taps, _schedule(search, row, taps, [steady.taps, *filters], search.target(row, floor, gap))
        )

    filters = for_each(
        one_estimate, len(found), "shortest filters", progress, threads=search.program.is_large
    )
    taps = np.zeros((max(len(each.taps) for each in filters), len(filters), len(search.program.model.C)))
    for row, each in enumerate(filters):
        taps[: len(each.taps), row] = each.taps
    startup = tuple(part for each in filters for part in each.startup)
    policy = LinearPolicy(
        search.program.base.gain, taps, startup, offsets=_offsets(search, filters, found, gap)
    )
    return policy if reduced is None else reduced.lift(policy)


def _program(model: Model) -> Program:
    """The model's program. Where the base gain needed made-up inputs, the filters must expect them too."""
    base = model.kalman()
    if base.drift is None:
        return Program(model, base)
    return Program(model.with_inputs(base.drift[: len(model.A)], base.drift[len(model.A) :]), base)


def _schedule(search: Search, row: int, steady: Array, filters: list[Array], target: float) -> list[Startup]:
    """Which filter to use at each step at which the steady one overshoots: the one that lasts longest."""
    own = search.overshoot(row, steady, target)
    curves = np.array([search.curve(row, taps, len(own)) for taps in filters])
    # Where the target is out of reach, the best that any filter does takes its place.
    reachable = np.maximum(target, min(np.minimum(curves.min(axis=0), own).max(), np.inf))
    parts, step = [], 0
    for first in np.flatnonzero(own > reachable):
        if first >= step:
            lasts = np.cumprod(curves[:, first:] <= reachable, axis=1).sum(axis=1)
            best = int(np.argmax(lasts))
            step = first + np.flatnonzero(own[first : first + lasts[best]] > reachable)[-1] + 1
            parts.append(Startup(row, int(first), int(step), filters[best][:step]))
    return parts


def _offsets(search: Search, filters: list[_Filter], found: list[Steady], gap: float) -> Array | None:
    """The centre of each error's range at each step, until it settles; None if the bounds are symmetric."""
    program, model = search.program, search.program.model
    if all(bound.is_symmetric for bound in (*model.inputs, model.initial)):
        return None

    def centres(row: int, taps: Array, steps: int) -> Array:
        t, h = program.chain(row, taps, steps)
        return (np.cumsum(sum(program.spans(h))) + sum(model.initial.span(t @ model.start))) / 2

    columns = []
    for row, each in enumerate(filters):
        startup_end = max((part.stop for part in each.startup), default=0)
        steps, close = 2 * max(len(each.taps), startup_end, 32), 0.005 * gap * found[row].cost
        while True:
            column = centres(row, each.taps, steps)
            close = max(close, 1e-12 * np.abs(column).max())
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
