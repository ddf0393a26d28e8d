"""Calling the functions that users write, and the ranges on which they are tried."""

from collections.abc import Callable
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array
from polyobs.errors import InputError


class UserFunction:
    """A user's function, whose result is None wherever it is not real and finite.

    A last argument of one entry (an input, a parameter) is passed as a float or as an array, whichever
    the function turns out to take. `fault` says why the last call that failed did so.
    """

    def __init__(self, function: Any, name: str, *, scalar_last: bool = False) -> None:
        if not callable(function):
            raise InputError(f"{name} is of type {type(function).__name__}: give a function")
        self._function: Callable[..., Any] = function
        self._as_float = [True, False] if scalar_last else [False]
        self.name, self.fault = name, "was not called"

    def __call__(self, *arguments: Array, size: int | None = None) -> Array | None:
        for as_float in self._as_float:
            # Copies, because a function may work in place.
            passed: list[Any] = [argument.copy() for argument in arguments]
            if as_float:
                passed[-1] = passed[-1][0]
            result = self._evaluate(passed, size)
            if result is not None:
                self._as_float = [as_float]
                return result
        return None

    def _evaluate(self, arguments: list[Any], size: int | None) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self._function(*arguments))
            if result.dtype.kind == "c":
                result = np.where(result.imag == 0, result.real, np.nan)
            result = result.astype(float)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            self.fault = f"raised {type(error).__name__} ({error})"
            return None
        if size is not None and result.size != size:
            self.fault = f"returned {result.size} values in place of {size}"
        elif not np.isfinite(result).all():
            self.fault = "returned a value that is not real and finite"
        else:
            return result
        return None


def as_range(value: Any, name: str, size: int) -> Array:
    """The pair (lower, upper) as a 2 × `size` array. None, for the pair or for a side, is no bound."""
    if value is None:
        value = (None, None)
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0 or len(value) != 2:
        raise InputError(f"{name} must be a pair: give (lower, upper), each one number or {size}")
    sides = np.empty((2, size))
    for i, (side, default) in enumerate(zip(value, (-np.inf, np.inf), strict=True)):
        ends = as_array(default if side is None else side, name, allow_inf=True).ravel()
        if len(ends) not in (1, size):
            raise InputError(f"{name} has a side of {len(ends)} numbers: give one number, or {size}")
        sides[i] = ends
    if (sides[0] >= sides[1]).any():
        i = int(np.argmax(sides[0] >= sides[1]))
        raise InputError(
            f"{name} runs from {sides[0, i]:g} to {sides[1, i]:g} in entry {i}: "
            f"give (lower, upper), with each lower end below its upper end"
        )
    return sides


def range_size(value: Any, name: str) -> int:
    """The number of entries that a pair for `as_range` states; 1 if it suits any number."""
    sides = [side for side in value if side is not None] if np.iterable(value) else []
    return max([1, *(as_array(side, name, allow_inf=True).size for side in sides)])


def sample_range(sides: Array, rng: np.random.Generator, reach: float = 1.0) -> Array:
    """A random point: uniform between finite ends, and about `reach` from the only end or from 0."""
    lower, upper = sides
    has_lower, has_upper = np.isfinite(sides)
    normal, share = rng.normal(size=len(lower)), rng.uniform(size=len(lower))
    distance = reach * np.exp(normal)
    with np.errstate(all="ignore"):
        return np.select(
            [has_lower & has_upper, has_lower, has_upper],
            [lower * (1 - share) + upper * share, lower + distance, upper - distance],
            reach * normal,
        )
