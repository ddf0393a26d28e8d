"""The linear deadbeat gain, by intersecting subspaces (Tuna, "Deadbeat observer: construction via sets")."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array
from polyobs.errors import InfeasibleError, InputError, NumericalError, PolyobsError
from polyobs.geometry import subspace
from polyobs.model.detectability import format_pole, moved_states, unobservable_basis
from polyobs.model.matrices import rows_on_state, state_matrix
from polyobs.model.scaling import balance, from_units, natural_units, plant_in_units

# Past this many states the Newton step is too ill-conditioned to help.
_POLISHED_STATES = 40


def deadbeat_gain(A: ArrayLike, C: ArrayLike) -> Array:
    """The gain L (states × outputs) for which (A − L C)ᵏ = 0 with the least k.

    After k samples, the errors that no observer can rule out form the subspace Wₖ, where W₀ is the whole
    space and Wₖ₊₁ = A (Wₖ ∩ ker C). The gain maps each Wₖ into the next. A may be singular, C may have any
    number of rows, and modes at 0 need not be observable. The cost is O(k n³).

    Rounding moves the poles of a nilpotent matrix by about the k-th root of the precision, so a gain
    of many steps is fragile, and it amplifies noise. ``design(method="deadbeat")`` gives its bounds.

    Parameters
    ----------
    A : array_like, (states, states)
        The state matrix.
    C : array_like, (outputs, states)
        The output matrix.

    Returns
    -------
    ndarray, (states, outputs)
        The gain L of the predictor x̂⁺ = A x̂ + L (y − C x̂).

    Raises
    ------
    InfeasibleError
        If C does not see a mode other than 0. The message names it.
    NumericalError
        If the gain is so large that, in double precision, it leaves more error than no gain at all.

    Examples
    --------
    >>> deadbeat_gain([[1, 1], [0, 1]], [[1, 0]])
    array([[2.],
           [1.]])
    """
    A = state_matrix(A)
    C = rows_on_state(C, "C", len(A))
    if not len(C):
        raise InputError("C is empty: give one row per output")
    # One output leaves no choice, and powers of two add no rounding. With more, L is the least in norm.
    x, y = balance(A, C)[:2] if len(C) == 1 else natural_units(A, C)
    A, C = plant_in_units(A, C, x, y)
    _require_deadbeat_observable(A, C)
    # Neither the subspaces nor the check depend on the size of A, and its powers now stay in range.
    size = np.exp2(np.ceil(np.log2(max(subspace.norm(A), 1.0))))
    with np.errstate(all="ignore"):
        L, steps = _intersect(A / size, C)
        if len(C) == 1 and steps == len(A) <= _POLISHED_STATES:
            L = _polish(A / size, C, L)
        left, without = (_residual(A / size, C, gain, steps) for gain in (L, 0 * L))
    if not left <= max(size**-steps, without):
        raise _failure(A, C)
    return from_units(L * size, x, y)


def _intersect(A: Array, C: Array) -> tuple[Array, int]:
    """The gain (NaN if W stalls) and its number of steps. Each step fixes the rows of L along Wₖ ⊖ Wₖ₊₁."""
    W, L, steps = np.eye(len(A)), np.zeros(C.T.shape), 0
    plant_size, output_size = subspace.norm(A), subspace.norm(C)
    while len(W):
        moved, shown = W @ A @ W.T, C @ W.T
        # If the step gains nothing, then C sees W only faintly: judge that view by its own size.
        for size in (output_size, None):
            unseen = subspace.split(shown, size)[1]
            kept, settled = subspace.split(unseen @ moved.T, plant_size)
            if len(settled):
                break
        else:
            return L + np.nan, 1
        L += (settled @ W).T @ subspace.solve_rows(shown, settled @ moved, size)
        W, steps = kept @ W, steps + 1
    return L, steps


def _polish(A: Array, C: Array, L: Array) -> Array:
    """A Newton step on trace (A − L C)ʲ = 0 in extended precision, kept if it helps. For one output."""
    closed = _closed_loop(A, C, L)
    power: Array = np.eye(len(A), dtype=closed.dtype)
    slopes, traces = [], []
    for j in range(1, len(A) + 1):
        slopes.append(j * np.dot(C[0], power))
        power = np.dot(power, closed)
        traces.append(np.trace(power))
    try:
        polished = L + np.linalg.solve(np.array(slopes, dtype=float), np.array(traces, dtype=float))[:, None]
    except np.linalg.LinAlgError:
        return L
    return polished if _residual(A, C, polished, len(A)) < _residual(A, C, L, len(A)) else L


def _closed_loop(A: Array, C: Array, L: Array) -> Array:
    precision = np.longdouble if len(A) <= _POLISHED_STATES else np.float64
    return A - np.dot(L.astype(precision), C)


def _residual(A: Array, C: Array, L: Array, steps: int) -> float:
    # One factor at a time: squaring the large early powers would swamp the result in rounding.
    return float(np.abs(reduce(np.dot, [_closed_loop(A, C, L)] * steps)).max())


def _require_deadbeat_observable(A: Array, C: Array) -> None:
    """Refuse if powers of A leave part of the unobservable subspace alive.

    Eigenvalues cannot tell: rounding moves those of a nilpotent block far from 0.
    """
    hidden = unobservable_basis(A, C).T
    while len(hidden):
        alive = subspace.split(hidden @ A.T @ hidden.T, subspace.norm(A))[0]
        if len(alive) == len(hidden):
            poles, vectors = np.linalg.eig(hidden @ A @ hidden.T)
            worst = np.argmax(np.abs(poles))
            raise _hidden_mode(poles[worst], vectors[:, worst] @ hidden)
        hidden = alive @ hidden


def _failure(A: Array, C: Array) -> PolyobsError:
    """Why no gain was found. Rounding along a long staircase can pass a hidden mode, so look again."""
    poles, vectors = np.linalg.eig(A)
    unseen = np.linalg.norm(C @ vectors, axis=0) <= subspace.RANK_TOLERANCE * subspace.norm(C)
    worst = np.argmax(unseen * np.abs(poles))
    # A pole much smaller than this may be a repeated 0, scattered by rounding.
    if unseen[worst] and abs(poles[worst]) > 0.1 * np.abs(poles).max():
        return _hidden_mode(poles[worst], vectors[:, worst])
    return NumericalError(
        "C sees the plant so weakly that a deadbeat gain is lost to rounding, and is worse than none: "
        "add an output, sample more slowly, or use design(method='lifted')"
    )


def _hidden_mode(pole: complex, vector: NDArray[Any]) -> InfeasibleError:
    names = [f"x{i + 1}" for i in range(len(vector))]
    return InfeasibleError(
        f"there is no deadbeat observer: the mode at {format_pole(complex(pole))} is not seen by C and is "
        f"not 0, so its error never vanishes: measure a state that it moves "
        f"(mostly {moved_states(np.abs(vector), names)})"
    )
