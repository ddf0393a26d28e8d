"""Where one more pole, or pair of poles, would help a small filter most."""

from dataclasses import replace

import numpy as np

from polyobs.common.arrays import Array
from polyobs.synthesis.filter_objective import SLOWEST, FilterFit
from polyobs.synthesis.modal_filter import ModalFilter
from polyobs.synthesis.sampled_response import lag_grid

# The ratio between the time constants that are tried, and the angles that a pair turns by in one of them.
_TIME_RATIO = 2.0
_TURNS = (0.6, 1.5, 3.0, 6.0)
# Added to a Gram matrix, relative to its diagonal, so that a reading that repeats others gains nothing.
_RIDGE = 1e-6


def extensions(fit: FilterFit, size: int, count: int) -> list[ModalFilter]:
    """The filter with a new block of `size` states, for the `count` most promising poles.

    Each pole gets the mix of the outputs along which the objective falls fastest. Its promise is what the
    estimates would gain by reading it, in the least-squares problem that touches the objective.
    """
    slopes, stiffness = (part.reshape(-1, part.shape[2]).T for part in (fit.slopes, fit.stiffness))
    old = fit.readings.reshape(slopes.shape[1], -1)
    weighted = stiffness[:, None, :] * old.T
    inverse = np.linalg.inv(_ridged(weighted @ old))
    importance = 1 / np.sqrt(stiffness.sum(axis=1, keepdims=True) + np.finfo(float).tiny)
    slopes = slopes - ((slopes @ old)[:, None, :] @ inverse @ weighted)[:, 0]
    found = []
    for pole in _poles(fit, size):
        filtered = _filtered(fit, pole)
        spread = (filtered.conj().T * (importance[:, 0] ** 2 @ stiffness)) @ filtered
        whiten = np.linalg.inv(np.linalg.cholesky(_ridged(spread))).conj().T
        drive = whiten @ np.linalg.svd(importance * slopes @ filtered @ whiten)[2][0].conj()
        drive *= np.sqrt(1 - abs(pole) ** 2) / drive[np.argmax(np.abs(drive))]
        state = filtered @ drive
        new = np.column_stack([state.real, state.imag][:size])
        overlap, pull = weighted @ new, (slopes @ new)[:, :, None]
        gram = _ridged((stiffness[:, None, :] * new.T) @ new) - overlap.mT @ inverse @ overlap
        step = np.linalg.solve(gram, pull)
        found.append(
            (float(np.vdot(step, pull)), pole, drive, step[..., 0], -(inverse @ overlap @ step)[..., 0])
        )
    found.sort(key=lambda entry: -np.nan_to_num(entry[0]))
    f, k = fit.filter, fit.filter.order
    return [
        replace(
            f.with_block(pole, drive), P=np.hstack([f.P + rest[:, :k], step]), direct=f.direct + rest[:, k:]
        )
        for _, pole, drive, step, rest in found[:count]
    ]


def _poles(fit: FilterFit, size: int) -> list[complex]:
    """Poles of all speeds, down to a little slower than the filter's slowest."""
    longest = min(2 * fit.system.time + 2, 0.5 / SLOWEST)
    rates = 2.3 / _TIME_RATIO ** np.arange(np.log(2.3 * longest) / np.log(_TIME_RATIO))
    if size == 1:
        return [*np.exp(-rates), *np.exp(-0.7 * rates), *-np.exp(-rates[:4])]
    poles = [np.exp(rate * (1j * turn - 1)) for rate in rates for turn in _TURNS if rate * turn < 3]
    own = np.linalg.eigvals(fit.system.A)
    return [*poles, *(0.97 * abs(own) ** 0.5 * np.exp(1j * np.angle(own)))[own.imag > 0.03]]


def _filtered(fit: FilterFit, pole: complex) -> Array:
    """The response of ζ⁺ = pole ζ + z, for each output: (lag, input) × output."""
    model, system, states = fit.objective.model, fit.system, fit.response.states
    n, density = len(model.A), fit.response.density
    lags = lag_grid(density, len(states) // density - 1)[0]
    # Σ pole^(j − 1 − i) Aⁱ over i < j is (pole − A)⁻¹ (poleʲ − Aʲ).
    through = np.linalg.solve(pole * np.eye(n) - system.A[:n, :n].T, model.C.T)
    later = pole ** lags[:, None, None] * (model.H.T + system.G[:n].T @ through)
    later = later.reshape(-1, len(model.C)) - states[..., :n].reshape(-1, n) @ through
    return np.vstack([np.zeros(model.H.T.shape), later])


def _ridged(gram: Array) -> Array:
    diagonal = np.einsum("...ii->...i", gram).real
    ridge = _RIDGE * diagonal + 1e-14 * diagonal.max(axis=-1, keepdims=True, initial=0.0) + 1e-200
    return gram + ridge[..., None] * np.eye(gram.shape[-1])
