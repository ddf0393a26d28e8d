"""Estimates as CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Sequence

import numpy as np

from polyobs.files.text import printable
from polyobs.model.estimate import Estimate

_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
_PLAIN_COLUMN = re.compile(r"(?:[0-9][0-9A-Za-z.:/+ -]*+\n)*+")


def header_line(time_names: Sequence[str], names: Sequence[str]) -> str:
    """The times, then each estimate with its lower and upper bound, then the flag."""
    estimates = [name + suffix for name in names for suffix in ("", "_lower", "_upper")]
    # Where names collide, the flag keeps its own, then the estimates theirs.
    taken: dict[str, None] = {}
    for name in ("consistent", *estimates, *time_names):
        while name in taken:
            name += "_"
        taken[name] = None
    flag, *rest = taken
    return ",".join(map(text_cell, [*rest[len(estimates) :], *rest[: len(estimates)], flag])) + "\n"


def row_lines(times: Sequence[Sequence[str]], estimate: Estimate) -> str:
    """A line for each sample.

    Each number has the digits that read back as the same double. They lie within half a unit in the last
    place of it, and the estimator has moved each bound outward by a whole one, so none is rounded inward.
    """
    table = np.stack([estimate.x, estimate.lower, estimate.upper], axis=2).reshape(len(estimate.x), -1)
    columns = [
        *(cells if _is_plain(cells) else map(text_cell, cells) for cells in times),
        *(map(repr, column) for column in table.T.tolist()),
        np.where(estimate.consistent, "1\n", "0\n").tolist(),
    ]
    return "".join(map(",".join, zip(*columns, strict=True)))


def text_cell(text: str) -> str:
    """A cell that stays text: a leading apostrophe keeps a spreadsheet from running it as a formula."""
    text = printable(text)
    if text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def _is_plain(cells: Sequence[str]) -> bool:
    text = "\n".join(cells) + "\n"
    return text.count("\n") == len(cells) and _PLAIN_COLUMN.fullmatch(text) is not None
