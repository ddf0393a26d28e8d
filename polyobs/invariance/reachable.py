"""Where a linear system can go in some steps, and from where it can be steered to a target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_count
from polyobs.errors import InputError, LimitError
from polyobs.geometry.image import Lifting
from polyobs.geometry.listing import require_few_vertices
from polyobs.geometry.polyhedron import Polyhedron, converted, coupled, from_lifting
from polyobs.geometry.rounding import ROUNDING, in_range, product, slack
from polyobs.geometry.sparse_rows import NEAR_MISS
from polyobs.invariance.arguments import disturbance_set, inputs_of, set_in, single_matrix

# The most steps of a reachable or a controllable set.
MAX_STEPS = 10_000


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
        If W is given and the facets are too many, as they soon are beyond five states.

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
        if W.affine_dim == 0:
            refuse_swamping(A, B, X, U)
            end = np.clip(np.clip(0.0, *K.bounding_box()), *X.bounding_box())
            offset = W.support_point(np.zeros(n))
            return from_lifting(plans(A, B, [*[X] * steps, K], [U] * steps, offset, end))
        try:
            for _ in range(steps - 1):
                require_few_vertices(len(K.A), n)
                K = X & converted(K.minimal() - W + -B @ U).preimage(A)
            return X & (K - W + -B @ U).preimage(A)
        except LimitError:
            raise LimitError(
                f"with W, each step needs the facets of the last, and in {n}-D they are too many: take fewer "
                "steps, or tighten the sets by a tube from minimal_invariant_set and leave W out"
            ) from None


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
