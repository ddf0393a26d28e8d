"""Conditioned- and controlled-invariant subspaces, and the gains that make them invariant.

Ranks are decided in balanced units, so that no answer depends on the units of the plant.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array
from polyobs.errors import InfeasibleError, InputError
from polyobs.geometry import subspace
from polyobs.geometry.polyhedron import Polyhedron, from_basis, line_rows
from polyobs.geometry.spans import Span
from polyobs.model.matrices import columns_on_state, rows_on_state, state_matrix
from polyobs.model.scaling import balance, from_units, in_units, plant_in_units

# The share of ‖A‖ by which a friend may miss. It is looser than the rank tolerance, and so errs towards
# accepting a subspace that was computed elsewhere.
_FRIEND_TOLERANCE = 100 * subspace.RANK_TOLERANCE


def minimal_conditioned_subspace(A: ArrayLike, C: ArrayLike, E: ArrayLike) -> Polyhedron:
    """The least subspace S with A (S ∩ ker C) + im E ⊆ S.

    For x⁺ = A x + E d, y = C x with d unknown, it holds all the error that d can cause in a predictor
    whose gain is `conditioned_friend`, and no predictor confines that error to less.

    Parameters
    ----------
    A : array_like, shape (n, n)
    C : array_like, shape (p, n)
    E : array_like, shape (n, q)

    Returns
    -------
    Polyhedron
        The subspace, whose `lines` span it.

    Examples
    --------
    >>> minimal_conditioned_subspace([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[0, 1, 0]], [0, 0, 1]).affine_dim
    2
    """
    A = state_matrix(A)
    C, E = rows_on_state(C, "C", len(A)), columns_on_state(E, "E", len(A))
    return from_basis(*_balanced_conditioned(A, C, E))


def maximal_controlled_subspace(A: ArrayLike, B: ArrayLike, C: ArrayLike) -> Polyhedron:
    """The largest subspace V of ker C with A V ⊆ V + im B.

    For x⁺ = A x + B u, these are the states from which some input, such as the feedback
    `controlled_friend`, keeps C x at 0 for ever. Its orthogonal complement is the
    `minimal_conditioned_subspace` of (Aᵀ, Bᵀ, Cᵀ).

    Parameters
    ----------
    A : array_like, shape (n, n)
    B : array_like, shape (n, m)
    C : array_like, shape (p, n)

    Returns
    -------
    Polyhedron
        The subspace, whose `lines` span it.

    Examples
    --------
    >>> maximal_controlled_subspace([[0, 1], [0, 0]], [0, 1], [[1, 1]]).affine_dim
    1
    """
    A = state_matrix(A)
    B, C = columns_on_state(B, "B", len(A)), rows_on_state(C, "C", len(A))
    dual, units = _balanced_conditioned(A.T, B.T, C.T)
    return from_basis(subspace.complement(dual), 1 / units)


def conditioned_friend(A: ArrayLike, C: ArrayLike, S: ArrayLike | Polyhedron) -> Array:
    """A gain L with (A − L C) S ⊆ S. It need not make A − L C stable.

    Parameters
    ----------
    A : array_like, shape (n, n)
    C : array_like, shape (p, n)
    S : Polyhedron or array_like, shape (k, n)
        The subspace, or rows that span it.

    Returns
    -------
    ndarray, shape (n, p)

    Raises
    ------
    InfeasibleError
        If there is none: A (S ∩ ker C) leaves S.

    Examples
    --------
    >>> conditioned_friend([[0, 0], [2, 0]], [[1, 0]], [[1, 0]])[1].round(9)
    array([2.])
    """
    A = state_matrix(A)
    C = rows_on_state(C, "C", len(A))
    rows = _spanning_rows(S, "S", len(A))
    x, y, _ = balance(A, C, rows.T)
    basis = subspace.span(rows / x)
    refusal = "S is not conditioned invariant, as A (S ∩ ker C) leaves it", "minimal_conditioned_subspace"
    return from_units(_friend(*plant_in_units(A, C, x, y), basis, *refusal), x, y)


def controlled_friend(A: ArrayLike, B: ArrayLike, V: ArrayLike | Polyhedron) -> Array:
    """A feedback F with (A + B F) V ⊆ V. It need not make A + B F stable.

    Parameters
    ----------
    A : array_like, shape (n, n)
    B : array_like, shape (n, m)
    V : Polyhedron or array_like, shape (k, n)
        The subspace, or rows that span it.

    Returns
    -------
    ndarray, shape (m, n)

    Raises
    ------
    InfeasibleError
        If there is none: A V leaves V + im B.

    Examples
    --------
    >>> controlled_friend([[0, 0], [2, 0]], [0, 1], [[1, 0]])[:, 0].round(9)
    array([-2.])
    """
    A = state_matrix(A)
    B = columns_on_state(B, "B", len(A))
    rows = _spanning_rows(V, "V", len(A))
    x, _, u = balance(A, A[:0], np.hstack([B, rows.T]))
    u, dual = u[: B.shape[1]], subspace.kernel(rows / x)
    refusal = "V is not controlled invariant, as A V leaves V + im B", "maximal_controlled_subspace"
    return -from_units(_friend(in_units(A, x, x).T, in_units(B, x, u).T, dual, *refusal).T, u, x)


def conditioned_basis(A: Array, C: Array, E: Array) -> Array:
    """Orthonormal rows that span `minimal_conditioned_subspace`, for matrices that are already checked."""
    return subspace.stretch(*_balanced_conditioned(A, C, E))


def _balanced_conditioned(A: Array, C: Array, E: Array) -> tuple[Array, Array]:
    """The limit of S ← S + A (S ∩ ker C) from im E, and the units of the states that it is in."""
    x = balance(A, C, E)[0]
    A, unseen, S = in_units(A, x, x), subspace.kernel(C * x), subspace.span(E.T / x)
    size = subspace.norm(A)
    while True:
        grown = subspace.add(S, subspace.intersect(S, unseen) @ A.T, size)
        if len(grown) == len(S):
            return S, x
        S = grown


def _friend(A: Array, C: Array, S: Array, cause: str, remedy: str) -> Array:
    """The least L for which L C cancels the part of A S that leaves S."""
    outside = subspace.complement(S)
    leaving, seen = outside.T @ outside @ A @ S.T, C @ S.T
    L = subspace.solve_rows(seen, leaving, subspace.norm(C))
    miss, size = subspace.norm(leaving - L @ seen), subspace.norm(A)
    if miss > _FRIEND_TOLERANCE * size:
        raise InfeasibleError(
            f"{cause} (by {miss / size:.3g} of the size of A), so it has no friend: use {remedy} to find one"
        )
    return L


def _spanning_rows(value: ArrayLike | Polyhedron, name: str, n: int) -> Array:
    """Rows in echelon form, whose entries move with the units and so may help to balance them."""
    if not isinstance(value, Polyhedron):
        return Span.spanned(rows_on_state(value, name, n)).rows
    if value.dim != n:
        raise InputError(f"{name} lies in {value.dim} dimensions but A is {n}×{n}: give a set of states")
    if value.affine_dim != len(value.lines) or np.zeros(n) not in value:
        raise InputError(f"{name} is not a subspace: give a Polyhedron made of lines, by Polyhedron.span")
    return line_rows(value)
