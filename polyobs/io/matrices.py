"""Numbers and matrices in a file: lists, numbers in quotes, and text typed as in MATLAB."""

import re
import unicodedata
from typing import Any

import numpy as np

from polyobs.errors import InputError, LimitError
from polyobs.geometry.arrays import Array, as_array
from polyobs.io.documents import MAX_CONTAINERS, MAX_VALUES
from polyobs.io.text import quoted

_DECIMAL = r"(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?"
_ENTRY = re.compile(rf"([-+]?(?:{_DECIMAL}|inf(?:inity)?|nan))(?:/({_DECIMAL}))?", re.ASCII)
_BRACKETED = re.compile(r"\[([^][]*+)\](\.?')?[\s;]*+")
_EXAMPLE = 'such as "[1 0.5; -2 3e-4]"'


def numbers(value: Any, name: str) -> Array:
    """A value from a file as an array, which may hold inf. Errors call it `name`."""
    if isinstance(value, str):
        value = parse_matrix(value, name)
    elif isinstance(value, list):
        value = _entries(value, name)
    elif isinstance(value, dict):
        raise InputError(f"{name} is a table: give numbers")
    return as_array(value, name, allow_inf=True)


def vector(value: Any, name: str) -> Array:
    """A value from a file as a flat array: one number, one row or one column."""
    array = numbers(value, name)
    if array.size != max(array.shape, default=1) and array.size:
        raise InputError(f"{name} is a matrix: give one number per entry")
    return array.ravel()


def parse_matrix(text: str, name: str) -> Array:
    """A matrix typed as in MATLAB, or one number. A single row comes back flat. Nothing is evaluated."""
    if sum(map(text.count, " \t\n,;")) > MAX_VALUES or sum(map(text.count, ";\n")) > MAX_CONTAINERS:
        raise LimitError(
            f"{name} is past the limit of {MAX_VALUES:,} values or {MAX_CONTAINERS:,} rows: cut it"
        )
    plain = re.sub(r"%.*|\.\.\..*\n?", " ", _plain(text)).strip()
    if not plain.startswith("["):
        return np.array(_number(plain, name))
    match = _BRACKETED.fullmatch(plain)
    if match is None:
        raise InputError(f"{name} is {quoted(text)}: give one pair of brackets, {_EXAMPLE}")
    rows = [_row(row, name) for row in re.split(r"[;\n]", match[1]) if row.strip()]
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{name} has {len(rows[0])} entries in its first row but {len(row)} in row {i + 1}: "
                f"give every row the same length"
            )
    matrix = np.array(rows).T if match[2] else np.array(rows)
    return matrix[0] if len(matrix) == 1 else matrix


def _plain(text: str) -> str:
    if text.isascii():
        return text.lower()
    # Only full-width forms and spaces are folded: folding everything would turn 10² into 102.
    wide = {ord(c): unicodedata.normalize("NFKC", c) for c in set(text) if c.isspace() or "！" <= c <= "～"}
    return text.translate(wide).replace("−", "-").lower()


def _row(text: str, name: str) -> list[float]:
    text = text.strip().removesuffix(",")
    tight, spaced = re.search(r"\d,\d", text), re.search(r"[^\s,]\s++[^\s,]", text)
    if (tight and spaced and "." not in text) or re.search(r"\d,0\d", text):
        raise InputError(
            f"{name} may have decimal commas in {quoted(text)}: write decimal points, {_EXAMPLE}"
        )
    return [_number(entry, name) for part in text.split(",") for entry in part.split() or [""]]


def _number(text: str, name: str) -> float:
    match = _ENTRY.fullmatch(text)
    if match is None:
        remedy = "a decimal point, and a list in brackets" if "," in text else "plain numbers, not formulas"
        raise InputError(f"{name} holds {quoted(text)}, which is not a number: write {remedy}, {_EXAMPLE}")
    top, bottom = (float(part.replace("d", "e")) for part in match.groups("1"))
    if not bottom:
        raise InputError(f"{name} holds {quoted(text)}, a division by zero: give a number")
    return top / bottom


def _entries(values: list[Any], name: str) -> list[Any]:
    if set(map(type, values)) <= {float, int}:
        return values
    return [_entry(value, f"{name}[{i}]") for i, value in enumerate(values)]


def _entry(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return _entries(value, name)
    if isinstance(value, str):
        return _number(_plain(value).strip(), name)
    if isinstance(value, bool) or not isinstance(value, int | float | np.ndarray):
        raise InputError(f"{name} is {'null' if value is None else quoted(value)}: give a number")
    return value
