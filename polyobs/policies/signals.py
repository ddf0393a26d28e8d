"""Checking the samples that a running observer is given."""

from typing import Any

import numpy as np

from polyobs.errors import InputError
from polyobs.geometry.arrays import Array


def _floats(value: Any, name: str) -> Array:
    """An array of floats in which a missing or masked entry is NaN."""
    try:
        array = np.ma.asarray(value) if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype.kind not in "iufO":
            raise TypeError
        return np.ma.filled(array.astype(float, copy=False), np.nan)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers only, in rows of one length") from None


def one_row(value: Any, name: str) -> Array:
    """One sample as a signal of one row."""
    return _floats(value, name).reshape(1, -1)


def as_signal(value: Any, name: str, width: int, what: str, first: int, *, allow_missing: bool) -> Array:
    """Samples as rows of `width` entries, one for each of `what`; errors count them from `first`."""
    signal = _floats(value, name)
    if not width and signal.size:
        raise InputError(f"{name} is given but the plant has no {what}: leave it out")
    if signal.ndim == 1 and (width == 1 or not signal.size):
        signal = signal.reshape(len(signal), width)
    if signal.ndim != 2 or signal.shape[1] != width:
        raise InputError(
            f"{name} has the shape {signal.shape} but the plant has {width} {what}: "
            f"give one row of {width} per sample, with time as the first axis"
        )
    bad = np.isinf(signal) if allow_missing else ~np.isfinite(signal)
    if bad.any():
        k, i = np.argwhere(bad)[0]
        remedy = (
            ", or make the estimator with allow_missing=True" if name == "y" and not allow_missing else ""
        )
        raise InputError(f"{name} is {signal[k, i]} at sample {first + k}: give a finite number{remedy}")
    return signal
