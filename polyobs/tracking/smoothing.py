"""`smooth`: the narrowest guaranteed interval at each sample, given the whole record.

A forward pass keeps every segment of the window, and the state at each sample in terms of its segment's
variables. A backward pass then bounds those states, a segment at a time. Its program has the segments that
the forward window held at that time, and those whose windows still held this one. What lies beyond them is
summed up by the filter's set at one end, and by the box that the backward pass has already proved at the
other.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback, report
from polyobs.model.nonlinear_problem import NonlinearProblem
from polyobs.model.problem import Problem
from polyobs.tracking.engine import MAX_EXPANSIONS, ORDER, Engine, Row, has_shrunk
from polyobs.tracking.program import RowBlock, maximise, summed
from polyobs.tracking.record import Record, Track, track_of
from polyobs.tracking.revision import RevisingEngine
from polyobs.tracking.state_set import StateSet
from polyobs.tracking.steps import Measurement, Ranges, Region, Transition
from polyobs.tracking.tracker import MAX_WINDOW, checked_arguments, steps_of
from polyobs.tracking.watch import Watch
from polyobs.tracking.window import Segment, Window, chained, proved_box
from polyobs.tracking.zonotope import Zonotope

# Estimates that have no bound yet are carried along as further states, so many for each estimate at most.
_MOST_WAITING = 30
# Progress is reported once in so many samples.
_REPORT = 200


def smooth(
    problem: Problem | NonlinearProblem,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    theta: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    functional: ArrayLike | None = None,
    window: int | None = None,
    progress: ProgressCallback = None,
) -> Track:
    """The range of each state at each sample, over all trajectories that explain the whole record.

    It drops the samples that a `Tracker` drops, and starts again where that does. A row relies on the samples
    from its `since` up to the next such start, and its interval is never wider than the tracker's.

    Parameters
    ----------
    problem : Problem or NonlinearProblem
        The plant and its stated bounds.
    y : array_like, (T, outputs)
        The measurements. NaN is a missing value.
    u : array_like, (T, inputs), optional
        The known inputs. Each row is held until the next sample.
    time : array_like, (T,), optional
        The time of each sample, as for `Tracker.run`. Without it, samples are `dt` apart.
    theta : array_like, (T, measured parameters), optional
        Held like u.
    x0 : array_like, (states,), optional
        The first guess; the problem's by default.
    functional : array_like, (estimates, states), optional
        Rows L, to bound L x in place of x.
    window : int, optional
        As for `Tracker`. The window reaches as far ahead as back.
    progress : callable, optional
        Called during long work with one argument, which has `stage`, `done` and `total`.

    Returns
    -------
    Track
        A row for each sample.

    Warns
    -----
    UserWarning
        If an interval stays infinite, or too wide to be of use, as `Tracker.run` does.

    Examples
    --------
    >>> level = Problem(A=[[1]], C=[[1]], disturbance=0.1, noise=0.5, initial_error=2)
    >>> track = smooth(level, [1.0, np.nan, 2.0])
    >>> track.lower.round(2).ravel(), track.upper.round(2).ravel()
    (array([1.3, 1.4, 1.5]), array([1.5, 1.6, 1.7]))
    """
    maker = steps_of(problem)
    guess, rows, length = checked_arguments(maker, x0, functional, window)
    with np.errstate(all="ignore"):
        engine = Engine(maker, guess, None, Window.empty(length, archived=True))
        record, size = Record.of(engine, y, u, time, theta), len(engine.belief.box.lower)
        # The functional's rows come first, and the state after them.
        wanted = (
            np.eye(size) if rows is None else np.vstack([rows @ np.eye(rows.shape[1], size), np.eye(size)])
        )
        if maker.linear:
            rows_found, box = _one_pass(engine, record, wanted, None, None, progress)
        else:
            tracker = RevisingEngine(maker, guess, None, Window.empty(length))
            rows_found = _tracked(tracker, record, progress)
            box = _expanded_again(engine, record, wanted, rows_found, progress)
        watch = Watch(problem, maker, rows)
        for k, (sample, known, _) in enumerate(record.samples()):
            state = Ranges(box.lower[k, -size:], box.upper[k, -size:])
            rows_found[k] = rows_found[k]._replace(
                estimates=Ranges(box.lower[k], box.upper[k]), parameters=maker.parameters(state, known)
            )
            for sentence in watch.see(rows_found[k], state, sample, known):
                warnings.warn(sentence, stacklevel=2)
        estimates = maker.signature.states if rows is None else len(rows)
        return track_of(rows_found, len(record.y), estimates, len(problem.parameters))


def _tracked(engine: Engine, record: Record, progress: ProgressCallback) -> list[Row]:
    rows = []
    for k, sample in enumerate(record.samples()):
        if not k % _REPORT:
            report(progress, "tracking", k, len(record.y))
        rows.append(engine.take(*sample))
    return rows


def _expanded_again(
    engine: Engine, record: Record, wanted: Array, rows: list[Row], progress: ProgressCallback
) -> Ranges:
    """The smoothed range of wanted @ x, for steps that depend on a box; `wanted` ends with the identity.

    The steps are made about the boxes of the tracker's `rows`, and then about the smoothed ones, while they
    shrink. `engine` is a new one whose window keeps an archive.
    """
    size, verdicts = wanted.shape[1], [(row.consistent, row.since) for row in rows]
    box = Ranges(np.full((len(rows), len(wanted)), -np.inf), np.full((len(rows), len(wanted)), np.inf))
    for k, row in enumerate(rows):
        box.lower[k, -size:], box.upper[k, -size:] = row.estimates
    for _ in range(MAX_EXPANSIONS):
        priors = Ranges(box.lower[:, -size:], box.upper[:, -size:])
        again, narrower = _one_pass(copy(engine), record, wanted, rows, priors, progress)
        narrower &= box
        # Narrower steps can uncover a contradiction that the tracker missed. No pass can then be better.
        empty = narrower.lower > narrower.upper
        box = Ranges(*(np.where(empty, old, new) for old, new in zip(box, narrower, strict=True)))
        if empty.any() or [(row.consistent, row.since) for row in again] != verdicts:
            break
        if not has_shrunk(priors, Ranges(box.lower[:, -size:], box.upper[:, -size:])):
            break
    return box


def smoothed_boxes(
    first: Ranges, steps: Iterable[tuple[Transition | None, Measurement | None, Array]]
) -> Ranges | None:
    """The range of the state after each of some ready-made steps, given all of them; None if nothing fits.

    The state starts in the box `first`. A step is a transition, then a measurement with its sample y; either
    may be None. The result has a row for each step.
    """
    size, count = len(first.lower), 0
    start = StateSet.of(
        np.zeros(size), Region.between(*first), Window.empty(MAX_WINDOW, archived=True), ORDER
    )
    states, stretch = start.within(first), _Stretch(np.eye(size))
    for transition, sensors, y in steps:
        states = states and (states if transition is None else states.advanced(transition))
        states = states and (states if sensors is None else states.measured(sensors, y))
        states, count = states and stretch.marked(count, states), count + 1
    if states is None or states.bounds(np.zeros((1, size)), "sample") is None:
        return None
    box = Ranges(np.full((count, size), -np.inf), np.full((count, size), np.inf))
    for mark, found in stretch.backward():
        box.lower[mark.samples, mark.estimates], box.upper[mark.samples, mark.estimates] = found
    return box


class _Mark(NamedTuple):
    """Some of the estimates at one sample, in terms of a segment's variables."""

    samples: NDArray[np.int_]
    estimates: NDArray[np.int_]
    image: Zonotope
    units: Array


def _one_pass(
    engine: Engine,
    record: Record,
    wanted: Array,
    earlier: list[Row] | None,
    priors: Ranges | None,
    progress: ProgressCallback,
) -> tuple[list[Row], Ranges]:
    """Forward and backward. After a first pass, the samples are dropped where its rows, `earlier`, say."""
    count, size = len(record.y), wanted.shape[1]
    box = Ranges(np.full((count, len(wanted)), -np.inf), np.full((count, len(wanted)), np.inf))
    rows: list[Row] = []
    stretches = [_Stretch(wanted)]
    for k, (y, known, gap) in enumerate(record.samples()):
        if not k % _REPORT:
            report(progress, "tracking", k, count)
        if earlier is None or priors is None:
            row = engine.take(y, known, gap)
        else:
            dropped, prior = not earlier[k].consistent, Ranges(priors.lower[k], priors.upper[k])
            row = engine.take(
                y + np.nan if dropped else y, known, gap, prior, restart=dropped and earlier[k].since == k
            )
            row = row._replace(consistent=False) if dropped else row
        if k and row.since == k:
            stretches.append(_Stretch(wanted))
        rows.append(row)
        box.lower[k, -size:], box.upper[k, -size:] = row.estimates.lower[:size], row.estimates.upper[:size]
        engine.belief = engine.belief._replace(states=stretches[-1].marked(k, engine.belief.states))
    done = 0
    for stretch in stretches:
        for mark, found in stretch.backward():
            at = mark.samples, mark.estimates
            box.lower[at], box.upper[at] = Ranges(box.lower[at], box.upper[at]) & found
            done += 1
            if not done % _REPORT:
                report(progress, "smoothing", min(done, count), count)
    report(progress, "smoothing", count, count)
    return rows, box


class _Stretch:
    """The samples from one start of the tracker to the next."""

    def __init__(self, wanted: Array) -> None:
        self._wanted = wanted
        self._marks: dict[int, list[_Mark]] = defaultdict(list)
        self._waiting = np.zeros((0, 2), dtype=int)  # the sample and the estimate of each further state
        self._window: Window | None = None

    def marked(self, sample: int, states: StateSet) -> StateSet:
        """Note the estimates that have a bound by now. The set that is returned carries the others."""
        (count, size), held = self._wanted.shape, len(self._waiting)
        assert states.window is not None
        rows = np.block([[self._wanted, np.zeros((count, held))], [np.zeros((held, size)), np.eye(held)]])
        labels = np.vstack([np.column_stack([np.full(count, sample), np.arange(count)]), self._waiting])
        free = np.zeros(len(rows), dtype=bool) if states.free is None else states.free.sees(rows)
        if not free.all():
            image, units = states.window.state.image(rows[~free]), states.filtered.image(rows[~free]).extent
            self._marks[states.window.open.number].append(
                _Mark(labels[~free, 0], labels[~free, 1], image, units)
            )
        self._window, self._waiting = states.window, labels[free][: _MOST_WAITING * count]
        if not held and not free.any():
            return states
        kept = np.vstack([np.eye(size, size + held), rows[free][: len(self._waiting)]])
        return states.transformed(kept)

    def backward(self) -> Iterator[tuple[_Mark, Ranges]]:
        """The smoothed range of each mark."""
        window = self._window
        if window is None or window.archive is None:
            return
        last = window.open
        archive = [*window.archive[: last.number], (last, (*window.closed, last)[0].number)]
        segments = [segment for segment, _ in archive]
        anchors: dict[int, RowBlock] = {}
        beyond: list[RowBlock] = []  # sums up the segments past `end`
        end, multipliers = last.number, None
        for segment, oldest in reversed(archive):
            was = end
            while archive[end][1] > segment.number:
                end -= 1
            if end < was:
                dropped = [*(later.block for later in segments[end + 1 : was + 1]), *beyond]
                beyond = [anchors[end + 1]] if end + 1 in anchors else []
                if multipliers is not None:
                    weights = multipliers[
                        :, multipliers.shape[1] - sum(len(block.sides) for block in dropped) :
                    ]
                    beyond.append(summed(dropped, weights, dropped[0].column, len(segments[end + 1].radius)))
            blocks, row = chained(segments[oldest : end + 1])
            marks = self._marks.pop(segment.number, [])
            boxes, multipliers = _solved(blocks + beyond, row, segment, marks) or (None, None)
            if boxes is not None:
                anchor = Region.between(*boxes[0])
                anchors[segment.number] = RowBlock.of(
                    segment.block.column, np.eye(len(segment.radius)), *anchor[:2]
                )
                yield from zip(marks, boxes[1:], strict=True)


def _solved(
    blocks: list[RowBlock], row: int, segment: Segment, marks: list[_Mark]
) -> tuple[list[Ranges], Array] | None:
    """The range of the anchor's variables and then of each mark, and the multipliers of the anchor's."""
    n = len(segment.radius)
    images = [Zonotope(np.zeros(n), np.eye(n), np.zeros(n)), *(mark.image for mark in marks)]
    width = max(image.generators.shape[1] for image in images)
    rows = np.vstack(
        [np.pad(image.generators, ((0, 0), (0, width - image.generators.shape[1]))) for image in images]
    )
    units = np.concatenate([np.ones(n), *(mark.units for mark in marks)])
    # One estimate's programs at neighbouring samples have nearly the same solution, so they follow each
    # other.
    order = np.argsort(np.concatenate([np.arange(n), *(mark.estimates for mark in marks)]), kind="stable")
    maxima = maximise(
        blocks, row, np.vstack([rows[order], -rows[order]]), segment.block.column, np.tile(units[order], 2)
    )
    if maxima is None:
        return None
    places = np.argsort(order) + np.array([[0], [len(order)]])
    parts = np.split(maxima.bounds[places], np.cumsum([len(image.centre) for image in images])[:-1], axis=1)
    return list(map(proved_box, images, parts)), maxima.multipliers[places[:, :n].ravel()]
