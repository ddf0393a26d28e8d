"""Functions of one variable, each enclosed on an interval by a line and a band around it.

Between its knots a curve is monotone, and either convex or concave. So on each piece it lies between its
chord and its tangent at the midpoint, and a few points bound it. Those points are evaluated in Arb's ball
arithmetic (python-flint), so no bound rests on the accuracy of the C library.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from flint import arb

from polyobs.common.arrays import EPS, Array

# The share by which numpy's own value of a function may be off. Bands allow for it, so that they hold a
# plant that is simulated in floating point as well as the exact one. Errs outward.
LIBRARY_ERROR = 4 * EPS

# Past this size the floats are too sparse to count the quarter turns of an angle.
_LARGEST_ANGLE = 2.0**40

_REALS = (-math.inf, math.inf)


class Band(NamedTuple):
    """On an interval, f(t) − slope × t lies in `offset` and f(t) in `values`; both are (lower, upper)."""

    slope: float
    offset: tuple[float, float]
    values: tuple[float, float]


@dataclass(frozen=True)
class Curve:
    """A function with its `derivative`, which is None if it is linear between its knots.

    `knots(lower, upper)` lists in order the extrema, inflections and corners in an interval. It gives None
    if the interval holds a pole or leaves the domain, or if only `values`, the whole range, can be said.
    """

    value: Callable[[arb], arb]
    derivative: Callable[[arb], arb] | None
    knots: Callable[[float, float], Sequence[arb] | None]
    values: tuple[float, float] = _REALS

    def band(self, lower: float, upper: float) -> Band:
        """The enclosure on [lower, upper], whose ends may be infinite."""
        knots = self.knots(lower, upper)
        if knots is None:
            whole = self.values if math.isfinite(self.values[1]) else _REALS
            return Band(0.0, whole, whole)
        points = [arb(lower), *knots, arb(upper)] if lower < upper else [arb(lower)]
        heights = [self.value(point) for point in points]
        least, most = self._range(heights, [lower, *map(float, knots), upper])
        slope = float(heights[-1] - heights[0]) / (upper - lower) if lower < upper else 0.0
        if not (slope and math.isfinite(slope) and math.isfinite(most - least)):
            return Band(0.0, (least, most), (least, most))
        offsets = [height - slope * point for point, height in zip(points, heights, strict=True)]
        if self.derivative is not None:
            for left, right in pairwise(points):
                middle, half = (left + right) / 2, (right - left) / 2
                at, tilt = self.value(middle) - slope * middle, (self.derivative(middle) - slope) * half
                offsets += [at - tilt, at + tilt]
        slack = LIBRARY_ERROR * max(-least, most)
        return Band(slope, _hull(offset + arb(0, slack) for offset in offsets), (least, most))

    def _range(self, heights: list[arb], places: list[float]) -> tuple[float, float]:
        ends: list[float] = []
        for height, place in zip(heights, places, strict=False):
            if math.isinf(place) and not height.is_finite():
                ends.append(self._towards(place))
            else:
                ends += _hull([height if height.is_exact() else height * arb(1, LIBRARY_ERROR)])
        if any(map(math.isnan, ends)):
            return self.values
        return max(min(ends), self.values[0]), min(max(ends), self.values[1])

    def _towards(self, infinity: float) -> float:
        """The end of the whole range that the curve heads for, far beyond its last knot; NaN if unclear."""
        near, far = (self.value(arb(math.copysign(size, infinity))) for size in (8.0, 16.0))
        return self.values[1] if far > near else self.values[0] if far < near else math.nan


def _hull(balls: Iterable[arb]) -> tuple[float, float]:
    """Floats below and above all the balls."""
    least, most = math.inf, -math.inf
    for ball in balls:
        if not ball.is_finite():
            return _REALS
        lower, upper = ball.lower(), ball.upper()
        below, above = float(lower), float(upper)
        least = min(least, below if lower >= below else math.nextafter(below, -math.inf))
        most = max(most, above if upper <= above else math.nextafter(above, math.inf))
    return least, most


def _smooth(lower: float, upper: float) -> list[arb]:
    return []


def _at_zero(lower: float, upper: float) -> list[arb]:
    return [arb(0)] if lower < 0 < upper else []


def _from_zero(lower: float, upper: float) -> list[arb] | None:
    return [] if lower >= 0 else None


def _above_zero(lower: float, upper: float) -> list[arb] | None:
    return [] if lower > 0 else None


def _beside_zero(lower: float, upper: float) -> list[arb] | None:
    return [] if lower > 0 or upper < 0 else None


def _quarter_turns(lower: float, upper: float) -> dict[int, arb] | None:
    """The multiples of π/2 that may lie in the interval; None for more than a whole turn."""
    if not (upper - lower < 2 * math.pi and max(-lower, upper) < _LARGEST_ANGLE):
        return None
    near = range(math.floor(lower / (math.pi / 2)), math.ceil(upper / (math.pi / 2)) + 1)
    angles = {k: arb.pi() * k / 2 for k in near}
    return {k: angle for k, angle in angles.items() if not (angle < lower or angle > upper)}


def _wave_knots(lower: float, upper: float) -> list[arb] | None:
    turns = _quarter_turns(lower, upper) if lower < upper else {}
    return None if turns is None else list(turns.values())


def _tan_knots(lower: float, upper: float) -> list[arb] | None:
    turns = _quarter_turns(lower, upper) if lower < upper else {}
    return None if turns is None or any(k % 2 for k in turns) else list(turns.values())


def _cbrt(t: arb) -> arb:
    return t if t.is_zero() else -(-t).root(3) if t < 0 else t.root(3)


_POSITIVE = (0.0, math.inf)

# By numpy's names.
CURVES = {
    "sin": Curve(arb.sin, arb.cos, _wave_knots, (-1.0, 1.0)),
    "cos": Curve(arb.cos, lambda t: -t.sin(), _wave_knots, (-1.0, 1.0)),
    "tan": Curve(arb.tan, lambda t: 1 + t.tan() ** 2, _tan_knots),
    "arctan": Curve(arb.atan, lambda t: 1 / (1 + t * t), _at_zero, (-1.5707963267948968, 1.5707963267948968)),
    "sinh": Curve(arb.sinh, arb.cosh, _at_zero),
    "cosh": Curve(arb.cosh, arb.sinh, _at_zero, (1.0, math.inf)),
    "tanh": Curve(arb.tanh, lambda t: 1 - t.tanh() ** 2, _at_zero, (-1.0, 1.0)),
    "exp": Curve(arb.exp, arb.exp, _smooth, _POSITIVE),
    "log": Curve(arb.log, lambda t: 1 / t, _above_zero),
    "sqrt": Curve(arb.sqrt, lambda t: t.rsqrt() / 2, _from_zero, _POSITIVE),
    "cbrt": Curve(_cbrt, lambda t: _cbrt(t) / (3 * t), _at_zero),
    "absolute": Curve(abs, None, _at_zero, _POSITIVE),
}

RAMP = Curve(lambda t: t if t > 0 else arb(0), None, _at_zero, _POSITIVE)


def power(exponent: float) -> Curve:
    """t ↦ t ** exponent. As in numpy, a fractional power of a negative number has no value."""
    if exponent == round(exponent):
        k = round(exponent)
        knots = _at_zero if k > 0 else _beside_zero
        return Curve(lambda t: t**k, lambda t: k * t ** (k - 1), knots, _REALS if k % 2 else _POSITIVE)
    a = arb(exponent)
    return Curve(
        lambda t: t if t.is_zero() else t**a,
        lambda t: a * t**a / t,
        _from_zero if exponent > 0 else _above_zero,
        _POSITIVE,
    )


def table(places: Array, heights: Array) -> Curve:
    """The curve of `np.interp`: linear between rising `places`, and level outside them."""

    def value(t: arb) -> arb:
        i = int(np.searchsorted(places, float(t), side="right"))
        if i in (0, len(places)):
            return arb(heights[max(i - 1, 0)])
        left, right, low, high = map(arb, (places[i - 1], places[i], heights[i - 1], heights[i]))
        rise = (high - low) * (t - left) / (right - left)
        return low + rise * arb(1, LIBRARY_ERROR)

    def knots(lower: float, upper: float) -> list[arb]:
        return [arb(place) for place in places[(lower < places) & (places < upper)]]

    return Curve(value, None, knots, (float(heights.min()), float(heights.max())))
