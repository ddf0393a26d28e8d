"""Numbers and matrices typed as in MATLAB."""

import re
import unicodedata
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError

_DECIMAL = r"(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?"
_ENTRY = re.compile(rf"([-+]?(?:{_DECIMAL}|inf(?:inity)?|nan))(?:/({_DECIMAL}))?", re.ASCII)
_BRACKETED = re.compile(r"\[([^][]*+)\](\.?')?[\s;]*+")
_EXAMPLE = 'such as "[1 0.5; -2 3e-4]"'


def parsed(value: Any, name: str) -> Any:
    """`value`, or the numbers that it spells if it is text."""
    return parse_matrix(value, name) if isinstance(value, str) else value


def parse_number(text: str, name: str) -> float:
    """One typed number."""
    return _number(_plain(text).strip(), name)


def parse_matrix(text: str, name: str) -> Array:
    """A matrix typed as in MATLAB, or one number. A single row comes back flat. Nothing is evaluated."""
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


def quoted(text: object) -> str:
    """The start of a user's text, in quotes, for a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")
