"""The top of a log: its separator, its header, and the columns that hold the signals."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from polyobs.errors import InputError
from polyobs.files.text import CODE_PAGES, WESTERN, folded, has_stray_bytes, repaired
from polyobs.logs.cells import MISSING, looks_numeric, plain
from polyobs.model.matlab_syntax import quoted

_DELIMITERS = (";", ",", "\t", "|", " ")
_UNIT = re.compile(r"\s?[\[(][^][()]*+[\])]\s*+$")


@dataclass(frozen=True)
class Header:
    """How a log is laid out. The header `cells` end on `line`; `columns` are the wanted ones, in order.

    A log with no header is not `named`: its cells are the numbers of its columns.
    """

    delimiter: str
    page: str
    line: int
    cells: tuple[str, ...]
    columns: tuple[int, ...]
    named: bool = True

    @property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max(i for i, cell in enumerate(self.cells) if cell) + 1

    def column(self, name: str) -> int:
        """The one column that is so called."""
        found = _Index(self.cells).find(name)
        if len(found) != 1:
            raise InputError(f"{len(found)} columns are called {quoted(name)}: {_listing(self.cells)}")
        return found[0]


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A csv reader of the lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_header(lines: Sequence[str], names: Sequence[str]) -> Header:
    """The row among a log's first lines that has a column for each name, or for each number from 1."""
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    delimiters = (stated[1],) if stated and stated[1] not in '"\r\n' else _DELIMITERS
    if all(map(_number, names)) and (header := _numbered(list(map(repaired, lines)), delimiters, names)):
        return _distinct_columns(header, names)
    # The right code page is one in which the names appear.
    foreign = any(map(has_stray_bytes, lines)) and not all(map(str.isascii, names))
    for page in CODE_PAGES if foreign else (WESTERN,):
        text = [repaired(line, page) for line in lines]
        found = [header for d in delimiters if d != " " and (header := _header(text, d, page, names))]
        if not found and " " in delimiters and (header := _header(text, " ", page, names)):
            found = [header] if _is_spaced(header, text) else []
        if found:
            return _distinct_columns(max(found, key=lambda header: (header.width, header.line)), names)
    raise _no_header([repaired(line) for line in lines], names)


def named_header(cells: Sequence[str], names: Sequence[str]) -> Header:
    """The header of a log whose columns are known to be called `cells`."""
    columns = _columns(cells, names)
    if columns is None:
        raise _not_among(cells, names)
    return _distinct_columns(Header(",", WESTERN, 0, tuple(cells), columns), names)


def _numbered(lines: Sequence[str], delimiters: Sequence[str], names: Sequence[str]) -> Header | None:
    """The layout of a log whose columns are asked for by number, so that no name marks its header."""
    tables = {d: [(line, row) for line, row in _rows(lines, d) if any(row)] for d in delimiters}
    # A comma may be a decimal mark and a space may be padding, so the other separators come first.
    order = sorted((d for d in tables if tables[d]), key=lambda d: (d == " ", d == ","))
    if not order:
        return None
    shapes = {d: _usual_shape(row for _, row in tables[d]) for d in order}
    delimiter = next((d for d in order if len(shapes[d]) > 1 and all(shapes[d])), None) or next(
        (d for d in order if len(shapes[d]) > 1 and any(shapes[d])), order[0]
    )
    rows, shape = tables[delimiter], shapes[delimiter]

    def is_sample(row: list[str]) -> bool:
        fits = [mine or not usual for mine, usual in zip(_shape(row), shape, strict=False)]
        return len(row) >= len(shape) and all(fits) and not row[0].startswith(("#", "%"))

    start = top = next((k for k, (_, row) in enumerate(rows) if is_sample(row)), len(rows))
    if start == len(rows):
        return None
    # Above the samples, a row that fills most columns is their header, their units, or a damaged sample.
    while top and len(rows[top - 1][1]) >= len(shape) and 2 * sum(map(bool, rows[top - 1][1])) > len(shape):
        top -= 1
    line, cells = rows[top]
    if top < start:
        cells = [cells[0].lstrip("#% "), *cells[1:]]
        cells = cells[1:] if delimiter == " " and not cells[0] else cells
    # Channels may be headed by their numbers, and pandas heads its columns 0, 1, 2, …
    counted = len(cells) > 1 and cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))
    if (top < start or counted) and set(names) <= set(cells):
        warnings.warn(f"line {line} of the log was read as its header, not as a sample", stacklevel=2)
        return Header(delimiter, WESTERN, line, tuple(cells), tuple(map(cells.index, names)))
    if (last := max(map(_number, names))) > len(shape):
        if any(set(names) <= set(row) for _, row in rows[:start]):
            return None
        raise InputError(f"there is no column {last}: the log has {len(shape)}, which are numbered from 1")
    columns = tuple(_number(name) - 1 for name in names)
    if top < start and not any(map(looks_numeric, cells)):
        return Header(delimiter, WESTERN, line, tuple(c or str(i + 1) for i, c in enumerate(cells)), columns)
    if top and all(_shape(rows[top - 1][1])):
        warnings.warn(f"line {rows[top - 1][0]} of the log has too few cells, and was left out", stacklevel=2)
    numbers = tuple(str(i + 1) for i in range(len(shape)))
    return Header(delimiter, WESTERN, line - 1, numbers, columns, named=False)


def _shape(row: Sequence[str]) -> tuple[bool, ...]:
    """Which cells hold a number, or say that it is missing."""
    return tuple(looks_numeric(cell) or plain(cell).lower() in MISSING for cell in row)


def _usual_shape(rows: Iterable[Sequence[str]]) -> tuple[bool, ...]:
    """That of most rows; of a few, that of the last, which is more likely a sample than the first."""
    return Counter(reversed(list(map(_shape, rows)))).most_common(1)[0][0]


def _number(name: str) -> int:
    """The column, from 1, that a name such as "2" stands for; 0 for any other name."""
    return int(name) if name.isascii() and name.isdecimal() and len(name) < 10 else 0


def _rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = split_rows(lines, delimiter)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error:
        return


def _header(lines: Sequence[str], delimiter: str, page: str, names: Sequence[str]) -> Header | None:
    """The last row with all the names before the first sample: a title may hold them too."""
    header = None
    for line, row in _rows(lines, delimiter):
        if header is not None and any(looks_numeric(row[i]) for i in header.columns if i < len(row)):
            break
        # numpy.savetxt writes its header as a comment.
        uncommented = [row[0].lstrip("#% "), *row[1:]] if row else []
        if delimiter == " " and uncommented[:1] == [""]:
            del uncommented[0]
        for cells in (uncommented, row):
            if (columns := _columns(cells, names)) is not None:
                header = Header(delimiter, page, line, tuple(cells), columns)
                break
    return header


def _is_spaced(header: Header, lines: Sequence[str]) -> bool:
    """Whether spaces part the columns, and not just the words of a title or of a longer name."""
    below = [line.split() for line in lines[header.line :]]
    return not re.search("[,;|]", "".join(header.cells)) and any(len(row) == header.width for row in below)


def _columns(cells: Sequence[str], names: Sequence[str]) -> tuple[int, ...] | None:
    index, columns = _Index(cells), []
    for name in names:
        if not (found := index.find(name)):
            return None
        columns.append(found[0])
    return tuple(columns)


class _Index:
    """A row's cells by their exact text, by their folded text, by that without a unit, and by number."""

    def __init__(self, cells: Sequence[str]) -> None:
        self._width = len(cells)
        self._places: dict[tuple[int, str], list[int]] = {}
        for i, cell in enumerate(cells):
            for key in enumerate((cell, folded(cell), bare(cell))):
                self._places.setdefault(key, []).append(i)

    def find(self, name: str) -> list[int]:
        keys = enumerate((name, folded(name), folded(name)))
        numbered = [_number(name) - 1] if 0 < _number(name) <= self._width else []
        return next(filter(None, map(self._places.get, keys)), numbered)


def bare(cell: str) -> str:
    """A folded header without its unit, and without the quote that keeps a formula text."""
    return folded(_UNIT.sub("", cell[:200]).removeprefix("'"))


def _distinct_columns(header: Header, names: Sequence[str]) -> Header:
    index, owners = _Index(header.cells), dict[int, str]()
    for name, column in zip(names, header.columns, strict=True):
        if len(found := index.find(name)) > 1:
            raise InputError(
                f"line {header.line}: columns {found[0] + 1} and {found[1] + 1} could both be "
                f"{quoted(name)}: rename one"
            )
        if owners.setdefault(column, name) != name:
            raise InputError(
                f"line {header.line}: column {column + 1} could be {quoted(owners[column])} or "
                f"{quoted(name)}: give each its own column"
            )
    return header


def _no_header(lines: Sequence[str], names: Sequence[str]) -> InputError:
    rows = [row for d in _DELIMITERS[:-1] for _, row in _rows(lines, d) if any(row)]
    if not rows:
        return InputError("the log is empty: check that it was saved")
    if all(map(looks_numeric, filter(None, re.split(r"[;,|\s]", next(filter(str.strip, lines)))))):
        return InputError(
            f"the log has no header: give the numbers, from 1, of the columns that hold {_joined(names)} "
            f"(--outputs, --inputs, --time), or add a first line that names them"
        )

    def likeness(row: list[str]) -> tuple[int, int]:
        index = _Index(row)
        return sum(bool(index.find(name)) for name in names), sum(bool(c[:1].isalpha()) for c in row)

    return _not_among(max(rows, key=likeness), names)


def _not_among(cells: Sequence[str], names: Sequence[str]) -> InputError:
    index = _Index(cells)
    absent = [name for name in names if not index.find(name)]
    return InputError(
        f"no column is called {_joined(absent)}: {_listing(cells)}; "
        f"say which hold the outputs and the inputs (--outputs, --inputs), or rename them"
    )


def _listing(cells: Sequence[str]) -> str:
    return f"the columns are {_joined(cells)}"


def _joined(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")
