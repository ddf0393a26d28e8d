"""Numbers as text, rounded to the side on which they stay true."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

_DIGITS = 5


def up(value: float, digits: int = _DIGITS) -> str:
    """A bound for printing: never less than it is."""
    return _rounded(value, digits, ROUND_CEILING)


def down(value: float, digits: int = _DIGITS) -> str:
    """A floor for printing: never more than it is."""
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    return f"{float(Context(digits, rounding).plus(Decimal(float(value)))):.{max(digits, _DIGITS)}g}"
