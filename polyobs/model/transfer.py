"""Transfer matrices: their response, their poles and their canonical forms. No coefficient is dropped."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import EPS, Array, as_array, as_number
from polyobs.errors import InputError

Complex = NDArray[Any]


class Realisation(NamedTuple):
    """The matrices of C (s I − A)⁻¹ B + D."""

    A: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True, eq=False)
class Ratio:
    """One transfer function, as the factors above and below the line, each with its highest power first."""

    above: tuple[NDArray[Any], ...]
    below: tuple[NDArray[Any], ...]

    @classmethod
    def of_coefficients(cls, numerator: Any, denominator: Any) -> "Ratio":
        top = np.trim_zeros(as_array(numerator, "the numerator").ravel(), "f")
        bottom = np.trim_zeros(as_array(denominator, "the denominator").ravel(), "f")
        if not len(bottom):
            raise InputError("the denominator is zero: give a transfer function with a finite value")
        return cls((top / bottom[0],), (bottom / bottom[0],)) if len(top) else cls((np.zeros(1),), ())

    @classmethod
    def of_roots(cls, zeros: Any, poles: Any, gain: Any) -> "Ratio":
        factors = []
        for name, roots in (("zeros", np.ravel(zeros)), ("poles", np.ravel(poles))):
            roots = as_array(roots.real, f"the {name}") + 1j * as_array(roots.imag, f"the {name}")
            if not np.isclose(roots.conj()[:, None], roots, rtol=1e3 * EPS, atol=0).any(axis=1).all():
                raise InputError(f"the {name} are not in conjugate pairs: give a model with real signals")
            factors.append([np.array([1, -root]) for root in roots])
        return cls((np.array([as_number(gain, "the gain")]), *factors[0]), tuple(factors[1]))

    def __post_init__(self) -> None:
        if len(self.numerator) > len(self.denominator):
            raise InputError(
                "the system has no state-space form, for a numerator has a higher degree than its "
                "denominator: give a proper one"
            )

    @property
    def numerator(self) -> Array:
        return reduce(np.convolve, self.above, np.ones(1)).real

    @property
    def denominator(self) -> Array:
        return reduce(np.convolve, self.below, np.ones(1)).real

    @cached_property
    def zeros(self) -> Complex:
        return np.concatenate([np.roots(factor) for factor in self.above])

    @property
    def feedthrough(self) -> float:
        return self.numerator[0] if len(self.numerator) == len(self.denominator) else 0.0

    def response(self, points: Complex) -> tuple[Complex, Array]:
        """The value at each point, and how far the rounding of the coefficients can move it."""
        top, top_doubt = _product(self.above, points)
        bottom, bottom_doubt = _product(self.below, points)
        return top / bottom, EPS * (top_doubt + np.abs(top / bottom) * bottom_doubt) / np.abs(bottom)


def _product(factors: tuple[NDArray[Any], ...], points: Complex) -> tuple[Complex, Array]:
    value, doubt = np.ones_like(points), np.zeros(len(points))
    for factor in factors:
        term = np.polyval(factor, points)
        doubt = doubt * np.abs(term) + np.abs(value) * np.polyval(np.abs(factor), np.abs(points))
        value = value * term
    return value, doubt


Transfer = list[list[Ratio]]


def response(G: Transfer, points: Complex) -> tuple[Complex, Array]:
    """`Ratio.response` of every entry, as two arrays of points × outputs × inputs."""
    both = np.array([[entry.response(points) for entry in row] for row in G]).transpose(2, 3, 0, 1)
    return both[0], both[1].real


def controller_form(G: Transfer) -> Realisation:
    """Each input in controller canonical form, over its column's common denominator."""
    from scipy.linalg import block_diag

    As, Bs, Cs, Ds = zip(*map(_column_form, zip(*G, strict=True)), strict=True)
    return Realisation(block_diag(*As), block_diag(*Bs), np.hstack(Cs), np.hstack(Ds))


def observer_form(G: Transfer) -> Realisation:
    """Each output in observer canonical form, over its row's common denominator."""
    A, B, C, D = controller_form([list(column) for column in zip(*G, strict=True)])
    return Realisation(A.T, C.T, B.T, D.T)


def _column_form(column: tuple[Ratio, ...]) -> Realisation:
    denominators = [tuple(entry.denominator) for entry in column]
    factors = list(dict.fromkeys(denominators))
    common = reduce(np.convolve, factors, np.ones(1))
    tops = np.zeros((len(column), len(common)))
    for top, entry, own in zip(tops, column, denominators, strict=True):
        widened = reduce(np.convolve, [f for f in factors if f != own], entry.numerator)
        top[len(common) - len(widened) :] = widened
    n = len(common) - 1
    A = np.eye(n, k=-1) - np.outer(np.eye(1, n), common[1:])
    return Realisation(A, np.eye(n, 1), tops[:, 1:] - np.outer(tops[:, 0], common[1:]), tops[:, :1])
