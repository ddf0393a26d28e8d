"""Estimates as CSV that is safe to open in a spreadsheet."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from polyobs.files.text import printable
from polyobs.model.estimate import Estimate

_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
_PLAIN_COLUMN = re.compile(r"(?:[0-9][0-9A-Za-z.:/+ -]*+\n)*+")


def header_line(time_names: Sequence[str], names: Sequence[str], *, since: bool = False) -> str:
    """The times, each estimate with its lower and upper bound, the flag, and a tracker's `since`."""
    estimates = [name + suffix for name in names for suffix in ("", "_lower", "_upper")]
    flags = ["consistent", "since"] if since else ["consistent"]
    # Where names collide, the flags keep their own, then the estimates theirs.
    taken: dict[str, None] = {}
    for name in (*flags, *estimates, *time_names):
        while name in taken:
            name += "_"
        taken[name] = None
    rest = list(taken)[len(flags) :]
    return ",".join(map(text_cell, [*rest[len(estimates) :], *rest[: len(estimates)], *flags])) + "\n"


def row_lines(
    times: Sequence[Sequence[str]], estimate: Estimate, since: NDArray[np.integer] | None = None
) -> str:
    """A line for each sample.

    Each number has the digits that read back as the same double. They lie within half a unit in the last
    place of it, and every estimator moves each bound outward by a whole one, so none is rounded inward.
    """
    table = np.stack([estimate.x, estimate.lower, estimate.upper], axis=2).reshape(len(estimate.x), -1)
    columns = [
        *(cells if _is_plain(cells) else map(text_cell, cells) for cells in times),
        *(map(repr, column) for column in table.T.tolist()),
        np.where(estimate.consistent, "1", "0").tolist(),
        *([] if since is None else [map(str, since.tolist())]),
    ]
    return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def text_cell(text: str) -> str:
    """A cell that stays text: a leading apostrophe keeps a spreadsheet from running it as a formula."""
    text = printable(text)
    if text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def _is_plain(cells: Sequence[str]) -> bool:
    text = "\n".join(cells) + "\n"
    return text.count("\n") == len(cells) and _PLAIN_COLUMN.fullmatch(text) is not None
