"""Checking the samples that a running observer is given."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array
from polyobs.errors import InputError
from polyobs.model.problem import Problem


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


def first_guess(x0: Any, default: Array) -> Array:
    """x0 as a state of the size of `default`, which stands in for None."""
    x = default if x0 is None else as_array(x0, "x0").ravel()
    if len(x) != len(default):
        raise InputError(
            f"x0 has {len(x)} entries but the plant has {len(default)} states: give one for each"
        )
    return x


def known_inputs(u: Any, width: int, samples: int, first: int, *, needed: bool) -> Array:
    """The inputs that go with `samples` outputs. None means zeros, unless the plant `needed` them."""
    if u is None:
        if needed:
            raise InputError(f"u is missing but the plant has {width} known inputs: pass u, zeros if idle")
        return np.zeros((samples, width))
    inputs = as_signal(u, "u", width, "inputs", first, allow_missing=False)
    if len(inputs) != samples:
        raise InputError(f"u has {len(inputs)} samples but y has {samples}: give a row per sample")
    return inputs


def plant_samples(
    problem: Problem, y: Any, u: Any, first: int, *, allow_missing: bool
) -> tuple[Array, Array]:
    """The outputs and the inputs of a problem's plant, a row for each sample."""
    p, m = problem.D.shape
    outputs = as_signal(y, "y", p, "outputs", first, allow_missing=allow_missing)
    needed = problem.B.any() or problem.D.any() or problem.input_limits is not None
    return outputs, known_inputs(u, m, len(outputs), first, needed=bool(needed))
