"""The options of `design`, checked in one place for calls, files and the command line."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from polyobs.common.arrays import Array, as_count, as_matrix, as_number
from polyobs.errors import InputError, LimitError
from polyobs.model.matlab_syntax import parsed

MAX_TAPS = 200_000
MAX_ORDER = 100
MIN_GAP = 1e-5
# With a constant or slowly drifting mode, the last per cents cost a far longer start-up. This much will do.
SLOW_MODE_GAP = 0.05

DEFAULTS: dict[str, Any] = {
    "method": "lifted",
    "objective": "steady",
    "gap": 0.01,
    "memory": None,
    "order": None,
    "contraction": 1.0,
    "form": "predictor",
    "functional": None,
}

# The options that each method can honour.
METHODS = {
    "lifted": ("objective", "gap", "memory", "order", "form", "functional"),
    "polyhedral": ("contraction", "functional"),
    "linear": ("form", "functional"),
    "deadbeat": ("functional",),
}

_CHOICES = {"method": tuple(METHODS), "objective": ("steady", "peak"), "form": ("predictor", "current")}


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of an error message about an unknown word: the near one, or else the choices."""
    known = list(known)
    if word in ("lambda", "λ", "rate") and "contraction" in known:
        return "did you mean 'contraction'?"
    near = difflib.get_close_matches(str(word)[:100].lower(), [name.lower() for name in known], n=1)
    if near:
        return f"did you mean {next(name for name in known if name.lower() == near[0])!r}?"
    return f"choose from {', '.join(known)}"


def estimate_names(states: tuple[str, ...], functional: Array | None) -> tuple[str, ...]:
    """The names of the estimates: those of the states, or w1, w2, … for the rows of a functional."""
    return states if functional is None else tuple(f"w{i + 1}" for i in range(len(functional)))


def as_functional(value: Any, states: int) -> Array:
    """The rows L of a functional L x."""
    rows = as_matrix(parsed(value, "functional"), "functional")
    if rows.shape[1] != states or not len(rows):
        raise InputError(
            f"functional is {rows.shape[0]}×{rows.shape[1]} but the plant has {states} states: "
            f"give one row of {states} entries for each quantity to estimate"
        )
    return rows


def checked_options(options: Mapping[str, Any], states: int) -> dict[str, Any]:
    """The options that are set, each in its checked form."""
    if not isinstance(options, Mapping):
        raise InputError('design must be a table of options, such as method = "polyhedral"')
    for key in options:
        if key not in DEFAULTS:
            raise InputError(f"unknown design option {key!r}: {suggestion(key, DEFAULTS)}")
    return {key: _checked(key, value, states) for key, value in options.items() if value is not None}


def checked_order(value: Any) -> int:
    """The number of states of a small filter."""
    if as_count(value, "order") > MAX_ORDER:
        raise LimitError(f"order is {value}, past the limit of {MAX_ORDER} states: give less, or none")
    return int(value)


def _checked(key: str, value: Any, states: int) -> Any:
    if key in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[key]:
            raise InputError(f"unknown {key} {value!r}: {suggestion(value, _CHOICES[key])}")
        return value
    if key == "functional":
        return as_functional(value, states)
    if key == "memory":
        if as_count(value, key) > MAX_TAPS:
            raise LimitError(f"memory is {value}, past the limit of {MAX_TAPS} taps: give less, or none")
        return int(value)
    if key == "order":
        return checked_order(value)
    number = as_number(value, key)
    if key == "gap" and number < MIN_GAP:
        raise InputError(f"gap is {number:g}: give a fraction of at least {MIN_GAP:g} (0.01 means 1 %)")
    if key == "contraction" and not 0 < number <= 1:
        raise InputError(f"contraction is {number:g}: give a rate above 0 and at most 1")
    return number
