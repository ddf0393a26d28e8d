"""The plant, and the bounds on what is not known about it."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.model.argument_order import noticing_customary_order
from polyobs.model.arguments import as_names, as_sample_time, as_text
from polyobs.model.bounds import Bound, as_bound
from polyobs.model.detectability import require_detectable
from polyobs.model.matrices import plant_matrices
from polyobs.model.options import checked_options, suggestion
from polyobs.model.systems import system_arguments

NOT_A_MASS_MATRIX = (
    "E says how the disturbance acts, and is not a mass matrix: for E ẋ = A x + B u, give E⁻¹ A and E⁻¹ B as "
    "A and B, and leave E out"
)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Problem:
    """The plant x⁺ = A x + B u + E d, y = C x + D u + η, with bounds on d, η and x(0) − x̂(0).

    Parameters
    ----------
    A, C, E, B, D : array_like
        E defaults to the identity, B to no known input, and D to zero. Text such as "[1 0.1; 0 1]" will do.
    disturbance, noise, initial_error : float, array_like or Polyhedron
        A half-width, a vector of half-widths or any polytope. A disturbance of ``inf`` is an unknown
        input. With neither E nor `disturbance`, there is no disturbance.
    dt : float, optional
        The sample time, for plots and for export.
    name, source : str, optional
        What the plant is, and where its figures come from.
    states, inputs, outputs : sequence of str, optional
        Names; the defaults are x1, x2, …, u1, … and y1, ….
    design : mapping, optional
        Default options for `design`.

    Raises
    ------
    InputError
        If an argument is malformed. The message names it.
    InfeasibleError
        If the plant is not detectable.

    Examples
    --------
    >>> Problem(A=[[1, 1], [0, 1]], C=[[1, 0]], disturbance=0.1, noise=0.05, initial_error=1)
    <Problem, states: 2, inputs: 0, outputs: 1>
    """

    A: Array
    C: Array
    E: Array
    B: Array
    D: Array
    disturbance: Polyhedron
    noise: Polyhedron
    initial_error: Polyhedron
    dt: float | None
    name: str | None
    source: str | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    design: Mapping[str, Any]

    @noticing_customary_order
    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        E: ArrayLike | None = None,
        B: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | Polyhedron | None = None,
        noise: ArrayLike | Polyhedron | None = None,
        initial_error: ArrayLike | Polyhedron | None = None,
        dt: float | None = None,
        name: str | None = None,
        source: str | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        design: Mapping[str, Any] | None = None,
    ) -> None:
        fields: dict[str, Any] = plant_matrices(A, C, E, B, D)
        (p, n), r, m = fields["C"].shape, fields["E"].shape[1], fields["B"].shape[1]
        if disturbance is None and E is None:
            disturbance = 0.0
        if disturbance is None and r == n:
            raise InputError(f"disturbance is missing: give its half-width. {NOT_A_MASS_MATRIX}")
        columns = f"E has {r} columns" if E is not None else f"E is the {n}×{n} identity"
        for key, value, size, sized_by in (
            ("disturbance", disturbance, r, columns),
            ("noise", noise, p, f"C has {p} rows"),
            ("initial_error", initial_error, n, f"A is {n}×{n}"),
        ):
            if value is None:
                raise InputError(f"{key} is missing: give its half-width, or 0 if there is none")
            fields[key] = as_bound(value, key, size, sized_by, allow_unknown=key == "disturbance")
        fields.update(
            dt=None if dt is None else as_sample_time(dt),
            name=as_text(name, "name"),
            source=as_text(source, "source"),
            states=as_names(states, "states", n, "x"),
            inputs=as_names(inputs, "inputs", m, "u"),
            outputs=as_names(outputs, "outputs", p, "y"),
            design=checked_options({} if design is None else design, n),
        )
        require_detectable(fields["A"], fields["C"], fields["states"])
        self.__dict__.update(fields)

    @classmethod
    def from_system(cls, system: Any, **arguments: Any) -> "Problem":
        """The problem of a python-control or scipy.signal model; other arguments are `Problem`'s.

        A continuous model needs `dt`, and is sampled by zero-order hold. That assumes that the
        disturbance, like the input, is constant between samples. A state-space model keeps its states. A
        transfer function or matrix gets a minimal realisation, checked against its frequency response.
        """
        for key in arguments:
            if key in ("A", "B", "C", "D"):
                raise InputError(f"{key} comes from the system: leave it out, or call Problem itself")
            if key not in PROBLEM_KEYS:
                raise InputError(f"unknown argument {key!r}: {suggestion(key, PROBLEM_KEYS)}")
        return cls(**system_arguments(system, arguments))

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        sizes = f"states: {len(self.states)}, inputs: {len(self.inputs)}, outputs: {len(self.outputs)}"
        return f"<Problem{name}, {sizes}>"

    @cached_property
    def _bounds(self) -> tuple[Bound, Bound, Bound]:
        """The bounded parts of the disturbance, the noise and the initial error."""
        return Bound.of(self.disturbance), Bound.of(self.noise), Bound.of(self.initial_error)

    @cached_property
    def _unknown_input(self) -> Array:
        """Columns that span the directions in which a disturbance with no bound moves the state."""
        if self.disturbance.is_bounded:
            return self.E[:, :0]
        box = box_bounds(self.disturbance)
        columns = self.E @ self.disturbance.lines.T if box is None else self.E[:, np.isinf(box[1])]
        return columns[:, columns.any(axis=0)]


PROBLEM_KEYS = tuple(inspect.signature(Problem).parameters)


@dataclass(frozen=True, eq=False)
class ProblemBounds:
    """A problem's bounds, in the form that designs and proofs read.

    The first three are the bounded parts. The columns of `unknown_input` span the directions in which a
    disturbance with no bound moves the state.
    """

    disturbance: Bound
    noise: Bound
    initial_error: Bound
    unknown_input: Array

    @property
    def sources(self) -> tuple[Bound, Bound, Bound]:
        """The three bounded parts, in order."""
        return self.disturbance, self.noise, self.initial_error


def bounds_of(problem: Problem) -> ProblemBounds:
    """The problem's bounds. They are worked out once."""
    return ProblemBounds(*problem._bounds, problem._unknown_input)


def require_problem(value: Any) -> Problem:
    """Refuse anything but a `Problem`."""
    if not isinstance(value, Problem):
        raise InputError(f"expected a Problem but got {type(value).__name__}: use Problem or load_problem")
    return value
