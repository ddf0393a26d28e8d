"""Estimators side by side, relative to the floor."""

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
}
_SPARE_COLOURS = ("#332288", "#999933", "#882255", "#44aa99")


def plot_comparison(
    designs: Mapping[str, Design | str], online: Mapping[str, OnlineResult | str] | None = None
) -> "Figure":
    """Each design's steady and peak bound, as a multiple of the floor of the design named "lifted".

    Without that floor, the least bound is the unit. A string in place of a design says why there is
    none. `online`, from `compare_online`, adds the baselines' half-widths and everyone's cost per step.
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
    if runs:
        _draw_costs(style.tidy(axes["c"]), runs, colours)
    style.legend(figure, columns=7)
    return figure


def _draw_ratios(
    ax: Any, names: Sequence[str], ratios: dict[str, Array], colours: dict[str, str], *, online: list[str]
) -> None:
    """Bars for a few estimates, dots for many."""
    places, width = np.arange(len(names)), 0.8 / len(ratios)
    for k, (name, ratio) in enumerate(ratios.items()):
        label = " " + shown(name) + (" (mean of one run)" if name in online else "")
        look, finite = {"color": colours[name], "label": label}, np.where(np.isfinite(ratio), ratio, np.nan)
        if len(names) > style.MAX_PANELS:
            ax.plot(places, finite, "x" if name in online else "o", markersize=4, **look)
        else:
            hatch = "///" if name in online else None
            ax.bar(places - 0.4 + (k + 0.5) * width, finite, width, hatch=hatch, edgecolor="white", **look)
        for i in np.flatnonzero(np.isinf(ratio)):
            spot = (i - 0.4 + (k + 0.5) * width, 0.9)
            ax.text(*spot, "∞", color=colours[name], ha="center", transform=ax.get_xaxis_transform())
    if max(ratio[np.isfinite(ratio)].max(initial=1.0) for ratio in ratios.values()) > 12:
        ax.set_yscale("log")
    ticks = places[:: 1 + (len(names) - 1) // 24]
    labels = [shown(names[i], 14) for i in ticks]
    slanted = {"rotation": 45, "ha": "right"} if len(ticks) * max(map(len, labels)) > 70 else {}
    ax.set_xticks(ticks, labels, **slanted, **VERBATIM)
    ax.set_xlim(-0.6, len(names) - 0.4)
    ax.xaxis.grid(False)


def _draw_costs(ax: Any, runs: dict[str, OnlineResult], colours: dict[str, str]) -> None:
    costs = [1e6 * run.seconds_per_step for run in runs.values()]
    bars = ax.bar(range(len(runs)), costs, color=[colours[name] for name in runs], log=True)
    ax.bar_label(bars, [f"{float(f'{cost:.2g}'):g}" for cost in costs], fontsize="small", color=GREY)
    ax.set_xticks(range(len(runs)), [shown(name, 14) for name in runs], rotation=45, ha="right", **VERBATIM)
    ax.set(ylabel="microseconds per step", ylim=(min(costs) / 4, max(costs) * 2))
    ax.xaxis.grid(False)
