"""The figures of the report: steady errors, the curve, the last third, and the use of each bound."""

from dataclasses import replace

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import InfeasibleError, LimitError, NumericalError
from polyobs.lifted.floors import steady_floors
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem, replaced
from polyobs.tracking.calibration.equations import Equations
from polyobs.tracking.calibration.least_scale import least_scale
from polyobs.tracking.calibration.recording import Recording
from polyobs.tracking.calibration.search import Explanation

# The figures of the report are too large by at most this share, and a steady error too small by the second.
_TOLERANCE, _FLOOR_GAP = 0.005, 0.01
# The proportions of noise to disturbance along the curve, beside the fitted one.
_TILTS = (1 / 30, 1 / 6, 1 / 2, 1.0, 2.0, 6.0, 30.0)
# A scale below this is as good as none.
_NOTHING = 1e-3
# A part of the record starts where the whole record's trajectory is, and may move at this price.
_CHEAP_START = 1e-4


def steady_error(problem: Problem, record: Recording, progress: ProgressCallback) -> Array:
    """The floor of each state under the problem's bounds, at the record's mean parameters."""
    A, E, C = record.typical()
    try:
        if problem.parameters:
            bounds = {
                key: getattr(problem, key) for key in ("disturbance", "noise", "initial_error", "design")
            }
            problem = Problem(A=A, C=C[: len(problem.C)], E=E, **bounds)
        return steady_floors(
            problem, None, problem.design.get("form", "predictor"), _FLOOR_GAP, progress
        ).values
    except (InfeasibleError, LimitError, NumericalError):
        return np.full(len(A), np.nan)


def curve(found: Explanation, margin: float, progress: ProgressCallback) -> Array:
    """Least pairs of disturbance and noise, as multiples of the result. Kept ones are scaled here too."""
    kinds, points = found.equations.sources.kinds, []
    if not found.fit.telling or not {0, 1} <= set(kinds.tolist()):
        return np.zeros((0, 2))
    for done, tilt in enumerate(_TILTS):
        report(progress, "disturbance against noise", done, len(_TILTS))
        pair = np.array([tilt**-0.5, tilt**0.5]) / margin
        factors = found.factors(margin) * np.r_[pair, 1.0][kinds]
        scaling = least_scale(found.equations, factors, kinds < 2, least=_NOTHING, tolerance=_TOLERANCE)
        points += [] if scaling.stretch else [scaling.scale * pair]
    return np.reshape(points, (-1, 2))


def last_third(found: Explanation) -> float:
    """The least scale of the last third of the samples, over that of the rest. Each part starts freely."""
    record, units = found.equations.record, found.equations.units
    sources, scales = replace(found.equations.sources, keeps_initial=False), []
    cut, states = 2 * len(record.y) // 3, found.trajectory.x
    if not found.fit.telling or sources.kept.all():
        return np.nan
    least = found.least / found.scaling.scale if sources.kept.any() else _NOTHING
    for rows in (slice(0, cut), slice(cut, None)):
        if np.isfinite(record.y[rows]).sum() <= 2 * states.shape[1]:
            return np.nan
        start = replaced(record.problem, x0=states[record.node[rows.start]] - sources.initial.pivot)
        part = Equations.of(replace(record[rows], problem=start), sources, units, whole=True)
        options = {"least": least, "tolerance": _TOLERANCE, "growth_price": _CHEAP_START}
        scales.append(least_scale(part, found.factors(1.0), ~sources.kept, **options).scale)
    return scales[1] / scales[0]


def usage(found: Explanation, problem: Problem) -> Array:
    """Where the trajectory's disturbance and noise lie in the problem's ranges, for each sample."""
    record, (_, d, noise), p = found.equations.record, found.trajectory, len(problem.C)

    def placed(values: Array, bound: Bound) -> Array:
        return (values - bound.lower) / np.where(bound.radius > 0, bound.radius, np.nan) - 1

    furthest, moved = np.full((len(record.y), d.shape[1]), np.nan), np.flatnonzero(np.diff(record.node))
    if len(moved):
        places = placed(d, Bound.of(problem.disturbance))
        low, high = (pick.reduceat(places, record.node[moved]) for pick in (np.minimum, np.maximum))
        furthest[moved + 1] = np.where(high >= -low, high, low)
    errors = np.where(np.isnan(record.y), np.nan, noise)[:, :p]
    return np.hstack([furthest, placed(errors, Bound.of(problem.noise))])
