"""Linear policies: a gain, and filters that correct the estimate from past innovations."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from polyobs.common.arrays import Array, as_array, as_count
from polyobs.errors import InputError, LimitError
from polyobs.model.options import MAX_TAPS


def _shaped(value: Any, name: str, axes: int) -> Array:
    array = as_array(value, name)
    if array.ndim != axes or not array.size:
        raise InputError(f"{name} has the shape {array.shape}: give an array with {axes} axes, none empty")
    return array


@dataclass(frozen=True, eq=False)
class Startup:
    """Taps (lag × output) that replace the steady ones of one estimate at the steps start ≤ k < stop."""

    row: int
    start: int
    stop: int
    taps: Array

    def __post_init__(self) -> None:
        as_count(self.row, "a start-up filter's row")
        as_count(self.stop, "a start-up filter's stop", least=as_count(self.start, "its start") + 1)
        object.__setattr__(self, "taps", _shaped(self.taps, "a start-up filter's taps", 2))


@dataclass(frozen=True, eq=False)
class Recursion:
    """The filter ξ⁺ = F ξ + H z, started from 0, whose output is P ξ."""

    F: Array
    H: Array
    P: Array

    def __post_init__(self) -> None:
        for key in ("F", "H", "P"):
            object.__setattr__(self, key, _shaped(getattr(self, key), f"the filter's {key}", 2))
        if not self.F.shape[0] == self.F.shape[1] == self.H.shape[0] == self.P.shape[1]:
            raise InputError("the filter's F, H and P disagree on its order: make F square, and match it")


class _Memory:
    """The step count, the filter's state, and past innovations (oldest first, runs last) up to `end`."""

    def __init__(self, lags: int, outputs: int, order: int, runs: int) -> None:
        self.step = 0
        self.past = np.zeros((0, outputs, runs))
        self.end = 0
        self.lags = lags
        self.state = np.zeros((order, runs))

    def remember(self, z: Array) -> Array:
        """Append z; return it with as many earlier samples as any filter reads."""
        keep = min(self.lags - 1, self.step + len(z) - 1)
        if self.end < keep or self.end + len(z) > len(self.past):
            held = min(keep, self.end)
            past = np.zeros((keep + max(len(z), keep), *self.past.shape[1:]))
            past[keep - held : keep] = self.past[self.end - held : self.end]
            self.past, self.end = past, keep
        self.past[self.end : self.end + len(z)] = z
        self.end += len(z)
        return self.past[self.end - len(z) - keep : self.end]


@dataclass(frozen=True, eq=False, repr=False)
class LinearPolicy:
    """The injection ``gain @ z``, and the correction Σ taps[j] z(k − j) + P ξ(k) + offsets[k].

    Attributes
    ----------
    gain : (states, outputs)
    taps : (lags, estimates, outputs), or None
        taps[0] is zero in the predictor form.
    startup : tuple of Startup
    recursion : Recursion, or None
    offsets : (steps, estimates), or None
        Centres the error where the bounds are not symmetric. The last row holds for ever.
    """

    gain: Array
    taps: Array | None = None
    startup: tuple[Startup, ...] = ()
    recursion: Recursion | None = None
    offsets: Array | None = None

    def __post_init__(self) -> None:
        for key, axes in (("gain", 2), ("taps", 3), ("offsets", 2)):
            if key == "gain" or getattr(self, key) is not None:
                object.__setattr__(self, key, _shaped(getattr(self, key), key, axes))
        startup = tuple(sorted(self.startup, key=lambda part: (part.row, part.start)))
        object.__setattr__(self, "startup", startup)
        if max([self.lags - 1, *(part.stop for part in startup)]) > MAX_TAPS:
            raise LimitError(f"a filter is longer than the limit of {MAX_TAPS} taps: shorten it")
        if any(a.row == b.row and a.stop > b.start for a, b in pairwise(startup)):
            raise InputError("two start-up filters of one estimate overlap: give each step to one")
        if startup and (self.taps is None or startup[-1].row >= self.taps.shape[1]):
            raise InputError("a start-up filter names an estimate that has no taps: give taps for each")
        read = [part.taps for part in startup] + [self.taps, self.recursion.H if self.recursion else None]
        if any(array is not None and array.shape[-1] != self.gain.shape[1] for array in read):
            raise InputError("the gain and the filters disagree on the number of outputs: make them match")
        if len(self.estimate_counts) > 1:
            raise InputError("the taps, filter and offsets disagree on the number of estimates: match them")

    def __repr__(self) -> str:
        return f"LinearPolicy(gain {self.gain.shape}, {self.lags - 1} taps, {len(self.startup)} start-up)"

    @property
    def lags(self) -> int:
        """The length of the longest filter, the current sample included."""
        return max([1 if self.taps is None else len(self.taps), *(len(part.taps) for part in self.startup)])

    @property
    def is_current(self) -> bool:
        """Whether the estimate at a step uses that step's sample."""
        return self.taps is not None and any(t[0].any() for t in (self.taps, *(s.taps for s in self.startup)))

    @property
    def estimate_counts(self) -> set[int]:
        """The number of estimates that it corrects; empty for a bare gain, which suits any number."""
        parts = (self.taps, self.offsets, self.recursion.P.T if self.recursion else None)
        return {part.shape[1] for part in parts if part is not None}

    def start(self, runs: tuple[int, ...]) -> Any:
        order = 0 if self.recursion is None else len(self.recursion.F)
        return _Memory(self.lags, self.gain.shape[1], order, int(np.prod(runs)))

    def inject(self, z: Array, x: Array, u: Array, memory: Any) -> Array:
        return z.dot(self.gain.T)

    def correct(self, z: Array, memory: Any) -> Array | None:
        if not self.estimate_counts:
            return None
        (count,), first, steps = self.estimate_counts, memory.step, len(z)
        result = np.zeros((steps, count, memory.state.shape[1]))
        columns = z.reshape(steps, result.shape[2], z.shape[-1]).transpose(0, 2, 1)
        if self.taps is not None and steps:
            history = memory.remember(columns)
            result += _convolve(self.taps, history, steps)
            for part in self.startup:
                start, stop = max(part.start - first, 0), min(part.stop - first, steps)
                if start < stop:
                    seen = history[: len(history) - steps + stop]
                    result[start:stop, part.row] = _convolve(part.taps[:, None], seen, stop - start)[:, 0]
        if self.recursion is not None:
            F, H, P = self.recursion.F, self.recursion.H, self.recursion.P
            for k, drive in enumerate(H @ columns):
                result[k] += P @ memory.state
                memory.state = F @ memory.state + drive
        if self.offsets is not None:
            result += self.offsets.take(np.arange(first, first + steps), axis=0, mode="clip")[:, :, None]
        memory.step += steps
        return result.transpose(0, 2, 1).reshape(*z.shape[:-1], count)


def _convolve(taps: Array, history: Array, steps: int) -> Array:
    """Σ taps[j] history[k − j] at the last `steps` samples, as products with sliding views.

    An FFT would let a wild sample spoil the estimates before it.
    """
    lags = min(len(taps), len(history) - steps + 1)
    _, outputs, runs = history.shape
    weights = taps[lags - 1 :: -1].transpose(1, 0, 2).reshape(taps.shape[1], lags * outputs)
    start = history[len(history) - steps - lags + 1 :]
    windows = as_strided(start, (steps, lags * outputs, runs), start.strides, writeable=False)
    return weights @ windows
