"""The report of a calibration, as a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polyobs.errors import InputError
from polyobs.plot import style
from polyobs.plot.style import BLUE, GREY, ORANGE, RED, SKY, VERBATIM, shown, tidy
from polyobs.tracking.calibration.report import NOT_FIXED, Calibration, label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRACES, _MOST_ROWS = 6, 16


def plot_calibration(c: Calibration) -> Figure:
    """Draw the bounds and steady errors before and after, the curve, and how the record uses each bound.

    Parameters
    ----------
    c : Calibration
        A result of `calibrate`.

    Returns
    -------
    matplotlib.figure.Figure
        The lower panels show one trajectory that explains the record, for the six bounds that it uses most.

    Examples
    --------
    >>> from polyobs import Problem, calibrate
    >>> from polyobs.plot import plot_calibration
    >>> level = Problem(A=[[1]], C=[[1]], disturbance=1, noise=1, initial_error=5)
    >>> len(plot_calibration(calibrate(level, np.random.default_rng(0).uniform(-1, 1, 50))).axes)
    5
    """
    if not isinstance(c, Calibration):
        raise InputError(f"expected a Calibration but got {type(c).__name__}: pass the result of calibrate")
    used = np.fmax.reduce(np.abs(c.usage), axis=0, initial=-1.0)
    traces = sorted(i for i in np.argsort(-used, kind="stable")[:_MOST_TRACES].tolist() if used[i] >= 0)
    bounds = [b for b in c.bounds if b.key != "initial_error" and 0 < b.after < np.inf]
    top = max(2.6, 1.0 + 0.22 * min(max(len(bounds), len(c.problem.states)), _MOST_ROWS))
    name = f"{shown(c.problem.name, 40)}: bounds" if c.problem.name else "Bounds"
    title = f"{name} from {len(c.usage)} samples, margin {c.margin:g} (evidence, not proof)"
    figure = style.new_figure(11, top + 1.3 * len(traces) + 1.3, title)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=[top, 1.3 * len(traces) + 0.5])[:, 0]
    left, middle, right = map(tidy, upper.subplots(1, 3))
    _before_and_after(
        left, "half-width", [(label(b), b.before, b.after, b.status == NOT_FIXED) for b in bounds]
    )
    guessed = [state in c.resting_on_guess for state in c.problem.states]
    errors = zip(c.problem.states, c.steady_error_before, c.steady_error_after, guessed, strict=True)
    _before_and_after(middle, "steady error", list(errors))
    _curve(right, c)
    if traces:
        axes = lower.subplots(len(traces), 1, sharex=True, squeeze=False)[:, 0]
        for ax, i in zip(axes, traces, strict=True):
            _trace(tidy(ax), c, i)
        third = "" if np.isnan(c.last_third) else f"; the last third needs {c.last_third:.2f} times the rest"
        axes[0].set_title(f"One explanation of the record, as a share of each bound{third}", size="medium")
        axes[-1].set_xlabel("sample")
    style.legend(figure, 5)
    return figure


def _before_and_after(ax: Any, what: str, rows: list[tuple[str, float, float, bool]]) -> None:
    """Of too many rows, those that rest on the guess come first."""
    count = len(rows)
    if count > _MOST_ROWS:
        rows, what = (
            sorted(rows, key=lambda row: not row[3])[:_MOST_ROWS],
            f"{what} ({_MOST_ROWS} of {count})",
        )
    for place, (_, before, after, guessed) in enumerate(rows):
        before, after = (value if 0 < value < np.inf else np.nan for value in (before, after))
        ax.plot([before, after], [place, place], color="#bbbbbb", linewidth=1)
        if not np.isnan(before):
            ax.plot(before, place, "o", color=GREY, markerfacecolor="white", label="before")
        colour, marker, text = (
            (ORANGE, "D", "after, resting on the guess") if guessed else (BLUE, "o", "after")
        )
        ax.plot(after, place, marker, color=colour, label=text)
    if any(0 < row[2] < np.inf for row in rows):
        ax.set_xscale("log")
        ax.set_xlim(_whole_decades(ax.xaxis))
    ax.set_yticks(range(len(rows)), [shown(row[0]) for row in rows], **VERBATIM)
    ax.set(xlabel=what, ylim=(max(len(rows), 1) - 0.5, -0.5))


def _curve(ax: Any, c: Calibration) -> None:
    if not len(c.curve):
        ax.set_axis_off()
        return
    d, noise = c.curve.T
    ax.loglog(noise, d, ".-", color=GREY, label="the least that explain the record")
    ax.plot(1, 1, "o", color=BLUE, label="after")
    ax.set(xlim=_whole_decades(ax.xaxis), ylim=_whole_decades(ax.yaxis))
    ax.fill_between([*noise, ax.get_xlim()[1]], [*d, d[-1]], ax.get_ylim()[1], color=style.PALE, linewidth=0)
    ax.set(xlabel="noise, as a multiple of the result", ylabel="disturbance, as a multiple")


def _whole_decades(axis: Any) -> tuple[float, float]:
    """Limits at powers of ten for a logarithmic axis, on which only those are labelled."""
    axis.set_tick_params(which="minor", label1On=False)
    low, high = np.log10(axis.get_view_interval())
    return 10 ** np.floor(low), 10 ** np.ceil(high)


def _trace(ax: Any, c: Calibration, i: int) -> None:
    values = c.usage[:, i]
    samples = np.flatnonzero(~np.isnan(values))
    time, low, high = style.thinned(samples.astype(float), values[samples], values[samples])
    if len(time) == len(samples) and (low == high).all():
        ax.plot(time, low, color=SKY, linewidth=0.7)
    else:
        ax.fill_between(time, low, high, color=SKY, linewidth=0.7)
    ax.axvspan(2 * len(values) // 3, len(values) - 1, color="#f0f0f0", zorder=0, label="last third")
    for side in (-1, 1):
        ax.axhline(side, color=BLUE, linewidth=1, label="bound")
        ax.axhline(
            side / c.margin, color=BLUE, linewidth=0.7, linestyle="--", label="bound before the margin"
        )
    for places, marker, colour, text in (
        (c.deciding_samples, "v", "black", "decides the scale"),
        (c.outliers, "x", RED, "outlier"),
    ):
        if places:
            ax.plot(places, np.full(len(places), 1.16), marker, color=colour, markersize=5, label=text)
    ax.set_ylabel(f"{c.bounds[i].key}\n{shown(c.bounds[i].name, 16)}", size="small", **VERBATIM)
    ax.set(ylim=(-1.15, 1.32), yticks=(-1, 0, 1))
    ax.margins(x=0.005)
