"""The result of an observer that is exact after finitely many samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Estimates `x`, a row per sample; `exact` marks the rows that the data determine.

    Exact means up to rounding, for data that come from the model with no noise. As an array it is `x`.
    """

    x: Array
    exact: NDArray[np.bool_]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.x, dtype=dtype, copy=copy)
