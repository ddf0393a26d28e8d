"""The largest set from which a linear system keeps to its constraints."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_count, spectral_radius
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.polyhedron import Polyhedron, keeps_to
from polyobs.geometry.rounding import CONTAINMENT, ROUNDING, flushed, in_range, power_of_two, product
from polyobs.invariance.arguments import disturbance_set, set_in, vertex_matrices

Support = Callable[[Array], Array]

# The most facets of an iterate, with up to three states and with more.
MAX_FACETS_SMALL = 20_000
MAX_FACETS = 4000

# An iteration has ended when no row cuts off more than this part of the set's width. It errs towards a
# larger set, by little more than rounding; the final check allows CONTAINMENT.
_SETTLED = CONTAINMENT / 100

# A set that has become this thin, for its extent, is shrinking towards a flat one that it never reaches.
_COLLAPSED = 1e-11


def maximal_invariant_set(
    A: ArrayLike, X: Polyhedron, W: Polyhedron | None = None, *, max_iterations: int = 5000
) -> Polyhedron:
    """The maximal RPI set: the largest set in X that x⁺ = A x + w never leaves, for any w in W.

    This is the limit of Ω₀ = X, Ω₊ = Ω ∩ {x : A x + W ⊆ Ω} (Gilbert and Tan; Kolmanovsky and Gilbert).
    Only rows that still cut are carried forward. The result is checked to be invariant.

    Parameters
    ----------
    A : array_like, shape (n, n) or (k, n, n)
        A square matrix, or a list of them: the system may then use any matrix in their hull at each step.
    X : Polyhedron
        The constraints. It may be unbounded, and need not hold the origin.
    W : Polyhedron, optional
        The disturbances; none by default.
    max_iterations : int, optional
        The most steps to look ahead.

    Returns
    -------
    Polyhedron
        With no redundant row. It is empty if no state can stay in X.

    Raises
    ------
    LimitError
        If the iteration does not end, as a rule because a mode that X sees is not stable.

    Examples
    --------
    >>> maximal_invariant_set([[0, 2], [0, 0]], Polyhedron.box([-1, -1], [1, 1]))
    Polyhedron.box([-1.0, -0.5], [1.0, 0.5])
    """
    matrices = vertex_matrices(A)
    n = matrices.shape[1]
    omega, W = set_in(X, "X", n, f"A is {n}×{n}").minimal(), disturbance_set(W, n)
    with in_range():
        omega = shrink_to_invariant(
            matrices, omega, W.support, as_count(max_iterations, "max_iterations", least=1)
        )
        check_invariant(matrices, omega, W.support)
    return checked_within(omega, X)


def shrink_to_invariant(matrices: Array, omega: Polyhedron, push: Support, max_iterations: int) -> Polyhedron:
    """The iteration of `maximal_invariant_set`, on checked arguments; `push` is the support of W."""
    followed: set[bytes] = set()
    radius, steps = spectral_radius(matrices), 0
    while not omega.is_empty:
        rows = rows_of(omega)
        frontier, cuts = rows[[row.tobytes() not in followed for row in rows]], [rows[:0]]
        # Several steps are taken against one Ω, until they have doubled its rows.
        while len(frontier) and sum(map(len, cuts)) < max(len(rows), 8):
            followed.update(row.tobytes() for row in frontier)
            frontier = _predecessors(frontier, matrices, push)
            if np.isneginf(frontier[:, -1]).any():
                return Polyhedron.empty(omega.dim)
            frontier = cutting(omega, frontier)
            cuts.append(frontier)
            steps += bool(len(frontier))
            if len(rows) + sum(map(len, cuts)) > most_facets(omega.dim):
                raise _too_many_facets(omega.dim, radius, steps)
            if steps > max_iterations:
                raise _endless(f"after {max_iterations} steps", radius, "raise max_iterations")
        new = np.vstack(cuts)
        if not len(new):
            break
        omega = (omega & Polyhedron(new[:, :-1], new[:, -1])).minimal()
        refuse_runaway(omega, radius, steps)
    return omega


def cutting(omega: Polyhedron, rows: Array) -> Array:
    """Those of the rows (a, b) that cut more than rounding off Ω."""
    return rows[~keeps_to(omega, rows[:, :-1], rows[:, -1], _SETTLED)]


def check_invariant(matrices: Array, omega: Polyhedron, push: Support) -> None:
    """Raise NumericalError unless A Ω + W ⊆ Ω, by the support of Ω along every row anew."""
    if not omega.is_empty:
        rows = _predecessors(rows_of(omega), matrices, push)
        if not keeps_to(omega, rows[:, :-1], rows[:, -1]).all():
            raise not_invariant()


def checked_within(omega: Polyhedron, X: Polyhedron) -> Polyhedron:
    """Ω, once it is seen to keep the constraints as they were given: rows were dropped on the way."""
    if not omega <= X:
        raise NumericalError(
            "the set that was found fails the check against X: use coordinates in which it is less thin"
        )
    return omega


def rows_of(P: Polyhedron) -> Array:
    """The rows (a, b) of a·x ≤ b, with each equality as two."""
    return np.column_stack([np.vstack([P.A, P.Ae, -P.Ae]), np.concatenate([P.b, P.be, -P.be])])


def tightened(rows: Array, push: Support) -> Array:
    """The bounds that leave room for the disturbance."""
    return flushed(rows[:, -1] - push(rows[:, :-1]), np.abs(rows[:, -1]), 4 * ROUNDING)


def _predecessors(rows: Array, matrices: Array, push: Support) -> Array:
    """The rows that x must keep for A x + w to keep `rows`, scaled so that powers of A stay in range."""
    bounds = tightened(rows, push)
    result = np.vstack([np.column_stack([product(rows[:, :-1], A, ROUNDING), bounds]) for A in matrices])
    return result / power_of_two(np.abs(result[:, :-1]).max(axis=1, keepdims=True))


def most_facets(n: int) -> int:
    """The most rows that an iterate with n states may have."""
    return MAX_FACETS_SMALL if n <= 3 else MAX_FACETS


def _too_many_facets(n: int, radius: float, steps: int) -> LimitError:
    when = f"after {steps} steps and more than {most_facets(n)} facets"
    return _endless(when, radius, "sample the system more slowly")


def refuse_runaway(omega: Polyhedron, radius: float, steps: int) -> None:
    if len(omega.A) > most_facets(omega.dim):
        raise _too_many_facets(omega.dim, radius, steps)
    if radius > 1 and not omega.is_empty and omega.is_bounded and len(omega.A):
        axes = np.eye(omega.dim)
        widths, extents = omega.b + omega.support(-omega.A), omega.support(axes) + omega.support(-axes)
        if (widths <= np.maximum(_COLLAPSED * np.abs(omega.A) @ extents, np.finfo(float).tiny ** 0.5)).any():
            raise _endless(f"after {steps} steps, and the set shrinks towards a flat one", radius, "change X")


def _endless(when: str, radius: float, remedy: str) -> LimitError:
    if radius >= 1 - CONTAINMENT:
        remedy = f"stabilise it, or {remedy}"
    return LimitError(
        f"the iteration has not ended {when}, so no invariant set was found. "
        f"The largest pole of A has modulus {radius:.6g}: {remedy}"
    )


def not_invariant() -> NumericalError:
    return NumericalError(
        "the set that was found fails the check of invariance: use coordinates in which it is less thin"
    )
