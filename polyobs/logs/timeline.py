"""A log's times as a tracker takes them: uneven for a continuous model, whole steps for a discrete one."""

import math
import warnings
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.logs.cells import MISSING
from polyobs.logs.clock import DAY, OVERRIDE, TIME_OF_DAY, counts_samples, is_dated, is_near, seconds
from polyobs.logs.options import Columns
from polyobs.logs.reader import Block
from polyobs.logs.time_units import COUNT, clock_unit, length_of
from polyobs.model.matlab_syntax import quoted
from polyobs.model.problem import Problem, continuous_model

# A row further than this from a discrete model's step, in steps, is refused: it could belong to the next.
_OFF_STEP = 0.4
# The steps follow a drifting clock: a row within `_ON_STEP` of one moves them by `_PULL` of its offset.
_ON_STEP, _PULL = 0.25, 0.25
# A clock is regular if no more than this share of its steps are unusual.
_IRREGULAR_SHARE = 0.2
# Past this size a double may round a time stamp noticeably, so the first stamp is subtracted in decimals.
_LARGE_STAMP = 2.0**20
# Keeps the count of steps within an integer, whatever a damaged time says.
_MAX_GAP = 2.0**40


class Timeline:
    """Turns a time column, block by block, into the time since the first row, in the unit of dt.

    `unit` is the clock's, once it is known. With no dt, the time counts steps.
    """

    def __init__(self, problem: Any, unit: str | float | None, columns: Columns) -> None:
        linear, signals = isinstance(problem, Problem), columns.known.stop
        self.unit, self._signals = unit, signals
        self._dt: float | None = getattr(problem, "dt", None)
        self._continuous = linear and continuous_model(problem) is not None
        if self._dt is None and unit not in (None, COUNT):
            raise InputError("the problem has no dt: give its sample time, or leave out the time unit")
        # Such a model may be told the length of each step, so that a long step is no sign of a lost row.
        self._self_timed = self._dt is None and (not linear or bool(columns.theta))
        self._is_running = True
        self._stamps = _Stamps()
        self._scale = math.nan
        # Of the last row: its time as written, its time, and its step. Then where that step lies.
        self._text, self._time, self._step, self._anchor = "", 0.0, -1, math.nan
        self._seen = np.full(signals, np.nan)

    def read(self, block: Block) -> tuple[Array | None, NDArray[np.int64]]:
        """Each row's time (None if every row is one step), and the steps with no row just before it."""
        lost = np.zeros(len(block.lines), dtype=np.int64)
        if not self._is_running:
            return None, lost
        stamps, values = self._stamps.read(block), block.values[:, : self._signals]
        if math.isnan(self._scale):
            self._settle_unit(block.time_names[-1], stamps, values, dated=is_dated(block.times[-1]))
        if self._self_timed and self.unit != COUNT:
            self._warn_if_uneven(block, stamps * self._scale)
            return None, lost
        times, latest = stamps * self._scale, self._time
        self._check_order(block, times, values)
        if self._continuous:
            return np.fmax.accumulate(np.r_[latest, times])[1:], lost
        dt, before = self._dt or 1.0, self._step
        steps = self._whole_steps(block, times / dt)
        self._check_repeats(block, np.diff(steps, prepend=before) == 0, values)
        return steps.astype(float) * dt, np.maximum(np.diff(steps, prepend=before) - 1, 0)

    def _settle_unit(self, name: str, stamps: Array, values: Array, *, dated: bool) -> None:
        steps = np.diff(np.unique(stamps[np.isfinite(stamps)]))
        # Topics may alternate, and then the one with most samples shows the step.
        present = ~np.isnan(values) & np.isfinite(stamps)[:, None]
        fastest = np.abs(np.diff(stamps[present[:, np.argmax(present.sum(axis=0))]]))
        if len(fastest) and not np.median(fastest) and not self._self_timed:
            raise InputError(
                f"the column {quoted(name)} repeats its times on most rows, so it is too coarse to place "
                f"them: name a finer clock (--time), {OVERRIDE}"
            )
        step, regular = _usual(steps)
        if not regular and fastest.any():
            step, regular = _usual(fastest[fastest > 0])
        if self._dt is None and self.unit != COUNT and not counts_samples(name, step):
            self._scale = 1 / step if step > 0 else 1.0
            if not regular and not self._self_timed:
                raise InputError(
                    f"the column {quoted(name)} is uneven, and the problem has no dt to measure its steps "
                    f"by: give the problem its dt, {OVERRIDE}"
                )
            return
        dt = self._dt or 1.0
        self.unit = self.unit or clock_unit(name, step, dt, dated=dated, continuous=self._continuous)
        self._scale = length_of(self.unit, dt)
        ratio = step * self._scale / dt
        if self._continuous or not math.isfinite(ratio):
            return
        about = f"the column {quoted(name)} usually advances by {ratio:.3g} steps of the discrete model"
        # The usual step of an irregular clock is a mean of several lengths. Each row is placed later.
        if regular and not is_near(ratio, max(round(ratio), 1)):
            raise InputError(f"{about}: give a continuous model, the right dt or --time-unit, {OVERRIDE}")
        if regular and round(ratio) > 1:
            warnings.warn(f"{about}, and the rest count as lost rows: check dt, {OVERRIDE}", stacklevel=2)

    def _warn_if_uneven(self, block: Block, times: Array) -> None:
        for k in np.flatnonzero(np.abs(np.diff(times, prepend=self._time) - 1) > _OFF_STEP).tolist():
            if k or self._text:
                self._is_running = False
                warnings.warn(
                    f"the column {quoted(block.time_names[-1])} is uneven at line {block.lines[k]}, and the "
                    f"problem has no dt: every row is taken for one step, so none may be lost",
                    stacklevel=2,
                )
                break
        self._text, self._time = block.times[-1][-1], times[-1]

    def _check_order(self, block: Block, times: Array, values: Array) -> None:
        cells, name = block.times[-1], quoted(block.time_names[-1])
        for k in np.flatnonzero(~np.isfinite(times)).tolist():
            # A discrete model's row with no time is the next step.
            if cells[k].lower() not in MISSING or (self._continuous and not np.isnan(values[k]).all()):
                raise InputError(
                    f"line {block.lines[k]} has {quoted(cells[k])} for a time: correct it or remove the row, "
                    f"{OVERRIDE}"
                )
        known = np.flatnonzero(np.isfinite(times))
        texts = [self._text, *(cells[k] for k in known)]
        for at in np.flatnonzero(np.diff(times[known], prepend=self._time) < 0).tolist():
            raise InputError(
                f"line {block.lines[known[at]]}: the column {name} goes back from {quoted(texts[at])} to "
                f"{quoted(texts[at + 1])}: put the rows in order of time, or split the log there"
            )
        if len(known):
            self._text, self._time = texts[-1], times[known[-1]]

    def _whole_steps(self, block: Block, times: Array) -> NDArray[np.int64]:
        steps, step, anchor = np.empty(len(times), dtype=np.int64), self._step, self._anchor
        for k, time in enumerate(times.tolist()):
            if math.isnan(time):
                ahead, offset = 1, 0.0
            elif math.isnan(anchor):
                ahead, offset, anchor = 1, 0.0, time - 1
            else:
                ahead = round(min(time - anchor, _MAX_GAP))
                offset = time - anchor - ahead
            if abs(offset) > _OFF_STEP or ahead < 0:
                raise InputError(
                    f"line {block.lines[k]}: the time {quoted(block.times[-1][k])} falls between two steps "
                    f"of the discrete model: give a continuous model for uneven times, {OVERRIDE}"
                )
            anchor += ahead + (_PULL * offset if ahead and abs(offset) <= _ON_STEP else 0.0)
            steps[k] = step = step + ahead
        self._step, self._anchor = step, anchor
        return steps

    def _check_repeats(self, block: Block, same_step: NDArray[np.bool_], values: Array) -> None:
        """Rows may share a step, as topics do, but a signal has one value in it."""
        seen = self._seen
        for k in np.flatnonzero(same_step).tolist():
            if k and not same_step[k - 1]:
                seen = values[k - 1]
            if (np.abs(values[k] - seen) > 0).any():
                raise InputError(
                    f"line {block.lines[k]} gives a signal a second value within one step of the discrete "
                    f"model: remove the row or give a continuous model, {OVERRIDE}"
                )
            seen = np.fmax(seen, values[k])
        self._seen = seen if same_step[-1] else values[-1]


def _usual(steps: Array) -> tuple[float, bool]:
    """The usual one of these positive steps (NaN of none), and whether most are like it."""
    if not len(steps):
        return math.nan, True
    alike = np.abs(steps / np.sort(steps)[(len(steps) - 1) // 2] - 1) <= _OFF_STEP
    # Unlike the median, the mean is right for stamps that were rounded or that jitter.
    return float(np.mean(steps[alike])), bool(np.sum(~alike) <= 1 + _IRREGULAR_SHARE * len(steps))


class _Stamps:
    """Reads times relative to the first, in the column's own unit or in seconds; NaN where there is none."""

    def __init__(self) -> None:
        self._origin: Decimal | None = None
        # For times of day: the last one, the text around it, and the seconds in the days that have passed.
        self._clock, self._date, self._days = math.nan, "", 0.0

    def read(self, block: Block) -> Array:
        cells = block.times[-1]
        values, daily = seconds(cells)
        known = np.flatnonzero(np.isfinite(values)).tolist()
        if not known:
            return values
        if daily:
            self._add_days(block, values, known)
        if self._origin is None:
            self._origin = _exact(cells[known[0]], values[known[0]])
        if abs(self._origin) < _LARGE_STAMP:
            return values - float(self._origin)
        values[known] = [float(_exact(cells[k], values[k]) - self._origin) for k in known]
        return values

    def _add_days(self, block: Block, values: Array, known: list[int]) -> None:
        for k in known:
            date = TIME_OF_DAY.sub("", " ".join(cells[k] for cells in block.times))
            if values[k] < self._clock - DAY / 2:
                self._days += DAY
            elif date != self._date and not math.isnan(self._clock):
                raise InputError(
                    f"line {block.lines[k]}: the date changes, by a number of days that is not clear: write "
                    f"the times as in 2024-02-01T10:00:00, or split the log there"
                )
            self._clock, self._date = values[k], date
            values[k] += self._days


def _exact(cell: str, value: float) -> Decimal:
    try:
        return Decimal(cell)
    except InvalidOperation:
        # The shortest digits of a date's seconds give back its microseconds.
        return Decimal(repr(float(value)))
