"""The floating-point formats that an estimator can run in, and the error of a sum of products in each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError, NumericalError

# Besides its additions and its product, a term meets two roundings: of its constant, and of its signal.
_EXTRA_ROUNDINGS = 2
# Covers the double rounding of processors with wider registers, and the arithmetic of the allowance itself.
_SPARE = 1.01


@dataclass(frozen=True)
class Precision:
    """An IEEE format that rounds to nearest, and may flush results below the normal range to zero."""

    name: str
    dtype: Any

    @property
    def unit(self) -> float:
        """The largest relative error of one rounding."""
        return float(np.finfo(self.dtype).eps) / 2

    @property
    def least(self) -> float:
        """The size at which one rounding errs as much as an underflow. Smaller numbers count as this."""
        return float(np.finfo(self.dtype).tiny) / self.unit

    def gamma(self, terms: Any) -> Any:
        """The error of a sum of so many products, in any order, over the sum of their sizes.

        See Higham, Accuracy and Stability of Numerical Algorithms, on the error of an inner product.
        """
        first_order = (np.asarray(terms) + _EXTRA_ROUNDINGS) * self.unit
        if (first_order > 0.5).any():
            raise NumericalError(f"the filter is too long for {self.name} precision: give it less memory")
        return _SPARE * first_order / (1 - first_order)

    def size(self, constants: Array) -> Array:
        """|constants|, in which an entry too small to be stored counts for what is lost with it."""
        return np.where(constants == 0, 0.0, np.maximum(np.abs(constants), self.least))

    def error(self, constants: Array, sizes: Array) -> Array:
        """A bound on the error of ``constants @ v``, given one on |v|, each as a matrix on [signals, 1]."""
        total = self.size(constants) @ sizes
        total[:, -1] += self.least * constants.any(axis=1)
        return self.gamma(np.count_nonzero(constants, axis=1))[:, None] * total

    def above(self, values: Array) -> Array:
        """The nearest numbers of this format that are no smaller, and that no flush to zero can lower."""
        tiny = float(np.finfo(self.dtype).tiny)
        with np.errstate(over="ignore"):
            near = np.where((values > 0) & (values < tiny), tiny, values).astype(self.dtype)
        return np.where(near < values, np.nextafter(near, self.dtype(np.inf)), near).astype(float)


DOUBLE, SINGLE = Precision("double", np.float64), Precision("single", np.float32)


def as_precision(name: Any) -> Precision:
    """The format of this name."""
    for precision in (DOUBLE, SINGLE):
        if isinstance(name, str) and name == precision.name:
            return precision
    raise InputError(f'the precision is {name!r}: give "double" or "single"')
