"""The samples that decide the scale, and those that are best let go."""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking.calibration.equations import Equations, Index
from polyobs.tracking.calibration.least_scale import Scaling
from polyobs.tracking.calibration.likelihood import Likelihood

# A sample counts if its multiplier is at least this share of the largest.
_MATTERS = 0.2
_MOST_NAMED = 10
# The most samples that are let go before the bounds are fitted again, and the candidates for each.
MOST_AT_ONCE, _CANDIDATES = 16, 3


def deciding_samples(equations: Equations, scaling: Scaling, likelihood: Likelihood) -> tuple[int, ...]:
    """The samples with the largest multipliers in the linear program, the largest first."""
    weights = _weights(equations, scaling, likelihood).max(axis=1)
    return tuple(_largest(weights, _MOST_NAMED, _MATTERS).tolist())


def worst_samples(equations: Equations, scaling: Scaling, likelihood: Likelihood, count: int) -> list[int]:
    """Up to `count` samples to let go.

    The multipliers cannot tell a wild sample from its neighbours. So among the samples that they name, and
    for a count above 1 those with the largest residuals, take in turn the one whose loss gains most
    likelihood.
    """
    measured = likelihood.equations.measured
    places = _largest(_weights(equations, scaling, likelihood).ravel(), _MOST_NAMED, _MATTERS)
    residuals = np.abs(_by_sensor(likelihood.residual, measured)) / _typical(likelihood)
    places = np.union1d(places, _largest(residuals.ravel(), _CANDIDATES * (count - 1), 0.0))
    rows, samples = measured.ravel()[places], places // measured.shape[1]
    P = np.array([likelihood.solve(np.eye(1, len(likelihood.residual), row))[0, rows] for row in rows])
    residual = likelihood.residual[rows]
    chosen: list[int] = []
    while len(chosen) < count and (left := ~np.isin(samples, chosen)).any():
        left &= np.diag(P) > 0
        if not left.any():
            break
        i = np.flatnonzero(left)[np.argmax(residual[left] ** 2 / np.diag(P)[left])]
        residual, P = residual - P[i] * residual[i] / P[i, i], P - np.outer(P[i], P[i] / P[i, i])
        chosen.append(int(samples[i]))
    return chosen


def _weights(equations: Equations, scaling: Scaling, likelihood: Likelihood) -> Array:
    """The multiplier of each measured value, times the typical error of predicting it from the others."""
    return np.abs(_by_sensor(scaling.multipliers, equations.measured)) / _typical(likelihood)


def _typical(likelihood: Likelihood) -> Array:
    measured = likelihood.equations.measured
    squares = (_by_sensor(likelihood.residual, measured) ** 2).sum(axis=0)
    return np.where(squares > 0, np.sqrt(squares / np.maximum((measured >= 0).sum(axis=0), 1)), np.inf)


def _by_sensor(multipliers: Array, measured: Index) -> Array:
    return np.where(measured >= 0, multipliers[measured], 0.0)


def _largest(values: Array, count: int, share: float) -> Index:
    order = np.argsort(-values, kind="stable")[:count]
    return order[values[order] > share * values.max()]
