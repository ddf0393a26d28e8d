"""A log that is saved as arrays, in a .mat or .npz file. Its "lines" are the rows, counted from 1."""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.errors import InputError
from polyobs.files.mat_file import parse_mat
from polyobs.files.npz_file import parse_npz
from polyobs.files.text import folded, read_bytes
from polyobs.logs.clock import time_columns
from polyobs.logs.header import named_header
from polyobs.logs.reader import MAX_HEADER_LINE, Block
from polyobs.model.matlab_syntax import quoted

MAX_ARRAY_BYTES = 256 * 2**20
PARSERS = {".mat": parse_mat, ".npz": parse_npz}


class ArrayLog:
    """The file's signals as columns. A struct's field goes by its name.

    A matrix y gives y1, y2, …, with time along its longer side.
    """

    def __init__(self, path: Path) -> None:
        table = PARSERS[path.suffix.lower()](read_bytes(path, MAX_ARRAY_BYTES), MAX_ARRAY_BYTES)
        arrays = dict(_arrays(table, ""))
        if not arrays:
            raise InputError(
                "the file holds no signal: save a vector for each, with an entry for each sample"
            )
        fields = Counter(path.rpartition(".")[2] for path in arrays)
        self._columns: dict[str, NDArray[Any]] = {}
        self._aliases: dict[str, list[str]] = {}
        for name, array in arrays.items():
            field = name.rpartition(".")[2]
            short = field if fields[field] == 1 else name
            if array.ndim == 1:
                parts = {short: array}
                self._aliases.setdefault(folded(f"{short}1"), [short])
            else:
                columns = array.T if len(array) >= array.shape[1] else array
                parts = {f"{short}{i + 1}": column for i, column in enumerate(columns)}
            # A variable that is called y1 itself comes before the first column of y.
            parts = {(f"{k}_" if k != short and k in fields else k): c for k, c in parts.items()}
            self._columns |= parts
            self._aliases[folded(name)] = self._aliases[folded(short)] = list(parts)
        self._numbered = len(arrays) == 1

    def expanded(self, names: Sequence[str]) -> list[str]:
        """The columns that the names stand for: all of a matrix's, for its name."""
        return [
            column
            for name in names
            for column in ([name] if name in self._columns else self._aliases.get(folded(name), [name]))
        ]

    def blocks(self, names: Sequence[str], time: str | None, block_rows: int) -> Generator[Block, None, None]:
        """The columns called `names`, block by block."""
        given = [*names, *([] if time is None else [time])]
        wanted = self.expanded(given)
        if len(wanted) != len(given):
            matrix = next(name for name in given if len(self.expanded([name])) > 1)
            raise InputError(
                f"{quoted(matrix)} has several columns: name one, such as {quoted(matrix + '1')}"
            )
        if not self._numbered and (number := next(filter(str.isdecimal, wanted), None)):
            raise InputError(f"the file holds several arrays, so column {number} is not clear: give its name")
        labels = list(self._columns)
        chosen = [labels[i] for i in named_header(labels, wanted).columns]
        count = len(self._columns[chosen[0]])
        self._require_length(chosen, count)
        alike = [label for label in labels if len(self._columns[label]) == count]
        columns, header = [self._columns[label] for label in alike], named_header(alike, chosen[: len(names)])
        first = list(zip(*(_text(column[:MAX_HEADER_LINE]) for column in columns), strict=True))
        times = time_columns(header, None if time is None else chosen[-1], first)
        if not times:
            # Without this, a clock of another length would pass for no clock.
            clocks = time_columns(named_header(labels, chosen), None, [])
            self._require_length([labels[i] for i in clocks], count)
        labels = alike
        time_names = tuple("time" if self._numbered else labels[i] for i in times)
        for start in range(0, count, block_rows):
            stop = min(start + block_rows, count)
            values = np.column_stack([_numbers(columns[i][start:stop], labels[i]) for i in header.columns])
            for k, i in np.argwhere(np.isinf(values)):
                raise InputError(
                    f"entry {start + k + 1} of {quoted(chosen[i])} is infinite: correct it, or make it NaN"
                )
            cells = [_text(columns[i][start:stop]) for i in times]
            yield Block(list(range(start + 1, stop + 1)), time_names, cells, values, stop, count)

    def _require_length(self, labels: Sequence[str], count: int) -> None:
        for label in labels:
            if len(self._columns[label]) != count:
                raise InputError(
                    f"{quoted(label)} has {len(self._columns[label])} samples but the first output has "
                    f"{count}: put all signals on one clock, with NaN where one has no sample"
                )


def _arrays(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _arrays(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(part, Mapping) for part in value):
            yield from _arrays({f"{key}{i + 1}": part for i, part in enumerate(value)}, prefix)
        elif isinstance(value, list) and value and all(isinstance(part, str) for part in value):
            yield prefix + key, np.array(value, dtype=object)
        elif isinstance(value, np.ndarray) and value.size and value.squeeze().ndim <= 2:
            yield prefix + key, np.atleast_1d(value.squeeze())


def _text(column: NDArray[Any]) -> list[str]:
    return list(map(str, column.tolist()))


def _numbers(column: NDArray[Any], name: str) -> NDArray[np.float64]:
    if column.dtype.kind not in "biuf":
        raise InputError(f"{quoted(name)} does not hold real numbers: save it as such")
    return column.astype(float)
