"""The figures of a log, gathered block by block."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.logs.envelope import Envelope
from polyobs.logs.samples import Samples
from polyobs.logs.summary import LogSummary
from polyobs.logs.time_units import SECONDS
from polyobs.model.estimate import Estimate
from polyobs.plot import style
from polyobs.plot.runs import draw_estimates
from polyobs.plot.style import BLUE, GREEN, GREY, ORANGE, PALE, PURPLE, RED, SKY
from polyobs.tracking.record import Track

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ROWS = 6
# An axis shows every interval up to this many times the usual width. Wider ones run off it.
_HEADROOM = 4
# matplotlib cannot place ticks near the largest double.
_HUGE = 1e300


class DesignFigure:
    """The figure of `plot_estimates`, for a design's run over a log."""

    def __init__(self) -> None:
        self._envelope = Envelope()

    def add(self, times: Sequence[str] | None, run: Estimate) -> None:
        """Take the next rows."""
        self._envelope.add(
            times, ~run.guaranteed, x=run.x, lower=run.lower, upper=run.upper, consistent=run.consistent
        )

    def draw(self, names: Sequence[str]) -> "Figure":
        """The figure of all rows."""
        points = self._envelope
        tables = points.line("x"), points.least("lower"), points.largest("upper")
        run = Estimate(*tables, points.least("consistent") > 0, guaranteed=points.least("part") == 0)
        return draw_estimates(run, points.line("sample"), points.time, names)


class TrackFigure:
    """A tracker's intervals, with what it dropped, where it started again, and the references.

    An interval is often too thin to see beside the signal, so a second panel shows it around the estimate.
    """

    def __init__(self, names: Sequence[str], sensors: Sequence[str], referenced: Sequence[int]) -> None:
        self._names, self._sensors, self._referenced = names, sensors, list(referenced)
        self._envelope, self._since, self._label = Envelope(), 0, "time"

    def add(self, block: Samples, run: Estimate) -> None:
        """Take the next rows."""
        assert isinstance(run, Track)
        truth = np.full(run.x.shape, np.nan)
        truth[:, self._referenced] = block.reference
        times: Any = block.times[-1] if block.times else None
        if block.unit in SECONDS:
            times, self._label = block.time, "time since the first row (s)"
        elif block.time_names:
            self._label = style.shown(block.time_names[-1])
        with np.errstate(over="ignore"):
            below, above, error = run.lower - run.x, run.upper - run.x, truth - run.x
        self._envelope.add(
            times,
            np.zeros(len(block)),
            x=run.x,
            lower=run.lower,
            upper=run.upper,
            below=below,
            above=above,
            truth=truth,
            error=error,
            outside=np.where((truth < run.lower) | (truth > run.upper), error, np.nan),
            # A column for each sensor that can be to blame, and a last one for none.
            dropped=~run.consistent[:, None] & (run.blamed[:, None] == [*range(len(self._sensors)), -1]),
            restart=np.diff(run.since, prepend=self._since) != 0,
        )
        self._since = run.since[-1]

    def draw(self, heading: str, summary: LogSummary) -> "Figure":
        """The figure of all rows. Of many estimates, those with a reference come first."""
        points, count = self._envelope, len(self._names)
        shown = sorted(sorted(range(count), key=lambda i: i not in self._referenced)[:_MAX_ROWS])
        some = f" ({len(shown)} of {count} estimates)" if count > len(shown) else ""
        figure = style.new_figure(11.5, 2.0 + 2.0 * len(shown), f"{heading}{some}\n{_verdict(summary)}")
        grid = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
        time = points.line("sample") if points.time is None else points.time
        for i, (whole, close) in zip(shown, grid, strict=True):
            self._draw_estimate(whole, close, time, i, summary)
            for ax in (whole, close):
                self._mark_events(style.tidy(ax), time, i)
        for ax in grid[-1]:
            ax.set_xlabel("sample" if points.time is None else self._label, **style.VERBATIM)
        style.legend(figure, columns=4)
        return figure

    def _draw_estimate(self, whole: Any, close: Any, time: Array, i: int, summary: LogSummary) -> None:
        points, name = self._envelope, self._names[i]
        x, truth, error, outside = (points.line(key)[:, i] for key in ("x", "truth", "error", "outside"))
        below, above = points.least("below")[:, i], points.largest("above")[:, i]
        half = np.maximum(-below, above)
        bounded = half < _HUGE
        usual = bounded & (half <= _HEADROOM * np.median(half[bounded]) if bounded.any() else False)
        lower, upper = points.least("lower")[:, i], points.largest("upper")[:, i]
        _band(whole, time, lower, upper, np.r_[lower[usual], upper[usual], truth])
        reach = np.max(half[usual], initial=0.0)
        misses = np.clip(error, -_HEADROOM * reach, _HEADROOM * reach) if reach else error
        _band(close, time, below, above, np.r_[-reach, reach, misses])
        whole.plot(time, np.where(bounded, x, np.nan), color=BLUE, linewidth=1, label="estimate")
        whole.set_ylabel(style.shown(name, 18), **style.VERBATIM)
        close.set_ylabel("offset from estimate")
        widths = summary.widths[name]
        title = f"half-width: median {widths.median:.3g}, largest {widths.largest:.3g}"
        if name in summary.reference:
            known, coverage = ~np.isnan(truth), summary.reference[name]
            whole.plot(time[known], truth[known], color=GREY, linewidth=0.7, label="reference")
            close.plot(time[known], np.where(bounded, error, np.nan)[known], color=GREY, linewidth=0.5)
            if coverage.first_outside is not None:
                marks = {"color": "black", "markersize": 4, "clip_on": False, "label": "reference outside"}
                close.plot(time, np.clip(outside, *close.get_ylim()), "x", **marks)
            title += f"\nreference inside on {coverage.inside:,} of {coverage.samples:,} rows"
        close.set_title(title, fontsize="small", loc="right")

    def _mark_events(self, ax: Any, time: Array, i: int) -> None:
        points, across = self._envelope, ax.get_xaxis_transform()
        unbounded = np.isinf(points.least("lower")[:, i]) | np.isinf(points.largest("upper")[:, i])
        if unbounded.any():
            ax.plot(
                time,
                np.where(unbounded, 1.0, np.nan),
                "s-",
                color=GREY,
                markersize=3,
                linewidth=3,
                transform=across,
                clip_on=False,
                label="infinite interval",
            )
        if (restart := points.largest("restart") > 0).any():
            ax.vlines(
                time[restart],
                0,
                1,
                colors=PURPLE,
                linewidth=0.7,
                zorder=1,
                transform=across,
                label="restart",
            )
        dropped = points.largest("dropped") > 0
        # The sensors that are most to blame get a colour each, and the others share the last.
        counts = dropped[:, :-1].sum(axis=0)
        worst = [j for j in np.argsort(-counts, kind="stable")[:2].tolist() if counts[j]]
        labels = [f"dropped sample of {style.shown(self._sensors[j])}" for j in worst]
        kinds = np.column_stack([dropped[:, worst], np.delete(dropped, worst, axis=1).any(axis=1)])
        colours = [*(RED, GREEN)[: len(worst)], ORANGE]
        for rows, label, colour in zip(kinds.T, [*labels, "dropped sample"], colours, strict=True):
            if rows.any():
                ax.vlines(time[rows], 0, 0.08, colors=colour, linewidth=1.2, transform=across, label=label)


def _band(ax: Any, time: Array, lower: Array, upper: Array, in_view: Array) -> None:
    """Intervals on an axis that shows the values `in_view`. Any others, infinite ones too, fill it."""
    in_view = in_view[np.abs(in_view) < _HUGE]
    low, high = (in_view.min(), in_view.max()) if len(in_view) else (-1.0, 1.0)
    span = high - low or abs(high) or 1.0
    ax.set_ylim(low - span / 10, high + span / 10)
    edges = np.clip([lower, upper], low - span, high + span)
    ax.fill_between(time, *edges, facecolor=PALE, edgecolor=SKY, linewidth=0.6, label="interval")


def _verdict(summary: LogSummary) -> str:
    if summary.first_inconsistent is None:
        return f"{summary.samples:,} samples, no contradiction found"
    return (
        f"dropped samples: {summary.inconsistent:,} of {summary.samples:,}, first at sample "
        f"{summary.first_inconsistent.sample}; restarts: {summary.restarts:,}"
    )
