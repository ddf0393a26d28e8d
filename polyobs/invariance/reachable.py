"""Where a linear system can go in some steps, and from where it can be steered to a target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_count
from polyobs.errors import InputError, LimitError
from polyobs.geometry.hv_arrays import too_large
from polyobs.geometry.image import Lifting
from polyobs.geometry.listing import require_few_vertices
from polyobs.geometry.polyhedron import Polyhedron, converted, coupled, from_lifting, zonotope_parts
from polyobs.geometry.rounding import ROUNDING, in_range, product, slack
from polyobs.geometry.sparse_rows import NEAR_MISS
from polyobs.invariance.arguments import disturbance_set, inputs_of, set_in, single_matrix

# The most steps of a reachable or a controllable set.
MAX_STEPS = 10_000

# With W, the most rows of a controllable set that is taken further: with up to 3 states, 4, 5, and more.
MAX_STEP_ROWS = {3: 20_000, 4: 10_000, 5: 5000, 6: 1000}

# Inputs are cut down to those of use once they can move a state this many times further than is ever needed.
_NEEDLESS = 1e6


def reachable_set(
    A: ArrayLike,
    X: Polyhedron,
    *,
    B: ArrayLike | None = None,
    U: Polyhedron | None = None,
    W: Polyhedron | None = None,
    steps: int = 1,
) -> Polyhedron:
    """Every state that x⁺ = A x + B u + w can have exactly `steps` steps after it was in X.

    With N steps this is Aᴺ X ⊕ Σ Aᵏ (B U ⊕ W), for k from 0 to N − 1. It is exact, and nothing is listed.

    Parameters
    ----------
    A : array_like, shape (n, n)
    X : Polyhedron
        The states at the start.
    B : array_like, shape (n, m), optional
    U : Polyhedron, optional
        The inputs. Give both B and U, or neither.
    W : Polyhedron, optional
        The disturbances, in n dimensions; none by default.
    steps : int, optional

    Returns
    -------
    Polyhedron

    Examples
    --------
    >>> reachable_set(0.5, Polyhedron.box([0], [4]), W=Polyhedron.box([-1], [1]), steps=2)
    Polyhedron.box([-1.5], [2.5])
    """
    A = single_matrix(A)
    n, steps = len(A), _steps(steps)
    X, drive = set_in(X, "X", n, f"A is {n}×{n}"), disturbance_set(W, n)
    if (B is None) != (U is None):
        raise InputError("B and U come together: give the input matrix and the set of inputs, or neither")
    if U is not None:
        drive = inputs_of(B, U, n) @ U + drive
    parts, power = [], np.eye(n)
    with in_range():
        for _ in range(steps):
            parts.append(power @ drive)
            power = product(A, power, ROUNDING)
    return summed([*parts, power @ X]) if steps else X


def controllable_set(
    A: ArrayLike,
    B: ArrayLike,
    target: Polyhedron,
    *,
    U: Polyhedron,
    X: Polyhedron | None = None,
    W: Polyhedron | None = None,
    steps: int = 1,
) -> Polyhedron:
    """The states that some inputs bring into the target in exactly `steps` steps, whatever w does.

    This is K₀ = target, K₊ = {x in X : A x + B u + W ⊆ K for some u in U}. Each input is chosen knowing x
    but not w. The result is exact. Without W nothing is listed; with W each step needs the facets of K.

    Parameters
    ----------
    A : array_like, shape (n, n)
    B : array_like, shape (n, m)
    target : Polyhedron
    U : Polyhedron
        The inputs.
    X : Polyhedron, optional
        The constraints on every state before the last; none by default.
    W : Polyhedron, optional
        The disturbances, in n dimensions; none by default.
    steps : int, optional

    Returns
    -------
    Polyhedron
        Empty if no state can be brought there.

    Raises
    ------
    LimitError
        If W is given and the facets are too many, as they soon are beyond three states. The message says
        how many steps are within reach.

    Examples
    --------
    >>> unit = Polyhedron.box([-1], [1])
    >>> controllable_set(2, 1, 3 * unit, U=unit, steps=2).vertices.ravel().round(9).tolist()
    [-1.5, 1.5]
    """
    A = single_matrix(A)
    n, steps, because = len(A), _steps(steps), f"A is {len(A)}×{len(A)}"
    B, K, W = inputs_of(B, U, n), set_in(target, "target", n, because), disturbance_set(W, n)
    X = Polyhedron.universe(n) if X is None else set_in(X, "X", n, because)
    if not steps or any(part.is_empty for part in (K, X, U)):
        return Polyhedron.empty(n) if steps else K
    with in_range():
        U = usable_inputs(A, B, U, X, W, [X, K])
        if U.is_empty:
            return Polyhedron.empty(n)
        if W.affine_dim == 0:
            refuse_swamping(A, B, X, U)
            end = np.clip(np.clip(0.0, *K.bounding_box()), *X.bounding_box())
            offset = W.support_point(np.zeros(n))
            return from_lifting(plans(A, B, [*[X] * steps, K], [U] * steps, offset, end))
        done = 0
        try:
            pushes = -B @ U
            while (done := done + 1) < steps:
                K = X & _listed_sum(_affordable(K).minimal() - W, pushes).preimage(A)
            return X & (K - W + pushes).preimage(A)
        except LimitError:
            fewer = f"at most {done}" if 1 < done < steps else "fewer"
            raise LimitError(
                f"with W, each step needs the facets of the last, and in {n}-D they are too many: take "
                f"{fewer} steps, or tighten the sets by a tube from minimal_invariant_set and leave W out"
            ) from None


def _listed_sum(K: Polyhedron, pushes: Polyhedron) -> Polyhedron:
    """K ⊕ pushes by its rows. Each input multiplies those of a solid polytope, so they are counted often."""
    zonotope = zonotope_parts(pushes)
    if zonotope is None or K.dim <= 3 or K.affine_dim < K.dim or not K.is_bounded:
        return converted(K + pushes)
    for edge in zonotope[1].T:
        K = converted(_affordable(K) + Polyhedron.zonotope(edge))
    return K + zonotope[0]


def _affordable(K: Polyhedron) -> Polyhedron:
    """K, unless listing its vertices would as a rule take minutes."""
    require_few_vertices(len(K.A), K.dim)
    if len(K.A) > MAX_STEP_ROWS[min(max(K.dim, 3), 6)]:
        raise too_large(len(K.A), K.dim, "too many of them")
    return K


def plans(
    A: Array, B: Array, states: list[Polyhedron], inputs: list[Polyhedron], offset: Array, near: Array
) -> Lifting:
    """The first states of all runs of x⁺ = A x + B u + offset that keep to these sets, none of them empty.

    The last equalities of the result are the steps, in order. A state without limits is counted from `near`.
    """
    N, n, kron, eye = len(inputs), len(A), scipy.sparse.kron, scipy.sparse.eye
    moves: Any = [kron(eye(N, N + 1, 1), np.eye(n)) - kron(eye(N, N + 1), A), -kron(eye(N), B)]
    moves = scipy.sparse.hstack(moves, "csr")
    moved = {key: P - near for key, P in {id(P): P for P in states}.items()}
    drift = slack(np.hstack([np.eye(n), -A]), offset, np.tile(near, 2))
    runs = coupled([*(moved[id(P)] for P in states), *inputs], moves, np.tile(drift, N), n)
    return replace(runs, centre=runs.centre + near)


def usable_inputs(
    A: Array, B: Array, U: Polyhedron, X: Polyhedron, W: Polyhedron, goals: list[Polyhedron]
) -> Polyhedron:
    """U, less inputs far too large to take any state of X into a goal: sums would round the goal away."""
    x, w, u = (np.array(P.bounding_box()) for P in (X, W, U))
    pushes = np.abs(B) @ np.abs(np.where(np.isfinite(u), u, 0.0)).max(axis=0)
    ends = np.abs([P.bounding_box() for P in goals]).max(axis=(0, 1))
    needs = ends + np.abs(w).max(axis=0) + Polyhedron.box(-abs(x).max(axis=0), abs(x).max(axis=0)).support(A)
    if not (pushes / _NEEDLESS > needs)[needs > 0].any():
        return U
    return U & Polyhedron.box(-2 * needs, 2 * needs).preimage(B)


def refuse_swamping(A: Array, B: Array, X: Polyhedron, U: Polyhedron) -> None:
    """Raise InputError if a limit such as 1e20 would hide a state, or all inputs, from the LPs of a plan."""
    x, u = (np.nan_to_num(np.ptp(P.bounding_box(), axis=0), posinf=0.0) for P in (X, U))
    pushes = np.abs(B) @ u
    unseen = NEAR_MISS * (x + np.abs(A) @ x + pushes)
    if ((x > 0) & (x < unseen)).any() or (pushes.any() and (pushes < unseen)[pushes > 0].all()):
        raise InputError(
            f"X and U have widths up to {max(x.max(), u.max()):.3g}, beside which rounding hides a narrower "
            "limit or the inputs: write np.inf where there is no limit"
        )


def summed(parts: list[Polyhedron]) -> Polyhedron:
    """The Minkowski sum, by halves, so that no summand is copied often."""
    half = len(parts) // 2
    return summed(parts[:half]) + summed(parts[half:]) if half else parts[0]


def _steps(steps: Any) -> int:
    if as_count(steps, "steps") > MAX_STEPS:
        raise LimitError(f"steps is {steps}, past the limit of {MAX_STEPS}: sample the system more slowly")
    return int(steps)
