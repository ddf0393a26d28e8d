"""MATLAB's level 5 files (-v6 and -v7), as a table of arrays, text, lists and tables.

scipy.io.loadmat trusts the sizes and types that a file states: one damaged byte can crash the interpreter.
The format is in MathWorks, "MAT-File Format".
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.errors import InputError, LimitError
from polyobs.files.documents import MAX_CONTAINERS, MAX_NESTING, MAX_VALUES, distinct
from polyobs.model.matlab_syntax import quoted

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE = 1, 2, 4, 5
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

_Element = tuple[int, memoryview]


def parse_mat(data: bytes, limit: int) -> dict[str, Any]:
    """The variables of a .mat file that unpacks to at most `limit` bytes."""
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(data[124:128])
    if order is None:
        raise InputError("not a MATLAB file of version 6 or 7: save it with save('plant.mat', ..., '-v7')")
    try:
        return distinct(_Reader(order, limit).variables(memoryview(data)[128:]))
    except (InputError, LimitError):
        raise
    except (ValueError, LookupError, StopIteration, RuntimeError, struct.error, zlib.error):
        raise InputError("the MATLAB file is damaged or cut short: save it again") from None


class _Reader:
    """Reads elements, and counts the bytes, values and containers that are left to spend."""

    def __init__(self, order: str, limit: int) -> None:
        self.order, self.limit = order, limit
        self.bytes, self.values, self.containers = limit, MAX_VALUES, MAX_CONTAINERS // 10

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, body in self.elements(data):
            if kind == _COMPRESSED:
                kind, body = next(self.elements(self.unpacked(body)))
            yield self.matrix((kind, body), "", 0)

    def unpacked(self, body: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(body, self.bytes + 1)
        self.bytes -= len(data)
        if self.bytes < 0:
            raise LimitError(
                f"the file unpacks past the limit of {self.limit / 2**20:g} MiB: save less in it"
            )
        if not stream.eof:
            raise ValueError
        return memoryview(data)

    def elements(self, data: memoryview) -> Iterator[_Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:  # A small element shares eight bytes with its tag.
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def array(self, element: _Element) -> NDArray[Any]:
        return np.frombuffer(element[1], self.order + _NUMBER_TYPES[element[0]])

    def integers(self, element: _Element) -> NDArray[Any]:
        array = self.array(element)
        if array.dtype.kind == "f" or (array < 0).any():
            raise ValueError
        return array

    def matrix(self, element: _Element, inside: str, depth: int) -> tuple[str, Any]:
        """A variable's name and value. A part of a cell or a struct goes by the name `inside`."""
        if element[0] != _MATRIX:
            raise ValueError
        self.spend(0, depth)
        if not element[1]:
            return inside, None
        parts = self.elements(element[1])
        flags, sizes = int(self.integers(next(parts))[0]), next(parts)
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            name = inside or _name(sizes[1] if sizes[0] == 1 else next(parts)[1])
            raise InputError(
                f"{quoted(name)} is a MATLAB object: save plain matrices ([A, B, C, D] = ssdata(sys)), and "
                f"text in single quotes"
            )
        shape, name = self.integers(sizes)[:32].tolist(), _name(next(parts)[1]) or inside
        self.spend(math.prod(max(size, 1) for size in shape), depth)
        if flags & _COMPLEX_FLAG:
            raise InputError(f"{quoted(name)} holds complex numbers: give real ones")
        if not math.prod(shape):
            return name, None
        if kind == _CELL:
            return name, [self.matrix(part, name, depth + 1)[1] for part in parts]
        if kind == _STRUCT:
            structs = self.structs(parts, name, depth, math.prod(shape))
            return name, structs if len(structs) > 1 else structs[0]
        if kind == _CHAR:
            return name, self.text(next(parts), shape[0])
        logical = bool(flags & _LOGICAL_FLAG)
        array = self.sparse(parts, shape, logical) if kind == _SPARSE else self.array(next(parts))
        array = array.reshape(shape, order="F")
        return name, array.item() if array.size == 1 else array[0] if shape[:-1] == [1] else array

    def spend(self, values: int, depth: int) -> None:
        self.values -= values
        self.containers -= not values
        if self.values < 0 or self.containers < 0:
            raise LimitError(
                f"the file is past the limit of {MAX_VALUES:,} values or {MAX_CONTAINERS // 10:,} arrays: "
                f"save only the problem's variables"
            )
        if depth > MAX_NESTING:
            raise LimitError(f"the file is nested past the limit of {MAX_NESTING} levels: flatten it")

    def structs(self, parts: Iterator[_Element], name: str, depth: int, count: int) -> list[dict[str, Any]]:
        width, names = int(self.integers(next(parts))[0]), next(parts)[1]
        structs = []
        for _ in range(count):
            self.spend(0, depth)
            keys = (_name(names[at : at + width]) for at in range(0, len(names), width))
            fields = ((key, self.matrix(next(parts), f"{name}.{key}", depth + 1)[1]) for key in keys)
            structs.append(distinct(fields))
        return structs

    def text(self, element: _Element, rows: int) -> str | list[str]:
        encoding = _TEXT_TYPES[element[0]]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self.order == "<" else "-be"
        text = bytes(element[1]).decode(encoding)
        if rows > len(text):
            raise ValueError
        return text if rows == 1 else [text[row::rows].rstrip(" \0") for row in range(rows)]

    def sparse(self, parts: Iterator[_Element], shape: list[int], logical: bool) -> NDArray[Any]:
        rows, starts, (kind, data) = self.integers(next(parts)), self.integers(next(parts)), next(parts)
        dense, count = np.zeros(shape), int(starts[-1])
        # MATLAB writes a byte for each logical value, but tags them as doubles.
        is_mistagged = logical and len(data) < count * np.dtype(_NUMBER_TYPES[kind]).itemsize
        values = np.frombuffer(data, "u1") if is_mistagged else self.array((kind, data))
        if len(starts) != dense.shape[1] + 1 or count > min(len(values), dense.size):
            raise ValueError
        columns = np.searchsorted(starts, np.arange(count), side="right") - 1
        dense[rows[:count], columns] = values[:count]
        return dense


def _name(data: memoryview) -> str:
    return bytes(data[:256]).partition(b"\0")[0].decode("utf-8", "replace")
