"""The exponential of a matrix that is affine in parameters, as an affine matrix and a rigorous remainder.

Sampling a continuous model is such an exponential, so its sampled matrices are not affine in its parameters.
Scaling and squaring is done here on matrices that carry their slopes and a bound on all the rest.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from polyobs.common.arrays import EPS, Array, spectral_radius
from polyobs.errors import NumericalError
from polyobs.model.affine_forms import centre_and_radius

# The Taylor series has this many terms, for a matrix that is scaled to at most this norm.
_TERMS, _NORM = 14, 0.25


@dataclass(frozen=True, eq=False)
class AffineMatrix:
    """M(p) = value + Σ (pᵢ − centre[i]) slopes[i] ± remainder, entry by entry, for |p − centre| ≤ radius."""

    centre: Array
    radius: Array
    value: Array
    slopes: Array
    remainder: Array

    @classmethod
    def of(cls, constant: Array, terms: Array, lower: Array, upper: Array) -> "AffineMatrix":
        """constant + Σ pᵢ terms[i], for p between `lower` and `upper`."""
        centre, radius = np.array([*map(centre_and_radius, lower, upper)]).reshape(-1, 2).T
        terms = np.reshape(terms, (len(centre), *constant.shape))
        moved = _weighted(np.abs(centre), np.abs(terms))
        rounding = (len(centre) + 1) * EPS * (moved + np.abs(constant) * (moved > 0))
        return cls(centre, radius, constant + _weighted(centre, terms), terms, rounding)

    @property
    def variation(self) -> Array:
        """A bound on |M(p) − value|, but for its own rounding."""
        return _weighted(self.radius, np.abs(self.slopes)) + self.remainder

    def times(self, other: "AffineMatrix", factor: float = 1.0, plus: Array | float = 0.0) -> "AffineMatrix":
        """factor × self @ other + plus. The factor may be off by its own rounding."""
        left, right, left_moves, right_moves = (
            abs(self.value),
            abs(other.value),
            self.variation,
            other.variation,
        )
        rest = left @ other.remainder + self.remainder @ right + left_moves @ right_moves
        size = factor * (left + left_moves) @ (right + right_moves)
        share = (len(right) + len(self.radius) + 8) * EPS
        return AffineMatrix(
            self.centre,
            self.radius,
            factor * (self.value @ other.value) + plus,
            factor * (self.slopes @ other.value + self.value @ other.slopes),
            factor * rest * (1 + share) + share * (size + np.abs(plus) * (size > 0)),
        )


def enclose_hold(
    constant: Array, terms: Array, lower: Array, upper: Array, dt: float, doubt: float = 0.0
) -> AffineMatrix:
    """exp(M(p) dt) for M(p) = constant + Σ pᵢ terms[i], with p between `lower` and `upper`.

    For a zero-order hold, M is [[A, B], [0, 0]]; p, like the input, is constant during the step. The rows of
    zeros may be left out, and then the result has none either. The step may be off by `doubt`.

    Examples
    --------
    >>> decay = enclose_hold(np.zeros((1, 1)), -np.ones((1, 1, 1)), np.array([0.9]), np.array([1.1]), 1.0)
    >>> decay.value.round(4), decay.slopes.round(4), decay.remainder.round(4)
    (array([[0.3679]]), array([[[-0.3679]]]), array([[0.0019]]))
    """
    rows, identity = len(constant), np.eye(constant.shape[1])
    M = AffineMatrix.of(
        _squared(constant), _squared(np.reshape(terms, (len(lower), *constant.shape))), lower, upper
    )
    with np.errstate(over="ignore", invalid="ignore"):
        if doubt:
            M = replace(M, remainder=M.remainder + 2 * doubt / dt * (np.abs(M.value) + M.variation))
        majorant = (np.abs(M.value) + M.variation) * dt
        units, norm = _weighted_norm(majorant)
        squarings = max(0, math.frexp(norm / _NORM)[1])
        result = AffineMatrix(M.centre, M.radius, identity, 0 * M.slopes, 0 * identity)
        for k in range(_TERMS, 0, -1):
            result = M.times(result, math.ldexp(dt, -squarings) / k, identity)
        # In these units no entry of the k-th power exceeds the norm's; the factor covers all later terms.
        tail = 2 * math.ldexp(norm, -squarings) ** (_TERMS + 1) / math.factorial(_TERMS + 1)
        remainder = result.remainder + tail * _reachable(majorant) * units[:, None] / units
        result = AffineMatrix(M.centre, M.radius, result.value, result.slopes, remainder)
        for _ in range(squarings):
            result = result.times(result)
    if not np.isfinite(result.remainder).all():
        raise NumericalError(
            f"the parameters change the model too much within a step of {dt:g} for its sampled matrices to "
            f"be enclosed: give a smaller dt, or narrower ranges"
        )
    return replace(
        M, value=result.value[:rows], slopes=result.slopes[:, :rows], remainder=result.remainder[:rows]
    )


def moved_entries(constant: Array, terms: Array, moved: Array) -> Array:
    """1 where `enclose_hold`'s exponential can change, if M does where `moved` is 1. Else 0."""
    paths = _reachable(_squared(np.abs(constant) + np.abs(terms).sum(axis=0))) + np.eye(constant.shape[1])
    return np.sign(paths @ _squared(moved) @ paths)[: len(constant)]


def _squared(matrices: Array) -> Array:
    """With rows of zeros below, to make them square."""
    *stack, rows, columns = matrices.shape
    return np.concatenate((matrices, np.zeros((*stack, columns - rows, columns))), axis=-2)


def _weighted(weights: Array, matrices: Array) -> Array:
    return np.einsum("i,ijk->jk", weights, matrices)


def _weighted_norm(majorant: Array) -> tuple[Array, float]:
    """Units v in which a positive matrix is small whatever its scaling, and the least λ with M v ≤ λ v."""
    ones = np.ones(len(majorant))
    if not np.isfinite(majorant).all():
        return ones, math.inf
    units = np.linalg.solve((2 * spectral_radius(majorant) + _NORM) * np.diag(ones) - majorant, ones)
    units = np.asarray(units if (units > 0).all() else ones, dtype=np.float64)
    return units, float((majorant @ units / units).max())


def _reachable(majorant: Array) -> Array:
    """1 where some power of a positive matrix is not 0."""
    pattern = np.sign(majorant)
    for _ in range(len(pattern).bit_length()):
        pattern = np.sign(pattern + pattern @ pattern)
    return pattern
