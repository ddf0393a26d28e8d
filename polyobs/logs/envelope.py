"""The results of a long log, thinned to what a plot can show."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array
from polyobs.logs.clock import as_numbers

_MAX_BUCKETS = 2048


class Envelope:
    """The extremes of named series over each bucket of samples, in which NaN counts for nothing.

    Buckets double in length whenever there are too many. Each is drawn as a point at both of its ends.
    """

    def __init__(self) -> None:
        self._count, self._length, self._timed = 0, 1, True
        self._least: dict[str, Array] = {}
        self._largest: dict[str, Array] = {}

    def add(self, times: Sequence[str] | Array | None, part: ArrayLike, **series: ArrayLike) -> None:
        """Take the next samples. Where their `part` rises a bucket starts, so that place is kept exactly."""
        new = {key: np.asarray(values, dtype=float) for key, values in (series | {"part": part}).items()}
        new["sample"] = np.arange(self._count, self._count + len(new["part"]), dtype=float)
        numbers = times if times is None or isinstance(times, np.ndarray) else as_numbers(times)
        new["time"] = new["sample"] if numbers is None else numbers
        latest = self._largest["time"][-1] if self._count else -np.inf
        self._timed = (
            self._timed
            and numbers is not None
            and bool(np.isfinite(numbers).all() and (np.diff(numbers, prepend=latest) >= 0).all())
        )
        self._count += len(new["sample"])
        while self._count > self._length * _MAX_BUCKETS:
            self._length *= 2
        least, largest = (
            {key: np.concatenate([kept.get(key, values[:0]), values]) for key, values in new.items()}
            for kept in (self._least, self._largest)
        )
        starts = np.unique(least["sample"] // self._length + least["part"], return_index=True)[1]
        self._least = {key: np.fmin.reduceat(values, starts) for key, values in least.items()}
        self._largest = {key: np.fmax.reduceat(values, starts) for key, values in largest.items()}

    @property
    def time(self) -> Array | None:
        """Each point's time, if all are numbers in order."""
        return self.line("time") if self._timed else None

    def line(self, key: str) -> Array:
        """A series, or "sample", at each point, as a line that reaches every extreme."""
        least, largest = self._least[key], self._largest[key]
        return (
            least if self._length == 1 else np.stack([least, largest], axis=1).reshape(-1, *least.shape[1:])
        )

    def least(self, key: str) -> Array:
        """The least of a series in each point's bucket."""
        return self._least[key].repeat(min(self._length, 2), axis=0)

    def largest(self, key: str) -> Array:
        """The largest of a series in each point's bucket."""
        return self._largest[key].repeat(min(self._length, 2), axis=0)
