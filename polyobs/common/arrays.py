"""Turning what users pass into checked, read-only arrays of floats."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.errors import InputError

Array = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)


def frozen(array: Any) -> Array:
    """A read-only copy."""
    result = np.array(array, dtype=np.float64, order="C")
    result.flags.writeable = False
    return result


def as_array(value: Any, name: str, *, allow_inf: bool = False) -> Array:
    """`value` as a read-only array of real numbers, of any shape. Errors call it `name`."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries: give a number for each")
    try:
        raw = np.asarray(value)
    except (ValueError, TypeError):
        raise InputError(f"{name} has rows of different lengths: give every row the same length") from None
    if raw.dtype.kind == "c":
        if raw.imag.any():
            raise InputError(f"{name} holds complex numbers: give real ones")
        raw = raw.real
    numeric = raw.dtype.kind in "iuf" or (
        raw.dtype.kind == "O" and all(isinstance(entry, Real) for entry in raw.flat)
    )
    if not numeric:
        raise InputError(f"{name} must hold numbers only, but is {_brief(value)}")
    try:
        array = frozen(raw)
    except OverflowError:
        raise InputError(f"{name} holds a number too large for floating point: rescale it") from None
    bad = np.isnan(array) if allow_inf else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f"{name}[{', '.join(map(str, index))}]" if index else name
        what = "NaN" if np.isnan(array[index]) else "infinite"
        raise InputError(f"{where} is {what}: give a finite number")
    return array


def as_matrix(value: Any, name: str, *, vector: str = "row") -> Array:
    """`value` as a read-only matrix. A flat list is one "row" or one "column", as `vector` says."""
    array = as_array(value, name)
    if array.ndim > 2:
        raise InputError(f"{name} has {array.ndim} axes: give a matrix, as a list of rows")
    if array.ndim == 2:
        return array
    return array.reshape((1, -1) if vector == "row" else (-1, 1))


def as_count(value: Any, name: str, *, least: int = 0) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {_brief(value)}")
    return int(value)


def as_number(value: Any, name: str) -> float:
    """`value` as one finite number."""
    array = as_array(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but has {array.size}")
    return array.item()


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue, of one matrix or of any in a stack."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
