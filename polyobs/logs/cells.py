"""The cells of a log as numbers: decimal marks, and the ways of writing that a sample is missing."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.model.matlab_syntax import quoted

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "-", "--", "?"]
)

_PLAIN = {ord("−"): "-", 0: None} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?\d[\d.,'’\s]*+(?:e[-+]?\d++)?", re.IGNORECASE)
# 1,234 and 1.234 could each be about one, or about a thousand.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})++(?:[{mark}]\d*+)?")
    for mark, other in (".,", ",.")
}
_WORDS = {".": "point", ",": "comma"}


def plain(cell: str) -> str:
    """A cell without padding, and with its signs and digits in ASCII."""
    return cell.translate(_PLAIN).strip()


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number in some country's way of writing."""
    return _NUMBER_LIKE.fullmatch(plain(cell)) is not None


class Numbers:
    """Reads the numbers of one log. Unless it is given, the decimal mark is the first that a cell proves."""

    def __init__(self, delimiter: str, decimal: str | None) -> None:
        self.mark, self._stated, self._delimiter = decimal, decimal is not None, delimiter

    def learn(self, read: Iterable[str], others: Iterable[str]) -> None:
        """Settle the mark from the cells that will be read, or else from their neighbours."""
        if self.mark is not None:
            return
        marked = [cell for cell in map(plain, read) if ("." in cell or "," in cell) and looks_numeric(cell)]
        if not marked:
            return
        usual = "," if self._delimiter == ";" else "."
        proved = next(filter(None, map(_proved_mark, marked)), None)
        if proved is None and self._delimiter == "," and "." in marked[0]:
            proved = "."
        nearby = {_proved_mark(plain(cell)) for cell in others} - {None} if proved is None else set()
        self.mark = proved or (nearby.pop() if len(nearby) == 1 else usual if usual in marked[0] else None)

    def column(self, cells: Sequence[str], lines: Sequence[int], name: str) -> Array:
        """A column's values, with NaN for a missing one."""
        values = self.at_once(cells)
        if values is None or np.isinf(values).any():
            values = np.empty(len(cells))
            for k, cell in enumerate(cells):
                try:
                    values[k] = self.value(cell)
                except InputError as error:
                    raise InputError(f"line {lines[k]}, column {quoted(name)}: {error}") from None
        return values

    def at_once(self, cells: Sequence[str]) -> Array | None:
        """The values if every cell is a plain number, else None."""
        text = "".join(cells)
        # float() reads 1_0 as ten.
        if "_" in text or ("." in text and self.mark != ".") or ("," in text and self.mark != ","):
            return None
        try:
            pointed = [cell.replace(",", ".") for cell in cells] if self.mark == "," else cells
            return np.fromiter(map(float, pointed), float, len(cells))
        except ValueError:
            return None

    def value(self, cell: str) -> float:
        """One cell's value."""
        text = plain(cell)
        if text.lower() in MISSING:
            return math.nan
        number = self._with_point(text) if looks_numeric(text) else ""
        try:
            value = float(number)
        except ValueError:
            value = math.inf
        if math.isinf(value):
            raise InputError(
                f"{quoted(cell)} is not a finite number: correct it, or empty it if the sample is missing"
            )
        return value

    def _with_point(self, text: str) -> str:
        mark = self.mark or "."
        other = "," if mark == "." else "."
        if _EITHER.fullmatch(text) and (self.mark is None or (other in text and not self._stated)):
            raise InputError(
                f"{quoted(text)} may have a decimal mark or a thousands separator: "
                f"give the decimal mark (--decimal point, or --decimal comma)"
            )
        if _GROUPED[mark].fullmatch(text):
            return re.sub(rf"[{other}'’\s]", "", text).replace(mark, ".")
        if _proved_mark(text) == other:
            raise InputError(
                f"{quoted(text)} has a decimal {_WORDS[other]}, but this log is read with a decimal "
                f"{_WORDS[mark]}: use one mark throughout"
            )
        return "" if other in text else text.replace(mark, ".")


def _proved_mark(text: str) -> str | None:
    """The decimal mark, if this cell can be read with only one of them."""
    if _EITHER.fullmatch(text) or not _NUMBER_LIKE.fullmatch(text):
        return None
    for mark, other in (".,", ",."):
        grouped = other in text and _GROUPED[mark].fullmatch(text)
        if grouped or (text.count(mark) == 1 and other not in text):
            return mark
    return None
