"""A log's clock: which column it is, what its cells say, and whether its rows are evenly spaced."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.logs.cells import MISSING, Numbers, looks_numeric
from polyobs.logs.header import Header, bare
from polyobs.model.matlab_syntax import quoted

# A row may come this many steps early or late: half way to where a lost or repeated row would put it.
_JITTER = 0.5
# A log's step may differ from dt by this fraction before a warning says so.
_DRIFT = 0.05
# A column with no known name is a clock if more than this share of its steps are alike.
_EVEN_SHARE = 0.75
# A named clock moves forwards on at least this share of the rows, and this many times as often as back.
_RISING_SHARE, _RISING_ODDS = 0.1, 4
DAY = 86400.0
_PER_SECOND = np.array([1, 1e3, 1e6, 1e9, 60, 3600, 1 / 60, 1 / 3600, 1 / DAY])
TIME_OF_DAY = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d):(\d\d(?:[.,]\d{1,9})?)(?:\s?([ap])m)?", re.IGNORECASE)
_POINT = Numbers(",", ".")
OVERRIDE = "or, if every row is one sample, switch the check off (--no-time-check)"

_TIME_WORDS = "time|timestamp|datetime|date|zeit|temps|tiempo|tempo|tijd|tid|czas"
_UNIT_WORDS = "[mμun]?s(?:ecs?)?|(?:milli|micro|nano)(?:s|secs?|seconds?)|seconds|minutes|hours"
_TIME = re.compile(rf"(?:{_TIME_WORDS})(?:[\W_].*)?|t_[mun]?s")
# TimeUS, millis, host_time or header.stamp. Such a name may also be a duration's, as in loop_time.
_TIME_LIKE = re.compile(
    rf".*(?:time|stamp|zeit|elapsed|epoch|clock).*|(?:.*[\W_])?(?:{_TIME_WORDS}|utc|tout|ticks?|millis|micros|nanos)"
    rf"(?:[\W_].*)?|(?:ts?_?)?(?:{_UNIT_WORDS})(?:\(\))?"
)
_COUNTERS = ("t", "k", "step", "sample", "seconds", "index")
_DATES = ("date", "datum")


class Clock:
    """Checks, block by block, that each row comes one step after the last."""

    def __init__(self, dt: float | None) -> None:
        self._name, self._dt = "", dt
        self._step: float | None = None
        self._rows, self._has_wandered = 0, False
        self._last: tuple[int, float, str] | None = None

    @property
    def is_running(self) -> bool:
        """Whether the times so far would show a lost row."""
        return bool(self._step)

    def check(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> None:
        """Refuse the first row whose time is out of step. Empty cells are passed over."""
        self._name, (times, daily) = name, seconds(cells)
        known = np.flatnonzero(np.isfinite(times))
        first, self._rows = self._rows, self._rows + len(cells)
        if not len(known):
            if not first and len(cells) > 1:
                self._warn("holds no times that could show a lost row")
            return
        last, self._last = self._last, (first + known[-1], times[known[-1]], cells[known[-1]])
        before = [] if last is None else [last]
        rows = np.diff(np.r_[[row for row, _, _ in before], first + known])
        with np.errstate(all="ignore"):
            elapsed = np.diff(np.r_[[time for _, time, _ in before], times[known]])
            if daily:
                elapsed = (elapsed + DAY / 2) % DAY - DAY / 2
            if self._step is None and len(rows):
                self._set_step(elapsed / rows)
            if not self._step:
                return
            late = np.flatnonzero(~(np.abs(elapsed / abs(self._step) - rows) <= _JITTER))
        for k in np.flatnonzero(np.isnan(times)).tolist():
            if cells[k].replace(" ", "").rstrip(":").isalpha() and cells[k].lower() not in MISSING:
                raise InputError(
                    f"line {lines[k]} has {quoted(cells[k])} for a time, so it may not be a sample: "
                    f"remove it, {OVERRIDE}"
                )
        if len(late):
            at = late[0] + 1 - len(before)
            previous = cells[known[at - 1]] if at else before[0][2]
            raise self._refusal(lines[known[at]], previous, cells[known[at]], elapsed[late[0]], rows[late[0]])
        if not self._has_wandered and _wanders(elapsed / self._step, rows):
            self._has_wandered = True
            warnings.warn(
                f"the times in the column {quoted(name)} are uneven, and a design's intervals hold only for "
                f"evenly spaced samples: if the samples were really taken at these times, use polyobs track",
                stacklevel=3,
            )

    def _set_step(self, steps: Array) -> None:
        step = self._step = float(np.sort(steps)[(len(steps) - 1) // 2])
        if not step:
            self._warn("repeats its times, so it cannot show a lost row")
        # The column may be in any unit of time, or count the samples.
        elif step == 1 and counts_samples(self._name, step):
            return
        elif self._dt and step > 0 and min(abs(step / self._dt / _PER_SECOND - 1)) > _DRIFT:
            self._warn(f"advances by {step:g} a row, but the problem's dt is {self._dt:g}")

    def _warn(self, fault: str) -> None:
        warnings.warn(
            f"the column {quoted(self._name)} {fault}: the intervals hold only if every row is one sample",
            stacklevel=3,
        )

    def _refusal(self, line: int, previous: str, time: str, elapsed: float, rows: int) -> InputError:
        step = abs(self._step or 0.0)
        if elapsed > step * rows:
            remedy = "use polyobs track, add a row with empty outputs for each lost sample"
        else:
            remedy = "put the rows in order of time, one for each sample"
        return InputError(
            f"line {line}: the column {quoted(self._name)} goes from {quoted(previous)} to {quoted(time)}, "
            f"where a row is usually a step of {step:g} forwards: {remedy}, {OVERRIDE}"
        )


def time_columns(header: Header, name: str | None, rows: Sequence[Sequence[str]]) -> tuple[int, ...]:
    """The column of times, if the names or the first rows show one, after that of dates, if it is another."""
    if name is not None:
        return (header.column(name),)
    free = {i: bare(cell) for i, cell in enumerate(header.cells) if i not in header.columns}
    dates = [i for i, word in free.items() if word in _DATES]
    times = [i for i, word in free.items() if _TIME.fullmatch(word) and i not in dates]
    times.sort(key=lambda i: len(free[i]))  # time comes before time_constant.
    # Further right, T and K are more likely a temperature and a gain.
    counters = [
        i for word in _COUNTERS for i in free if free[i] == word and (not i or header.cells[i][0] not in "TK")
    ]
    likely = [i for i, word in free.items() if _TIME_LIKE.fullmatch(word) and i not in dates]
    candidates = (*times, *(i for i in counters if free[i] == "t"), *likely)
    rising = next(([i] for i in candidates if _rises(_steps(rows, i))), [])
    named = (*dates[:1], *(rising or times or counters)[:1])
    return named or ((0,) if 0 in free and _is_even(_steps(rows, 0)) else ())


def counts_samples(heading: str, step: float) -> bool:
    """Whether a column with this heading and this usual step holds the numbers of the samples."""
    word = bare(heading)
    if word == "t" or ("tick" not in word and (_TIME.fullmatch(word) or _TIME_LIKE.fullmatch(word))):
        return False
    return step == 1 or (word in _COUNTERS and step % 1 == 0)


def is_near(step: float, dt: float) -> bool:
    """Whether a log's step is dt, but for the drift of a clock."""
    return abs(step / dt - 1) <= _DRIFT


def is_dated(cells: Sequence[str]) -> bool:
    """Whether the times are dates or times of day, which `seconds` reads in seconds."""
    return any(cell.lower() not in MISSING and not looks_numeric(cell) for cell in cells[:2])


def _steps(rows: Sequence[Sequence[str]], i: int) -> Array:
    cells = [pointed(row[i].strip()) for row in rows if i < len(row) and any(map(str.isdigit, row[i][:40]))]
    with np.errstate(all="ignore"):
        return np.diff(seconds(cells)[0])


def _rises(steps: Array) -> bool:
    """Whether a column moves as a clock does, which seldom runs backwards and often forwards."""
    forwards, backwards = int(np.sum(steps > 0)), int(np.sum(~(steps >= 0)))
    return forwards >= max(1, _RISING_SHARE * len(steps), _RISING_ODDS * backwards)


def _is_even(steps: Array) -> bool:
    """Whether most rows rise by one step."""
    if len(steps) < 2 or not np.isfinite(steps).all():
        return False
    step = np.median(steps)
    return bool(step > 0 and np.mean(np.abs(steps - step) <= _DRIFT * step) > _EVEN_SHARE)


def _wanders(elapsed: Array, rows: Array) -> bool:
    """Whether uneven steps add up, as they would not if only the time stamps of even samples were rough."""
    if len(rows) < 3 or _is_even(elapsed / rows):
        return False
    offsets = np.cumsum(elapsed - rows * elapsed.sum() / rows.sum())
    return bool(np.ptp(offsets) > 2 * _JITTER)


def pointed(cell: str) -> str:
    """A time such as 0,5 as 0.5; any other as it is."""
    return (
        cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell and looks_numeric(cell) else cell
    )


def as_numbers(cells: Sequence[str]) -> Array | None:
    """The times, if all are plain numbers."""
    return _POINT.at_once(cells)


def seconds(cells: Sequence[str]) -> tuple[Array, bool]:
    """Each cell as a number or as seconds, else NaN; and whether they are only times of day.

    Of a date such as 01/02/2024 only the time of day is read, so day and month need not be told apart.
    """
    values = as_numbers(cells)
    if values is not None:
        return values, False
    values = np.fromiter(map(_instant, cells), float, len(cells))
    if np.isfinite(values).any():
        return values, False
    return np.fromiter(map(_time_of_day, cells), float, len(cells)), True


def _instant(cell: str) -> float:
    with suppress(ValueError):
        if cell[4:5] != "-":
            return _POINT.value(cell)
        moment = datetime.fromisoformat(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return math.nan


def _time_of_day(cell: str) -> float:
    match = TIME_OF_DAY.search(cell)
    if match is None:
        return math.nan
    hour = int(match[1]) if match[4] is None else int(match[1]) % 12 + 12 * (match[4] in "pP")
    return hour * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))
