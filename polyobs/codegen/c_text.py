"""Numbers, tables and users' names as C source text."""

import json
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """A constant array, of double or of uint32_t as its values are floats or integers."""

    name: str
    values: Any
    comment: str

    @property
    def _is_real(self) -> bool:
        return bool(self.values.dtype.kind == "f")

    @property
    def bytes(self) -> int:
        return int(self.values.size) * (8 if self._is_real else 4)

    def source(self) -> str:
        kind, spell, per_line = ("double", real, 4) if self._is_real else ("uint32_t", "{}u".format, 10)
        rows = [[spell(value) for value in row] for row in np.atleast_2d(self.values).tolist()]
        lines = [", ".join(row[i : i + per_line]) for row in rows for i in range(0, len(row), per_line)]
        shape = "".join(f"[{size}]" for size in self.values.shape)
        if self.values.ndim == 2:
            count = len(lines) // len(rows)
            lines = ["{" + ",\n     ".join(lines[i : i + count]) + "}" for i in range(0, len(lines), count)]
        body = ",\n    ".join(lines)
        return f"/* {self.comment} */\nstatic const {kind} {self.name}{shape} = {{\n    {body}\n}};\n"


def real(value: float) -> str:
    """A double in hexadecimal, the only form that C99 must read exactly."""
    if np.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return re.sub(r"\.?0*p", "p", value.hex()) if value else "0.0"


def quoted(text: str) -> str:
    """Text as a JSON string that is harmless in a C comment: one line of ASCII with no */, /* or trigraph."""
    escaped = json.dumps(text).replace("\x7f", r"\u007f")
    return re.sub(r"(?<=\*)/|/(?=\*)|(?<=\?)\?", lambda match: f"\\u{ord(match[0]):04x}", escaped)


def comment(*paragraphs: str | list[str]) -> str:
    """A block comment. A string is wrapped; a list is lines that stay as they are."""
    blocks = [textwrap.wrap(part, 96) if isinstance(part, str) else part for part in paragraphs if part]
    lines = [line for block in blocks for line in (*block, "")][:-1]
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"
