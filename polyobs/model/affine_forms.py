"""Affine arithmetic: a quantity as a linear function of the variables of a box, with a bounded remainder.

After de Figueiredo and Stolfi, "Affine arithmetic: concepts and applications", with one remainder for each
form, and with a plain interval carried beside it, which is the better of the two on a wide box.
"""

import math
from collections.abc import Sequence

from polyobs.common.arrays import EPS
from polyobs.model.curves import CURVES, RAMP, Curve, power

# A remainder is a sum of positive terms. This factor covers the rounding of thousands, and `_UNDERFLOW` what
# a product can lose near 0. Both err outward.
_OUTWARD = 1 + 2.0**-40
_UNDERFLOW = 1e-300

_INF = math.inf


class AffineForm:
    """centre + Σ slopes[i] δᵢ ± error for |δᵢ| ≤ radii[i]; the quantity also lies in [lower, upper].

    A form that says nothing has an infinite error. Radii may be infinite too.
    """

    __slots__ = ("centre", "error", "lower", "radii", "slopes", "upper")

    def __init__(
        self,
        centre: float,
        slopes: dict[int, float],
        radii: Sequence[float],
        error: float,
        lower: float,
        upper: float,
    ) -> None:
        self.centre, self.slopes, self.radii = centre, slopes, radii
        self.error, self.lower, self.upper = error, lower, upper

    @classmethod
    def between(cls, lower: float, upper: float) -> "AffineForm":
        """A quantity of which only its range is known."""
        centre, radius = centre_and_radius(lower, upper)
        return cls(centre, {}, (), radius, lower, upper)

    @property
    def reach(self) -> float:
        """A bound on the distance from the centre."""
        reach = (sum(abs(g) * self.radii[i] for i, g in self.slopes.items()) + self.error) * _OUTWARD
        return min(reach, max(_sum(self.upper, -self.centre, _INF), _sum(self.centre, -self.lower, _INF)))

    def __neg__(self) -> "AffineForm":
        slopes = {i: -g for i, g in self.slopes.items()}
        return AffineForm(-self.centre, slopes, self.radii, self.error, -self.upper, -self.lower)

    def __add__(self, other: "AffineForm") -> "AffineForm":
        lower, upper = _sum(self.lower, other.lower, -_INF), _sum(self.upper, other.upper, _INF)
        return _combine(1.0, self, 1.0, other, 0.0, 0.0, lower, upper)

    def __sub__(self, other: "AffineForm") -> "AffineForm":
        return self + -other

    def __mul__(self, other: "AffineForm") -> "AffineForm":
        """a b = b₀ a + a₀ b − a₀ b₀ + (a − a₀)(b − b₀), about the centres a₀ and b₀."""
        if other is self:
            return self.through(_SQUARE)
        corners = [(a, b) for a in (self.lower, self.upper) for b in (other.lower, other.upper)]
        lower = min(math.nextafter(a * b, -_INF) if a and b else 0.0 for a, b in corners)
        upper = max(math.nextafter(a * b, _INF) if a and b else 0.0 for a, b in corners)
        if self.lower >= 0 and other.lower >= 0:
            lower = max(lower, 0.0)
        shift, rest = -self.centre * other.centre, _times(self.reach, other.reach)
        return _combine(other.centre, self, self.centre, other, shift, rest, lower, upper)

    def __truediv__(self, other: "AffineForm") -> "AffineForm":
        return self * other.through(_RECIPROCAL)

    def __pow__(self, other: "AffineForm") -> "AffineForm":
        if other.lower == other.upper and math.isfinite(other.lower):
            if other.lower in (0, 1):
                return self if other.lower else AffineForm.between(1.0, 1.0)
            return self.through(power(other.lower))
        # A negative base has a power of either sign at a whole exponent, and none at any other.
        if self.lower < 0:
            return AffineForm.between(-_INF, _INF)
        if self.lower == 0 and other.lower >= 0 and self.upper < _INF:
            top = self.upper or 1.0  # The power rises with its base.
            return AffineForm.between(0.0, (AffineForm.between(top, top) ** other).upper)
        return (other * self.through(CURVES["log"])).through(CURVES["exp"])

    def through(self, curve: Curve) -> "AffineForm":
        """The curve's value at this quantity."""
        slope, offset, values = curve.band(self.lower, self.upper)
        shift, rest = centre_and_radius(*offset)
        return _combine(slope, self, 0.0, _ZERO, shift, rest, *values)

    def maximum(self, other: "AffineForm") -> "AffineForm":
        """The larger of two quantities."""
        if self.lower >= other.upper or other.lower >= self.upper:
            return self if self.lower >= other.upper else other
        wide, narrow = (self, other) if self.reach >= other.reach else (other, self)
        lower, upper = max(self.lower, other.lower), max(self.upper, other.upper)
        return _combine(1.0, narrow, 1.0, (wide - narrow).through(RAMP), 0.0, 0.0, lower, upper)

    def minimum(self, other: "AffineForm") -> "AffineForm":
        """The smaller of two quantities."""
        return -(-self).maximum(-other)


def variables(lower: Sequence[float], upper: Sequence[float]) -> list[AffineForm]:
    """The coordinates of a box, each about its centre."""
    centres, radii = zip(*map(centre_and_radius, lower, upper), strict=True)
    return [
        AffineForm(c, {i: 1.0} if radii[i] else {}, radii, 0.0, lower[i], upper[i])
        for i, c in enumerate(centres)
    ]


def centre_and_radius(lower: float, upper: float) -> tuple[float, float]:
    """A finite point of an interval, and a bound on the distance from it to either end."""
    if math.isinf(lower) or math.isinf(upper):
        return (0.0 if lower == upper else min(max(0.0, lower), upper)), _INF
    centre = lower if lower == upper else lower / 2 + upper / 2
    return centre, max(_sum(upper, -centre, _INF), _sum(centre, -lower, _INF))


def _combine(
    p: float, a: AffineForm, q: float, b: AffineForm, shift: float, rest: float, lower: float, upper: float
) -> AffineForm:
    """p a + q b + shift ± rest, which is known to lie in [lower, upper]."""
    radii, slopes = a.radii or b.radii, dict[int, float]()
    size = abs(p * a.centre) + abs(q * b.centre) + abs(shift)
    error = _times(abs(p), a.error) + _times(abs(q), b.error) + rest + _UNDERFLOW
    for weight, form in ((p, a), (q, b)):
        for i, g in form.slopes.items() if weight else ():
            term, radius = weight * g, radii[i]
            # Along an unbounded variable any rounding is an unbounded error, so exact terms are told apart.
            if radius < _INF or i in slopes or 1 not in (abs(weight), abs(g)):
                size += (abs(term) + _UNDERFLOW) * radius
            slopes[i] = slopes.get(i, 0.0) + term
    centre = p * a.centre + q * b.centre + shift
    error = (error + 2 * EPS * size) * _OUTWARD
    if not (error < (upper - lower) / 2 and math.isfinite(centre)):
        return AffineForm.between(lower, upper)
    slopes = {i: g for i, g in slopes.items() if g}
    reach = (sum(abs(g) * radii[i] for i, g in slopes.items()) + error) * _OUTWARD
    lower, upper = max(lower, _sum(centre, -reach, -_INF)), min(upper, _sum(centre, reach, _INF))
    return AffineForm(centre, slopes, radii, error, lower, upper)


def _sum(a: float, b: float, towards: float) -> float:
    """a + b, rounded towards one of the infinities."""
    total = a + b
    if math.isnan(total):
        return towards
    return total if total - a == b and total - b == a else math.nextafter(total, towards)


def _times(a: float, b: float) -> float:
    """A product in which 0 outweighs infinity."""
    return a * b if a and b else 0.0


_ZERO, _SQUARE, _RECIPROCAL = AffineForm.between(0.0, 0.0), power(2), power(-1)
