"""What `calibrate` returns, and its report in words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.model.problem import Problem

FIXED, NOT_FIXED, KEPT, WIDENED = "fixed", "not fixed", "kept", "widened"

CAVEAT = (
    "A bound from data is evidence, not proof: it explains this record, and another record may need more. "
    "The intervals are guaranteed only while the bounds hold."
)

_MOST_LISTED = 20

Table = tuple[Sequence[str], list[list[str]]]


@dataclass(frozen=True)
class CalibratedBound:
    """One entry of a bound, before and after `calibrate`.

    Attributes
    ----------
    key : {"disturbance", "noise", "initial_error"}
    name : str
        d1, d2, … for the columns of E, or the name of an output or of a state.
    before, after : float
        Half the width of the entry's range. `before` is NaN if a problem file gave no guess.
    status : {"fixed", "not fixed", "kept", "widened"}
        Whether the record fixes the bound. One that it does not fix follows the guess. A bound is kept if it
        is named in `keep`, or is 0 or infinite. The initial error is never fixed, and is widened if need be.

    Examples
    --------
    >>> from polyobs import Problem, calibrate
    >>> level = Problem(A=[[1]], C=[[1]], disturbance=1, noise=0.5, initial_error=5)
    >>> calibrate(level, [0.0, 0.2, 2.0, 1.9], keep="noise").bounds[1]
    CalibratedBound(key='noise', name='y1', before=0.5, after=0.5, status='kept')
    """

    key: str
    name: str
    before: float
    after: float
    status: str


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The bounds that `calibrate` found, and how far to trust them. ``print`` it for the report in words.

    Attributes
    ----------
    problem : Problem
        The problem with the bounds found.
    margin : float
        The factor that they have over the least ones.
    bounds : tuple of CalibratedBound
        Each entry of the disturbance, of the noise and of the initial error.
    steady_error_before, steady_error_after : (states,)
        The least steady error that an estimator can guarantee with the guess and with the result, given
        every output at every step of `dt`, and no reference. NaN where it cannot be computed.
    resting_on_guess : tuple of str
        The states whose error depends on a bound that the record does not fix.
    deciding_samples : tuple of int
        The samples that decide the scale, counted from 0, with the weightiest first.
    outliers : tuple of int
        The samples that were let go.
    last_third : float
        The scale that the last third of the record needs, over that which the rest needs. NaN if too short.
    curve : (points, 2)
        The least disturbance and noise that explain the record together, as multiples of those in `problem`.
        It is empty if the problem has only one of the two.
    usage : (T, disturbances + outputs)
        For one trajectory that explains the record, each entry's place in its range, from −1 to 1. A
        disturbance is the furthest one since the sample before. NaN where there is no value or no range.
    parameters : mapping
        The value of each unknown parameter with which the bounds explain the record.
    warnings, hints : tuple of str
        What the bounds should not be trusted for, and what the residuals say of the model.

    Examples
    --------
    >>> from polyobs import Problem, calibrate
    >>> level = Problem(A=[[1]], C=[[1]], disturbance=1, noise=1, initial_error=5)
    >>> y = np.sin(np.arange(60) / 5)
    >>> y[40] += 3
    >>> calibrate(level, y, outliers=1).outliers
    (40,)
    """

    problem: Problem
    margin: float
    bounds: tuple[CalibratedBound, ...]
    steady_error_before: Array
    steady_error_after: Array
    resting_on_guess: tuple[str, ...]
    deciding_samples: tuple[int, ...]
    outliers: tuple[int, ...]
    last_third: float
    curve: Array
    usage: Array
    parameters: Mapping[str, float]
    warnings: tuple[str, ...]
    hints: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Calibration on {len(self.usage)} samples, warnings: {len(self.warnings)}>"

    def __str__(self) -> str:
        parts = [headline(self), *map(_aligned, tables(self))]
        return "\n\n".join([*parts, "\n".join(textwrap.fill(line, 100) for line in sentences(self))])


def headline(c: Calibration) -> str:
    """The first line of the report."""
    name = f"{c.problem.name}: bounds" if c.problem.name else "Bounds"
    return f"{name} from {len(c.usage)} samples, with a margin of {c.margin:g}"


def tables(c: Calibration) -> Iterator[Table]:
    """The headers and rows of the bounds, of the steady errors and of the curve."""
    yield (
        ("half-width of", "before", "after", "by the record"),
        [[label(b), _figure(b.before), _figure(b.after), b.status] for b in c.bounds],
    )
    errors = zip(c.problem.states, c.steady_error_before, c.steady_error_after, strict=True)
    yield (
        ("best steady bound of", "before", "after", "depends on"),
        [
            [s, _figure(a), _figure(b), "the guess" if s in c.resting_on_guess else "the record"]
            for s, a, b in errors
        ],
    )
    if len(c.curve):
        yield (
            ("pairs that just explain it", *(f"pair {i + 1}" for i in range(len(c.curve)))),
            [
                [f"{key} / its result", *(f"{v:.3g}" for v in row)]
                for key, row in zip(("disturbance", "noise"), c.curve.T, strict=True)
            ],
        )


def sentences(c: Calibration, place: Callable[[int], str] = str) -> Iterator[str]:
    """The report below its tables. `place` says where a sample is."""
    yield 'A half-width is "fixed" if the record determines it, and a clearly different one is less likely.'
    if len(c.curve):
        yield "Each pair explains the record with no margin: more disturbance allows less noise."
    if c.deciding_samples:
        places = listed([place(k) for k in c.deciding_samples])
        yield f"These samples decide the size of the bounds, the most important first: {places}."
    if c.outliers:
        yield f"These samples were left unexplained, as outliers: {', '.join(place(k) for k in c.outliers)}."
    if not math.isnan(c.last_third):
        yield f"The last third of the record needs {c.last_third:.2f} times the bounds that the rest needs."
    if c.parameters:
        values = listed([f"{name} = {value:.6g}" for name, value in c.parameters.items()])
        yield f"The bounds explain the record with {values} throughout. The ranges stay as they were."
    yield from (f"Warning: {text}" for text in c.warnings)
    yield from (f"Hint: {text}" for text in c.hints)
    yield CAVEAT


def label(bound: CalibratedBound) -> str:
    """The name of an entry in a table."""
    return f"{bound.key.replace('_', ' ')} {bound.name}"


def listed(items: Sequence[str]) -> str:
    """Items in a sentence."""
    items = (
        [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else items
    )
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def _figure(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.4g}"


def _aligned(table: Table) -> str:
    rows = [table[0], *table[1]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join([r[0].ljust(widths[0]), *map(str.rjust, r[1:], widths[1:])]) for r in rows)
