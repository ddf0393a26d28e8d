"""Uncertain or measured numbers on which a plant depends."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_array, as_number
from polyobs.errors import InputError, LimitError
from polyobs.model.arguments import as_text
from polyobs.model.matlab_syntax import parsed, quoted
from polyobs.model.options import suggestion

KINDS = ("constant", "varying", "measured")
MAX_PARAMETERS = 100


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Parameter:
    """A number between `lower` and `upper` on which the plant's matrices depend.

    The plant's A is ``Problem.A + Σ value × Parameter.A``, and likewise B, C and D. So either put the nominal
    plant in `Problem` and let the parameter be the deviation from it, or leave the whole term to the
    parameter. For a continuous model the matrices are those of the differential equation, and the value,
    like the input, is constant between samples.

    Parameters
    ----------
    name : str
        A measured parameter is read from the log's column of this name.
    lower, upper : float
        The range, which must be finite.
    kind : {"constant", "varying", "measured"}
        Unknown and fixed, so that a tracker learns it; unknown and free to jump at every sample; or given
        with each sample as `theta`. `design` treats all three as varying.
    A, B, C, D : array_like, optional
        The change of each matrix for a unit of the parameter, in that matrix's shape: (states, states),
        (states, inputs), (outputs, states) and (outputs, inputs). A parameter of a nonlinear plant has none.

    Attributes
    ----------
    name, lower, upper, kind, A, B, C, D
        The arguments. A matrix that was left out is None.

    Raises
    ------
    InputError
        If an argument is malformed. The message names it.

    Examples
    --------
    A pole between 0.85 and 0.95:

    >>> from polyobs import Problem
    >>> pole = Parameter("pole", -0.05, 0.05, A=[[1]])
    >>> Problem(A=[[0.9]], C=[[1]], noise=0.1, initial_error=1, state_limits=5, parameters=[pole]).parameters
    (<Parameter 'pole', constant in [-0.05, 0.05], on A>,)
    """

    name: str
    lower: float
    upper: float
    kind: str
    A: Array | None
    B: Array | None
    C: Array | None
    D: Array | None

    def __init__(
        self,
        name: str,
        lower: float,
        upper: float,
        *,
        kind: str = "constant",
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
    ) -> None:
        name = as_text(name, "a parameter's name") or ""
        if not name.strip():
            raise InputError("a parameter has an empty name: name each one")
        own = f"of the parameter {quoted(name)}"
        lower, upper = as_number(lower, f"lower {own}"), as_number(upper, f"upper {own}")
        if lower > upper:
            raise InputError(f"the range {own} runs from {lower:g} to {upper:g}: put lower below upper")
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f"unknown kind {quoted(kind)} {own}: {suggestion(kind, KINDS)}")
        self.__dict__.update(name=name, lower=lower, upper=upper, kind=str(kind))
        for key, value in zip("ABCD", (A, B, C, D), strict=True):
            label = f"{key} {own}"
            self.__dict__[key] = None if value is None else as_array(parsed(value, label), label)

    def __repr__(self) -> str:
        on = f", on {', '.join(terms_of(self))}" if terms_of(self) else ""
        return f"<Parameter {self.name!r}, {self.kind} in [{self.lower:g}, {self.upper:g}]{on}>"


def terms_of(parameter: Parameter) -> dict[str, Array]:
    """The matrices that the parameter has, by name."""
    return {key: matrix for key in "ABCD" if (matrix := getattr(parameter, key)) is not None}


def as_parameters(value: Any) -> tuple[Parameter, ...]:
    """Parameters with distinct names, from a sequence of them or from one."""
    if value is None or isinstance(value, Parameter):
        return () if value is None else (value,)
    parameters = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise InputError("parameters must be a list of Parameter(name, lower, upper, ...)")
    if len(parameters) > MAX_PARAMETERS:
        raise LimitError(
            f"there are {len(parameters)} parameters, past the limit of {MAX_PARAMETERS}: "
            f"leave the least of them to the disturbance"
        )
    names = [parameter.name for parameter in parameters]
    for i, name in enumerate(names):
        if name in names[:i]:
            raise InputError(f"parameters has the name {quoted(name)} twice: give each its own")
    return parameters


def fitted(parameter: Parameter, plant: Mapping[str, Array]) -> Parameter:
    """The parameter with each matrix in the shape of the plant's. A flat list is a row or a column."""
    terms, own = terms_of(parameter), f"the parameter {quoted(parameter.name)}"
    if not terms:
        raise InputError(f"{own} acts on no matrix: give its A, B, C or D")
    reshaped: dict[str, Any] = {}
    for key, term in terms.items():
        rows, columns = shape = plant[key].shape
        if term.shape == shape:
            continue
        if not columns:
            raise InputError(f"{own} has a {key} but the plant has no input: give B, of zeros if need be")
        if term.ndim > 1 or min(shape) > 1 or term.size != rows * columns:
            raise InputError(
                f"{key} of {own} has the shape {term.shape} but the plant's is {rows}×{columns}: give that"
            )
        reshaped[key] = term.reshape(shape)
    return replace(parameter, **reshaped) if reshaped else parameter


def stacked_terms(parameters: Iterable[Parameter], key: str, shape: tuple[int, ...]) -> Array:
    """The matrix `key` of each parameter along a first axis, with zeros for one that has none."""
    terms = [terms_of(parameter).get(key, np.zeros(shape)) for parameter in parameters]
    return np.reshape(terms, (len(terms), *shape))
