"""The result of a running estimator, be it a design's or a tracker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array
from polyobs.model.signals import one_row


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates `x`, with lower ≤ true value ≤ upper while the stated bounds hold.

    `consistent` is False at a sample that those bounds cannot explain. Such a sample proves them wrong,
    so `guaranteed` is False from it on, in later calls too, even where `consistent` is True again.
    `run` gives a row per sample; `step` gives one row.
    """

    x: Array
    lower: Array
    upper: Array
    consistent: NDArray[np.bool_]
    guaranteed: NDArray[np.bool_] = field(default=None, kw_only=True)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        if self.guaranteed is None:
            flags = np.asarray(self.consistent, dtype=bool)
            object.__setattr__(
                self, "guaranteed", np.logical_and.accumulate(flags) if flags.ndim else flags[()]
            )


def row_of(run: Estimate, k: int) -> Estimate:
    """Row k of a run."""
    return Estimate(run.x[k], run.lower[k], run.upper[k], run.consistent[k], guaranteed=run.guaranteed[k])


class Contradiction:
    """Remembers, from call to call, whether a sample has contradicted the bounds."""

    def __init__(self) -> None:
        self._found = False

    def guaranteed(self, consistent: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """For each of the next samples, whether it and all before it were consistent."""
        flags = np.logical_and.accumulate(consistent) & (not self._found)
        self._found |= not consistent.all()
        return flags


def one_step(run: Callable[[Array, Array | None], Estimate], y: ArrayLike, u: ArrayLike | None) -> Estimate:
    """The one row that `run` gives for one sample."""
    return row_of(run(one_row(y, "y"), None if u is None else one_row(u, "u")), 0)
