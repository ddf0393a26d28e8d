"""The proportions of the bounds: those of the greatest likelihood, and the guess's where that is flat.

The likelihood is maximised by Fisher scoring, first alone and from a start that owes nothing to the guess.
Then each proportion pays for its distance from the guess, which moves only those that the likelihood hardly
cares about.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from polyobs.common.arrays import Array, spectral_radius
from polyobs.errors import NumericalError
from polyobs.lifted.kalman import kalman
from polyobs.tracking.calibration.equations import Equations, Units
from polyobs.tracking.calibration.likelihood import EVEN_SPREAD, Likelihood
from polyobs.tracking.calibration.recording import Recording
from polyobs.tracking.calibration.sources import Sources

# No source moves the outputs by less than this share of their size, below which they are rounding.
_LEAST_EFFECT = 1e-9
# What a proportion pays, in −2 log L, for each factor of e from the guess. A source goes all the way to the
# guess if its θ has a standard error above 1 / √(4 × this), and the others hardly move.
_LOYALTY = 2.0
# A pull so many times harder is tried too, and may cost so much in −2 log L.
_HARD_PULL, _LOW_HILL = 3.0, 5.0
# Within this distance in θ the payment is quadratic.
_NEAR = 0.03
# In one step a variance changes by at most these shares of itself.
_SHRINK, _GROW = -0.95, 30.0
_MAX_ITERATIONS = 40
# The search ends when a step gains less than this in −2 log L, and no θ moves by more than the second.
_SMALL_GAIN, _SMALL_STEP = 0.1, 0.02
# Where the residuals are not white, a sensor's noise is at least this share of its innovations. That errs
# wide.
_LEAST_NOISE = 0.22
# Unknown parameters are fitted in so many rounds at most, until they gain less than 1 in −2 log L.
_MAX_ROUNDS = 12


class Proportions(NamedTuple):
    """The factor of each source, the likelihood there, and the `Likelihood.dispersion` of the record.

    The likelihood's record has the values that were found for unknown parameters. If the record is not
    `telling`, the free first state and unknown inputs explain all of it, and the factors are 1. If it is not
    `white`, the noise of some sensors may have been `raised` above what the likelihood gives.
    """

    factors: Array
    likelihood: Likelihood
    dispersion: float
    telling: bool
    white: bool
    raised: NDArray[np.bool_]


def proportions(record: Recording, sources: Sources) -> Proportions:
    """Fit the factors, and any unknown parameters."""

    def at(record: Recording, factors: Array) -> Likelihood:
        return Likelihood(
            Equations.of(record, sources, Units.of(record, sources, factors), whole=False), factors
        )

    least, start, most = _search_range(record, sources)
    likelihood = at(record, start)
    if likelihood.derivatives()[2].sum() < 0.5:
        ones = np.ones(len(start))
        return Proportions(ones, at(record, ones), 1.0, False, True, ones < 0)
    factors = _fitted(likelihood, start, least, most, 0.0)
    for _ in range(_MAX_ROUNDS if len(record.unknown) else 0):
        record, gain = _with_better_parameters(likelihood)
        likelihood = at(record, start)
        factors = _fitted(likelihood, start, least, most, 0.0)
        if gain < 1:
            break
    likelihood = at(record, factors)
    dispersion = likelihood.dispersion()
    factors = _fitted(likelihood, factors, least, most, _LOYALTY * dispersion)
    # Chance can put a low hill between a source and the guess. Pull it across, and see what that costs.
    beyond = _fitted(likelihood, factors, least, most, _HARD_PULL * _LOYALTY * dispersion)
    if np.abs(np.log(beyond / factors)).max(initial=0.0) > 1:
        beyond = _fitted(likelihood, beyond, least, most, _LOYALTY * dispersion)
        if likelihood.evaluate(beyond) - likelihood.evaluate(factors) < _LOW_HILL * dispersion:
            factors = beyond
    likelihood.evaluate(factors)
    white = likelihood.is_white()
    raised = factors if white else _with_least_noise(likelihood.equations, factors)
    return Proportions(raised, likelihood, dispersion, True, white, raised > factors)


def steady_deviations(equations: Equations, factors: Array) -> tuple[Array, Array]:
    """The sizes of the steady Kalman filter's errors and innovations, without references; NaN if it fails."""
    A, E, C = equations.record.typical()
    G, H, _ = equations.sources.columns(E, factors)
    p, unknown = len(equations.record.problem.C), 1e3 * E @ equations.unknown_columns
    G, H = np.hstack([G, unknown]), np.pad(H[:p], ((0, 0), (0, unknown.shape[1])))
    try:
        steady = kalman(A, G, C[:p], H, equations.units.x)
    except NumericalError:
        return np.full(len(A), np.nan), np.full(p, np.nan)
    # An error far below the state's unit is rounding.
    return np.sqrt(np.abs(np.diag(steady.covariance))) + 1e-6 * equations.units.x, steady.innovation


def _with_least_noise(equations: Equations, factors: Array) -> Array:
    """The factors, with each sensor's noise at least `_LEAST_NOISE` of its innovations.

    The likelihood blames all that is slow on the disturbance, so a model error leaves next to nothing to the
    noise. A tracker would then take the sensor for exact, and fail on whatever the model misses within a
    step.
    """
    sources, factors = equations.sources, factors.copy()
    noise, sensors = sources.layouts[1], np.flatnonzero(sources.kinds == 1)
    # An unknown input makes the innovations as large as it likes.
    for _ in range(0 if equations.unknown_inputs.size else 6):
        innovation = steady_deviations(equations, factors)[1]
        for source, entries in zip(sensors, noise.entries, strict=True):
            least = _LEAST_NOISE * (innovation[entries] / np.linalg.norm(noise.basis[entries], axis=1)).min()
            factors[source] = factors[source] if sources.kept[source] else np.fmax(factors[source], least)
    return factors


def _with_better_parameters(likelihood: Likelihood) -> tuple[Recording, float]:
    """One Gauss–Newton step in the unknown parameters, as constants in their ranges, and what it gains."""
    equations = likelihood.equations
    record = equations.record
    lower, upper = np.array([(p.lower, p.upper) for p in record.problem.parameters])[record.unknown].T
    values, nudges = record.values[0, record.unknown], 1e-4 * (upper - lower)

    def misfit(values: Array) -> Array:
        other = Equations.of(record.with_parameters(values), equations.sources, equations.units, whole=False)
        return other.b - other.T @ likelihood.x

    slopes = (np.array([misfit(values + row) for row in np.diag(nudges)]) - misfit(values)) / nudges[:, None]
    slope, curvature = slopes @ likelihood.residual, slopes @ likelihood.solve(slopes).T
    # A parameter that the record says nothing of stays where it is.
    step = bounded_step(slope, curvature + np.diag((upper - lower) ** -2.0), lower - values, upper - values)
    return record.with_parameters(np.clip(values + step, lower, upper)), -float(slope @ step)


def _search_range(record: Recording, sources: Sources) -> tuple[Array, Array, Array]:
    """The least factors, factors to start from, and the largest ones.

    At the start each source alone moves some output as much as that moves from sample to sample. Starting
    from above matters: the likelihood has no slope in a source that the others drown.
    """
    A, E, C = record.typical()
    G, H, owners = sources.columns(E, np.ones(len(sources.names)))
    A, squares = A / max(1.0, spectral_radius(A)), H**2
    for _ in range(2 * len(A) + 8):
        squares, G = squares + (C @ G) ** 2, A @ G
    effect = np.sqrt(squares @ (owners[:, None] == np.arange(len(sources.names))))
    columns = [column[~np.isnan(column)] for column in record.y.T]
    level = np.array([np.abs(column).max(initial=0.0) for column in columns])
    motion = np.array([np.abs(np.diff(column)).sum() / max(len(column) - 1, 1) for column in columns])

    def factors(sizes: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(sizes[:, None] > 0, sizes[:, None] / effect, np.inf).min(axis=0)

    most = np.where(sources.kept, EVEN_SPREAD, np.inf)
    least, start = _LEAST_EFFECT * factors(level), factors(motion)
    least = np.minimum(np.where(np.isfinite(least), least, _LEAST_EFFECT), 1.0)
    return least, np.clip(np.where(np.isfinite(start), start, 1.0), least, most), most


def _fitted(likelihood: Likelihood, factors: Array, least: Array, most: Array, loyalty: float) -> Array:
    """The factors of the greatest likelihood near these. They pay `loyalty` for leaving the guess."""
    links, prices = _ties(likelihood.equations.sources)
    prices = prices * loyalty

    def cost(theta: Array) -> float:
        return likelihood.evaluate(np.exp(theta)) + float(prices @ np.hypot(links @ theta, _NEAR))

    theta = np.log(factors)
    value = cost(theta)
    for _ in range(_MAX_ITERATIONS if len(theta) else 0):
        slope, curvature, _ = likelihood.derivatives()
        pull = links.T * (prices / np.hypot(links @ theta, _NEAR)) @ links
        # The likelihood is nearly quadratic in the variances, so the step is in shares of those.
        limits = np.clip(np.array([least, most]) ** 2 * np.exp(-2 * theta) - 1, _SHRINK, _GROW)
        shares = 2 * bounded_step(
            slope + pull @ theta, curvature + pull + np.eye(len(theta)) / 4, *limits / 2
        )
        for part in (1.0, 0.4, 0.1, 0.0):
            step = np.log1p(part * shares) / 2
            if (trial := cost(theta + step)) <= value + part * likelihood.scatter:
                break
        theta, gain, value = theta + step, value - trial, trial
        if gain < _SMALL_GAIN and (not loyalty or np.abs(step).max() < _SMALL_STEP):
            break
    return np.exp(theta)


def bounded_step(slope: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """The least slope·s + s·curvature·s / 2 for s between lower and upper. The diagonal is positive."""
    size = np.sqrt(np.abs(np.diag(curvature)))
    values, vectors = np.linalg.eigh(curvature / size / size[:, None])
    roots = np.sqrt(np.maximum(values, 1e-12))
    limits = lower * size, np.maximum(upper * size, np.nextafter(lower * size, np.inf))
    return lsq_linear((vectors * roots).T, -(slope / size) @ vectors / roots, limits, "bvls").x / size


def _ties(sources: Sources) -> tuple[Array, Array]:
    """Rows that give, from θ, the logarithm of each proportion over the guess's, and the price of each.

    A source is tied to the others of its kind, less to those of another kind, and a kept one to its bound.
    """
    kinds, axes = sources.kinds, np.eye(len(sources.kinds))
    i, j = np.triu_indices(len(kinds), 1)
    i, j = i[kinds[j] < 2], j[kinds[j] < 2]
    sizes = np.bincount(kinds, minlength=3)[kinds]
    prices = np.where(kinds[i] == kinds[j], 1 / np.maximum(sizes[i] - 1, 1), 0.5 / (sizes[i] * sizes[j]))
    anchors = axes[sources.kept]
    return np.vstack([axes[i] - axes[j], anchors]), np.r_[prices, np.full(len(anchors), 2.0)]
