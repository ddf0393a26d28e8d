"""The samples that a tracker is given, checked, and the rows that it gives back."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.model.estimate import Estimate
from polyobs.model.matlab_syntax import quoted
from polyobs.model.parameters import Parameter
from polyobs.model.signals import as_signal, known_inputs
from polyobs.tracking.clock import Gap, gaps
from polyobs.tracking.engine import Engine, Row
from polyobs.tracking.steps import Known


@dataclass(frozen=True, eq=False)
class Track(Estimate):
    """The rows of a `Tracker` or of `smooth`. `Tracker.step` gives one row, without the first axis.

    A row's interval holds the true value if the stated bounds held at every step from sample `since` on,
    the samples that are not `consistent` aside.

    Attributes
    ----------
    x, lower, upper : (T, estimates)
        The interval and its middle. A bound is infinite where the data give none; `x` is then the point of
        the interval that is nearest to 0.
    consistent : (T,) of bool
        False where no trajectory explains the sample. Such a sample is left unused.
    guaranteed : (T,) of bool
        False from the first such sample on, in later calls too: the stated bounds have been broken once.
    since : (T,) of int
        The first sample that the row relies on, counted from 0. It moves where the tracker starts again.
    blamed : (T,) of int
        At a sample that is not consistent, the index of the one sensor without which it would be. Else -1.
    parameters_lower, parameters_upper : (T, parameters)
        The interval of each of the problem's parameters.

    Examples
    --------
    >>> from polyobs import Problem, Tracker
    >>> level = Problem(A=[[1]], C=[[1]], disturbance=0.1, noise=0.5, initial_error=2)
    >>> track = Tracker(level).run([1.0, 9.0, 1.2])
    >>> track.consistent.tolist(), track.blamed.tolist()
    ([True, False, True], [-1, 0, -1])
    """

    since: NDArray[np.int_]
    blamed: NDArray[np.int_]
    parameters_lower: Array
    parameters_upper: Array


class Record(NamedTuple):
    """Checked samples, each with what was known at it and the gap before it."""

    y: Array
    u: Array
    theta: Array
    gaps: list[Gap]
    last_time: float | None

    @classmethod
    def of(
        cls, engine: Engine, y: Any, u: Any, time: Any, theta: Any, *, allow_missing: bool = True
    ) -> Record:
        """The samples that follow those which the engine has taken."""
        plant, first = engine.maker.signature, engine.samples
        outputs = as_signal(y, "y", plant.outputs, "outputs", first, allow_missing=allow_missing)
        count = len(outputs)
        inputs = known_inputs(u, plant.inputs, count, first, needed=plant.needs_input)
        measured = _measured(theta, plant.measured, count, first)
        if first and count and (time is None) != (engine.time is None):
            raise InputError(
                "time was given for some samples and not for others: give it in every call, or in none"
            )
        # The engine holds the last input until the next call, by when the caller may have changed the array.
        inputs, measured = inputs.copy(), measured.copy()
        if time is None or not count:
            return cls(outputs, inputs, measured, [Gap(1)] * count, engine.time)
        if np.ndim(time) != 1 and np.shape(time)[1:] != (1,):
            raise InputError(f"time has the shape {np.shape(time)}: give one time for each sample")
        times = _beside(time, "time", 1, count, first)[:, 0]
        return cls(outputs, inputs, measured, gaps(plant, times, engine.time, first), float(times[-1]))

    def samples(self) -> Iterable[tuple[Array, Known, Gap]]:
        return zip(self.y, map(Known, self.u, self.theta), self.gaps, strict=True)


def track_of(
    rows: Iterable[Row], count: int, estimates: int, parameters: int, unbroken: bool = True
) -> Track:
    """Gather so many rows, whose first entries are the estimates. `unbroken` is of the rows before."""
    lower, upper = np.empty((2, count, estimates))
    low, high = np.empty((2, count, parameters))
    consistent, (since, blamed) = np.empty(count, dtype=bool), np.empty((2, count), dtype=int)
    with np.errstate(all="ignore"):
        for k, row in enumerate(rows):
            lower[k], upper[k] = row.estimates.lower[:estimates], row.estimates.upper[:estimates]
            if parameters:
                low[k], high[k] = row.parameters
            consistent[k], since[k], blamed[k] = row.consistent, row.since, row.blamed
        x = lower / 2 + upper / 2
    if not (finite := np.isfinite(x)).all():
        x = np.where(finite, x, np.clip(0.0, lower, upper))
    guaranteed = np.logical_and.accumulate(consistent) & unbroken
    return Track(x, lower, upper, consistent, since, blamed, low, high, guaranteed=guaranteed)


def _measured(theta: Any, parameters: tuple[Parameter, ...], count: int, first: int) -> Array:
    if theta is None and parameters:
        names = ", ".join(quoted(parameter.name) for parameter in parameters)
        raise InputError(f"theta is missing: pass a column for each measured parameter ({names})")
    values = np.zeros((count, 0)) if theta is None else _beside(theta, "theta", len(parameters), count, first)
    for p, column in zip(parameters, values.T, strict=True):
        # The message names no sample, so that Python shows it once and not at every step.
        if ((column < p.lower) | (column > p.upper)).any():
            warnings.warn(
                f"the measured parameter {quoted(p.name)} leaves its range [{p.lower:g}, {p.upper:g}]. Its "
                f"values are used as they are: check their unit and their column, or widen the range",
                stacklevel=4,
            )
    return values


def _beside(value: Any, name: str, width: int, count: int, first: int) -> Array:
    signal = as_signal(value, name, width, "measured parameters", first, allow_missing=False)
    if len(signal) != count:
        raise InputError(f"{name} has {len(signal)} samples but y has {count}: give a row per sample")
    return signal
