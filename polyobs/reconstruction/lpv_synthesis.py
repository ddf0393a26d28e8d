"""After Fiacchini and Millérioux, "Fast input-free observers for LPV discrete-time systems"."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array, frozen
from polyobs.errors import InfeasibleError, InputError, NumericalError
from polyobs.geometry import subspace
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.invariance.families import (
    common_left_kernel,
    maximal_robust_subspace,
    nilpotency_class,
    quotient,
)
from polyobs.model.detectability import format_pole, moved_states
from polyobs.model.matrices import rows_on_state
from polyobs.reconstruction.lpv_observer import (
    EXACT,
    InverseSystem,
    LpvObserver,
    balanced_rows,
    inverse_matrices,
    sizes,
    window_matrix,
)
from polyobs.reconstruction.lpv_system import LpvSystem, balanced

# Random paths of θ. A smooth plant needs at most one per state; the rest are for switched ones.
_PATHS = 96

# A path whose gain is this many times the median passes so near a drop in rank that rounding blurs its
# subspaces. Leaving it out errs towards promising more; `run` marks what it cannot deliver.
_UNUSUAL_GAIN = 1e3

# For a refusal's wording: the size of a pole that is not 0, and the share by which a fixed one moves.
_ZERO_POLE, _SAME_POLE = 1e-3, 1e-6


def lpv_observer(system: LpvSystem, functional: ArrayLike | None = None) -> LpvObserver:
    """An observer that gives ``functional @ x`` exactly from a few samples of y and θ, whatever u is.

    The inverse system cancels the input, and leaves the error e⁺ = P(θ) e. The paper's Theorem 1 says that
    a functional G is reconstructible if P generates a nilpotent semigroup modulo the largest invariant
    subspace of ker G. That test is only sufficient, as it leaves spare outputs unused; the observer uses
    them too, so it reconstructs all that the test allows and sometimes more.

    The structure is read from a seeded sample of θ, so it holds for almost every path of θ. `run` checks
    each estimate along the actual path.

    Parameters
    ----------
    system : LpvSystem
        The plant.
    functional : array_like, (estimates, states), optional
        One row per estimate. By default, a basis of all that can be reconstructed.

    Returns
    -------
    LpvObserver
        Its ``run(y, theta)`` gives the estimates. The one for step k reads samples up to k + `delay`.

    Raises
    ------
    InfeasibleError
        If the plant has no inverse system, or the functional cannot be reconstructed.

    Examples
    --------
    >>> system = LpvSystem(lambda theta: [[-4, 1, 0], [theta, 0, 1], [-2, 0, 0]], [0, 1, 1], [1, 0, 0])
    >>> observer = lpv_observer(system)
    >>> observer.delay, observer.functional.tolist()
    (2, [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
    """
    if not isinstance(system, LpvSystem):
        raise InputError(f"expected an LpvSystem but got {type(system).__name__}: use LpvSystem(A, B, C, D)")
    n, units, samples = system.states, balanced(system).units[0], balanced(system).samples
    G = None if functional is None else rows_on_state(functional, "functional", n)
    if G is not None and not G.any():
        raise InputError("functional is zero or empty: give one row per estimate, or leave it out")
    paths = samples[np.random.default_rng(0).integers(len(samples), size=(2 * n + 1, _PATHS))]
    try:
        with np.errstate(over="raise", invalid="raise"):
            delay, P, size = _inverse_family(paths, n)
            unknown = _unknown_subspaces(paths, n, delay)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise NumericalError("products of the matrices overflow: give the domain in which θ lies") from None
    family, known = P / size[:, None, None], _clean_basis(subspace.complement(unknown[-1]))
    if G is None:
        G = _in_units(known, units)
    rows = balanced_rows(G, units)
    memory = next((k for k, W in enumerate(unknown) if not _leaks(rows, W).any()), None)
    if memory is None or not len(rows):
        raise _refusal(rows, unknown[-1], P, family)
    J = maximal_robust_subspace(family, subspace.kernel(rows))
    invariant = Polyhedron.span(subspace.stretch(J, units))
    nilpotency = nilpotency_class(quotient(family, J))
    kernel_test = subspace.contains(common_left_kernel(family), subspace.span(rows))
    return LpvObserver(n, system, frozen(G), delay, memory, invariant, nilpotency, kernel_test)


def _inverse_family(paths: Array, n: int) -> tuple[int, Array, Array]:
    """The inherent delay, P on each path, and the size of the terms that each P is the difference of."""
    for delay in range(n + 1):
        windows = window_matrix(paths[: delay + 1], n)
        P, Q, inverts = inverse_matrices(windows, n)
        if inverts.all():
            size = sizes(windows[:, :n, :n]) + sizes(Q) * sizes(windows[:, n:, :n])
            return delay, P, np.where(size > 0, size, 1.0)
    where = " on some paths of θ" if inverts.any() else ""
    raise InfeasibleError(
        f"the plant is not left invertible{where}: even {n + 1} samples of the outputs do not show how the "
        f"input moved the state, so it has no inverse system: add an output, or drop an unknown input"
    )


def _unknown_subspaces(paths: Array, n: int, delay: int) -> list[Array]:
    """For each memory from 0 until more does not help, the span of the errors that remain on some path."""
    inverse, usual, result = InverseSystem(_PATHS, n), np.ones(_PATHS, dtype=bool), []
    for k in range(n + 1):
        window, before = window_matrix(paths[k : k + delay + 1], n), inverse.unknown
        _, Q = inverse.step(window, np.zeros((_PATHS, window.shape[1] - n)))
        gain = np.abs(Q.sum(axis=-1)).max(axis=1)
        errors = np.vstack(list(inverse.estimate_unknown[usual].mT))
        result.append(subspace.split(errors, EXACT / subspace.RANK_TOLERANCE)[0])
        usual &= gain <= _UNUSUAL_GAIN * max(1.0, np.median(gain[usual]))
        # Going on would let rounding build up until a fast mode seemed to vanish.
        if (np.abs(np.linalg.trace(before - inverse.unknown)) < 0.5)[usual].all():
            break
    return result


def _clean_basis(S: Array) -> Array:
    rows = subspace.echelon(S)
    return np.where(np.abs(rows) > subspace.RANK_TOLERANCE, rows, 0.0)


def _leaks(rows: Array, unknown: Array) -> NDArray[np.bool_]:
    """Which rows see the unknown subspace. Judged term by term, so that no unit can hide one."""
    W = _clean_basis(unknown)
    return np.asarray((np.abs(rows @ W.T) > EXACT * np.abs(rows) @ np.abs(W.T)).any(axis=1))


def _in_units(rows: Array, units: Array) -> Array:
    """Echelon rows on the balanced state as rows on the user's, with their pivots at 1 again."""
    pivots = [np.argmax((row == 1) & (np.count_nonzero(rows, axis=0) == 1)) for row in rows]
    return rows / units * units[pivots, None]


def _refusal(rows: Array, unknown: Array, P: Array, family: Array) -> InfeasibleError:
    """Say what cannot be reconstructed, and which pole of the inverse system keeps it hidden."""
    n = family.shape[1]
    names = [f"x{i + 1}" for i in range(n)]
    if len(rows):
        row = int(np.argmax(_leaks(rows, unknown)))
        what, rows = f"row {row} of the functional", rows[row : row + 1]
        states = moved_states(np.abs(rows[0] @ unknown.T @ unknown), names)
        remedy = f"measure more (of {states}), or leave out the functional to see what can be had"
    else:
        what, rows, remedy = "the state, and every function of it,", np.eye(n), "add an output"
    V = maximal_robust_subspace(family, unknown)
    poles, vectors = np.linalg.eig(V @ P @ V.T)
    seen = np.abs(rows @ V.T @ vectors).max(axis=1) > EXACT * subspace.norm(rows @ V.T)
    slowest = np.where(seen, np.abs(poles), 0.0)
    cause = "its error does not vanish on every path of θ"
    if len(V) and slowest[0].max() > _ZERO_POLE:
        pole = poles[0, np.argmax(slowest[0])]
        fixed = np.abs(poles - pole).min(axis=1).max() <= _SAME_POLE * abs(pole)
        cause = (
            f"the inverse system is not nilpotent on it, having the eigenvalue {format_pole(complex(pole))}"
            + ("" if fixed else " for some θ")
        )
    return InfeasibleError(f"{what} cannot be reconstructed from finitely many samples: {cause}: {remedy}")
