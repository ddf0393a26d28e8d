"""Small filters: a gain and a few poles that come near the floors, grown one state at a time.

The filter of order k comes from that of order k − 1 with a new real pole, or from that of order k − 2 with a
new pair. After each addition, a descent moves all of its numbers. The best filter so far is kept, and nothing
depends on the order at which the growth will stop, so a higher order is never worse.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from polyobs.common.arrays import Array
from polyobs.lifted.general_form import Model
from polyobs.model.scaling import from_units, in_units, plant_in_units
from polyobs.synthesis.descent import descend
from polyobs.synthesis.filter_metric import unit_steps
from polyobs.synthesis.filter_objective import SLOWEST, ErrorModel, Objective
from polyobs.synthesis.modal_filter import ModalFilter
from polyobs.synthesis.new_poles import extensions

# How many new poles of each kind get a trial, and the evaluations of a trial and of each later round.
_TRIED = 2
_TRIAL = 25
_ROUND = 50
# The smoothing of the worst case in each round. Trials use the first.
_SMOOTHINGS = (0.06, 0.015, 0.004)
# An evaluation that takes more flops than this counts as several.
_EVALUATION_WORK = 1e7
# Growth ends after this many orders that together gain less than this.
_PATIENCE, _PROGRESS = 5, 1e-3
# A filter replaces the best only if it gains this much, which is far more than the proof adds to either.
_REAL_GAIN = 1e-5
# The grid of lags is made denser, up to a limit, when its sums miss the exact ones by this much.
_GRID_ERROR, _MAX_DENSITY = 0.005, 256
# An error below this part of the states' size is rounding. Without a floor, this part of Kalman's will do.
_ROUNDING, _WITHOUT_FLOOR = 1e-9, 1e-2
# A state's unit is at most this many of Kalman's standard deviations, unless it has none but rounding.
_MOST_SPREADS, _NO_SPREAD = 100.0, 1e-12
# Keeps the logarithm, and the inverse square, of an estimate of nothing finite.
_NOTHING = 1e-100
# A slow mode's pole may cost this share of the tolerance, and less at each order that misses the tolerance.
_SLOW_SHARE, _SLOW_DECAY = 0.5, 0.75


@dataclass(frozen=True, eq=False)
class GrownFilter:
    """A filter in the model's first basis, with its steady errors once `centres` is taken off them."""

    filter: ModalFilter
    errors: Array
    centres: Array
    score: float


def grow(model: Model, aims: Array, *, tolerance: float = 0.0, evenly: bool = False) -> Iterator[GrownFilter]:
    """The best filter of at most 0, 1, 2, … states, for as long as more states help.

    It minimises the geometric mean of errors / aims, or with `evenly` about the largest of them. A slow mode
    is found better the slower its pole is, without end; the pole stays as fast as the `tolerance` allows.
    """
    # The descent cannot move a pole that starts too near the unit circle.
    base = model.brisk_kalman
    spread = np.sqrt(np.abs(np.diag(base.covariance)))
    x, y = (
        np.minimum(base.size, np.where(spread > _NO_SPREAD * base.size, _MOST_SPREADS * spread, np.inf)),
        base.innovation,
    )
    A, C = plant_in_units(model.A, model.C, x, y)
    scaled = replace(model, A=A, G=model.G / x[:, None], C=C, H=model.H / y[:, None], rows=model.rows * x)
    start = ModalFilter.static(in_units(base.gain, x, y), np.zeros((len(aims), len(y))))
    system = ErrorModel.of(scaled, start)
    low, high = system.ranges(scaled)
    least = np.where(aims > 0, 0.0, _WITHOUT_FLOOR * (high - low))
    least += _ROUNDING * np.abs(scaled.rows).sum(axis=1) + _NOTHING
    aims = np.where(aims > 0, aims, (high - low) / 2) if evenly else aims
    goal = Objective(
        scaled, aims, least,
        slowest=max(1 - SLOWEST, system.radius + (1 - system.radius) / 100),
        impatience=_SLOW_SHARE * tolerance / (1 if evenly else len(aims)),
        focus=2 / tolerance if evenly else 0.0,
    )  # fmt: skip

    def judged(f: ModalFilter) -> GrownFilter:
        system = ErrorModel.of(scaled, f)
        low, high = system.ranges(scaled)
        errors = (high - low) / 2 + system.proof_slack(scaled)
        f = replace(f, gain=model.basis @ from_units(f.gain, x, y), H=f.H / y, direct=f.direct / y)
        return GrownFilter(f, errors, (high + low) / 2, goal.score(errors)[0])

    best, parents, scores = judged(start), [start], list[float]()
    for order in count():
        with np.errstate(all="ignore"):
            f = _next_filter(goal, parents) if order else _polished(goal, start)
            found, fit = judged(f), goal.evaluate(f)
            miss = (
                0.0 if fit is None else np.abs(np.log((fit.errors + least) / (found.errors + least))).mean()
            )
        if miss > _GRID_ERROR:
            goal = replace(goal, density=min(2 * goal.density, _MAX_DENSITY))
        if found.score > np.log1p(tolerance):
            goal = replace(goal, impatience=_SLOW_DECAY * goal.impatience)
        best = found if found.score < best.score - _REAL_GAIN else best
        parents, scores = [f, *parents[: bool(order)]], [*scores, best.score]
        yield best
        if order >= _PATIENCE and scores[-1 - _PATIENCE] - best.score < _PROGRESS:
            return


def _next_filter(goal: Objective, parents: list[ModalFilter]) -> ModalFilter:
    """The most promising filter of the next order, from those of the last order and of the one before it."""
    trials = []
    for size, parent in enumerate(parents, 1):
        fit = goal.evaluate(parent)
        # Where no pole can be fitted, the filter stays as it is.
        with suppress(np.linalg.LinAlgError):
            starts = [] if fit is None else extensions(fit, size, _TRIED)
            trials += [_descend(replace(goal, smoothing=_SMOOTHINGS[0]), f, _TRIAL) for f in starts]
    usable = [trial for trial in trials if np.isfinite(trial[0])]
    return _polished(goal, min(usable, key=lambda trial: trial[0])[1]) if usable else parents[0]


def _polished(goal: Objective, f: ModalFilter) -> ModalFilter:
    # The gain alone starts far from its optimum, and is cheap to move.
    for smoothing in _SMOOTHINGS if f.order else (_SMOOTHINGS[0], *_SMOOTHINGS):
        f = _descend(replace(goal, smoothing=smoothing), f, _ROUND)[1]
    return f


def _descend(goal: Objective, f: ModalFilter, evaluations: int) -> tuple[float, ModalFilter]:
    """The value and the filter at which a quasi-Newton descent from f ends."""
    fit, origin = goal.evaluate(f), f.vector
    if fit is None:
        return np.inf, f
    value, gradient = fit.value_and_gradient()
    try:
        shape = unit_steps(fit)
    except np.linalg.LinAlgError:
        return value, f
    # The descent's first step has the length 1. Make that about Newton's step, but not a large one.
    length = min(0.3, 2 * float(np.linalg.norm(shape.rmatvec(gradient))))
    if not length > 0:
        return value, f

    def objective(step: Array) -> tuple[float, Array]:
        trial = goal.evaluate(f.at(origin + length * shape.matvec(step)))
        if trial is None:
            return np.inf, step
        value, gradient = trial.value_and_gradient()
        return value, length * shape.rmatvec(gradient)

    share = np.clip(_EVALUATION_WORK / fit.work, 0.3, 1.0)
    step = descend(objective, np.zeros(len(origin)), int(share * evaluations))
    return objective(step)[0], f.at(origin + length * shape.matvec(step))
