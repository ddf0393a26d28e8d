"""The plant, and the bounds on what is not known about it."""

from __future__ import annotations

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
from polyobs.model.arguments import as_limits, as_names, as_sample_time, as_text, as_vector
from polyobs.model.bounds import Bound, as_bound
from polyobs.model.continuous import ContinuousModel, is_same_sampling, sampled
from polyobs.model.detectability import require_detectable
from polyobs.model.matrices import plant_matrices
from polyobs.model.options import checked_options, suggestion
from polyobs.model.parameters import Parameter, as_parameters, fitted
from polyobs.model.systems import system_arguments

NOT_A_MASS_MATRIX = (
    "E says how the disturbance acts, and is not a mass matrix: for E ẋ = A x + B u, give E⁻¹ A and E⁻¹ B as "
    "A and B, and leave E out"
)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Problem:
    """A linear plant, with bounds on all that is not known about it.

    ::

        x⁺ = A x + B u + E d + offset
        y  = C x + D u + η + output_offset

    The input u is known. The disturbance d, the noise η and the initial error x(0) − x0 may take any values
    within their bounds. A problem never changes. Name the matrices in a call: their order is not A, B, C, D.

    Parameters
    ----------
    A : array_like, (states, states)
        This and every other matrix may also be text, such as "[1 0.1; 0 1]".
    C : array_like, (outputs, states)
    E : array_like, (states, disturbances), optional
        How the disturbance acts; the identity by default. It is not a mass matrix.
    B : array_like, (states, inputs), optional
        By default there is no known input.
    D : array_like, (outputs, inputs), optional
        Zero by default.
    disturbance, noise, initial_error : float, array_like or Polyhedron
        A half-width, a vector of half-widths or any polytope. A disturbance of ``inf`` is an unknown
        input. With neither E nor `disturbance`, there is no disturbance.
    dt : float, optional
        The sample time, for logs, plots and export.
    name, source : str, optional
        What the plant is, and where its figures come from.
    states, inputs, outputs : sequence of str, optional
        Names; the defaults are x1, x2, …, u1, … and y1, ….
    design : mapping, optional
        Default options for `design`.
    x0 : array_like, (states,), optional
        The first guess of the state; zero by default. An argument ``x0=`` elsewhere overrides it.
    offset : array_like, (states,), optional
    output_offset : array_like, (outputs,), optional
        The constant terms; zero by default.
    state_limits, input_limits : float, array_like or Polyhedron, optional
        What x and u are known to keep to at every step, whether it has a sample or not: half-widths, which
        may be ``inf``, or any polyhedron, bounded or not.
    parameters : sequence of Parameter, optional
        Uncertain or measured numbers. The plant's A is ``A + Σ value × Parameter.A``, and likewise B, C, D.

    Attributes
    ----------
    A, C, E, B, D, x0, offset, output_offset : ndarray
        Read-only, with the defaults filled in.
    disturbance, noise, initial_error : Polyhedron
    state_limits, input_limits : Polyhedron or None
    states, inputs, outputs, parameters : tuple
    dt, name, source, design
        As given.

    Raises
    ------
    InputError
        If an argument is malformed. The message names it.
    InfeasibleError
        If the plant is not detectable.

    Warns
    -----
    UserWarning
        If matrices without names look meant in the order A, B, C, D.

    See Also
    --------
    Problem.from_system : the same from a python-control or scipy model, which may be continuous.
    load_problem, save_problem : the same in a file.

    Examples
    --------
    >>> Problem(A=[[1, 1], [0, 1]], C=[[1, 0]], disturbance=0.1, noise=0.05, initial_error=1)
    <Problem, states: 2, inputs: 0, outputs: 1>

    A room that settles at 20 degrees, and is known to stay above freezing:

    >>> mild = Polyhedron.box([0], [np.inf])
    >>> room = Problem(A=0.9, C=1, offset=2, x0=18, state_limits=mild, noise=0.5, initial_error=5)
    >>> room.offset, room.output_offset
    (array([2.]), array([0.]))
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
    x0: Array
    offset: Array
    output_offset: Array
    state_limits: Polyhedron | None
    input_limits: Polyhedron | None
    parameters: tuple[Parameter, ...]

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
        x0: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        output_offset: ArrayLike | None = None,
        state_limits: ArrayLike | Polyhedron | None = None,
        input_limits: ArrayLike | Polyhedron | None = None,
        parameters: Sequence[Parameter] = (),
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
                raise InputError(
                    f"{key} is missing: give its half-width, or 0 if there is none. If it is not known, "
                    f"polyobs calibrate finds one from a log"
                )
            fields[key] = as_bound(value, key, size, sized_by, allow_unknown=key == "disturbance")
        fields.update(
            dt=None if dt is None else as_sample_time(dt),
            name=as_text(name, "name"),
            source=as_text(source, "source"),
            states=as_names(states, "states", n, "x"),
            inputs=as_names(inputs, "inputs", m, "u"),
            outputs=as_names(outputs, "outputs", p, "y"),
            design=checked_options({} if design is None else design, n),
            x0=as_vector(x0, "x0", n, "states"),
            offset=as_vector(offset, "offset", n, "states"),
            output_offset=as_vector(output_offset, "output_offset", p, "outputs"),
            state_limits=as_limits(state_limits, "state_limits", n, "states"),
            input_limits=as_limits(input_limits, "input_limits", m, "inputs"),
            parameters=tuple(fitted(parameter, fields) for parameter in as_parameters(parameters)),
        )
        # Where parameters move A or C, these two alone need not be a plant that can occur.
        if all(parameter.A is None and parameter.C is None for parameter in fields["parameters"]):
            require_detectable(fields["A"], fields["C"], fields["states"])
        self.__dict__.update(fields)

    @classmethod
    def from_system(cls, system: Any, **arguments: Any) -> Problem:
        """The problem of a python-control or scipy.signal model.

        A continuous model is sampled by zero-order hold. That assumes that the disturbance, like the input,
        is constant between samples. The problem remembers the continuous model, so that a tracker can take
        uneven steps.

        Parameters
        ----------
        system : StateSpace, TransferFunction, lti, dlti or tuple
            A state-space model keeps its states. A transfer function or matrix gets a minimal realisation,
            which is checked against its frequency response.
        **arguments
            `Problem`'s other arguments. A continuous model needs `dt`, and its E, `offset` and `parameters`
            are those of ẋ = A x + B u + E d + offset.

        Returns
        -------
        Problem
            Its A, B, E and offset are the sampled ones. Its parameters are as given.

        Examples
        --------
        >>> from scipy import signal
        >>> Problem.from_system(signal.lti([1], [1, 2]), dt=0.5, noise=0.1, initial_error=1).A.round(4)
        array([[0.3679]])
        """
        for key in arguments:
            if key in ("A", "B", "C", "D"):
                raise InputError(f"{key} comes from the system: leave it out, or call Problem itself")
            if key not in PROBLEM_KEYS:
                raise InputError(f"unknown argument {key!r}: {suggestion(key, PROBLEM_KEYS)}")
        stated, is_continuous = system_arguments(system, arguments)
        return sampled_problem(stated, cls) if is_continuous else cls(**stated)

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


def sampled_problem(arguments: Mapping[str, Any], kind: type[Problem] = Problem) -> Problem:
    """The problem of a continuous model, given by `Problem`'s arguments. It remembers that model."""
    problem = kind(**sampled(arguments))
    given = plant_matrices(*(arguments.get(key) for key in "ACEBD"))
    offset = as_vector(arguments.get("offset"), "offset", len(problem.A), "states")
    vars(problem)["_continuous"] = ContinuousModel(
        given["A"], given["B"], given["E"], offset, problem.parameters
    )
    return problem


def pin_sampled_matrices(problem: Problem, matrices: Mapping[str, Array]) -> None:
    """Give a problem that was just sampled the very matrices that an earlier sampling gave it."""
    for key, matrix in matrices.items():
        if continuous_model(problem) is None or not is_same_sampling(getattr(problem, key), matrix):
            raise InputError(f"the sampled {key} is not that of the continuous model: design it again")
        vars(problem)[key] = matrix
    vars(problem).pop("_unknown_input", None)


def continuous_model(problem: Problem) -> ContinuousModel | None:
    """The differential equation that the problem was sampled from; None if it was given as discrete."""
    return vars(problem).get("_continuous")


def arguments_of(problem: Problem, *, as_sampled: bool = False) -> dict[str, Any]:
    """The arguments that state the problem: those of its continuous model, if any, unless `as_sampled`."""
    arguments = {key: getattr(problem, key) for key in PROBLEM_KEYS}
    if not as_sampled and (model := continuous_model(problem)) is not None:
        arguments |= {"A": model.A, "B": model.B, "E": model.E, "offset": model.offset}
        bounds, identity = bounds_of(problem), np.eye(len(model.A))
        is_undisturbed = not bounds.disturbance.size.any() and not bounds.unknown_input.size
        if is_undisturbed and np.array_equal(problem.E, identity) and np.array_equal(model.E, identity):
            arguments |= {"E": None, "disturbance": None}  # Neither was given, so E was not sampled.
    return arguments if problem.inputs else arguments | {"B": None, "D": None, "inputs": None}


def replaced(problem: Problem, **changes: Any) -> Problem:
    """The problem with some arguments changed, such as its bounds.

    A sampled problem stays one, so a new A, B, E or offset is that of the continuous model.
    """
    arguments = arguments_of(problem) | changes
    return Problem(**arguments) if continuous_model(problem) is None else sampled_problem(arguments)


def require_problem(value: Any) -> Problem:
    """Refuse anything but a `Problem`."""
    if not isinstance(value, Problem):
        from polyobs.model.nonlinear_problem import NonlinearProblem

        if isinstance(value, NonlinearProblem):
            raise InputError(
                "this needs a linear Problem: a NonlinearProblem is for Tracker, smooth and estimate_log"
            )
        raise InputError(f"expected a Problem but got {type(value).__name__}: use Problem or load_problem")
    return value
