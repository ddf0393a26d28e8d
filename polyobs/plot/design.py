"""The picture of a design: its sets, and its bounds over time beside the floors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polyobs.certify.design import NEGLIGIBLE, Design, guarantee_of, steady_support_of
from polyobs.common.arrays import Array
from polyobs.common.digits import down, up
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.bounds import Bound
from polyobs.model.problem import bounds_of
from polyobs.plot import style
from polyobs.plot.style import BLUE, GREEN, GREY, ORANGE, PALE, SKY, VERBATIM, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ERROR_SET: dict[str, Any] = {"facecolor": PALE, "edgecolor": SKY, "linewidth": 1.4, "label": "error set"}
_STEADY_SET: dict[str, Any] = {"facecolor": SKY, "edgecolor": BLUE, "linewidth": 1.4, "label": "steady set"}
_INITIAL: dict[str, Any] = {"fill": False, "edgecolor": ORANGE, "linewidth": 1.4, "label": "initial error"}
_STEADY_FLOOR: dict[str, Any] = {"color": GREEN, "linestyle": "--", "linewidth": 1.3}

# The steady set is drawn from outside, by its supporting lines in this many directions.
_SIDES = 96
# Each line is moved out by this part of the set's width, so that a flat set has an inside.
_THICKENED = 1e-6
# A steady bound below this is drawn as zero, since its reciprocal would overflow.
_LEAST_WIDTH = 1e-150


def plot_design(d: Design) -> Figure:
    """Draw the sets that hold a design's error, and each estimate's bound step by step.

    The first column shows the initial error, the error set, which holds the error at every step, and the
    steady set, which holds it in the limit. The second enlarges the steady set. With more than two
    estimates, the sets are projected on pairs of axes.

    Parameters
    ----------
    d : Design

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from polyobs import design, load_problem, plot
    >>> plot.plot_design(design(load_problem("dc-motor"))).get_suptitle()
    'DC motor: guaranteed error of the lifted estimator'
    """
    count, pairs = len(d.names), _pairs(len(d.names))
    rows, columns = style.grid_shape(count)
    widths = [6.4, 1.4 + 3.2 * columns]
    title = style.heading(d, f"guaranteed error of the {d.method} estimator{style.omitted(count)}")
    figure = style.new_figure(sum(widths), max(4.2, 1.2 + 1.6 * rows, 1.2 + 2 * len(pairs)), title)
    grid = figure.add_gridspec(1, 2, width_ratios=widths, wspace=0.03)
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    bounds, (steady, peak) = _bounds_until_settled(d), style.floors(d)
    for pair, (whole, enlarged) in zip(pairs, left.subplots(len(pairs), 2, squeeze=False), strict=True):
        _draw_sets(style.tidy(whole), style.tidy(enlarged), d, pair, steady[pair])
    for ax, heading in zip(left.axes, ("From the start", "In the limit, enlarged"), strict=False):
        ax.set_title(heading, fontsize="medium")
    right.suptitle("Largest |error| by step", fontsize="medium")
    for i, ax in style.panels(right, d.names, "step"):
        _draw_bound(ax, bounds[:, i], steady[i], peak[i], style.floor_name(d))
        values = f"peak {up(d.peak_bound[i], 4)}, steady {up(d.steady_bound[i], 4)}"
        values += "" if np.isnan(steady[i]) else f" (floor {down(steady[i], 4)})"
        ax.set_title(values, loc="right", fontsize="small", color=GREY, pad=3)
    style.legend(figure)
    return figure


def _pairs(count: int) -> list[list[int]]:
    """The planes to project on. A single estimate is paired with itself."""
    if count in (1, 3):
        return [[0, 0]] if count == 1 else [[0, 1], [0, 2], [1, 2]]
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


def _steady_outline(d: Design, pair: list[int]) -> Array:
    """The corners of a polygon that holds a pair of errors in the limit."""
    widths = np.where(d.steady_bound[pair] > _LEAST_WIDTH, d.steady_bound[pair], 0.0)
    angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
    fan = np.column_stack([np.cos(angles), np.sin(angles)]).round(12)
    rows = (fan / np.where(widths > 0, widths, np.inf)) @ np.eye(len(d.names))[pair]
    reach = np.minimum(steady_support_of(d, rows), np.abs(fan).sum(axis=1))
    return _outline(Bound.of(Polyhedron(fan, reach + _THICKENED)), np.eye(2)) * widths


def _draw_sets(whole: Any, enlarged: Any, d: Design, pair: list[int], floor: Array) -> None:
    (region, initial), steady = _outlines(d, pair), _steady_outline(d, pair)
    is_single = pair[0] == pair[1]
    for ax, corners, look, height in (
        (whole, region, _ERROR_SET, 0.6),
        (whole, steady, _STEADY_SET, 0.4),
        (whole, initial, _INITIAL, 0.2),
        (enlarged, steady, _STEADY_SET, 0.4),
    ):
        if is_single:
            ax.barh(0, np.ptp(corners), height, corners.min(), **look)
        else:
            ax.fill(*corners.T, **look)
    middle = (steady.max(axis=0) + steady.min(axis=0)) / 2
    for side in (middle - floor, middle + floor):
        enlarged.axvline(side[0], **_STEADY_FLOOR)
        if not is_single:
            enlarged.axhline(side[1], **_STEADY_FLOOR)
    for ax in (whole, enlarged):
        ax.use_sticky_edges = False
        ax.margins(0.08)
        ax.locator_params(nbins=4)
        ax.ticklabel_format(scilimits=(-4, 5), useOffset=False)
        ax.set_xlabel(f"error in {shown(d.names[pair[0]], 18)}", **VERBATIM)
        if is_single:
            ax.set(yticks=[], ylim=(-1, 1))
    if not is_single:
        whole.set_ylabel(f"error in {shown(d.names[pair[1]], 18)}", **VERBATIM)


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
    ax.axhline(steady_floor, label=f"{floor} in the limit", **_STEADY_FLOOR)
    if len(bound) > 300:
        ax.set_xscale("symlog", linthresh=10)
        ax.set_xlim(-0.5, len(bound))
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
    if bound.max() > 30 * bound[-1] and bound[-1] > NEGLIGIBLE * bound.max() and bound.min() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * bound.max() or 1.0)
