"""The tolerances of polyhedra, and arithmetic that keeps rounding in view.

Every tolerance multiplies a sum of absolute terms, such as |a|·|x|, so that none depends on the scale
of a row or on the unit of an axis.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import NumericalError

# How much of a coordinate earlier arithmetic may have spoilt. A set that is thinner than this is flat,
# and rows that miss each other by less still meet: it errs towards a set that is not empty.
ROUNDING = 16 * EPS

# A result this far below its terms is zero, and vertices or facets this near, for the set's size, are
# one. Dropping a facet errs outward and dropping a vertex inward; supports are taken before either.
RESOLUTION = 1e-13

# P <= Q holds if P passes no facet of Q by more than this part of its own width. It errs towards True.
CONTAINMENT = 1e-10

# Products of matrices are formed this many entries at a time, which fits the processor's cache.
_BLOCK = 1 << 16


@contextmanager
def in_range() -> Iterator[None]:
    """Turn overflow into an error, where numpy would warn and go on with inf or NaN."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            yield
    except (FloatingPointError, OverflowError):
        raise NumericalError("a set's numbers leave the range of floating point: rescale it") from None


def flushed(value: Array, terms: Array, tolerance: float = RESOLUTION) -> Array:
    """`value`, with zero wherever it is only what rounding left of `terms` that cancel."""
    return np.where(np.abs(value) <= tolerance * terms, 0.0, value)


def product(X: Array, Y: Array, tolerance: float = RESOLUTION) -> Array:
    """X @ Y, with exact zeros where the terms cancel."""
    return flushed(X @ Y, np.abs(X) @ np.abs(Y), tolerance)


def exact_products(A: Array, x: Array) -> tuple[Array, Array]:
    """The entries of A * x, and exactly what their rounding left out (Dekker)."""
    (a_high, a_low), (x_high, x_low) = _halves(A), _halves(x)
    terms = A * x
    return terms, ((a_high * x_high - terms) + a_high * x_low + a_low * x_high) + a_low * x_low


def slack(A: Array, b: Array, x: Array) -> Array:
    """b − Σ A x over the last axis, as if in twice the precision.

    Products are split without error (Dekker), and their leading parts are summed exactly (Rump, Ogita
    and Oishi). So a set far from the origin can be centred without losing its shape.
    """
    terms, errors = exact_products(A, x)
    ones = np.ones(terms.shape[-1])
    anchor = 4 * power_of_two(np.abs(terms) @ ones + np.abs(b))
    leading, b_leading = (terms + anchor[..., None]) - anchor[..., None], (b + anchor) - anchor
    return (b_leading - leading @ ones) + ((b - b_leading) - ((terms - leading) + errors) @ ones)


def power_of_two(size: Array) -> Array:
    """The power of two just above each size, and 1 for 0. Scaling by it loses nothing."""
    return np.ldexp(1.0, np.frexp(size)[1])


def unit_rows(rows: Array) -> Array:
    """Each row, which must not be zero, at length 1."""
    if not len(rows):
        return rows
    rows = rows / np.abs(rows).max(axis=1, keepdims=True, initial=0.0)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, so that a table of rows by `width` columns is never held whole."""
    step = max(4, _BLOCK // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def highest(directions: Array, points: Array) -> Array:
    """The largest c·x over the points, for each direction c."""
    result, columns = np.empty(len(directions)), np.ascontiguousarray(points.T)
    for part in blocks(len(directions), len(points)):
        if len(points) < 1024:  # numpy is slow to reduce short rows
            result[part] = (points @ np.ascontiguousarray(directions[part].T)).max(axis=0)
        else:
            result[part] = (directions[part] @ columns).max(axis=1)
    return result


def _halves(value: Array) -> tuple[Array, Array]:
    spread = (2.0**27 + 1) * value
    high = spread - (spread - value)
    return high, value - high
