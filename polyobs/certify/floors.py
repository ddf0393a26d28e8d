"""Floors: errors that no estimator can stay below, each with the trajectory that proves it.

A trajectory that shows the output 0 throughout looks the same as its mirror image, so any estimator is
wrong about one of the two by at least |c·x(N)|.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyobs.certify.model import Model
from polyobs.certify.parallel import for_each
from polyobs.certify.program import Program
from polyobs.certify.search import Search, Steady
from polyobs.errors import NumericalError
from polyobs.geometry.arrays import Array, frozen
from polyobs.model.problem import Problem
from polyobs.model.progress import ProgressCallback

# However wide a gap the user accepts for the filter, floors are found to within this one.
_WIDEST_GAP = 0.01
# A witness must obey the plant to this fraction of the size of the terms.
_WITNESS_RESIDUAL = 1e-8


@dataclass(frozen=True, eq=False)
class Witness:
    """A trajectory from rest with x(k + 1) = A x(k) + E disturbance(k) and C x(k) + noise(k) = 0.

    `x` has one row more than the others. Where a bound S is not symmetric, the inputs lie in (S − S) / 2:
    they are half the difference of two admissible runs with the same outputs.
    """

    x: Array
    disturbance: Array
    noise: Array


class Floors:
    """The floors of one problem, computed on first use. They depend on these arguments alone."""

    def __init__(
        self, problem: Problem, functional: Array | None, form: str, gap: float, *, cover: bool
    ) -> None:
        self._problem, self._cover = problem, cover
        self._model, self._gap = Model.of(problem, functional, form), min(gap, _WIDEST_GAP)
        if problem._unknown_input.size:
            # The filters then come from another model, whose own slack adds to this one's.
            self._gap /= 2
        self.progress: ProgressCallback = None

    def steady(self) -> Array:
        return np.array([found.proof.floor for found in self.solved[1]])

    def peak(self) -> Array:
        return np.array([floor for floor, _ in self.peaks])

    @cached_property
    def solved(self) -> tuple[Search, list[Steady], Array]:
        """The search, its result for each estimate, and the disturbances that stand for unknown inputs."""
        problem, model = self._problem, self._model
        if not problem._unknown_input.size:
            return *self._solve(model), np.zeros((problem.E.shape[1], 0))
        # Any bound on an unknown input gives a valid floor. Raise it until it no longer binds.
        directions, best = _large_inputs(problem, model), None
        for factor in (1.0, 30.0, 1e3, 3e4):
            G = problem.E @ directions * factor
            search, found = self._solve(model.with_inputs(G, np.zeros((len(model.C), G.shape[1]))))
            floors = np.array([each.proof.floor for each in found])
            settled = best is not None and (floors <= best[0] * (1 + 0.5 * self._gap)).all()
            if best is None or (floors >= best[0] * (1 - self._gap)).all():
                best = floors, (search, found, directions * factor)
            if settled:
                break
        assert best is not None
        return best[1]

    @cached_property
    def peaks(self) -> list[tuple[float, list[Array]]]:
        """For each estimate, its peak floor and the start-up filters found on the way."""
        search, found, _ = self.solved
        return for_each(
            lambda row: search.peak(row, found[row], cover=self._cover),
            len(found), "peak floors", self.progress, threads=search.program.startup_threads,
        )  # fmt: skip

    def witness(self, row: int) -> Witness:
        search, found, stand_ins = self.solved
        problem, inputs = self._problem, found[row].proof.inputs
        (p, n), r = problem.C.shape, problem.E.shape[1]
        basis = search.program.model.basis
        x = search.program.states(inputs, np.zeros(n)) @ basis.T
        disturbance, noise = inputs[:-1, :r] + inputs[:-1, r + p :] @ stand_ins.T, inputs[:-1, r : r + p]
        size = np.abs(x).max(axis=0) + np.abs(basis) @ search.program.base.size
        drift = np.abs(x[1:] - x[:-1] @ problem.A.T - disturbance @ problem.E.T)
        allowed = _WITNESS_RESIDUAL * (size + np.abs(problem.A) @ size)
        if (drift > allowed).any() or x[-1] @ self._model.rows[row] < found[row].proof.floor:
            raise NumericalError("the floor's trajectory fails its check: use a better conditioned basis")
        return Witness(frozen(x), frozen(disturbance), frozen(noise))

    def _solve(self, model: Model) -> tuple[Search, list[Steady]]:
        search = Search(Program(model.conditioned()), self._gap)
        return search, solve_rows(search, "steady floors", self.progress)


def solve_rows(search: Search, stage: str, progress: ProgressCallback) -> list[Steady]:
    """The steady search for every row of its model."""
    search.settling  # noqa: B018 (computed once, before the threads need it)
    return for_each(
        search.steady, len(search.program.model.rows), stage, progress, threads=search.program.threads
    )


def _large_inputs(problem: Problem, model: Model) -> Array:
    """Columns of disturbance along the unknown inputs, each large beside the plant's other errors."""
    model, lines = model.conditioned(), problem.disturbance.lines.T
    lines = lines[:, (problem.E @ lines).any(axis=0)]
    size = np.abs(model.basis) @ model.kalman.size
    effect = np.abs(problem.E @ lines)[size > 0] / size[size > 0, None]
    return 30 * lines / effect.max(axis=0)
