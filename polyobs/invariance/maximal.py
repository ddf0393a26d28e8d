"""The largest set from which a linear system, with or without control, can keep to its constraints."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_count, spectral_radius
from polyobs.errors import InputError, LimitError, NumericalError
from polyobs.geometry.elimination import column_scales
from polyobs.geometry.lp import LinearProgram
from polyobs.geometry.polyhedron import Polyhedron, converted, keeps_to
from polyobs.geometry.rounding import CONTAINMENT, ROUNDING, blocks, flushed, in_range, power_of_two, product
from polyobs.invariance.arguments import disturbance_set, set_in, single_matrix, vertex_matrices
from polyobs.model.matrices import columns_on_state

Support = Callable[[Array], Array]

# The most facets of an iterate, with up to three states and with more.
MAX_FACETS_SMALL = 20_000
MAX_FACETS = 4000

# The most vertices, over all iterates together, of a controlled invariant set.
MAX_CONTROLLED_VERTICES = 300_000

# An iteration has ended when no row cuts off more than this part of the set's width. It errs towards a
# larger set, by little more than rounding; the final check allows CONTAINMENT.
_SETTLED = CONTAINMENT / 100

# A set that has become this thin, for its extent, is shrinking towards a flat one that it never reaches.
_COLLAPSED = 1e-11

# The check forgives CONTAINMENT of a set's width, but of its distance from the origin only this share of
# that, which is rounding. It errs towards passing.
_FAR_SHARE = 1e-3


def maximal_invariant_set(
    A: Any, X: Polyhedron, W: Polyhedron | None = None, *, max_iterations: int = 5000
) -> Polyhedron:
    """The largest set in X that x⁺ = A x + w never leaves, for any w in W.

    This is the limit of Ω₀ = X, Ω₊ = Ω ∩ {x : A x + W ⊆ Ω} (Gilbert and Tan; Kolmanovsky and Gilbert).
    Only rows that still cut are carried forward. The result is checked to be invariant.

    Parameters
    ----------
    A : array_like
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
    """
    matrices = vertex_matrices(A)
    n = matrices.shape[1]
    omega, W = set_in(X, "X", n, f"A is {n}×{n}").minimal(), disturbance_set(W, n)
    with in_range():
        omega = shrink_to_invariant(
            matrices, omega, W.support, as_count(max_iterations, "max_iterations", least=1)
        )
        check_invariant(matrices, omega, W.support)
    return _checked_within(omega, X)


def shrink_to_invariant(matrices: Array, omega: Polyhedron, push: Support, max_iterations: int) -> Polyhedron:
    """The iteration of `maximal_invariant_set`, on checked arguments; `push` is the support of W."""
    followed: set[bytes] = set()
    radius, steps = spectral_radius(matrices), 0
    while not omega.is_empty:
        rows = _rows(omega)
        frontier, cuts = rows[[row.tobytes() not in followed for row in rows]], [rows[:0]]
        # Several steps are taken against one Ω, until they have doubled its rows.
        while len(frontier) and sum(map(len, cuts)) < max(len(rows), 8):
            followed.update(row.tobytes() for row in frontier)
            frontier = _predecessors(frontier, matrices, push)
            if np.isneginf(frontier[:, -1]).any():
                return Polyhedron.empty(omega.dim)
            frontier = frontier[~keeps_to(omega, frontier[:, :-1], frontier[:, -1], _SETTLED)]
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
        _refuse_runaway(omega, radius, steps)
    return omega


def check_invariant(matrices: Array, omega: Polyhedron, push: Support) -> None:
    """Raise NumericalError unless A Ω + W ⊆ Ω, by the support of Ω along every row anew."""
    if not omega.is_empty:
        rows = _predecessors(_rows(omega), matrices, push)
        if not keeps_to(omega, rows[:, :-1], rows[:, -1]).all():
            raise _not_invariant()


def _checked_within(omega: Polyhedron, X: Polyhedron) -> Polyhedron:
    """Ω, once it is seen to keep the constraints as they were given: rows were dropped on the way."""
    if not omega <= X:
        raise NumericalError(
            "the set that was found fails the check against X: use coordinates in which it is less thin"
        )
    return omega


def _rows(P: Polyhedron) -> Array:
    """The rows (a, b) of a·x ≤ b, with each equality as two."""
    return np.column_stack([np.vstack([P.A, P.Ae, -P.Ae]), np.concatenate([P.b, P.be, -P.be])])


def _tightened(rows: Array, push: Support) -> Array:
    """The bounds that leave room for the disturbance."""
    return flushed(rows[:, -1] - push(rows[:, :-1]), np.abs(rows[:, -1]), 4 * ROUNDING)


def _predecessors(rows: Array, matrices: Array, push: Support) -> Array:
    """The rows that x must keep for A x + w to keep `rows`, scaled so that powers of A stay in range."""
    bounds = _tightened(rows, push)
    result = np.vstack([np.column_stack([product(rows[:, :-1], A, ROUNDING), bounds]) for A in matrices])
    return result / power_of_two(np.abs(result[:, :-1]).max(axis=1, keepdims=True))


def maximal_controlled_invariant_set(
    A: Any, B: Any, X: Polyhedron, U: Polyhedron, W: Polyhedron | None = None, *, max_iterations: int = 500
) -> Polyhedron:
    """The largest set in X in which some u in U keeps x⁺ = A x + B u + w, for any w in W.

    This is the limit of Ω₀ = X, Ω₊ = Ω ∩ {x : A x ∈ (Ω − W) + (−B U)} (Bertsekas). The input is chosen
    knowing x but not w. The result is checked by finding an input for each vertex and ray.

    Parameters
    ----------
    A, B : array_like
        The system.
    X, U : Polyhedron
        The constraints on the state and on the input. Either may be unbounded.
    W : Polyhedron, optional
        The disturbances; none by default.
    max_iterations : int, optional
        The most steps to look ahead.

    Returns
    -------
    Polyhedron
        With no redundant row. It is empty if no state can be kept in X.

    Raises
    ------
    LimitError
        If the iterates neither end nor settle to within rounding.
    """
    A = single_matrix(A)
    n, B = len(A), columns_on_state(B, "B", len(A))
    if not B.size:
        raise InputError("B has no columns: without an input, use maximal_invariant_set")
    omega, W = set_in(X, "X", n, f"A is {n}×{n}").minimal(), disturbance_set(W, n)
    pushes = [-B @ set_in(U, "U", B.shape[1], f"B has {B.shape[1]} columns")]
    radius, vertices = spectral_radius(A), 0
    with in_range():
        for step in range(as_count(max_iterations, "max_iterations", least=1) + 1):
            before = reduce(lambda P, Q: converted(P + Q), pushes, omega - W).preimage(A)
            if omega.is_empty or before.is_empty:
                return Polyhedron.empty(n)
            rows = _rows(before)
            cuts = rows[~keeps_to(omega, rows[:, :-1], rows[:, -1], _SETTLED)]
            if not len(cuts):
                _check_controlled(A, B, omega, U, W)
                return _checked_within(omega, X)
            omega = omega & Polyhedron(cuts[:, :-1], cuts[:, -1])
            if (vertices := vertices + len(omega.vertices)) > MAX_CONTROLLED_VERTICES:
                raise _endless(f"after {step + 1} steps and {vertices} vertices", radius, "use fewer states")
            omega = omega.minimal()
            _refuse_runaway(omega, radius, step + 1)
    raise _endless(f"after {max_iterations} steps", radius, "raise max_iterations")


def _check_controlled(A: Array, B: Array, omega: Polyhedron, U: Polyhedron, W: Polyhedron) -> None:
    """Raise NumericalError unless each vertex has an input that keeps it in Ω, and so has each ray."""
    rows, limits = _rows(omega), _rows(U)
    G, directions = rows[:, :-1], np.vstack([omega.rays, omega.lines, -omega.lines])
    effect = np.vstack([product(G, B), limits[:, :-1]])
    bounds = np.append(_tightened(rows, W.support), limits[:, -1])
    for points, weight in ((omega.vertices, 1.0), (directions, 0.0)):
        if not len(points) or not len(rows):
            continue
        after = points @ A.T
        # Each row may be broken by a small part of its terms; those of U by rounding alone.
        size = weight * np.ptp(points, axis=0) + np.abs(points).max(axis=0) * (_FAR_SHARE if weight else 1.0)
        terms = np.append(np.abs(G) @ (size + np.abs(A) @ size), _FAR_SHARE * np.abs(limits[:, -1]))
        drift = np.vstack([G, np.zeros((len(limits), len(A)))])
        if not _has_inputs(effect, weight * bounds + CONTAINMENT * terms, drift, after, terms):
            raise _not_invariant()


def _has_inputs(effect: Array, bounds: Array, drift: Array, after: Array, terms: Array) -> bool:
    """Whether effect u ≤ bounds − drift x has a solution for each row x of `after`."""
    if effect.shape[1] == 1:
        rates = effect[:, 0]
        for part in blocks(len(after), len(bounds)):
            room = bounds - after[part] @ drift.T
            most = (room[:, rates > 0] / rates[rates > 0]).min(axis=1, initial=np.inf)
            least = (room[:, rates < 0] / rates[rates < 0]).max(axis=1, initial=-np.inf)
            if (least > most).any() or (room[:, rates == 0] < 0).any():
                return False
        return True
    scales = column_scales(np.column_stack([effect, terms]))
    effect = effect * scales[:-1] / scales[-1]
    program = LinearProgram(np.zeros(effect.shape[1]), effect, bounds)
    for x in after:
        program.set_rhs(bounds - drift @ x)
        if not program.solve().optimal:
            return False
    return True


def most_facets(n: int) -> int:
    """The most rows that an iterate with n states may have."""
    return MAX_FACETS_SMALL if n <= 3 else MAX_FACETS


def _too_many_facets(n: int, radius: float, steps: int) -> LimitError:
    when = f"after {steps} steps and more than {most_facets(n)} facets"
    return _endless(when, radius, "sample the system more slowly")


def _refuse_runaway(omega: Polyhedron, radius: float, steps: int) -> None:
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


def _not_invariant() -> NumericalError:
    return NumericalError(
        "the set that was found fails the check of invariance: use coordinates in which it is less thin"
    )
