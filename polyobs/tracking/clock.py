"""From the times of samples to the steps between them."""

from typing import NamedTuple

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError, LimitError
from polyobs.tracking.steps import Signature

# The most steps between two samples.
MAX_GAP = 100_000

# A discrete model's sample may come this many steps early or late.
_JITTER = 0.25
# A step that passes dt by this share, or by the rounding of its times, is still one piece.
_SAME_TIME = 1e-9


class Gap(NamedTuple):
    """The time since the last sample: so many steps, of `dt` if `length` is None, else of length ± doubt."""

    steps: int
    length: float | None = None
    doubt: float = 0.0


def gaps(plant: Signature, time: Array, last: float | None, first: int) -> list[Gap]:
    """The gap before each sample. `last` is the time of the sample before, and `first` this one's number."""
    dt = plant.dt or 1.0  # Without a sample time, time counts steps.
    before = np.r_[time[:1] if last is None else last, time][: len(time)]
    elapsed, doubt = time - before, np.spacing(np.abs(time)) + np.spacing(np.abs(before))

    def describe(wrong: Array) -> str:
        k = int(np.argmax(wrong))
        return f"time goes from {before[k]:.12g} to {time[k]:.12g} at sample {first + k}"

    if (elapsed < 0).any():
        raise InputError(f"{describe(elapsed < 0)}: sort the samples by time")
    ratio = elapsed / dt
    if (ratio > MAX_GAP).any():
        raise LimitError(
            f"{describe(ratio > MAX_GAP)}, past the limit of {MAX_GAP} steps of dt = {dt:g}: give time "
            f"in the unit of dt, or start a new tracker after the gap"
        )
    if plant.continuous:
        steps = np.maximum(np.ceil((ratio - doubt / dt) * (1 - _SAME_TIME)), elapsed > 0)
        pieces = np.maximum(steps, 1)
        lengths = elapsed / pieces
        doubts = doubt / pieces + np.spacing(lengths)
        return list(map(Gap, steps.astype(int).tolist(), lengths.tolist(), doubts.tolist()))
    steps = np.maximum(np.round(ratio), elapsed > 0)
    if (off := np.abs(ratio - steps) > _JITTER).any():
        raise InputError(
            f"{describe(off)}, which is not a whole number of steps of dt = {dt:g}: a discrete model "
            f"cannot be cut, so give time in the unit of dt, or give the continuous model"
        )
    return list(map(Gap, steps.astype(int).tolist()))
