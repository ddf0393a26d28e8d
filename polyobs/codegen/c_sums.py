"""Pieces of C code, and the piece that sums products of constant matrices with signals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from polyobs.codegen.c_text import Table
from polyobs.common.arrays import Array

# A row that falls into more pieces than this is multiplied whole, which keeps the code short.
_MOST_PIECES = 8


@dataclass(frozen=True, eq=False)
class Part:
    """Statements of `step`, with their tables and their cost.

    `reals` and `counters` name arrays in the estimator's struct, which start at 0, with their lengths.
    `last_step` is the step from which on the part no longer reads the clock.
    """

    statements: str
    tables: list[Table]
    multiplications: int
    reals: dict[str, int] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)
    last_step: int = 0


def sums(
    name: str, comment: str, target: str, products: dict[str, Array], constant: Array | None = None
) -> Part:
    """``target[i] = Σ matrix[i] @ signal + constant[i]``, for `products` from each C array to its matrix.

    Entries of 0 and ±1 are neither stored nor multiplied. The others go to the table `name`.
    """
    stored: list[float] = []
    rows, multiplications = [], 0
    for i in range(len(next(iter(products.values())))):
        terms, indices = [], [i]
        for signal, matrix in products.items():
            for first, values in _pieces(matrix[i]):
                if len(values) == 1 and abs(values[0]) == 1:
                    terms.append(f"{'+' if values[0] > 0 else '-'} {signal}[{{}}]")
                    indices.append(first)
                else:
                    terms.append(f"+ dot(&{name}[{{}}], &{signal}[{{}}], {len(values)})")
                    indices += [len(stored), first]
                    stored += values
                    multiplications += len(values)
        if constant is not None and constant[i]:
            terms.append(f"+ {name}[{{}}]")
            indices.append(len(stored))
            stored.append(constant[i])
        rows.append((f"{target}[{{}}] = {' '.join(terms).removeprefix('+ ') or 0};", np.array(indices)))
    tables = [Table(name, np.array(stored), f"{comment}: the coefficients")] if stored else []
    return Part("\n".join([f"/* {comment}. */", *_looped(rows)]) + "\n", tables, multiplications)


def _looped(rows: list[tuple[str, NDArray[np.int_]]]) -> Iterator[str]:
    """A statement for each pattern and its indices. To save flash, those that rise evenly share a loop."""
    first = 0
    while first < len(rows):
        (pattern, start), count = rows[first], 1
        steps = np.zeros_like(start)
        for other, indices in rows[first + 1 :]:
            if other != pattern:
                break
            rise = indices - start if count == 1 else steps
            if (rise < 0).any() or (indices != start + count * rise).any():
                break
            steps, count = rise, count + 1
        statement = pattern.format(*map(_index, start.tolist(), steps.tolist()))
        yield statement if count == 1 else f"for (i = 0; i < {count}; i++) {statement}"
        first += count


def _index(start: int, step: int) -> str:
    moving = [] if step == 0 else ["i" if step == 1 else f"{step} * i"]
    return " + ".join([str(start)] * (start > 0) + moving) or "0"


def _pieces(row: Array) -> list[tuple[int, list[float]]]:
    """The row without its zeros, as (first column, values): each ±1 alone, and the runs between them."""
    values, pieces = row.tolist(), []
    for kind, run in groupby(range(len(values)), lambda j: (values[j] != 0, abs(values[j]) == 1 and j + 1)):
        columns = list(run)
        pieces += [(columns[0], [values[j] for j in columns])] * kind[0]
    if len(pieces) <= _MOST_PIECES:
        return pieces
    first, last = np.flatnonzero(row)[[0, -1]].tolist()
    return [(first, values[first : last + 1])]
