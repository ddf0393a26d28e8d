"""Floors: errors that no estimator can stay below, each with the trajectory that proves it.

A trajectory that shows the output 0 throughout looks the same as its mirror image, so any estimator is
wrong about one of the two by at least |c·x(N)|.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyobs.common.arrays import Array, frozen, spectral_radius
from polyobs.common.progress import ProgressCallback
from polyobs.common.threads import for_each
from polyobs.errors import NumericalError
from polyobs.lifted.floor_lp import Program
from polyobs.lifted.general_form import Model
from polyobs.lifted.horizon_search import FilterSearch, SteadyFilter
from polyobs.model.problem import Problem, bounds_of

# However wide a gap the user accepts for the filter, floors are found to within this one.
_WIDEST_GAP = 0.01
# A witness must obey the plant to this fraction of the size of the terms.
_WITNESS_RESIDUAL = 1e-8
# An error this far below the size of the states is rounding, and has no gap.
_ROUNDING = 1e-9
# A base gain with a pole beyond this can outlast the longest horizon from rest.
_SLOW_POLE = 1 - 1e-4
# An initial set this many times as large is taken to limit nothing.
_WIDENING = 1e3


@dataclass(frozen=True, eq=False)
class Witness:
    """A trajectory with x(k + 1) = A x(k) + E disturbance(k) and C x(k) + noise(k) = 0.

    `x` has one row more than the others. Where a bound S is not symmetric, the inputs lie in (S − S) / 2:
    they are half the difference of two admissible runs with the same outputs.

    It starts from rest, unless it has a `cycle` (i, j). Then it starts in the initial set, and x[i] = x[j],
    so the steps from i to j − 1 may be repeated as often as one likes.
    """

    x: Array
    disturbance: Array
    noise: Array
    cycle: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class SteadyFloors:
    """What the steady LPs of a problem gave: for each estimate a floor, its trajectory and its filter.

    `rows` are the estimates on the plant's state. The columns of `stand_ins` are the bounded disturbances
    that stand for unknown inputs in the model of `search`.
    """

    problem: Problem
    rows: Array
    search: FilterSearch
    filters: tuple[SteadyFilter, ...]
    stand_ins: Array

    @property
    def values(self) -> Array:
        return frozen([found.proof.floor for found in self.filters])

    @property
    def sizes(self) -> Array:
        """For each estimate, the size of the errors of the states that it is made of."""
        program = self.search.program
        return np.abs(self.rows) @ np.abs(program.model.basis) @ program.base.size

    @property
    def rounding(self) -> Array:
        """For each estimate, what rounding can leave in it of the states' errors."""
        return _ROUNDING * self.sizes

    @property
    def has_undisturbed_modes(self) -> bool:
        """Whether the plant has a pole or a zero on the unit circle that no input moves."""
        return self.search.program.base.drift is not None

    @property
    def has_slow_modes(self) -> bool:
        """Whether some floor needed a mode that is constant, or too slow to reach from rest."""
        return any(found.proof.cycle for found in self.filters)

    @cached_property
    def without_start(self) -> Array:
        """About the floors of an estimator that forgets the first guess, as every stable one does."""
        if not self.has_slow_modes:
            return self.values
        program, rows = self.search.program, range(len(self.filters))
        stated, wide = (
            np.array([self.search.brief(row, start).floor for row in rows])
            for start in (program.held_start(), program.held_start(_WIDENING))
        )
        return np.where(wide > stated * (1 + self.search.gap), np.maximum(wide, self.values), self.values)

    def witness(self, row: int) -> Witness:
        problem, program, proof = self.problem, self.search.program, self.filters[row].proof
        p, r = len(problem.C), problem.E.shape[1]
        inputs, basis = proof.inputs[:-1], program.model.basis
        x = program.states(proof.inputs, proof.first) @ basis.T
        disturbance, noise = inputs[:, :r] + inputs[:, r + p :] @ self.stand_ins.T, inputs[:, r : r + p]
        size = np.abs(x).max(axis=0) + np.abs(basis) @ program.base.size
        residual = np.abs(x[1:] - x[:-1] @ problem.A.T - disturbance @ problem.E.T)
        if proof.cycle is not None:
            residual = np.vstack([residual, np.abs(x[proof.cycle[1]] - x[proof.cycle[0]])])
        allowed = _WITNESS_RESIDUAL * (size + np.abs(problem.A) @ size)
        if (residual > allowed).any() or (proof.floor and x[-1] @ self.rows[row] < proof.floor):
            raise NumericalError("the floor's trajectory fails its check: use a better conditioned basis")
        return Witness(frozen(x), frozen(disturbance), frozen(noise), proof.cycle)


@dataclass(frozen=True, eq=False)
class PeakFloors:
    """For each estimate, its peak floor and the start-up filters that were found on the way."""

    values: Array
    filters: tuple[list[Array], ...]


def steady_floors(
    problem: Problem, functional: Array | None, form: str, gap: float, progress: ProgressCallback = None
) -> SteadyFloors:
    """Solve the steady LP of each estimate, to within `gap`."""
    model, gap = Model.of(problem, functional, form), min(gap, _WIDEST_GAP)
    rows = np.eye(len(problem.A)) if functional is None else functional

    def solved(model: Model, gap: float, stand_ins: Array) -> SteadyFloors:
        search = FilterSearch(Program(model.conditioned()), gap)
        return SteadyFloors(problem, rows, search, _steady_rows(search, progress), stand_ins)

    if not bounds_of(problem).unknown_input.size:
        return solved(model, gap, np.zeros((problem.E.shape[1], 0)))
    # The filters then come from another model, whose own slack adds to this one's.
    gap /= 2
    # Any bound on an unknown input gives a valid floor. Raise it until it no longer binds.
    directions, best = _large_inputs(problem, model), None
    for factor in (1.0, 30.0, 1e3, 3e4):
        G = problem.E @ directions * factor
        found = solved(model.with_inputs(G, np.zeros((len(model.C), G.shape[1]))), gap, directions * factor)
        settled = best is not None and (found.values <= best.values * (1 + 0.5 * gap)).all()
        if best is None or (found.values >= best.values * (1 - gap)).all():
            best = found
        if settled:
            break
    assert best is not None
    return best


def peak_floors(steady: SteadyFloors, *, cover: bool, progress: ProgressCallback = None) -> PeakFloors:
    """Solve the LPs of the early steps; with `cover`, of every step at which no filter so far will do."""
    search = steady.search
    found = for_each(
        lambda row: search.peak(row, steady.filters[row], cover=cover),
        len(steady.filters), "peak floors", progress, threads=search.program.startup_threads,
    )  # fmt: skip
    return PeakFloors(frozen([floor for floor, _ in found]), tuple(filters for _, filters in found))


def solve_rows(search: FilterSearch, stage: str, progress: ProgressCallback) -> tuple[SteadyFilter, ...]:
    """The steady search for every row of its model."""
    search.settling  # noqa: B018 (computed once, before the threads need it)
    program = search.program
    return tuple(for_each(search.steady, len(program.model.rows), stage, progress, threads=program.threads))


def _steady_rows(search: FilterSearch, progress: ProgressCallback) -> tuple[SteadyFilter, ...]:
    """The floors from rest, and from a held start wherever a slow mode keeps those short of their filters."""
    program, stage = search.program, "steady floors"
    rested = solve_rows(search, stage, progress) if program.base.drift is None else None
    if rested is not None and spectral_radius(program.A) < _SLOW_POLE:
        return rested
    start = program.held_start()

    def solved(row: int) -> SteadyFilter:
        if rested is None:
            return search.held(row, start)
        found = rested[row]
        near = found.cost <= search.target(row, found.proof.floor)
        if near and search.follows_slowest_pole:
            return found
        # A filter that only seemed near, because its tail was cut, shows in a floor above its cost.
        proof = search.held(row, start).proof
        return (
            replace(found, proof=proof)
            if proof.floor > (found.cost if near else found.proof.floor)
            else found
        )

    return tuple(for_each(solved, len(program.model.rows), stage, progress, threads=program.startup_threads))


def _large_inputs(problem: Problem, model: Model) -> Array:
    """Columns of disturbance along the unknown inputs, each large beside the plant's other errors."""
    model, lines = model.conditioned(), problem.disturbance.lines.T
    lines = lines[:, (problem.E @ lines).any(axis=0)]
    size = np.abs(model.basis) @ model.kalman.size
    effect = np.abs(problem.E @ lines)[size > 0] / size[size > 0, None]
    return 30 * lines / effect.max(axis=0)
