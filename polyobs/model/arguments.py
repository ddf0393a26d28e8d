"""Checks on a problem's sample time, vectors, limits and names."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array, as_number, frozen
from polyobs.errors import InputError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.bounds import as_set
from polyobs.model.matlab_syntax import parsed


def as_sample_time(value: Any) -> float:
    """A sample time, checked."""
    dt = as_number(value, "dt")
    if dt <= 0:
        raise InputError(f"dt is {dt:g}: give a sample time above 0")
    return dt


def as_vector(value: Any, key: str, size: int, what: str) -> Array:
    """A number for each of the plant's `size` `what`, such as "states". None and 0 stand for zeros."""
    array = as_array(0 if value is None else parsed(value, key), key)
    if not array.ndim and not array:
        return frozen(np.zeros(size))
    if array.size != size or max(array.shape, default=1) != size:
        given = "is a matrix" if array.size == size else f"has {array.size} entries"
        raise InputError(f"{key} {given} but the plant has {size} {what}: give one number for each")
    return frozen(array.ravel())


def as_limits(value: Any, key: str, size: int, what: str) -> Polyhedron | None:
    """Optional limits on the plant's `size` `what`: half-widths, which may be inf, or any polyhedron."""
    if value is None:
        return None
    if not size:
        raise InputError(f"{key} is given but the plant has no {what}: leave it out")
    return as_set(value, key, size, f"the plant has {size} {what}")


def as_text(value: Any, key: str) -> str | None:
    """Optional text, checked."""
    if value is None:
        return None
    if not isinstance(value, str):
        raise InputError(f"{key} must be text, but is of type {type(value).__name__}: put it in quotes")
    if any(0xD800 <= ord(character) <= 0xDFFF for character in value):
        raise InputError(f"{key} holds a broken Unicode character: type it again")
    return str(value)


def as_names(value: Any, key: str, count: int, letter: str) -> tuple[str, ...]:
    """`count` distinct names; by default `letter` and a number."""
    if value is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if isinstance(value, str):
        value = [value]
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) != 1:
        raise InputError(f"{key} must be a list of names")
    names = tuple(as_text(name, f"each name in {key}") or "" for name in value)
    if len(names) != count:
        raise InputError(f"{key} has {len(names)} names but the plant has {count} {key}: name each one")
    for i, name in enumerate(names):
        if not name.strip():
            raise InputError(f"{key} has an empty name: name each one")
        if name in names[:i]:
            raise InputError(f"{key} has the name {name!r} twice: give each its own")
    return names
