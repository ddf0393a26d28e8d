"""Errors and estimates over time, inside their bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array
from polyobs.common.digits import up
from polyobs.errors import InputError
from polyobs.model.estimate import Estimate
from polyobs.plot import style
from polyobs.plot.style import BLUE, GREEN, GREY, PALE, RED, SKY
from polyobs.simulation.monte_carlo import MonteCarloResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A steady bound between these fractions of the peak sets the scale. One below them counts as zero.
_NEGLIGIBLE, _FLATTENED = 1e-6, 0.25


def plot_monte_carlo(result: MonteCarloResult) -> Figure:
    """Draw the range of the simulated errors at each step, inside the guaranteed bounds.

    Where the first steps have far larger bounds than the rest, they run off the panel, and a note gives
    their size. Of many estimates, those that came nearest to a bound are shown.

    Parameters
    ----------
    result : MonteCarloResult
        What `monte_carlo` returns.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from polyobs import design, load_problem, monte_carlo, plot
    >>> result = monte_carlo(design(load_problem("dc-motor")), runs=20, steps=50)
    >>> plot.plot_monte_carlo(result).get_suptitle()
    'DC motor: errors in 20 runs, uniform sampling, no violation'
    """
    d, steps = result.design, np.arange(result.steps, dtype=float)
    verdict = f"{result.violations} violations" if result.violations else "no violation"
    figure = _figure(
        len(d.names), style.heading(d, f"errors in {result.runs} runs, {result.sampling} sampling, {verdict}")
    )
    beyond = np.maximum(result.highest - result.upper, result.lower - result.lowest)
    urgency = beyond[result.steps // 2 :].max(axis=0) / np.maximum(d.peak_bound, np.finfo(float).tiny)
    if result.violations:
        urgency[(beyond > 0).any(axis=0)] += 2
    floor = style.floors(d)[0]
    for i, ax in style.panels(figure, d.names, "step", urgency):
        time, lower, upper = style.thinned(steps, result.lower[:, i], result.upper[:, i])
        ax.plot(time, upper, time, lower, color=BLUE, linewidth=1.6, label="guaranteed bound", zorder=3)
        seen = style.thinned(steps, result.lowest[:, i], result.highest[:, i])
        ax.fill_between(*seen, color=PALE, edgecolor=SKY, linewidth=0.6, label="all runs")
        ax.plot(*_trace(steps, result.example[:, i]), color=GREY, linewidth=0.6, label="one run")
        middle = (result.lower[-1, i] + result.upper[-1, i]) / 2
        for level in (middle - floor[i], middle + floor[i]):
            ax.axhline(
                level,
                color=GREEN,
                linestyle="--",
                linewidth=1.1,
                label=f"{style.floor_name(d)} in the limit",
                zorder=4,
            )
        if result.violations:
            _mark_violations(ax, result, i)
        else:
            _scale_errors(ax, np.maximum(-lower, upper))
    style.legend(figure)
    return figure


def _mark_violations(ax: Any, result: MonteCarloResult, i: int) -> None:
    for seen, outside in (
        (result.highest, result.highest > result.upper),
        (result.lowest, result.lowest < result.lower),
    ):
        steps = np.flatnonzero(outside[:, i])
        steps = steps[:: 1 + len(steps) // 500]
        if len(steps):
            ax.plot(steps, seen[steps, i], "x", color=RED, markersize=5, label="violation", zorder=5)


def _scale_errors(ax: Any, bound: Array) -> None:
    """Keep a large start-up from flattening the steady part."""
    later = bound[len(bound) // 2 :].max()
    if _NEGLIGIBLE * bound.max() < later < _FLATTENED * bound.max():
        ax.set_ylim(-2 * later, 2 * later)
        note = f"off the scale: the early bound reaches {up(bound.max(), 3)}"
        ax.set_title(note, loc="right", fontsize="small", color=GREY, pad=3)


def plot_estimates(
    run: Estimate, *, names: Sequence[str] | None = None, time: ArrayLike | None = None
) -> Figure:
    """Draw a run's estimates inside their intervals, which are grey from the first contradiction on.

    Parameters
    ----------
    run : Estimate
        What the method `run` of an estimator returns.
    names : sequence of str, optional
        A label for each estimate. The default is x1, x2 and so on.
    time : array_like, (samples,), optional
        The time of each sample. The default is its index.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from polyobs import Problem, design, plot
    >>> room = Problem(A=0.9, C=1, disturbance=0.1, noise=0.5, initial_error=5)
    >>> run = design(room).estimator().run([[2.0], [1.9], [1.6]])
    >>> plot.plot_estimates(run, names=["temperature"]).get_suptitle()
    'Estimates with guaranteed intervals: no contradiction found'
    """
    if not isinstance(run, Estimate) or np.ndim(run.x) != 2:
        raise InputError("there is no run to draw: give what an estimator's run returns")
    count = np.shape(run.x)[1]
    names = [f"x{i + 1}" for i in range(count)] if names is None else names
    return draw_estimates(run, np.arange(len(run.x), dtype=float), time, names)


def draw_estimates(run: Estimate, samples: Array, time: ArrayLike | None, names: Sequence[str]) -> Figure:
    """The figure of `plot_estimates`, for a run whose rows are the given samples of a longer one."""
    tables = (run.x, run.lower, run.upper)
    times, (estimates, low, high), explained = _checked_run(
        names, samples if time is None else time, tables, run.consistent
    )
    counted, held = np.array_equal(times, samples), int(np.sum(run.guaranteed))
    if held == len(times):
        title = "Estimates with guaranteed intervals: no contradiction found"
    elif explained[held]:
        title = "Estimates, not guaranteed: an earlier sample contradicted the bounds"
    else:
        when = "" if counted else f" (time {times[held]:.12g})"
        title = f"Estimates, not guaranteed from the first contradiction at sample {samples[held]:.0f}{when}"
    figure = _figure(len(names), title)
    at, _, flagged = style.thinned(times, np.zeros(len(times)), 1.0 - explained)
    for i, ax in style.panels(figure, names, "sample" if counted else "time"):
        for rows, label, fill, edge in (
            (slice(held), "guaranteed interval", PALE, SKY),
            (slice(held, None), "interval, not guaranteed", "#dddddd", "#aaaaaa"),
        ):
            if len(times[rows]):
                band = style.thinned(times[rows], low[rows, i], high[rows, i])
                ax.fill_between(*band, facecolor=fill, edgecolor=edge, linewidth=0.6, label=label)
        ax.plot(*_trace(times, estimates[:, i]), color=BLUE, linewidth=1, label="estimate")
        if flagged.any():
            marks = {"colors": RED, "linewidth": 1.2, "transform": ax.get_xaxis_transform()}
            ax.vlines(at[flagged > 0], 0, 0.08, label="inconsistent sample", **marks)
            ax.axvline(times[np.argmin(explained)], color=RED, linewidth=0.8, linestyle=":")
    style.legend(figure)
    return figure


def _checked_run(names: Sequence[str], time: Any, tables: Any, consistent: Any) -> tuple[Array, Array, Any]:
    try:
        times, values = np.asarray(time, dtype=float), np.asarray(tables, dtype=float)
        explained = np.asarray(consistent, dtype=bool)
        if (
            not len(names)
            or values.shape != (3, *times.shape, len(names))
            or explained.shape != (len(times),)
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "the run cannot be drawn: give a time and a flag for each sample, and x, lower and upper with a "
            "row for each sample and a column for each name"
        ) from None
    # matplotlib leaves a gap at a NaN, and cannot place ticks near the largest double.
    return times, np.where(np.abs(values) < 1e300, values, np.nan), explained


def _figure(count: int, title: str) -> Figure:
    rows, columns = style.grid_shape(count)
    return style.new_figure(5.5 + 2.8 * columns, max(4.0, 1.3 + 1.8 * rows), title + style.omitted(count))


def _trace(time: Array, values: Array) -> tuple[Array, Array]:
    """A line with few enough points to draw, that still reaches every extreme."""
    at, low, high = style.thinned(time, values, values)
    return at, np.where(np.arange(len(at)) % 2, high, low)
