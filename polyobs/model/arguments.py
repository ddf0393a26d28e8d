"""Checks on a problem's sample time and names."""

from typing import Any

import numpy as np

from polyobs.common.arrays import as_number
from polyobs.errors import InputError


def as_sample_time(value: Any) -> float:
    """A sample time, checked."""
    dt = as_number(value, "dt")
    if dt <= 0:
        raise InputError(f"dt is {dt:g}: give a sample time above 0")
    return dt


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
