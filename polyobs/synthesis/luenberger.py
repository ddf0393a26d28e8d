"""Luenberger observers of several functionals at once, by making their span conditioned invariant.

If the rows R satisfy R A = F R + Γ₀ C + Γ₁ C A, then T = R − Γ₁ C gives an observer with one state per
row (Darouach's condition). What is left free in Γ₁ acts on F as an output injection.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array, spectral_radius
from polyobs.geometry import subspace
from polyobs.lifted.kalman import kalman
from polyobs.model.detectability import MARGINAL

Poles = NDArray[Any]

# The share of its terms by which T A − F T may miss H C. Errs towards a higher order.
_RESIDUAL = 10 * subspace.RANK_TOLERANCE


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """A plant in balanced units. The other fields have a column per source of error, at its half-width."""

    A: Array
    C: Array
    disturbance: Array
    noise: Array
    initial: Array
    kalman_poles: Poles

    @cached_property
    def size(self) -> float:
        return subspace.norm(self.A) or 1.0

    @cached_property
    def measured(self) -> Array:
        return subspace.span(self.C)

    @property
    def greatest_order(self) -> int:
        """The order of the reduced observer of the whole state, which no functional needs to pass."""
        return len(self.A) - len(self.measured)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """z⁺ = F z + H y, where z tends to T x; `free` of F's `poles` could be chosen."""

    F: Array
    H: Array
    T: Array
    poles: Poles
    free: int

    def is_sound(self, plant: ScaledPlant) -> bool:
        """Whether F is stable and T A − F T = H C."""
        if not all(np.isfinite(matrix).all() for matrix in (self.F, self.H, self.T)):
            return False
        miss = subspace.norm(self.T @ plant.A - self.F @ self.T - self.H @ plant.C)
        return miss <= _RESIDUAL * plant.size * subspace.norm(self.T) and is_stable(self.F)


def is_stable(F: Array) -> bool:
    return not len(F) or spectral_radius(F) < 1 - MARGINAL


def observable_rows(A: Array, C: Array, size: float) -> list[Array]:
    """The spans of C, of C and C A, and so on while they grow. C is a basis; `size` is that of A."""
    spans = [C]
    newest = C
    while len(grown := subspace.add(spans[-1], newest @ A, size)) > len(spans[-1]):
        newest = grown[len(spans[-1]) :]
        spans.append(grown)
    return spans


def closure(plant: ScaledPlant, L: Array) -> Array:
    """Rows R, orthogonal to C, that span L modulo C and have R A within the span of R, C and C A."""
    R = subspace.add(plant.measured, subspace.span(L))[len(plant.measured) :]
    reach = subspace.add(np.vstack([plant.measured, R]), plant.measured @ plant.A, plant.size)
    while len(grown := subspace.add(reach, R @ plant.A, plant.size)) > len(reach):
        R, reach = np.vstack([R, grown[len(reach) :]]), grown
    return R


def observe_rows(plant: ScaledPlant, R: Array, poles: list[complex]) -> Dynamics:
    """The observer of rows from `closure`, with the `poles` if so many are free, and else with none placed.

    `poles` lists a conjugate pair once. The other free poles are a Kalman filter's.
    """
    A, C = plant.A, plant.C
    size, rest = plant.size * subspace.norm(C), subspace.complement(np.vstack([plant.measured, R]))
    V = subspace.solve_rows(C @ A @ rest.T, R @ A @ rest.T, size)
    spare = subspace.split((C @ A @ rest.T).T, size)[1]
    spare = subspace.split((spare @ C @ A @ R.T).T, size)[0] @ spare
    T, N = R - V @ C, spare @ C @ A @ R.T
    F = T @ A @ R.T
    W = observable_rows(F, subspace.span(N), max(plant.size, subspace.norm(F)))[-1]
    free, Z = len(W), np.zeros(N.T.shape)
    for pole in poles if count_poles(poles) <= free else []:
        rows, gains = _left_eigenvectors(W @ F @ W.T, N @ W.T, pole)
        Z += (rows @ W).T @ gains
        W = subspace.complement(rows) @ W
    if len(W):
        process = np.hstack([T @ plant.disturbance, _output_gain(plant, F, T) @ plant.noise, 0 * V])
        sensor = spare @ np.hstack([C @ plant.disturbance, 0 * plant.noise, np.sqrt(2) * plant.noise])
        initial = np.linalg.norm(W @ R @ plant.initial, axis=1)
        Z += W.T @ kalman(W @ F @ W.T, W @ process, N @ W.T, sensor, initial).gain
    F, T = F - Z @ N, T - Z @ spare @ C
    return Dynamics(F, _output_gain(plant, F, T), T, np.linalg.eigvals(F), free)


def count_poles(poles: list[complex]) -> int:
    """The number of poles in a list that holds each conjugate pair once."""
    return sum(2 if pole.imag else 1 for pole in poles)


def _output_gain(plant: ScaledPlant, F: Array, T: Array) -> Array:
    return subspace.solve_rows(plant.C, T @ plant.A - F @ T)


def _left_eigenvectors(F: Array, N: Array, pole: complex) -> tuple[Array, Array]:
    """Orthonormal rows t and small gains l for which t F − l N has the pole, and its conjugate, on t."""
    n = len(F)
    pencil = np.vstack([F - (pole if pole.imag else pole.real) * np.eye(n), -N])
    kernel = np.linalg.svd(pencil)[0][:, n:].conj().T
    mixtures = np.linalg.svd(kernel[:, :n], full_matrices=False)[0]
    options = mixtures.conj().T @ kernel
    if not pole.imag:
        parts = options[:1]
    else:
        # The cheapest vector may be real but for a phase, and then spans no plane.
        trials = [options[0], *(options[0] + turn * o for o in options[1:2] for turn in (1j, 1))]
        planes = [np.array([trial.real, trial.imag]) / np.linalg.norm(trial) for trial in trials]
        parts = max(planes, key=lambda plane: np.linalg.svd(plane[:, :n], compute_uv=False)[-1])
    rows, triangle = np.linalg.qr(parts[:, :n].T)
    return rows.T, np.linalg.solve(triangle.T, parts[:, n:])
