"""What the figures share: colours, panels, legends, and users' text kept as text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from polyobs.certify.design import Design
from polyobs.common.arrays import Array
from polyobs.errors import LimitError, NumericalError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
GREY, PALE = "#555555", "#d6e8f4"

# Keywords that keep matplotlib from reading a user's text as mathematics.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}

MAX_PANELS = 12
_MAX_POINTS = 4096


def new_figure(width: float, height: float, title: str) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title, fontsize="large", **VERBATIM)
    return figure


def shown(name: object, most: int = 24) -> str:
    """A user's text on one line of bounded length."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    return text if len(text) <= most else text[: most - 1] + "…"


def heading(d: Design, what: str) -> str:
    return what if not d.problem.name else f"{shown(d.problem.name, 40)}: {what}"


def tidy(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#ececec", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize="small")
    return ax


def grid_shape(count: int) -> tuple[int, int]:
    """The rows and columns of panels for so many estimates."""
    count = min(count, MAX_PANELS)
    columns = 1 if count <= 3 else 2 if count <= 8 else 3
    return -(-count // columns), columns


def panels(parent: Any, names: Sequence[str], xlabel: str, urgency: Any = None) -> list[tuple[int, Any]]:
    """A panel for each estimate, with its index. Of too many: the most urgent, or an even spread."""
    if urgency is None:
        chosen = np.linspace(0, len(names) - 1, min(len(names), MAX_PANELS)).round().astype(int)
    else:
        chosen = np.sort(np.argsort(-urgency, kind="stable")[:MAX_PANELS])
    rows, columns = grid_shape(len(names))
    result: list[tuple[int, Any]] = []
    for place, i in enumerate(chosen.tolist()):
        ax = tidy(parent.add_subplot(rows, columns, place + 1, sharex=result[0][1] if result else None))
        ax.set_ylabel(shown(names[i], 18), **VERBATIM)
        if place + columns >= len(chosen):
            ax.set_xlabel(xlabel)
        else:
            ax.tick_params(labelbottom=False)
        result.append((i, ax))
    return result


def omitted(count: int) -> str:
    """The end of a title, where not every estimate has a panel."""
    return f" ({MAX_PANELS} of {count} estimates)" if count > MAX_PANELS else ""


def legend(figure: Any, columns: int = 6) -> None:
    """One legend below all panels, with each label once."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    box = figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    for text in box.get_texts():
        text.set(**VERBATIM)


def thinned(time: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """A band with few enough points to draw, that still holds every sample of the given one."""
    if len(time) <= _MAX_POINTS:
        return time, low, high
    starts = np.linspace(0, len(time), _MAX_POINTS // 2, endpoint=False).astype(int)
    ends = np.column_stack([time[starts], time[np.r_[starts[1:], len(time)] - 1]]).ravel()
    return ends, np.fmin.reduceat(low, starts).repeat(2), np.fmax.reduceat(high, starts).repeat(2)


def floor_name(d: Design) -> str:
    """What a design's floor is called in a figure."""
    return "exact model's floor" if d.problem.parameters else "floor"


def floors(d: Design) -> tuple[Array, Array]:
    """The steady and the peak floor; NaN where one cannot be computed, so that it is not drawn."""
    found = []
    for key in ("steady_floor", "peak_floor"):
        try:
            found.append(getattr(d, key))
        except (LimitError, NumericalError):
            found.append(np.full(len(d.names), np.nan))
    return found[0], found[1]
