"""A user's numpy function on a box, as a linear part and a rigorous remainder."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import InputError
from polyobs.model.affine_forms import AffineForm, variables
from polyobs.model.tracing import NotEnclosable, TracedNumber, as_form, traced, with_tracing_numpy


class Enclosure(NamedTuple):
    """|f(z) − slopes z − offset| ≤ remainder and lower ≤ f(z) ≤ upper, for every z of a box.

    Where the box reaches a pole or leaves the domain of an entry, that entry's bounds are infinite.
    """

    slopes: Array
    offset: Array
    remainder: Array
    lower: Array
    upper: Array


def enclose(function: Callable[[Any], Any], lower: Array, upper: Array, name: str = "f") -> Enclosure:
    """The enclosure of a function of one vector, on a box whose sides may be infinite.

    A variable that the box fixes has the slope 0.

    Examples
    --------
    >>> square = enclose(lambda z: z**2, np.array([1.0]), np.array([3.0]))
    >>> square.slopes.round(9), square.offset.round(9), square.remainder.round(9)
    (array([[4.]]), array([-3.5]), array([0.5]))
    """
    box = variables(lower.tolist(), upper.tolist())
    forms = _evaluate(with_tracing_numpy(function), traced([TracedNumber(form) for form in box]), name)
    slopes = np.zeros((len(forms), len(box)))
    for row, form in zip(slopes, forms, strict=True):
        row[list(form.slopes)] = list(form.slopes.values())
    at = np.array([form.centre for form in box])
    centre, error, least, most = (
        np.array([(f.centre, f.error, f.lower, f.upper) for f in forms]).reshape(-1, 4).T
    )
    with np.errstate(over="ignore", invalid="ignore"):
        offset = centre - slopes @ at
        rounding = (len(box) + 2) * EPS * (np.abs(centre) + np.abs(slopes) @ np.abs(at) + error)
        remainder = error + rounding
    lost = ~np.isfinite(remainder)
    slopes[lost], offset[lost], remainder[lost] = 0.0, 0.0, np.inf
    return Enclosure(slopes, offset, remainder, least, most)


def _evaluate(function: Callable[[Any], Any], argument: Any, name: str) -> list[AffineForm]:
    try:
        # Forms overflow to infinite bounds, which numpy would report after a loop over objects.
        with np.errstate(all="ignore"):
            return _flat(function(argument))
    except (NotEnclosable, ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        # numpy wraps what goes wrong as it fills an array.
        for cause in (error, error.__cause__, error.__context__):
            if isinstance(cause, NotEnclosable):
                raise InputError(f"{name} cannot be enclosed, because {cause}") from error
        raise InputError(
            f"{name} raised {type(error).__name__} ({error}): check its arguments and their sizes, and write "
            f"it with numpy's arithmetic and elementary functions"
        ) from error


def _flat(value: Any) -> list[AffineForm]:
    if isinstance(value, np.ndarray):
        value = np.asarray(value).ravel().tolist()
    if isinstance(value, list | tuple):
        return [form for entry in value for form in _flat(entry)]
    return [as_form(value)]
