"""An invariant set just outside the least one, F = W + A W + A² W + …"""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_array, spectral_radius
from polyobs.errors import GapWarning, InfeasibleError, InputError, LimitError, NumericalError
from polyobs.geometry.arguments import vectors
from polyobs.geometry.polyhedron import Polyhedron, keeps_to
from polyobs.geometry.rounding import ROUNDING, blocks, in_range, product, unit_rows
from polyobs.invariance.arguments import disturbance_set, relative_tolerance, single_matrix
from polyobs.invariance.maximal import check_invariant, most_facets, shrink_to_invariant
from polyobs.invariance.series import (
    MAX_TERMS,
    centred_summands,
    round_coordinates,
    too_slow,
    weighted_series,
)

# The terms that are left out sum to this part of the tolerance. F comes out too small by that much.
_TAIL = 1e-3

# The part of the tolerance that is left as room round F; the rest is for the facets' coarseness.
_MARGIN = 0.3

# The most facets of the polytope that measures F from within; fewer beyond four states.
_INNER_FACETS = 30_000


def minimal_invariant_set(
    A: ArrayLike,
    W: Polyhedron,
    *,
    tolerance: float = 0.01,
    directions: ArrayLike | None = None,
    explicit: bool = True,
) -> Polyhedron:
    """A robust positively invariant (RPI) set of x⁺ = A x + w that is hardly larger than the minimal one.

    The minimal RPI set, F = W ⊕ A W ⊕ A² W ⊕ …, is seldom a polyhedron. The result Z holds F, and is
    checked to satisfy A Z ⊕ W ⊆ Z.

    Parameters
    ----------
    A : array_like, shape (n, n)
        A stable matrix.
    W : Polyhedron
        The disturbances, a bounded set. It may be flat, and need not hold the origin.
    tolerance : float, optional
        Relative: the result lies within F enlarged by 1 + tolerance about its centre. That is the state
        at which the system rests when w is the mean of W's vertices.
    directions : array_like, shape (k, n), optional
        Rows c. If given, an explicit set meets the tolerance only for each state and each c·x, on both
        sides, which takes far fewer facets. An empty list means the states alone.
    explicit : bool, optional
        True gives facets: Z is the largest RPI set in a polytope just outside F. False gives a weighted sum
        of the first terms of F, which is a zonotope if W is. It lists no facets, and meets the tolerance in
        every direction with any number of states.

    Returns
    -------
    Polyhedron

    Warns
    -----
    GapWarning
        If meeting the tolerance in every direction takes too many facets, as it often does beyond three
        states. The result is still invariant, and meets the tolerance for each state.

    Raises
    ------
    InfeasibleError
        If A is not stable.
    LimitError
        If even the tolerance for each state takes too many facets, or the poles are extremely slow.

    Examples
    --------
    >>> W = Polyhedron.box(-np.ones(12), np.ones(12))
    >>> tube = minimal_invariant_set(0.5 * np.eye(12, k=1) + 0.3 * np.eye(12), W, explicit=False)
    >>> 1 / 0.7 <= tube.support(np.eye(12)[-1]) <= 1.01 / 0.7
    True
    """
    A = single_matrix(A)
    n, W, tolerance = len(A), disturbance_set(W, len(A)), relative_tolerance(tolerance)
    _refuse_bad_input(A, W)
    wanted = np.eye(n)
    if directions is not None and as_array(directions, "directions").size:
        wanted = np.vstack([wanted, vectors(directions, "directions", n)])
    if not isinstance(explicit, bool | np.bool_):
        raise InputError(f"explicit must be True or False, but is {explicit!r}")
    with in_range():
        if not explicit:
            return weighted_series(A, W, tolerance)
        middle, edges = centred_summands(W)
        centre = np.linalg.solve(np.eye(n) - A, middle).astype(float)
        if not edges.any():
            return Polyhedron.box(centre, centre)
        limit = _Limit.of(A, edges, tolerance)
        inner = _invariant_cover(
            limit, product(wanted, limit.basis), tolerance, everywhere=directions is None
        )
        rows = product(inner.A, limit.coordinates, ROUNDING)
        omega = Polyhedron(rows, inner.b, limit.normals, np.zeros(len(limit.normals))) + centre
        check_invariant(A[None], omega, W.support)
        _check_tolerance(omega, centre, limit, wanted, tolerance)
    return omega


def _check_tolerance(
    omega: Polyhedron, centre: Array, limit: _Limit, wanted: Array, tolerance: float
) -> None:
    """Raise NumericalError if the final set passes the enlarged F along a direction that was promised."""
    wanted = np.vstack([wanted, -wanted])
    inward = wanted @ limit.basis
    reach = wanted @ centre + (1 + tolerance) * (inward * limit.extreme_points(inward)).sum(axis=1)
    if not keeps_to(omega, wanted, reach).all():
        raise NumericalError("the set that was found fails the check of its tolerance: raise the tolerance")


def _refuse_bad_input(A: Array, W: Polyhedron) -> None:
    if not W.is_bounded:
        raise InputError("W is unbounded, so no bounded set is invariant: bound every disturbance")
    if (radius := spectral_radius(A)) >= 1 - ROUNDING:
        raise InfeasibleError(
            f"A is not stable: it has a pole of modulus {radius:.6g}, so no least invariant set attracts the "
            "state. Close the loop first, and pass A + B K"
        )


@dataclass(frozen=True)
class _Limit:
    """F about its centre, in coordinates z in which it is round and has an interior.

    x = basis z and z = coordinates x on its affine hull, where normals x = 0. There z⁺ = A z + w.
    `terms` are the summands of F as far as they matter; the first `count` of them make up W.
    """

    A: Array
    terms: Array
    count: int
    basis: Array
    coordinates: Array
    normals: Array

    @classmethod
    def of(cls, A: Array, summands: Array, tolerance: float) -> _Limit:
        n, terms, power = len(A), summands, A
        while True:
            tail = product(terms.reshape(-1, n), power.T).reshape(terms.shape)
            basis, coordinates, normals = round_coordinates(terms.reshape(-1, n))
            settled = len(terms) >= n * len(summands)
            # Aᵏ F is what the first k terms leave out, and F holds a ball of radius near 1.
            left_out = np.linalg.norm(tail @ coordinates.T, axis=2).max(axis=1).sum()
            if settled and left_out <= _TAIL * min(tolerance, 1.0):
                break
            if 2 * terms.size > MAX_TERMS:
                raise too_slow(A, len(terms) // len(summands))
            terms, power = np.concatenate([terms, tail]), product(power, power)
        terms = terms @ coordinates.T
        rest = np.cumsum(np.linalg.norm(terms, axis=2).max(axis=1)[::-1])[::-1]
        needed = max(len(summands), int((rest > _TAIL * min(tolerance, 1.0)).sum()))
        return cls(coordinates @ A @ basis, terms[:needed], len(summands), basis, coordinates, normals)

    def push(self, directions: Array) -> Array:
        """The support of W."""
        return (self.terms[: self.count] @ directions.T).max(axis=1).sum(axis=0)

    def extreme_points(self, directions: Array) -> Array:
        """For each direction, a point of F that is all but furthest along it."""
        count, corners, _ = self.terms.shape
        points = np.empty(directions.shape)
        columns = np.ascontiguousarray(self.terms.transpose(1, 2, 0))
        for part in blocks(len(directions), min(count * corners, 8192)):
            if corners == 2:  # segments about the origin
                points[part] = np.copysign(1.0, directions[part] @ columns[0]) @ columns[0].T
                continue
            heights = directions[part] @ columns
            best = heights == heights.max(axis=0)
            if np.count_nonzero(best) > best[0].size:  # of corners that tie, take the first
                best &= best.cumsum(axis=0) == 1
            points[part] = (best.astype(float) @ columns.transpose(0, 2, 1)).sum(axis=0)
        return points


def _invariant_cover(limit: _Limit, wanted: Array, tolerance: float, *, everywhere: bool) -> Polyhedron:
    """The largest invariant set within the finest cover of F whose facets stay within the limits."""
    wanted = unit_rows(wanted[wanted.any(axis=1)])
    wanted, eye = np.vstack([wanted, -wanted]), np.eye(len(limit.A))
    if not everywhere:
        return _largest_within(limit, wanted, 0.9 * tolerance)
    with suppress(LimitError):
        coarseness = (1 + 0.99 * tolerance) / (1 + _MARGIN * tolerance)
        return _largest_within(limit, _fine_normals(limit, coarseness), _MARGIN * tolerance)
    omega = _largest_within(limit, wanted, 0.9 * tolerance)
    # Diagonals, where they are affordable, tighten the set in the directions for which nothing is promised.
    if len(omega.A) * len(eye) <= most_facets(len(eye)) // 3:
        diagonals = [s * u + t * v for u, v in combinations(eye, 2) for s in (1, -1) for t in (1, -1)]
        with suppress(LimitError):
            omega = _largest_within(limit, np.vstack([wanted, *diagonals]), 0.9 * tolerance)
    warnings.warn(
        f"a tolerance of {tolerance:g} in every direction takes too many facets in {len(eye)}-D. The "
        "set is invariant, and meets it for each state: pass explicit=False for a set that lists no facets, "
        "or name the directions that matter with directions=",
        GapWarning,
        stacklevel=3,
    )
    return omega


def _fine_normals(limit: _Limit, coarseness: float) -> Array:
    """Few normals whose planes, where they touch F, bound a polytope within `coarseness` times F."""
    dim = len(limit.A)
    polar, heights = _inner_polytope(limit, 1 + 0.7 * (coarseness - 1))
    seeds = np.vstack([np.eye(dim), -np.eye(dim)])
    chosen = np.unique((seeds @ polar.T).argmax(axis=1))
    while len(chosen) <= most_facets(dim):
        outer = Polyhedron(polar[chosen], heights[chosen])
        corners = np.vstack([outer.vertices, np.vstack([outer.rays, outer.lines, -outer.lines]) / ROUNDING])
        facing = np.concatenate(
            [(corners[part] @ polar.T).argmax(axis=1) for part in blocks(len(corners), len(polar))]
        )
        excess = (corners * polar[facing]).sum(axis=1) - coarseness
        if (excess <= 0).all():
            return polar[chosen]
        chosen = np.union1d(chosen, facing[_worst(excess, len(chosen))])
    raise LimitError(f"the cover needs more than {len(chosen)} facets")


def _inner_polytope(limit: _Limit, coarseness: float) -> tuple[Array, Array]:
    """Rows a of a polytope a·z ≤ 1 within F, and F's supports along them, all at most `coarseness`."""
    eye = np.eye(len(limit.A))
    points, found = limit.extreme_points(np.vstack([eye, -eye])), dict[bytes, Array]()
    while True:
        inner = Polyhedron.from_vertices(points)
        normals, bounds = (
            np.vstack([inner.A, inner.Ae, -inner.Ae]),
            np.concatenate([inner.b, inner.be, -inner.be]),
        )
        if (
            len(normals) > _INNER_FACETS // max(len(eye) - 3, 1)
            or len(normals) * limit.terms.size > 150 * MAX_TERMS
        ):
            raise LimitError(f"the cover needs more than {len(normals)} facets")
        # Most facets outlive a round, and with slow poles each takes a long sum.
        keys = [row.tobytes() for row in normals.round(12) + 0.0]
        new = [i for i, key in enumerate(keys) if key not in found]
        found.update(zip((keys[i] for i in new), limit.extreme_points(normals[new]), strict=True))
        furthest = np.array([found[key] for key in keys])
        heights = (normals * furthest).sum(axis=1)
        if (heights <= coarseness * bounds).all():
            return normals / bounds[:, None], heights / bounds
        points = np.vstack([inner.vertices, furthest[_worst(heights - coarseness * bounds, len(points))]])


def _worst(excess: Array, present: int) -> Any:
    """Where to refine. Neighbours would add nearly the same thing, so only the worst go in at once."""
    return np.argsort(-excess)[: min((excess > 0).sum(), max(present // 2, 4))]


def _largest_within(limit: _Limit, normals: Array, margin: float) -> Polyhedron:
    """The largest invariant set in the polyhedron with these normals that leaves `margin` round F."""
    cover = Polyhedron(normals, (1 + margin) * (normals * limit.extreme_points(normals)).sum(axis=1))
    try:
        return shrink_to_invariant(limit.A[None], cover.minimal(), limit.push, MAX_TERMS)
    except LimitError as error:
        raise LimitError(
            f"{error}, raise the tolerance, or pass explicit=False for a set that lists no facets"
        ) from None
