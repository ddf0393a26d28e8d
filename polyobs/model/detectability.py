"""Modes that the output does not see."""

from collections.abc import Sequence

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import InfeasibleError
from polyobs.model.scaling import balance, plant_in_units

# A mode this near the unit circle counts as on it. Errs towards refusing.
MARGINAL = 1e-10
# An output that is this small beside its own terms does not see a mode. Errs towards refusing.
_CANCELLED = 1e-11


def unobservable_basis(A: Array, C: Array) -> Array:
    """Orthonormal columns that span the unobservable subspace of a well-scaled pair.

    An orthogonal staircase: the rank of the observability matrix is wrong already for diag(1 … 12).
    """
    # Errs towards calling a mode seen; a mode wrongly called so fails the design's own checks.
    tolerance = 1e3 * len(A) * EPS
    basis, seen, size = np.eye(len(A)), C, np.linalg.norm(C)
    plant_size = np.linalg.norm(A)
    while basis.shape[1] and len(seen):
        _, values, directions = np.linalg.svd(seen @ basis)
        rank = int((values > tolerance * size).sum())
        seen, size = directions[:rank] @ basis.T @ A, plant_size
        basis = basis @ directions[rank:].T
    return basis


def hidden_modes(A: Array, C: Array) -> list[tuple[complex, Array]]:
    """Each mode that C does not see, slowest first, with how much it moves each state."""
    x, y, _ = balance(A, C)
    A, C = plant_in_units(A, C, x, y)
    basis = unobservable_basis(A, C)
    poles, vectors = np.linalg.eig(basis.T @ A @ basis)
    modes = [(complex(pole), np.abs(basis @ v)) for pole, v in zip(poles, vectors.T, strict=True)]
    # Rounding can build up along a long staircase, so look for eigenvectors that C cancels too.
    poles, vectors = np.linalg.eig(A)
    terms = np.abs(C) @ np.abs(vectors)
    unseen = (np.abs(C @ vectors) <= _CANCELLED * terms).all(axis=0) & terms.any(axis=0)
    known = [pole for pole, _ in modes]
    for i in np.flatnonzero(unseen):
        if not np.isclose(poles[i], known, rtol=1e-4).any():
            modes.append((complex(poles[i]), np.abs(vectors[:, i])))
    return sorted(modes, key=lambda mode: -abs(mode[0]))


def format_pole(pole: complex) -> str:
    """A pole as an engineer writes it."""
    if abs(pole.imag) <= 1e-7 * abs(pole):
        return f"{pole.real:.9g}" if abs(abs(pole) - 1) < 1e-5 else f"{pole.real:.6g}"
    return f"{pole.real:.6g} ± {abs(pole.imag):.6g}j"


def moved_states(movement: Array, names: Sequence[str]) -> str:
    """The names of the few states that a mode moves most."""
    order = np.argsort(-movement, kind="stable")[:4]
    return ", ".join(names[i] for i in order if movement[i] > 1e-3 * movement.max())


def require_detectable(A: Array, C: Array, names: Sequence[str]) -> None:
    """Refuse a plant with a mode that neither dies out nor shows in the output."""
    for pole, movement in hidden_modes(A, C):
        if abs(pole) >= 1 - MARGINAL:
            kind = "is unstable" if abs(pole) > 1 + MARGINAL else "does not decay"
            raise InfeasibleError(
                f"the plant is not detectable: the mode at {format_pole(pole)} {kind} and is not seen by C, "
                f"so no estimator has a bounded error: measure a state that it moves "
                f"(mostly {moved_states(movement, names)}), or leave that mode out of the model"
            )
