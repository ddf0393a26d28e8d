"""Numbers, tables and users' names as C source text."""

import json
import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.errors import LimitError
from polyobs.policies.precision import SINGLE, Precision


@dataclass(frozen=True, eq=False)
class Table:
    """A constant array: of reals if its values are floats, and of uint32_t if they are integers."""

    name: str
    values: Any
    comment: str

    @property
    def _is_real(self) -> bool:
        return bool(self.values.dtype.kind == "f")

    def bytes(self, precision: Precision) -> int:
        return int(self.values.size) * (real_bytes(precision) if self._is_real else 4)

    def source(self, precision: Precision) -> str:
        kind, per_line = (real_type(precision), 4) if self._is_real else ("uint32_t", 10)
        rows = [
            [self._spelt(value, precision) for value in row] for row in np.atleast_2d(self.values).tolist()
        ]
        lines = [", ".join(row[i : i + per_line]) for row in rows for i in range(0, len(row), per_line)]
        shape = "".join(f"[{size}]" for size in self.values.shape)
        if self.values.ndim == 2:
            count = len(lines) // len(rows)
            lines = ["{" + ",\n     ".join(lines[i : i + count]) + "}" for i in range(0, len(lines), count)]
        body = ",\n    ".join(lines)
        return f"/* {self.comment} */\nstatic const {kind} {self.name}{shape} = {{\n    {body}\n}};\n"

    def _spelt(self, value: Any, precision: Precision) -> str:
        """A real is rounded to nearest, and written in hexadecimal, which C99 must read exactly."""
        if not self._is_real:
            return f"{value}u"
        if math.isinf(value):
            return "INFINITY" if value > 0 else "-INFINITY"
        if abs(value) > float(np.finfo(precision.dtype).max):
            raise LimitError(
                f"the constant {value:g} is too large for {precision.name} precision: choose units in which "
                f"the signals are nearer to 1, or export in double precision"
            )
        near = float(precision.dtype(value))
        return (re.sub(r"\.?0*p", "p", near.hex()) if near else "0.0") + real_suffix(precision)


def real_type(precision: Precision) -> str:
    return "float" if precision is SINGLE else "double"


def real_suffix(precision: Precision) -> str:
    """What ends a literal, and the name of a function of libm."""
    return "f" if precision is SINGLE else ""


def real_bytes(precision: Precision) -> int:
    return int(np.dtype(precision.dtype).itemsize)


def quoted(text: str) -> str:
    """Text as a JSON string that is harmless in a C comment: one line of ASCII with no */, /* or trigraph."""
    escaped = json.dumps(text).replace("\x7f", r"\u007f")
    return re.sub(r"(?<=\*)/|/(?=\*)|(?<=\?)\?", lambda match: f"\\u{ord(match[0]):04x}", escaped)


def comment(*paragraphs: str | list[str]) -> str:
    """A block comment. A string is wrapped; a list is lines that stay as they are."""
    blocks = [textwrap.wrap(part, 96) if isinstance(part, str) else part for part in paragraphs if part]
    lines = [line for block in blocks for line in (*block, "")][:-1]
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"
