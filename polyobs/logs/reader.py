"""Reading a CSV log in blocks, in constant memory. No row that may be a sample is dropped."""

import csv
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError, LimitError
from polyobs.files.text import encoding_of, folded, repaired
from polyobs.logs.cells import MISSING, Numbers, looks_numeric, plain
from polyobs.logs.clock import pointed, time_columns
from polyobs.logs.header import Header, find_header, split_rows
from polyobs.model.matlab_syntax import quoted

MAX_ROW_CHARACTERS = 2**20
MAX_HEADER_LINE = 200

_BLOCK_CHARACTERS = 2**19

_SUMMARY = re.compile(r"(?:(?:grand_|sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|min|max):?")
# What a logger writes in place of a reading; no unit looks like it.
_FAULT = re.compile(
    r"#|err|fail|fault|bad|inval|over|ovl|range|timeout|data|inf|(?<![\w^*/-])\d(?!/)|\d\.\d", re.I
)

_Row = list[str]


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples: the line of each, its time columns as text, and its values (NaN if missing).

    They reach to `position` in a file of `size`. `blank_line` is a blank row above one of them, which was
    skipped but may be a sample.
    """

    lines: list[int]
    time_names: tuple[str, ...]
    times: list[list[str]]
    values: Array
    position: int
    size: int | None
    blank_line: int = 0


def read_csv(
    path: Path,
    names: Sequence[str],
    *,
    block_rows: int = 8192,
    time: str | None = None,
    decimal: str | None = None,
    blank_rows: str | None = None,
) -> Generator[Block, None, None]:
    """The columns called `names`, block by block. `estimate_log` describes the options."""
    with path.open("rb") as file:
        encoding, errors = encoding_of(file.peek(256))
        with io.TextIOWrapper(file, encoding, errors, newline=None) as stream:
            source = _Source(stream, names)
            table = None
            for lines, rows in source.blocks(block_rows):
                if table is None:
                    table = _Table(source.header, rows, time, decimal, blank_rows)
                lines, rows = table.samples(lines, rows)
                if rows:
                    doubt = table.blank if table.doubt else 0
                    yield Block(lines, table.time_names, *table.read(lines, rows), *_position(file), doubt)
            if table is None or not table.started:
                raise InputError(f"there are no samples below the header on line {source.header.line}")


class _Source:
    """A log's header, and then its rows of cells, each with the line on which it ends."""

    def __init__(self, stream: io.TextIOWrapper, names: Sequence[str]) -> None:
        self._stream, self._characters, self._row_start = stream, 0, 0
        self._head: list[str] = []
        self._ended = False
        size = 0
        while len(self._head) < MAX_HEADER_LINE and size <= MAX_ROW_CHARACTERS and (line := self._line()):
            self._head.append(line)
            size += len(line)
        if self._head and len(self._head[-1]) > MAX_ROW_CHARACTERS:
            raise _too_long(len(self._head))
        self.header = find_header(self._head, names)

    def blocks(self, most: int) -> Iterator[tuple[list[int], list[_Row]]]:
        reader = split_rows(self._lines(), self.header.delimiter)
        lines, rows = list[int](), list[_Row]()
        top = last = self.header.line
        end = _BLOCK_CHARACTERS
        try:
            for row in reader:
                line, self._row_start = top + reader.line_num, self._characters
                if line > last + 1:
                    self._refuse_swallowed_rows(row, last + 1)
                lines.append(last := line)
                rows.append(row)
                if len(rows) == most or self._characters > end:
                    yield lines, rows
                    lines, rows, end = [], [], self._characters + _BLOCK_CHARACTERS
        except csv.Error:
            raise _too_long(last + 1) from None
        if rows:
            yield lines, rows

    def _line(self) -> str:
        return self._stream.readline(MAX_ROW_CHARACTERS + 1)

    def _lines(self) -> Iterator[str]:
        page = self.header.page
        for line in chain(self._head[self.header.line :], iter(self._line, "")):
            self._characters += len(line)
            if self._characters - self._row_start > MAX_ROW_CHARACTERS:
                raise csv.Error
            yield line if line.isascii() else repaired(line, page)
        self._ended = True

    def _refuse_swallowed_rows(self, row: _Row, line: int) -> None:
        """A cell in quotes may span lines, if the quote is closed and no two of them read as samples."""
        header = self.header
        lines = (part.split(header.delimiter) for part in header.delimiter.join(row).split("\n"))
        if (
            self._ended
            or sum(len(cells) >= header.width and _has_readings(cells, header) for cells in lines) > 1
        ):
            raise InputError(f"line {line}: a quote opens and takes in the rows below: close or remove it")


class _Table:
    """Tells samples from the other rows, and reads them. `first` are the first rows below the header."""

    def __init__(
        self, header: Header, first: list[_Row], time: str | None, decimal: str | None, blank_rows: str | None
    ) -> None:
        self.header, self.blank_rows = header, blank_rows
        self.numbers = Numbers(header.delimiter if header.width > 1 else ",", decimal)
        first = [row for row in first[:MAX_HEADER_LINE] if "".join(row).strip()]
        self.times = time_columns(header, time, first)
        self.time_names = tuple((header.named and header.cells[i]) or "time" for i in self.times)
        self.lengths = self._lengths([row for row in first if _has_readings(row, header)] or first)
        self.started = False
        # The first row that is blank but may be a sample, and whether a sample has come after it.
        self.blank, self.doubt = 0, False

    def samples(self, lines: list[int], rows: list[_Row]) -> tuple[list[int], list[_Row]]:
        """The rows that are samples, and their lines."""
        width, key, time = self.header.width, self.header.columns[0], (0, *self.times)[-1]
        kept_lines, kept = [], []
        for line, row in zip(lines, rows, strict=True):
            # The quick test passes most rows.
            plain_row = len(row) == width and row[key] and row[0][-1:].isdigit() and row[time][:1].isdigit()
            if not (plain_row and self.started):
                sample = self._sample(line, row)
                if sample is None:
                    continue
                row, self.started = sample, True
            self.doubt = self.blank > 0
            kept_lines.append(line)
            kept.append(row)
        return kept_lines, kept

    def read(self, lines: list[int], rows: list[_Row]) -> tuple[list[list[str]], Array]:
        """The samples' times and values, checked."""
        columns = [[row[i] for row in rows] for i in self.header.columns]
        self.numbers.learn(chain(*columns), chain(*rows))
        names = (self.header.cells[i] for i in self.header.columns)
        values = [self.numbers.column(cells, lines, name) for cells, name in zip(columns, names, strict=True)]
        times = [[row[i].strip() for row in rows] for i in self.times]
        if times and self.numbers.mark != ".":
            times[-1] = list(map(pointed, times[-1]))
        return times, np.column_stack(values)

    def _lengths(self, first: list[_Row]) -> set[int]:
        """The numbers of cells that a row may have. Any other may hide a cell that was lost, or split."""
        header = self.header
        lengths = {header.width, len(header.cells)}
        usual = Counter(map(len, first)).most_common(1)[0][0] if first else 0
        if usual > header.width:
            # 1,5 would also make a row longer. That shows in the last named column only if it is read.
            points = any("." in cell for row in first for cell in row)
            if header.delimiter != "," or points or header.width - 1 in header.columns:
                lengths.add(usual)
        # Spreadsheets leave out empty cells at the end of a row, as in a column of remarks. Oscilloscopes
        # head further columns for their settings, and fill them only at the top.
        for last in range(header.width - 1, max(*header.columns, *self.times, 0), -1):
            if 2 * sum(looks_numeric(row[last]) for row in first if len(row) > last) >= max(len(first), 1):
                break
            lengths.add(last)
        return lengths

    def _sample(self, line: int, row: _Row) -> _Row | None:
        """The row if it is a sample, with a cell for each column; None if it is certainly not."""
        header = self.header
        if not "".join(row).strip(" \t\0\x1a\xa0"):
            if self.blank_rows == "missing":
                return [""] * header.width
            if self.blank_rows is None and (len(row) > 1 or header.width == 1):
                self.blank = self.blank or line
            return None
        if row[0].startswith(("# ", "```")) and (len(row) == 1 or not any(map(looks_numeric, row))):
            return None
        if not self.started and self._is_units(line, row):
            warnings.warn(f"line {line} of the log was read as units, not as a sample", stacklevel=2)
            return None
        if len(row) not in self.lengths or "".join(row[header.width :]).strip():
            commas = header.delimiter == "," and len(row) > header.width
            raise InputError(
                f"line {line} does not have the header's {header.width} cells but {len(row)}: "
                + ("write decimal points, or separate the cells by semicolons" if commas else "mend the row")
            )
        for i in {0, *self.times}:
            if row[i][:1].isalpha() and len(row[i]) < 16 and _SUMMARY.fullmatch(folded(row[i])):
                raise InputError(
                    f"line {line} is a row of totals ({quoted(row[i])}), not a sample: remove it"
                )
        return row

    def _is_units(self, line: int, row: _Row) -> bool:
        """Whether a row above the first sample holds units. In doubt, it is checked as a sample."""
        cells = [plain(cell) for cell in row] + [""] * self.header.width
        signals = [cells[i] for i in self.header.columns]
        clock = cells[self.times[-1]] if self.times else ""
        if clock.lower() not in MISSING:
            return not any(map(str.isdigit, clock)) and all(c == "1" or not looks_numeric(c) for c in signals)
        if any(looks_numeric(cell.strip("()")) for cell in cells[: min(self.lengths)]):
            return False
        if worded := [cell for cell in signals if cell.lower() not in MISSING]:
            return all(cell[0] in "[(" or not _FAULT.search(cell) for cell in worded)
        # A dash is both "no unit" and "no reading", but a sample would have its time.
        if "-" in signals and not self.times:
            raise InputError(f"line {line} may be units or a missing sample: remove it, or write NaN")
        return "-" in signals


def _has_readings(row: _Row, header: Header) -> bool:
    """Whether the columns that are read hold a number, and nothing but numbers and missing samples."""
    cells = [plain(row[i]) if i < len(row) else "" for i in header.columns]
    given = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(given) and all(map(looks_numeric, given))


def _position(file: io.BufferedReader) -> tuple[int, int | None]:
    return (file.tell(), os.fstat(file.fileno()).st_size) if file.seekable() else (0, None)


def _too_long(line: int) -> LimitError:
    return LimitError(
        f"line {line} starts a row past the limit of {MAX_ROW_CHARACTERS:,} characters, or a cell past "
        f"{csv.field_size_limit():,}: check its quotes and line ends"
    )
