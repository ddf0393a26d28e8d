"""Numbers and matrices in a file: lists, numbers in quotes, and text typed as in MATLAB."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array
from polyobs.errors import InputError, LimitError
from polyobs.files.documents import MAX_CONTAINERS, MAX_VALUES
from polyobs.model.matlab_syntax import parse_matrix, parse_number, quoted


def numbers(value: Any, name: str) -> Array:
    """A value from a file as an array, which may hold inf. Errors call it `name`."""
    if isinstance(value, str):
        if sum(map(value.count, " \t\n,;")) > MAX_VALUES or sum(map(value.count, ";\n")) > MAX_CONTAINERS:
            raise LimitError(
                f"{name} is past the limit of {MAX_VALUES:,} values or {MAX_CONTAINERS:,} rows: cut it"
            )
        value = parse_matrix(value, name)
    elif isinstance(value, list):
        value = _entries(value, name)
    elif isinstance(value, dict):
        raise InputError(f"{name} is a table: give numbers")
    return as_array(value, name, allow_inf=True)


def vector(value: Any, name: str) -> Array:
    """A value from a file as a flat array: one number, one row or one column."""
    array = numbers(value, name)
    if array.size != max(array.shape, default=1) and array.size:
        raise InputError(f"{name} is a matrix: give one number per entry")
    return array.ravel()


def _entries(values: list[Any], name: str) -> list[Any]:
    if set(map(type, values)) <= {float, int}:
        return values
    return [_entry(value, f"{name}[{i}]") for i, value in enumerate(values)]


def _entry(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return _entries(value, name)
    if isinstance(value, str):
        return parse_number(value, name)
    if isinstance(value, bool) or not isinstance(value, int | float | np.ndarray):
        raise InputError(f"{name} is {'null' if value is None else quoted(value)}: give a number")
    return value
