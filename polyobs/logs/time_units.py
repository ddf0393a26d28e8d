"""The unit of a log's clock: from its name, from the user, or from the problem's sample time."""

import math
import re
import unicodedata
import warnings

from polyobs.errors import InputError
from polyobs.logs.clock import counts_samples, is_near
from polyobs.model.matlab_syntax import quoted

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
COUNT = "samples"

_SPELLINGS = {
    "s": "s|secs?|seconds?|sek|sekunden?",
    "ms": "ms|msecs?|milli(?:s|secs?|seconds?)",
    "us": "[uμ]s|[uμ]secs?|micro(?:s|secs?|seconds?)",
    "ns": "ns|nsecs?|nano(?:s|secs?|seconds?)",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden?",
    "d": "d|days?",
    COUNT: "samples?|steps?",
}
# A usual step more than this many times longer or shorter than dt suggests another unit. It is below the 60
# that parts seconds from minutes.
_PLAUSIBLE = 40.0
_REMEDY = "give its unit (--time-unit s, ms, us, ns, min, h or d; or 1 if it is that of dt)"


def checked_unit(unit: object) -> str | float:
    """A key of `SECONDS`, `COUNT`, or the length of the clock's unit in that of dt."""
    text = str(unit).strip()
    if (known := _spelt(text)) is not None:
        return known
    try:
        length = float(text)
    except ValueError:
        length = math.nan
    if not 0 < length < math.inf:
        raise InputError(
            f"the time unit is {quoted(text)}: give {', '.join(SECONDS)} or {COUNT}, or a number above 0 "
            f"that turns the log's times into the unit of dt"
        )
    return length


def unit_in(heading: str) -> str | None:
    """The unit that a heading such as `Time (sec)`, `t_us`, `TimeMS` or `millis` states."""
    text = unicodedata.normalize("NFKC", heading[:200])
    if re.search(r":(?:mm|ss)", text, re.IGNORECASE):
        return None
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    words = [re.sub(r"(?i)^(?:time(?:stamp)?(?!s$|stamps$)|t(?=[mun]s$))", "", word) for word in words]
    # A single letter is a unit only at the end, and the days of time_of_day are none.
    words = [word for word in words[:-1] if len(word) > 1] + words[-1:]
    units = [
        _spelt(word) for word, before in zip(words, ["", *words], strict=False) if before.lower() != "of"
    ]
    return next(filter(None, reversed(units)), None)


def clock_unit(heading: str, step: float, dt: float, *, dated: bool, continuous: bool) -> str | float:
    """The unit of a clock whose usual `step` is given as written. `dated` times are in seconds."""
    named = "s" if dated else unit_in(heading)
    if named == COUNT or (named is None and counts_samples(heading, step)):
        return COUNT
    if math.isnan(step):
        return named or 1.0
    about = f"the column {quoted(heading)} usually advances by {step:g}, and the problem's dt is {dt:g}"
    if is_near(step, dt) and named != "s":
        if named is not None:
            warnings.warn(f"{about}, so dt is taken to be in {named} too; if not, {_REMEDY}", stacklevel=2)
        return 1.0
    ratio = step * SECONDS[named or "s"] / dt
    # A slow plant's model is often in minutes or hours itself.
    slow = SECONDS[named or "s"] > 1 and abs(math.log(step / dt)) < abs(math.log(ratio))
    if 1 / _PLAUSIBLE <= ratio <= _PLAUSIBLE and not slow:
        return named or 1.0
    fitting = next((unit for unit, length in SECONDS.items() if is_near(step * length, dt)), None)
    if named is None and fitting is not None and not continuous:
        return fitting
    if named is None and (fitting is not None or ratio > 1):
        raise InputError(f"{about}, so its unit is in doubt: {_REMEDY}")
    if slow or any(is_near(ratio, length) for length in SECONDS.values()):
        raise InputError(
            f"{about}, so dt may not be in seconds: if it is, give --time-unit {named or 's'}, and else the "
            f"number that turns the log's times into the unit of dt"
        )
    reading = "the unit of dt" if named is None else f"{named}, and dt in seconds"
    warnings.warn(f"{about}: its times are read in {reading}; if that is wrong, {_REMEDY}", stacklevel=2)
    return named or 1.0


def length_of(unit: str | float, dt: float) -> float:
    """How long a clock's unit is, in that of dt."""
    return dt if unit == COUNT else SECONDS[unit] if isinstance(unit, str) else unit


def _spelt(word: str) -> str | None:
    word = unicodedata.normalize("NFKC", word).lower()
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, word)), None)
