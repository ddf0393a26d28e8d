"""The picture of a design: its sets, and its bounds over time beside the floors."""

from typing import TYPE_CHECKING, Any

import numpy as np

from polyobs.certify.design import NEGLIGIBLE, Design, guarantee_of
from polyobs.common.arrays import Array
from polyobs.model.bounds import Bound
from polyobs.model.problem import bounds_of
from polyobs.plot import style
from polyobs.plot.style import BLUE, GREEN, GREY, ORANGE, PALE, VERBATIM, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERROR_SET: dict[str, Any] = {"facecolor": PALE, "edgecolor": BLUE, "linewidth": 1.8, "label": "error set"}
_INITIAL: dict[str, Any] = {
    "facecolor": "#fbe9c4",
    "edgecolor": ORANGE,
    "linewidth": 1.4,
    "label": "initial error",
}


def plot_design(d: Design) -> "Figure":
    """The initial and the guaranteed error set, beside each bound over time with its floors.

    Sets of more than two dimensions are projected on pairs of axes.
    """
    count, pairs = len(d.names), _pairs(len(d.names))
    rows, columns = style.grid_shape(count)
    widths = [4.2 if len(pairs) < 2 else 3.2, 2.6 + 2.6 * columns]
    title = style.heading(d, f"guaranteed error of the {d.method} estimator{style.omitted(count)}")
    figure = style.new_figure(sum(widths), max(4.6, 1.2 + 1.6 * rows, 1.2 + 1.9 * len(pairs)), title)
    grid = figure.add_gridspec(1, 2, width_ratios=widths, wspace=0.03)
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    if count == 1:
        _draw_intervals(style.tidy(left.add_subplot()), d)
    for place, pair in enumerate(pairs):
        _draw_sets(style.tidy(left.add_subplot(len(pairs), 1, place + 1)), d, pair)
    left.axes[0].set_title("Where the error stays" + ", projected" * (count > 2), fontsize="medium")
    right.suptitle("Largest |error| by step", fontsize="medium")
    bounds, (steady, peak) = _bounds_until_settled(d), style.floors(d)
    for i, ax in style.panels(right, d.names, "step"):
        _draw_bound(ax, bounds[:, i], steady[i], peak[i], style.floor_name(d))
    style.legend(figure)
    return figure


def _pairs(count: int) -> list[list[int]]:
    if count == 3:
        return [[0, 1], [0, 2], [1, 2]]
    return [[i, i + 1] for i in range(0, min(count - 1, 6), 2)]


def _outlines(d: Design, pair: list[int]) -> tuple[Array, Array]:
    """The error set and the initial error, on a pair of estimates."""
    axes = np.eye(len(d.names))[pair]
    initial = _outline(
        bounds_of(d.problem).initial_error, axes if d.functional is None else d.functional[pair]
    )
    # An estimate that centres a lopsided error does so from step 0.
    offsets = getattr(d.policy, "offsets", None)
    if offsets is not None and d.form == "predictor":
        initial = initial - offsets[0, pair]
    return _outline(Bound.of(d.error_set), axes), initial


def _draw_intervals(ax: Any, d: Design) -> None:
    for ends, height, look in zip(_outlines(d, [0, 0]), (0.5, 0.25), (_ERROR_SET, _INITIAL), strict=True):
        ax.barh(0, np.ptp(ends), height, ends.min(), **look)
    ax.use_sticky_edges = False
    ax.set(yticks=[], ylim=(-1, 1))
    ax.set_xlabel(f"error in {shown(d.names[0])}", **VERBATIM)


def _draw_sets(ax: Any, d: Design, pair: list[int]) -> None:
    region, initial = _outlines(d, pair)
    ax.fill(*region.T, **_ERROR_SET)
    ax.fill(*initial.T, **_INITIAL)
    # Its edge again, which the initial set may touch.
    ax.fill(*region.T, fill=False, edgecolor=BLUE, linewidth=1.8)
    rate = d.rate
    if rate is not None and rate < 0.98:
        ax.fill(*(rate * region).T, fill=False, edgecolor=BLUE, linestyle="--", label="from step 1 on")
    ax.plot(0, 0, "+", color=GREY)
    ax.set_xlabel(f"error in {shown(d.names[pair[0]])}", **VERBATIM)
    ax.set_ylabel(f"error in {shown(d.names[pair[1]], 18)}", **VERBATIM)


def _outline(bound: Bound, rows: Array) -> Array:
    """The corners, in order, of a set's image under two rows, from its extreme points all round."""
    low, high = bound.span(rows)
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False) + 1e-3
    fan = np.column_stack([np.cos(angles), np.sin(angles)]) / np.where(high > low, high - low, 1.0)
    corners = bound.extreme(fan @ rows) @ rows.T
    turns = (corners != np.roll(corners, 1, axis=0)).any(axis=1)
    return corners[turns] if turns.any() else corners[:1]


def _bounds_until_settled(d: Design) -> Array:
    """`bound_at` for each step, until a little after all bounds come near their last values."""
    table = np.maximum(-guarantee_of(d).lower, guarantee_of(d).upper)
    moving = (np.abs(table - table[-1]) > 0.02 * table[-1] + 100 * NEGLIGIBLE * table.max(axis=0)).any(axis=1)
    steps = max(20, int(1.4 * np.flatnonzero(moving).max(initial=0)))
    return table.take(np.arange(steps + 1), axis=0, mode="clip")


def _draw_bound(ax: Any, bound: Array, steady_floor: float, peak_floor: float, floor: str) -> None:
    # Early steps get a point each; later ones share a point, at their largest bound.
    steps = np.unique(np.geomspace(1, len(bound), 2000).round().astype(int)) - 1
    high = np.maximum.reduceat(bound, steps)
    marker = "o" if len(bound) <= 40 else ""
    ax.plot(steps, high, color=BLUE, linewidth=1.8, marker=marker, markersize=3, label="guaranteed bound")
    ax.axhline(peak_floor, color=GREY, linestyle=":", linewidth=1.6, zorder=3, label=f"{floor} for the peak")
    ax.axhline(steady_floor, color=GREEN, linestyle="--", linewidth=1.3, label=f"{floor} in the limit")
    if len(bound) > 300:
        ax.set_xscale("symlog", linthresh=10)
        ax.set_xlim(-0.5, len(bound))
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
    if bound.max() > 30 * bound[-1] and bound[-1] > NEGLIGIBLE * bound.max() and bound.min() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * bound.max() or 1.0)
