"""The inverse system of an LPV plant, and the observer that runs it.

With the delay r, step k of the inverse system reads the stacked outputs

    y(k … k + r) = O x(k) + M u(k … k + r),      and      x(k + 1) = A x(k) + [B 0] u(k … k + r).

θ(k … k + r) fixes the window's matrix [[A, B 0], [O, M]].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import EPS, Array
from polyobs.errors import InfeasibleError, InputError, NumericalError
from polyobs.geometry import subspace
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.scaling import from_units
from polyobs.model.signals import as_signal
from polyobs.policies.noise_free import NoiseFreeObserver
from polyobs.reconstruction.lpv_system import LpvSystem, balanced
from polyobs.reconstruction.result import Reconstruction

# An estimate is exact if states and inputs of size 1, in balanced units, move its error by less than
# this, rounding included. Errs towards calling it unknown.
EXACT = 1e-7

# The entries that the matrices of one block of samples may hold.
_BLOCK_ENTRIES = 2**19


def window_matrix(systems: Array, n: int) -> Array:
    """[[A, B 0], [O, M]] from [[A, B], [C, D]] at r + 1 successive steps, which are the first axis."""
    m = systems.shape[-1] - n
    state = np.zeros((*systems.shape[1:-2], n, n + len(systems) * m))
    state[..., :n] = np.eye(n)
    rows = []
    for i, system in enumerate(systems):
        both = system[..., :n] @ state
        both[..., n + i * m : n + (i + 1) * m] += system[..., n:]
        rows.append(both if i == 0 else both[..., n:, :])
        state = both[..., :n, :]
    return np.concatenate(rows, axis=-2)


def pseudo_inverse(matrices: Array, size: Array) -> tuple[Array, Array]:
    """Each matrix's Moore–Penrose inverse and the projector on its kernel; ranks are relative to `size`."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    kept = values > subspace.RANK_TOLERANCE * size[..., None]
    right = right * kept[..., None]
    inverse = right.mT @ (left.mT / np.where(kept, values, 1.0)[..., None])
    return inverse, np.eye(matrices.shape[-1]) - right.mT @ right


def sizes(matrices: Array) -> Array:
    """The Frobenius norm of each matrix."""
    return np.linalg.norm(matrices, axis=(-2, -1))


class InverseSystem:
    """x̂⁺ = A x̂ + Q (y − O x̂) from x̂ = 0, for several runs at once; y is the stacked output.

    Let W span the errors that are still possible. Then Q = [A W, B 0] [O W, M]⁺, which is the paper's
    [B 0] M⁺ where W = 0. The part with W also spends the outputs that no input reaches.

    `unknown` projects on the subspace that holds the error of `x`, and sets the gain. `spread` maps the first
    state, the inputs and the rounding to that error. It rests on no rank decision, and so it judges the
    result. `estimate_unknown` and `estimate_spread` say the same of the latest estimate.
    """

    def __init__(self, runs: int, n: int) -> None:
        self.x: Array = np.zeros((runs, n))
        everything: Array = np.broadcast_to(np.eye(n), (runs, n, n))
        self.unknown = self.spread = self.estimate_unknown = self.estimate_spread = everything

    def step(self, window: Array, y: Array) -> tuple[Array, Array]:
        """Move on by one sample. Returns the estimate of the state just left, and the gain Q."""
        n = self.x.shape[-1]
        z = y - _apply(window[..., n:, :n], self.x)
        causes = np.concatenate([window[..., :n] @ self.unknown, window[..., n:]], axis=-1)
        explain, unseen = pseudo_inverse(causes[..., n:, :], sizes(window[..., n:, :]))
        Q, smoother = causes[..., :n, :] @ explain, self.unknown @ explain[..., :n, :]
        estimate = self.x + _apply(smoother, z)
        self.x = _apply(window[..., :n, :n], self.x) + _apply(Q, z)
        self.estimate_unknown = self.unknown @ unseen[..., :n, :]

        rounding = np.zeros((*window.shape[:-1], z.shape[-1]))
        rounding[..., n:, :] = EPS * sizes(window[..., n:, :])[..., None, None] * np.eye(z.shape[-1])
        effects = np.concatenate([window[..., :n] @ self.spread, window[..., n:], rounding], axis=-1)
        self.estimate_spread = -smoother @ effects[..., n:, :]
        self.estimate_spread[..., :n] += self.spread
        spread = effects[..., :n, :] - Q @ effects[..., n:, :]
        self.spread = np.asarray(np.linalg.qr(spread.mT, mode="r")).mT
        known = pseudo_inverse((causes[..., :n, :] @ unseen).mT, sizes(window[..., :n, :]))[1]
        self.unknown = np.eye(n) - known
        return estimate, Q


def reconstruct(windows: Array, outputs: Array, n: int) -> tuple[Array, Array]:
    """Run the inverse system from 0 over (steps, runs, …); give each run's last estimate and its spread."""
    inverse = InverseSystem(outputs.shape[1], n)
    for window, y in zip(windows, outputs, strict=True):
        estimate, _ = inverse.step(window, y)
    return estimate, inverse.estimate_spread


@dataclass(frozen=True, eq=False, repr=False)
class LpvObserver(NoiseFreeObserver):
    """An observer that is exact whatever the inputs are. Made by `lpv_observer`.

    Attributes
    ----------
    system : LpvSystem
    functional : (estimates, states)
        It reconstructs ``functional @ x``.
    delay : int
        The inherent delay r: the estimate at step k reads samples up to k + r.
    memory : int
        It reads samples from k − memory on.
    invariant_subspace : Polyhedron
        The largest subspace of ker `functional` that the inverse system's P leaves invariant for every θ.
    nilpotency : int or None
        The class of the semigroup that P generates modulo that subspace. None means that the paper's
        sufficient test fails, and that the observer rests on what the inverse system leaves unused.
    kernel_test : bool
        Whether ``functional @ P`` is 0 for every θ, so that one step of the inverse system is enough.
    """

    guaranteed_twin = 'a Problem with parameters of kind "measured", and a disturbance of inf'

    states: int
    system: LpvSystem
    functional: Array
    delay: int
    memory: int
    invariant_subspace: Polyhedron
    nilpotency: int | None
    kernel_test: bool

    def __repr__(self) -> str:
        return (
            f"LpvObserver({len(self.functional)} estimates of {self.states} states, "
            f"delay {self.delay}, memory {self.memory})"
        )

    def inverse_system(self, theta: ArrayLike) -> tuple[Array, Array]:
        """The inverse system x(k + 1) = P x(k) + Q y(k … k + r), where r is the `delay`.

        Parameters
        ----------
        theta : array_like, (delay + 1, parameters)
            The values θ(k) … θ(k + r).

        Returns
        -------
        P : ndarray, (states, states)
        Q : ndarray, (states, (delay + 1) × outputs)

        Examples
        --------
        >>> from polyobs import lpv_observer
        >>> observer = lpv_observer(LpvSystem([[0.5]], [1], [2], parameters=1))
        >>> observer.inverse_system([[0], [0]])[1].round(9) + 0
        array([[0. , 0.5]])
        """
        points = as_signal(theta, "theta", self.system.parameters, "parameters", 0, allow_missing=False)
        if len(points) != self.delay + 1:
            raise InputError(
                f"theta has {len(points)} rows but the delay is {self.delay}: give one more than it"
            )
        P, Q, inverts = inverse_matrices(
            window_matrix(balanced(self.system).along(points), self.states), self.states
        )
        if not inverts:
            raise InfeasibleError(
                f"the inputs cannot be told from the outputs at θ = {points.tolist()}, so there is no "
                f"inverse system there: choose other values"
            )
        x, _, y = balanced(self.system).units
        return from_units(P, x, x), Q * x[:, None] / np.tile(y, len(points))

    def run(self, y: ArrayLike, theta: ArrayLike) -> Reconstruction:
        """Reconstruct ``functional @ x(k)`` in row k, from the outputs and the measured parameters.

        Each row comes from its own run of the inverse system over the samples k − `memory` … k + `delay`,
        so nothing builds up, even if that system is unstable. An entry that these samples do not
        determine is NaN, and its row is not `exact`. That may be so in the first `memory` rows, in the last
        `delay` rows, next to a missing (NaN) output, and near a θ at which a rank drops.

        Parameters
        ----------
        y : array_like, (T, outputs)
            The measurements.
        theta : array_like, (T, parameters)
            The measured parameters.

        Returns
        -------
        Reconstruction
            The estimates `x`, (T, estimates), and the flags `exact`, (T,).

        Examples
        --------
        >>> from polyobs import lpv_observer
        >>> observer = lpv_observer(LpvSystem([[0.5]], [1], [2], parameters=1))
        >>> observer.run([2.0, 6.0], theta=[0, 0]).x.round(9).ravel()
        array([1., 3.])
        """
        system = self.system
        outputs = as_signal(y, "y", system.outputs, "outputs", 0, allow_missing=True)
        points = as_signal(theta, "theta", system.parameters, "parameters", 0, allow_missing=False)
        if len(points) != len(outputs):
            raise InputError(
                f"theta has {len(points)} samples but y has {len(outputs)}: give a row per sample"
            )
        entries = (self.states + (self.delay + 1) * max(system.inputs, system.outputs)) ** 2
        block = max(1, _BLOCK_ENTRIES // (entries * (self.memory + 1)))
        x = np.empty((len(outputs), len(self.functional)))
        try:
            with np.errstate(over="raise", invalid="raise"):
                for first in range(0, len(x), block):
                    x[first : first + block] = self._block(outputs, points, first, min(first + block, len(x)))
        except (FloatingPointError, np.linalg.LinAlgError):
            raise NumericalError("the reconstruction overflows: check y and theta for wild values") from None
        return Reconstruction(x, np.asarray(~np.isnan(x).any(axis=1)))

    def _block(self, y: Array, theta: Array, first: int, stop: int) -> Array:
        n, (x_units, _, y_units) = self.states, balanced(self.system).units
        times = np.arange(first - self.memory, stop + self.delay)
        recorded = (times >= 0) & (times < len(y))
        # Outside the record the state stands still, and an output that is not there measures nothing.
        systems = np.zeros((len(times), *balanced(self.system).samples.shape[1:]))
        systems[:, :n, :n] = np.eye(n)
        systems[recorded] = balanced(self.system).along(theta[times[recorded]])
        outputs = np.full((len(times), len(y_units)), np.nan)
        outputs[recorded] = y[times[recorded]] / y_units
        systems[:, n:][np.isnan(outputs)] = 0.0

        ahead = np.arange(self.delay + 1)[:, None] + np.arange(len(times) - self.delay)
        windows, stacked = window_matrix(systems[ahead], n), np.hstack(list(np.nan_to_num(outputs)[ahead]))
        steps = np.arange(self.memory + 1)[:, None] + np.arange(stop - first)
        estimates, spread = reconstruct(windows[steps], stacked[steps], n)
        G = balanced_rows(self.functional, x_units)
        values, leak = estimates @ G.T, np.linalg.norm(G @ spread, axis=-1)
        exact = leak <= EXACT * np.linalg.norm(G, axis=-1)
        # Balanced units may be far from the signals' true sizes. So the states that are not known must
        # cancel among themselves, and the rounding of the largest output must not swamp the estimate.
        open_part = G * (np.linalg.norm(spread, axis=-1) > EXACT)[:, None]
        exact &= np.linalg.norm(open_part @ spread, axis=-1) <= EXACT * np.linalg.norm(open_part, axis=-1)
        data = np.abs(stacked)[steps].max(axis=0)
        own_size = (data * np.tile(y_units, self.delay + 1)).max(axis=1, keepdims=True)
        exact &= leak * data.max(axis=1, keepdims=True) <= 10 * EXACT * np.maximum(np.abs(values), own_size)
        return np.where(exact, values, np.nan)


def balanced_rows(G: Array, units: Array) -> Array:
    """A functional on the balanced state, less the entries that are rounding in both sets of units."""
    both = np.abs([G, G * units])
    kept = (both > subspace.RANK_TOLERANCE * both.max(axis=2, keepdims=True)).any(axis=0)
    return G * units * kept


def inverse_matrices(windows: Array, n: int) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The paper's P = A − Q O and Q = [B 0] M⁺, and whether Q M = [B 0], so that the input cancels."""
    A, B, O, M = windows[..., :n, :n], windows[..., :n, n:], windows[..., n:, :n], windows[..., n:, n:]
    inverse, unseen = pseudo_inverse(M, sizes(windows[..., n:, :]))
    return A - B @ inverse @ O, B @ inverse, sizes(B @ unseen) <= EXACT * sizes(B)


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
