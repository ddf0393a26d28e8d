"""The steady Kalman gain: the stable base on which floors and filters are built."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from polyobs.common.arrays import Array, spectral_radius
from polyobs.errors import NumericalError
from polyobs.model.detectability import hidden_modes
from polyobs.model.scaling import from_units, in_units, signal_units

# Every output gets at least this fraction of its own size as noise, so that the gain exists.
_LEAST_NOISE = 1e-6
# A pole this near the unit circle is one that no disturbance holds off it, and is moved to _TARGET.
_STUCK = 1 - 5e-6
_TARGET = 1 - 2e-3
# Poles this near each other are the same one.
_SAME_POLE = 1e-9
# Rounding scatters a repeated pole by a root of eps, so poles this near the circle count as on it.
_NEAR_CIRCLE = 1e-3
# The size of an innovation is at least this part of its output's.
_LEAST_INNOVATION = 1e-3


@dataclass(frozen=True, eq=False)
class Kalman:
    """A stabilising predictor gain, with its error covariance and positive sizes of outputs and states.

    `drift` is None unless poles had to be moved off the unit circle. It then holds the made-up inputs
    that moved them, as columns on the stacked state and output.
    """

    gain: Array
    covariance: Array
    innovation: Array
    size: Array
    drift: Array | None = None


def kalman(A: Array, G: Array, C: Array, H: Array, initial: Array) -> Kalman:
    """The Kalman predictor of x⁺ = A x + G w, y = C x + H w, for white w of unit variance.

    `initial` is the size of each state's initial error: the scale where nothing else gives one.
    """
    x, y = signal_units(A, G, C, H, initial)
    A, G, C, H = in_units(A, x, x), G / x[:, None], in_units(C, y, x), H / y[:, None]
    n, p = len(A), len(C)
    slowest = max([abs(pole) for pole, _ in hidden_modes(A, C)], default=0.0)
    drift = None
    best = _riccati(A, G, C, H)
    silent = np.diag(~H.any(axis=1)).astype(float)
    stuck = best is None or best[0] > max(_STUCK, slowest + _SAME_POLE) or best[0] >= 1
    if best is not None and not stuck and silent.any() and best[0] > _TARGET:
        # A pole that moves with the least noise stands for a zero on the unit circle.
        noisier = _riccati(
            A, np.hstack([G, np.zeros((n, p))]), C, np.hstack([H, 100 * _LEAST_NOISE * silent])
        )
        stuck = noisier is not None and 1 - noisier[0] > 2 * (1 - best[0])
    if stuck:
        directions = scipy.linalg.block_diag(_marginal_subspace(A), silent)
        ladder = [size * directions for size in np.geomspace(1e-10, 1, 21)]
        for extra in [*ladder, *(size * np.eye(n + p) for size in (1e-6, 1e-4, 1e-2, 1.0))]:
            found = _riccati(A, np.hstack([G, extra[:n]]), C, np.hstack([H, extra[n:]]))
            if found is not None and (best is None or 1 - found[0] > 1.5 * max(1 - best[0], 0)):
                best, drift = found, extra[:, extra.any(axis=0)] * np.concatenate([x, y])[:, None]
            if best is not None and best[0] <= max(_TARGET, slowest + _SAME_POLE):
                break
    if best is None or best[0] >= 1:
        raise NumericalError(
            "no stabilising gain was found: an unstable mode is seen by C only at the level of rounding; "
            "measure a state that it moves"
        )
    _, gain, P, S = best
    size = (np.sqrt(np.abs(np.diag(P))) + 1) * x
    innovation = np.maximum(np.sqrt(np.diag(S)), _LEAST_INNOVATION) * y
    return Kalman(from_units(gain, x, y), P * x * x[:, None], innovation, size, drift)


def _marginal_subspace(A: Array) -> Array:
    """Orthonormal columns that span the modes near the unit circle."""
    try:
        _, vectors, count = scipy.linalg.schur(
            A, sort=lambda re, im: abs(np.hypot(re, im) - 1) < _NEAR_CIRCLE
        )
    except np.linalg.LinAlgError:
        return np.eye(len(A))
    return vectors[:, :count]


def _riccati(A: Array, G: Array, C: Array, H: Array) -> tuple[float, Array, Array, Array] | None:
    """The slowest pole, the gain, and the covariances of error and innovation; None on failure."""
    R = H @ H.T
    R += _LEAST_NOISE**2 * np.diag(np.where(np.diag(R) > 0, np.diag(R), 1.0))
    best = None
    for balanced in (True, False):
        try:
            with (
                warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning),
                np.errstate(all="ignore"),
            ):
                P = scipy.linalg.solve_discrete_are(A.T, C.T, G @ G.T, R, s=G @ H.T, balanced=balanced)
                S = C @ P @ C.T + R
                gain = np.linalg.solve(S, (A @ P @ C.T + G @ H.T).T).T
                radius = spectral_radius(A - gain @ C)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if (np.diag(S) > 0).all():
            best = radius, gain, P, S
            if radius < 1:
                break
    return best
