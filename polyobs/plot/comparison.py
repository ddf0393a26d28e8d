"""Estimators side by side, relative to the floor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from polyobs.certify.design import Design, relative_gaps
from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.plot import style
from polyobs.plot.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, VERBATIM, shown
from polyobs.simulation.comparison import OnlineResult
from polyobs.synthesis.compare import Failure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {
    "kalman": "#999999",
    "linear": ORANGE,
    "polyhedral": PURPLE,
    "lifted": BLUE,
    "shamma": RED,
    "zonotopic": SKY,
    "tracker": "#222222",
}
_SPARE_COLOURS = ("#332288", "#999933", "#882255", "#44aa99")

# Ticks for ratios that stay near 1.
_FINE_TICKS = (0.3, 0.5, 0.7, 0.8, 1, 1.2, 1.5, 2, 3, 5)


def plot_comparison(
    designs: Mapping[str, Design | str], online: Mapping[str, OnlineResult | str] | None = None
) -> Figure:
    """Draw each design's steady and peak bound as a multiple of the floor, on one logarithmic scale.

    Parameters
    ----------
    designs : dict of Design or str
        What `compare` returns. A string in place of a design says why there is none. The floor is that
        of the design named "lifted". If there is no such design, the least bound stands in for it.
    online : dict, optional
        What `compare_online` returns. It adds the mean half-widths of the online estimators, and the
        time that a step takes.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from polyobs import Problem, compare, plot
    >>> room = Problem(A=0.9, C=1, disturbance=0.1, noise=0.5, initial_error=5)
    >>> plot.plot_comparison(compare(room)).axes[0].get_ylabel()
    'steady bound / floor'
    """
    made = {name: d for name, d in designs.items() if isinstance(d, Design)}
    if len({d.names for d in made.values()}) != 1:
        raise InputError("there is nothing to compare: give at least one design, all with the same estimates")
    first = next(iter(made.values()))
    runs = {name: run for name, run in (online or {}).items() if isinstance(run, OnlineResult)}
    steady = {name: d.steady_bound for name, d in made.items()}
    peak = {name: d.peak_bound for name, d in made.items()}
    floors = style.floors(made["lifted"]) if "lifted" in made else (None, None)
    colours = {name: _COLOURS.get(name, spare) for name, spare in zip(made | runs, cycle(_SPARE_COLOURS))}
    failed = [name for name, d in designs.items() if isinstance(d, Failure)]
    absent = [name for name in {**designs, **(online or {})} if name not in [*colours, *failed]]
    title = "estimators compared"
    for label, names in (("not applicable", absent), ("failed", failed)):
        title += f" ({label}: {', '.join(map(shown, names))})" if names else ""
    figure = style.new_figure(9.5 + 2 * bool(runs), 6.5, style.heading(first, title))
    axes = figure.subplot_mosaic("sssc;pppc" if runs else "s;p")
    axes["p"].sharey(axes["s"])
    rivals = {name: run.width / 2 for name, run in runs.items() if name not in made}
    for key, kind, bounds, extra, floor in (
        ("s", "steady", steady, rivals, floors[0]),
        ("p", "peak", peak, {}, floors[1]),
    ):
        known = floor is not None and not np.isnan(floor).any()
        unit = np.asarray(floor) if known else np.min(list(bounds.values()), axis=0)
        ratios = {name: 1 + relative_gaps(first, bound, unit) for name, bound in (bounds | extra).items()}
        _draw_ratios(style.tidy(axes[key]), first.names, ratios, colours, online=list(extra))
        reference = style.floor_name(first) if known else "least bound"
        axes[key].axhline(1, color=GREEN, linestyle="--", linewidth=1.3, label=reference)
        axes[key].set_ylabel(f"{kind} bound / {reference}")
    _set_log_axis(axes["s"], (axes["s"], axes["p"]))
    if runs:
        _draw_costs(style.tidy(axes["c"]), runs, colours)
    style.legend(figure, columns=7)
    return figure


def _draw_ratios(
    ax: Any, names: Sequence[str], ratios: dict[str, Array], colours: dict[str, str], *, online: list[str]
) -> None:
    """A few estimates get a labelled stem from the floor for each method. Many get only its dot."""
    places, is_few = np.arange(len(names)), len(names) <= style.MAX_PANELS
    upright = len(names) * len(ratios) > 20
    for k, (name, ratio) in enumerate(ratios.items()):
        label = " " + shown(name) + (" (mean of one run)" if name in online else "")
        spots = places + is_few * 0.8 * ((k + 0.5) / len(ratios) - 0.5)
        finite = np.where(np.isfinite(ratio) & (ratio > 0), ratio, np.nan)
        look = {"color": colours[name], "markerfacecolor": "white" if name in online else colours[name]}
        ax.plot(spots, finite, "o", markersize=7 if is_few else 4, label=label, zorder=3, **look)
        if is_few:
            ax.vlines(spots, 1, finite, color=colours[name], linewidth=2.5)
            for spot, value in zip(spots, finite, strict=True):
                text = f"{value:.{2 if value < 10 else 0}f}"
                _write_value(ax, spot, value, text, below=value < 1, upright=upright)
        for spot in spots[np.isinf(ratio)]:
            ax.text(spot, 0.9, "∞", color=colours[name], ha="center", transform=ax.get_xaxis_transform())
    ticks = places[:: 1 + (len(names) - 1) // 24]
    labels = [shown(names[i], 14) for i in ticks]
    slanted = {"rotation": 45, "ha": "right"} if len(ticks) * max(map(len, labels)) > 70 else {}
    ax.set_xticks(ticks, labels, **slanted, **VERBATIM)
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.xaxis.grid(False)


def _draw_costs(ax: Any, runs: dict[str, OnlineResult], colours: dict[str, str]) -> None:
    for place, (name, run) in enumerate(runs.items()):
        cost = 1e6 * run.seconds_per_step
        ax.plot(place, cost, "o", markersize=7, color=colours[name])
        _write_value(ax, place, cost, f"{float(f'{cost:.2g}'):.10g}")
    ax.set_xticks(range(len(runs)), [shown(name, 14) for name in runs], rotation=45, ha="right", **VERBATIM)
    ax.set(ylabel="microseconds per step", xlim=(-0.7, len(runs) - 0.3))
    _set_log_axis(ax, [ax])


def _write_value(
    ax: Any, x: float, y: float, text: str, *, below: bool = False, upright: bool = False
) -> None:
    place = {"ha": "center", "va": "top" if below else "bottom", "rotation": 90 * upright}
    offset = (0, -6 if below else 6)
    ax.annotate(text, (x, y), offset, textcoords="offset points", fontsize="x-small", color=GREY, **place)


def _set_log_axis(ax: Any, sharing: Sequence[Any]) -> None:
    """A logarithmic axis with plain numbers, and room for the values beside the outermost dots."""
    from matplotlib import ticker

    values = np.concatenate([line.get_ydata() for each in sharing for line in each.lines])
    low, high = np.nanmin(values), np.nanmax(values)
    room = max(high / low, 1.5) ** 0.2
    ax.set(yscale="log", ylim=(low / room, high * room))
    coarse = ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
    ax.yaxis.set_major_locator(ticker.FixedLocator(_FINE_TICKS) if low > 0.3 and high < 3 else coarse)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())
