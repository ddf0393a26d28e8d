"""Solving a few nonlinear equations to rounding, with no derivatives and in any units.

SciPy's solvers want a smooth map that is defined everywhere, and tolerances in the user's units. These
equations have roots such as that of x^(1/3), and edges such as that of √x. They may also be too many or
too few, in which case the answer should stay near the start.
"""

from collections.abc import Callable

import numpy as np

from polyobs.common.arrays import EPS, Array

Map = Callable[[Array], Array | None]

# A root may miss by this share of the terms of its equation. Errs towards finding none.
RESIDUAL = 1e-10

# Misses, as shares of the terms, at which to stop, and below which a shortened step can gain nothing.
_SOLVED, _CLOSE = 4 * EPS, 100 * EPS

# An unknown counts as at least this share of its typical size; terms as at most the inverse times theirs.
_SMALL = 1e-3

# A difference starts at this share of its unknown, and grows until the value changes by `_VISIBLE`.
_DIFFERENCE, _VISIBLE, _LEAST_DIFFERENCE = 1e-7, 1e-9, 1e-12

# Singular values below this share of the largest are the error of the differences.
_RANK = 1e-11

# A step that leaves more than this share of the miss is crawling.
_PROGRESS = 0.97

_ITERATIONS = 80
_HALVINGS = 24
_CRAWLING_STEPS = 6


def solve(function: Map, target: Array, start: Array, floor: Array, typical: Array) -> Array | None:
    """An x with function(x) = target by damped Gauss–Newton steps from `start`, or None.

    `function` gives None outside its domain. `floor` is the rounding that each value may carry even
    where it is near 0; `typical` is the size of each unknown, and matters only where that is near 0.
    """
    x, value = start, function(start)
    if value is None:
        return None
    terms, crawling = np.abs(target), 0
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            if (np.abs(value - target) <= _SOLVED * terms).all():
                break
            slopes = _jacobian(function, x, value, typical)
            terms = np.abs(slopes) @ np.abs(x) + np.abs(target)
            step, weights = _newton_step(slopes, target - value, np.maximum(np.abs(x), _SMALL * typical))
            close = (np.abs(value - target) <= _CLOSE * terms).all()
            found = _line_search(function, target, x, value, step, weights, patient=not close)
            if found is None:
                break
            gained = _length((found[1] - target) * weights) < _PROGRESS * _length((value - target) * weights)
            (x, value), crawling = found, 0 if gained else crawling + 1
            if crawling == _CRAWLING_STEPS:
                break
        # Far away the terms are so large that they would excuse any miss.
        terms = np.minimum(terms, (np.abs(target) + floor / EPS) / _SMALL)
        return x if (np.abs(value - target) <= RESIDUAL * terms + floor).all() else None


def _jacobian(function: Map, x: Array, value: Array, typical: Array) -> Array:
    """One-sided differences. A step is relative to its entry, and grows until it shows above rounding."""
    slopes = np.zeros((len(value), len(x)))
    for i in range(len(x)):
        step, largest = _DIFFERENCE * (abs(x[i]) or _SMALL * typical[i]), _SMALL * max(abs(x[i]), typical[i])
        while True:
            moved = x.copy()
            for sign in (1, -1):
                moved[i] = x[i] + sign * step
                if (other := function(moved)) is not None:
                    break
            else:
                break
            slopes[:, i] = (other - value) / (moved[i] - x[i])
            if step >= largest or (np.abs(other - value) > _VISIBLE * np.abs(value)).any():
                break
            step = min(max(step / _SMALL, _LEAST_DIFFERENCE * largest), largest)
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def _newton_step(slopes: Array, miss: Array, scale: Array) -> tuple[Array, Array]:
    """The shortest step in units of `scale`, and the weights that make the equations alike in size."""
    scaled = slopes * scale
    size = np.abs(scaled).max(axis=1)
    weights = 1 / np.where(size > 0, size, np.inf)
    system = scaled * weights[:, None], miss * weights
    if not all(np.isfinite(part).all() for part in system):
        return np.zeros(len(scale)), weights
    return scale * np.linalg.lstsq(*system, rcond=_RANK)[0], weights


def _line_search(
    function: Map, target: Array, x: Array, value: Array, step: Array, weights: Array, *, patient: bool
) -> tuple[Array, Array] | None:
    """A better point along the step, with its value. Unless `patient`, only the full step is tried."""

    def miss(share: float) -> tuple[float, Array, Array]:
        point = x + share * step
        found = function(point)
        return (
            (np.inf, point, value) if found is None else (_length((found - target) * weights), point, found)
        )

    before, best = _length((value - target) * weights), miss(1.0)
    if patient and not best[0] < 0.1 * before:
        # At the root of a power xᵃ, the right share of Newton's step is a.
        best = min([best, *map(miss, (1 / 2, 1 / 3, 1 / 5, 2, 3))], key=lambda trial: trial[0])
    for halvings in range(3, _HALVINGS if patient else 0):
        if best[0] < before:
            break
        best = miss(0.5**halvings)
    return best[1:] if best[0] < before else None


def _length(vector: Array) -> float:
    return float(np.sqrt(vector @ vector))
