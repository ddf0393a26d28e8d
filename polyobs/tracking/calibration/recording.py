"""A whole record, checked, and the plant's matrices at each of its steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array, as_number
from polyobs.errors import InputError
from polyobs.model.options import suggestion
from polyobs.model.parameters import stacked_terms
from polyobs.model.problem import Problem, continuous_model
from polyobs.model.signals import as_signal
from polyobs.tracking.calibration.banded_system import require_room
from polyobs.tracking.engine import Engine
from polyobs.tracking.record import Record
from polyobs.tracking.tracker import steps_of


class StepArrays(NamedTuple):
    """x⁺ = A x + b + E d for each step, and (y, references) = C x + c + η for each sample."""

    A: Array
    b: Array
    E: Array
    C: Array
    c: Array


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples, and the tracker's steps between them. The states before and after a step are its nodes."""

    problem: Problem
    y: Array  # the outputs, and then the references
    u: Array
    values: Array  # of every parameter, for each sample
    node: NDArray[np.intp]  # of each sample
    lengths: Array | None  # of each step up to a sample; None if all are dt
    referenced: NDArray[np.intp]  # the state of each reference
    accuracy: Array

    @classmethod
    def of(cls, problem: Problem, y: Any, u: Any, time: Any, theta: Any, reference: Any) -> "Recording":
        """The record, as the tracker would take it. An unknown parameter is in the middle of its range."""
        record = Record.of(Engine(steps_of(problem), None, None, None, current=True), y, u, time, theta)
        if not np.isfinite(record.y).any():
            raise InputError("the record has no measured output: give at least one sample")
        node = np.cumsum([0, *(gap.steps for gap in record.gaps[1:])])
        # A step has two rows of the band for each state, and the band is at least as wide as the state.
        require_room(2 * int(node[-1]) * len(problem.A), len(problem.A))
        lengths = None if record.gaps[0].length is None else np.array([gap.length for gap in record.gaps])
        values = np.tile([(p.lower + p.upper) / 2 for p in problem.parameters], (len(node), 1))
        values[:, [p.kind == "measured" for p in problem.parameters]] = record.theta
        columns, states, accuracy = _references(reference, problem, len(node))
        return cls(problem, np.hstack([record.y, columns]), record.u, values, node, lengths, states, accuracy)

    @property
    def unknown(self) -> NDArray[np.intp]:
        """The parameters that are not measured, and have a range."""
        return np.flatnonzero([p.kind != "measured" and p.lower < p.upper for p in self.problem.parameters])

    def __getitem__(self, rows: slice) -> "Recording":
        lengths, node = None if self.lengths is None else self.lengths[rows], self.node[rows]
        parts: dict[str, Any] = {key: getattr(self, key)[rows] for key in ("y", "u", "values")}
        return replace(self, node=node - node[0], lengths=lengths, **parts)

    def without(self, samples: list[int]) -> "Recording":
        """The record in which these samples are missing."""
        y = self.y.copy()
        y[samples] = np.nan
        return replace(self, y=y)

    def with_parameters(self, unknown: Array) -> "Recording":
        """The record with these values of the unknown parameters."""
        values = self.values.copy()
        values[:, self.unknown] = unknown
        return replace(self, values=values)

    def arrays(self) -> StepArrays:
        """The plant along the record. Each distinct step is worked out once."""
        problem, n = self.problem, len(self.problem.A)
        # The sample whose input and parameters are held over each step.
        held = np.repeat(np.arange(len(self.node) - 1), np.diff(self.node))
        model = continuous_model(problem) if self.lengths is not None or problem.parameters else None
        lengths = np.full(len(held), problem.dt or 1.0) if self.lengths is None else self.lengths[held + 1]
        kinds, kind = np.unique(np.column_stack([lengths, self.values[held]]), axis=0, return_inverse=True)
        A, B = (self._varied(model or problem, key, kinds[:, 1:]) for key in "AB")
        fixed = np.column_stack([(model or problem).offset, (model or problem).E])
        step = np.concatenate([A, B, np.broadcast_to(fixed, (len(kinds), *fixed.shape))], axis=2)
        if model is not None and len(step):
            from scipy.linalg import expm

            step = expm(np.pad(step * kinds[:, :1, None], ((0, 0), (0, step.shape[2] - n), (0, 0))))[:, :n]
        step = np.broadcast_to(step, (len(held), *step.shape[1:])) if len(kinds) == 1 else step[kind.ravel()]
        A, B, offset, E = np.split(step, np.cumsum([n, self.u.shape[1], 1]), axis=2)
        C, D = (self._varied(problem, key, self.values) for key in "CD")
        picked = np.broadcast_to(np.eye(n)[self.referenced], (len(C), len(self.referenced), n))
        c = np.pad(applied(D, self.u) + problem.output_offset, ((0, 0), (0, len(self.referenced))))
        return StepArrays(A, applied(B, self.u[held]) + offset[..., 0], E, np.hstack([C, picked]), c)

    def typical(self) -> tuple[Array, Array, Array]:
        """A, E and C over one step of dt, at the mean of the parameters. C has the references' rows too."""
        values, u = np.tile(self.values.mean(axis=0), (2, 1)), np.zeros((2, self.u.shape[1]))
        A, _, E, C, _ = replace(self, u=u, values=values, node=np.arange(2), lengths=None).arrays()
        return A[0], E[0], C[0]

    def _varied(self, plant: Any, key: str, values: Array) -> Array:
        matrix = getattr(plant, key)
        return matrix + np.tensordot(values, stacked_terms(self.problem.parameters, key, matrix.shape), 1)


def applied(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its own vector."""
    return np.einsum("kij,kj->ki", matrices, vectors)


def _references(reference: Any, problem: Problem, samples: int) -> tuple[Array, NDArray[np.intp], Array]:
    """The references as columns, the state of each, and its accuracy."""
    form = f"as in {{{problem.states[-1]!r}: (values, 0.01)}}"
    if not isinstance(reference, Mapping | None):
        raise InputError(f"reference must map states to their values and accuracy, {form}")
    columns, states, accuracies = [np.zeros((samples, 0))], [], []
    for state, pair in (reference or {}).items():
        is_index = isinstance(state, Integral) and 0 <= int(state) < len(problem.A)
        if not is_index and state not in problem.states:
            raise InputError(
                f"reference has the unknown state {state!r}: {suggestion(state, problem.states)}"
            )
        own = f"the reference for {state!r}"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{own} needs its values and their accuracy: give a pair, {form}")
        columns.append(as_signal(pair[0], own, 1, "such state", 0, allow_missing=True))
        if len(columns[-1]) != samples:
            raise InputError(
                f"{own} has {len(columns[-1])} samples but y has {samples}: NaN is a missing one"
            )
        accuracies.append(as_number(pair[1], f"the accuracy of {own}"))
        if accuracies[-1] < 0:
            raise InputError(f"the accuracy of {own} is negative: give the half-width of its error")
        states.append(int(state) if is_index else problem.states.index(state))
    return np.hstack(columns), np.array(states, dtype=np.intp), np.array(accuracies)
