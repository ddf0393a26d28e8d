"""A plant that is given by numpy functions, and the bounds on what is not known about it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_array, as_matrix, frozen
from polyobs.errors import InputError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.arguments import as_limits, as_names, as_sample_time, as_text, as_vector
from polyobs.model.bounds import Bound, as_bound
from polyobs.model.enclosure import Enclosure, enclose
from polyobs.model.matlab_syntax import parsed, quoted
from polyobs.model.parameters import Parameter, as_parameters, terms_of
from polyobs.model.tracing import with_tracing_numpy


@dataclass(frozen=True, init=False, repr=False, eq=False)
class NonlinearProblem:
    """A nonlinear plant, with bounds on all that is not known about it.

    ::

        x⁺ = f(x, u) + E d
        y  = h(x, u) + η

    `Tracker`, `smooth` and `estimate_log` take it. They run f and h on sets in place of numbers, which gives
    a linear part and a proved remainder, so no derivative is needed.

    Parameters
    ----------
    f, h : callable
        Each takes the vectors x and u, and a third vector p if there are `parameters`. It returns a vector,
        or one number. It may use arithmetic, powers, matrix products, and numpy's sin, cos, tan, arctan,
        sinh, cosh, tanh, exp, log, sqrt, cbrt, abs, minimum, maximum, clip, interp, linalg.solve and
        linalg.inv. It may branch on u and on measured parameters, but not on x or on an unknown parameter.
    x0 : array_like, (states,)
        The first guess. Its length is the number of states.
    initial_error, noise, disturbance : float, array_like or Polyhedron
        The bounds on x(0) − x0, on η and on d: a half-width, a vector of half-widths or any polytope. A
        disturbance of ``inf`` is an unknown input. By default there is no disturbance.
    E : array_like, (states, disturbances), optional
        How the disturbance acts; the identity by default.
    parameters : sequence of Parameter, optional
        The entries of p, in order. They have no matrices.
    state_limits : float, array_like or Polyhedron, optional
        What x is known to keep to at every step: half-widths, (states,), or any polyhedron. They keep a
        wide set away from a singularity of f or h, and let a tracker start again after a contradiction.
    states, inputs, outputs : sequence of str, optional
        Names. The length of `inputs` is that of u, which is empty without it.
    dt : float, optional
        The time that one step of f takes. With it, a gap in a log's clock counts as missing samples.
    name : str, optional
        What the plant is.

    Attributes
    ----------
    f, h, dt, name
        As given.
    x0, E : ndarray
    disturbance, noise, initial_error : Polyhedron
    state_limits : Polyhedron or None
    states, inputs, outputs, parameters : tuple

    Raises
    ------
    InputError
        If an argument is malformed, or f or h cannot be enclosed. The message says what to write instead.

    Examples
    --------
    A pendulum whose angle is measured:

    >>> def swing(x, u):
    ...     return [x[0] + 0.05 * x[1], x[1] - 0.05 * 9.81 * np.sin(x[0])]
    >>> NonlinearProblem(swing, lambda x, u: x[0], x0=[1, 0], initial_error=0.5, noise=0.01)
    <NonlinearProblem, states: 2, inputs: 0, outputs: 1>
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    x0: Array
    E: Array
    disturbance: Polyhedron
    noise: Polyhedron
    initial_error: Polyhedron
    parameters: tuple[Parameter, ...]
    state_limits: Polyhedron | None
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None
    name: str | None

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        *,
        x0: ArrayLike,
        initial_error: ArrayLike | Polyhedron,
        noise: ArrayLike | Polyhedron,
        disturbance: ArrayLike | Polyhedron | None = None,
        E: ArrayLike | None = None,
        parameters: Sequence[Parameter] = (),
        state_limits: ArrayLike | Polyhedron | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        dt: float | None = None,
        name: str | None = None,
    ) -> None:
        n = as_array(parsed(x0, "x0"), "x0").size
        if not n:
            raise InputError("x0 is empty: give a first guess of each state")
        if disturbance is None and E is not None:
            raise InputError("E is given but disturbance is missing: give its half-width, or leave E out")
        matrix = frozen(np.eye(n)) if E is None else as_matrix(parsed(E, "E"), "E", vector="column")
        if len(matrix) != n:
            raise InputError(f"E has {len(matrix)} rows but x0 has {n} entries: give a row for each state")
        columns = f"x0 has {n} entries" if E is None else f"E has {matrix.shape[1]} columns"
        d = 0.0 if disturbance is None else disturbance
        m = 0 if inputs is None else np.size(np.array(inputs, dtype=object))
        self.__dict__.update(
            f=f,
            h=h,
            x0=as_vector(x0, "x0", n, "states"),
            E=matrix,
            disturbance=as_bound(d, "disturbance", matrix.shape[1], columns, allow_unknown=True),
            initial_error=as_bound(initial_error, "initial_error", n, f"x0 has {n} entries"),
            parameters=as_parameters(parameters),
            state_limits=as_limits(state_limits, "state_limits", n, "states"),
            states=as_names(states, "states", n, "x"),
            inputs=as_names(inputs, "inputs", m, "u"),
            dt=None if dt is None else as_sample_time(dt),
            name=as_text(name, "name"),
        )
        p = _tried(self)
        self.__dict__.update(
            noise=as_bound(noise, "noise", p, f"h returns {p} values"),
            outputs=as_names(outputs, "outputs", p, "y"),
        )

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        sizes = f"states: {len(self.states)}, inputs: {len(self.inputs)}, outputs: {len(self.outputs)}"
        return f"<NonlinearProblem{name}, {sizes}>"


def enclosure_of(problem: NonlinearProblem, name: str, lower: Array, upper: Array, u: Array) -> Enclosure:
    """The enclosure of "f" or "h" at the input u, on a box of the states followed by the parameters.

    What is known exactly is traced too, so that its rounding is enclosed. If the function needs such a value
    itself, as for a branch, it gets plain numbers, and what it computes from them alone counts as exact.
    """
    function, n, size = with_tracing_numpy(getattr(problem, name)), len(problem.x0), len(lower)
    count = 3 if problem.parameters else 2
    measured = [i for i, parameter in enumerate(problem.parameters) if parameter.kind == "measured"]

    def all_traced(z: Any) -> Any:
        return function(*(z[:n], z[size:], z[n:size])[:count])

    def known_plain(z: Any) -> Any:
        p = z[n:size] if len(measured) < size - n else np.empty(size - n)
        p[measured] = lower[n:][measured]
        return function(*(z[:n], u.copy(), p)[:count])

    box = np.concatenate((lower, u)), np.concatenate((upper, u))
    try:
        result = enclose(all_traced, *box, name)
    except InputError:
        try:
            result = enclose(known_plain, *box, name)
        except InputError as error:
            if len(u) or not isinstance(error.__cause__, IndexError | ValueError):
                raise
            raise InputError(f"{error}. Note that u is empty unless inputs are named") from error
    names = problem.states if name == "f" else vars(problem).get("outputs")
    if names is not None and len(result.offset) != len(names):
        what = "states" if name == "f" else "outputs"
        raise InputError(
            f"{name} returns {len(result.offset)} values but the plant has {len(names)} {what}: match them"
        )
    return result._replace(slopes=result.slopes[:, :size])


def _tried(problem: NonlinearProblem) -> int:
    """Refuse functions that cannot be enclosed, and count the outputs."""
    for parameter in problem.parameters:
        if terms_of(parameter):
            raise InputError(
                f"the parameter {quoted(parameter.name)} has matrices, but a nonlinear plant reads it from "
                f"the third argument of f and h: leave them out"
            )
    for name in "fh":
        _require_arguments(getattr(problem, name), name, ("x", "u", "p")[: 3 if problem.parameters else 2])
    error, u = Bound.of(problem.initial_error), np.zeros(len(problem.inputs))
    lower = np.r_[problem.x0 + error.lower, [p.lower for p in problem.parameters]]
    upper = np.r_[
        problem.x0 + error.upper, [p.lower if p.kind == "measured" else p.upper for p in problem.parameters]
    ]
    outputs = [len(enclosure_of(problem, name, lower, upper, u).offset) for name in "fh"][1]
    if not outputs:
        raise InputError("h returns no value: return one for each sensor")
    return outputs


def _require_arguments(function: Any, name: str, arguments: tuple[str, ...]) -> None:
    call = f"{name}({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}: give a function {call}")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(
            f"{name} cannot be called as {call}: it takes u even if there is no input, and p only if there "
            f"are parameters"
        ) from None
    except ValueError:  # Built-in functions may have no signature.
        pass
