"""The estimates of a long log, thinned to what a plot can show."""

from collections.abc import Sequence

import numpy as np

from polyobs.common.arrays import Array
from polyobs.logs.clock import as_numbers
from polyobs.model.estimate import Estimate

_MAX_BUCKETS = 2048


class Envelope:
    """The extremes of each bucket of samples. Buckets double in length whenever there are too many.

    The first contradiction always starts a bucket, so its place is kept exactly.
    """

    def __init__(self) -> None:
        self._count, self._length, self._timed = 0, 1, True
        # A row per bucket: the least and the largest of [sample, time, consistent, guaranteed, x, bounds].
        self._least = self._largest = np.zeros((0, 0))

    def add(self, times: Sequence[str] | None, estimate: Estimate) -> None:
        """Take the next block of estimates."""
        samples = np.arange(self._count, self._count + len(estimate.x))
        numbers = None if times is None else as_numbers(times)
        self._count += len(samples)
        latest = self._largest[-1, 1] if len(self._largest) else -np.inf
        self._timed &= numbers is not None and bool(
            np.isfinite(numbers).all() and (np.diff(numbers, prepend=latest) >= 0).all()
        )
        while self._count > self._length * _MAX_BUCKETS:
            self._length *= 2
        flags = (estimate.consistent, estimate.guaranteed)
        shared = (samples, samples if numbers is None else numbers, *flags, estimate.x)
        least, largest = (
            np.vstack([kept.reshape(-1, new.shape[1]), new])
            for kept, new in (
                (self._least, np.column_stack([*shared, estimate.lower])),
                (self._largest, np.column_stack([*shared, estimate.upper])),
            )
        )
        starts = np.unique(least[:, 0] // self._length - least[:, 3], return_index=True)[1]
        self._least, self._largest = np.minimum.reduceat(least, starts), np.maximum.reduceat(largest, starts)

    def points(self) -> tuple[Estimate, Array, Array | None]:
        """A run with a point at each end of each bucket, the points' samples, and their times if known."""
        n = (self._least.shape[1] - 4) // 2
        copies = 1 if self._length == 1 else 2
        ends = np.stack([self._least, self._largest][:copies], axis=1).reshape(-1, 4 + 2 * n)
        least, largest = (np.repeat(side, copies, axis=0) for side in (self._least, self._largest))
        run = Estimate(
            ends[:, 4:-n], least[:, -n:], largest[:, -n:], least[:, 2] > 0, guaranteed=least[:, 3] > 0
        )
        return run, ends[:, 0], ends[:, 1] if self._timed else None
