"""Closed forms for the zonotope {centre + edges ξ : |ξ| ≤ 1}, which has a generator in each column."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, islice, product
from math import comb
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import LimitError
from polyobs.geometry.conversion import Outline
from polyobs.geometry.hv_arrays import MAX_FACES, Description, Generators, Halfspaces, too_large
from polyobs.geometry.representations import Intersection
from polyobs.geometry.rounding import RESOLUTION, blocks, flushed, unit_rows

# The most determinants of one volume.
MAX_DETERMINANTS = 5_000_000

# In round coordinates, a generator within this angle of a plane lies in it. Facets that are nearer to each
# other than that become one, which errs outward.
_COPLANAR = 1e-11

# How often least squares tries to show that one zonotope holds another, and the use of an edge that it
# aims at. An aim of 1 would be approached from above, and never reached.
_REWEIGHTINGS, _AIMED_LOAD = 20, 0.8


def corners_along(directions: Array, edges: Array) -> Array:
    """For each direction, a point of the zonotope about the origin that is furthest along it."""
    points = np.empty(directions.shape)
    for part in blocks(len(directions), edges.shape[1]):
        points[part] = np.where(directions[part] @ edges >= 0, 1.0, -1.0) @ edges.T
    return points


def has_few_determinants(edges: Array) -> bool:
    """Whether `volume` is within its limit."""
    return comb(edges.shape[1], len(edges)) <= MAX_DETERMINANTS


def volume(edges: Array) -> float:
    """2ⁿ Σ |det|, over all choices of n generators (Shephard)."""
    sizes = np.abs(edges).max(axis=1)
    rows = edges.T / sizes
    total = sum(np.abs(np.linalg.det(rows[chosen])).sum() for chosen in _choices(*rows.shape))
    return float(total * np.prod(2 * sizes.astype(np.longdouble)))


def facet_count(count: int, dim: int) -> int:
    """The most facets of a sum of polytopes whose edges have `count` directions."""
    return 2 * comb(count, max(min(dim, count) - 1, 0))


def cancelled(first: Array, second: Array) -> tuple[Array, Array]:
    """The edges of two zonotopes, without what they share: P + C ⊆ Q + C just if P ⊆ Q (Rådström)."""
    edges = np.hstack([first, second]).T
    units = np.abs(edges).max(axis=0)
    rows = edges / np.where(units > 0, units, 1.0)
    lengths = np.abs(rows).max(axis=1)
    keys = rows @ np.random.default_rng(0).normal(size=len(units)) / lengths
    order = np.argsort(np.abs(keys))
    scales = np.copysign(lengths, keys)[order, None]
    is_new = np.append(True, np.abs(np.diff(rows[order] / scales, axis=0)).max(axis=1) > _COPLANAR / 100)
    net = np.bincount(
        is_new.cumsum() - 1, np.repeat([-1, 1], [first.shape[1], second.shape[1]])[order] * lengths[order]
    )
    rest = (edges[order] / scales)[is_new] * net[:, None]
    return rest[net < 0].T, rest[net > 0].T


def evidently_holds(outer: Array, inner: Array, room: Array) -> bool:
    """Whether inner = outer Γ, to within `room`, for a Γ that is found with no row of |Γ| summing past 1.

    Then the one zonotope holds the other. Γ comes from least squares, with less use of each edge in excess.
    """
    scales, weights = 1 / np.where(room > 0, room, 1.0)[:, None], np.ones(outer.shape[1])
    for _ in range(_REWEIGHTINGS):
        shares = weights[:, None] * np.linalg.lstsq(scales * outer * weights, scales * inner, rcond=None)[0]
        loads = np.abs(shares).sum(axis=1)
        if (np.abs(outer @ (shares / np.maximum(loads, 1.0)[:, None]) - inner).sum(axis=1) <= room).all():
            return True
        weights = weights / np.maximum(loads / _AIMED_LOAD, 1.0)
    return False


class ZonotopeFacets(Intersection):
    """A zonotope by its facets, each of which is spanned by generators. Its vertices follow from theirs."""

    is_empty, is_bounded = False, True

    def __init__(self, centre: Array, edges: Array, grain: Array) -> None:
        self._centre = centre
        outline = Outline(Generators.of(np.vstack([0 * centre, edges.T])), grain / edges.shape[1])
        self._rank = len(outline.axes)
        self._edges = _merged(edges.T, outline.cloud.frame)
        if facet_count(len(self._edges), self._rank) > MAX_FACES:
            raise LimitError(
                f"a zonotope with {len(self._edges)} generators in {self._rank} dimensions has more than "
                f"{MAX_FACES} facets: A, vertices and the left side of P - Q need them, but support, in "
                "and constraints do not"
            )
        frame = outline.cloud.frame @ _rounding_frame(self._edges @ outline.cloud.frame)
        self._rows = unit_rows(self._edges @ frame)
        normals = _planes(self._rows)[0]
        A = unit_rows(flushed(normals @ frame.T, np.abs(frame).sum(axis=1), RESOLUTION / 10))
        A, Ae = np.vstack([A, -A]) + 0.0, unit_rows(outline.normals) + 0.0
        b = A @ centre + (A * corners_along(A, edges)).sum(axis=1)
        super().__init__(Halfspaces(A, b, Ae, Ae @ centre), grain)

    @property
    def affine_dim(self) -> int:
        return self._rank

    @cached_property
    def facets(self) -> Halfspaces:
        return self.given

    def minimal(self) -> "ZonotopeFacets":
        return self

    @cached_property
    def description(self) -> Description:
        count = len(self._rows)
        if 2 * sum(comb(count - 1, k) for k in range(self._rank)) > MAX_FACES:
            raise too_large(len(self.given.A), self.dim, f"more than {MAX_FACES} of them")
        corners = Generators.of(self._centre + (2.0 * _vertex_signs(self._rows) - 1) @ self._edges)
        return Description(self.given, corners, corners)

    @cached_property
    def core(self) -> Array:
        return self._centre + np.outer([-1, 1], np.abs(self._edges).sum(axis=0))

    def support(self, directions: Array) -> Array:
        return self.extremes(directions)[0]

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        points = self._centre + corners_along(directions, self._edges.T)
        return (directions * points).sum(axis=1), points


def _merged(generators: Array, frame: Array) -> Array:
    """The generators, as rows, with parallel ones added up and without those that are only rounding."""
    rows = generators @ frame
    sizes = np.abs(rows).max(axis=1)
    order = np.argsort(-sizes, kind="stable")[: (sizes > RESOLUTION / len(rows) * sizes.max()).sum()]
    rows, generators, merged = unit_rows(rows[order]), generators[order], list[Array]()
    while len(rows) and facet_count(len(merged), frame.shape[1]) <= MAX_FACES:
        signs = np.sign(rows @ rows[0])
        parallel = np.abs(rows - np.outer(signs, rows[0])).max(axis=1) <= _COPLANAR
        merged.append(signs[parallel] @ generators[parallel])
        rows, generators = rows[~parallel], generators[~parallel]
    return np.vstack([*merged, generators])


def _rounding_frame(rows: Array) -> Array:
    """The matrix that gives the rows orthonormal columns."""
    return np.linalg.inv(np.linalg.qr(rows, mode="r"))


def _choices(count: int, size: int) -> Iterator[Any]:
    """All choices of `size` among `count`, as tables of a few thousand."""
    choices = combinations(range(count), size)
    while table := list(islice(choices, 4096)):
        yield np.array(table, int).reshape(len(table), size)


def _planes(rows: Array) -> tuple[Array, Any]:
    """The normals of the hyperplanes that unit rows span, and for each the mask of the rows in it."""
    count, dim = rows.shape
    if count == dim:
        return unit_rows(np.linalg.inv(rows).T.astype(float)), ~np.eye(dim, dtype=bool)
    parts = []
    for chosen in _choices(count, dim - 1):
        Q, R = np.linalg.qr(rows[chosen].mT, mode="complete")
        parts.append((Q[:, :, -1], np.abs(np.diagonal(R, axis1=1, axis2=2)).min(axis=1, initial=1.0)))
    normals, clarity = map(np.concatenate, zip(*parts, strict=True))
    normals = normals[np.argsort(-clarity, kind="stable")[: (clarity > _COPLANAR).sum()]]
    within = np.vstack([np.abs(normals[part] @ rows.T) <= _COPLANAR for part in blocks(len(normals), count)])
    first = np.sort(_distinct(within))
    return normals[first], within[first]


def _vertex_signs(rows: Array) -> Any:
    """For each vertex, which generators it takes forward. A facet is a zonotope of those that lie in it."""
    count, dim = rows.shape
    if count <= dim or dim == 1:
        return _all_signs(count) if count <= dim else np.array([rows[:, 0] > 0, rows[:, 0] < 0])
    found, every = [np.zeros((0, count), bool)], _all_signs(dim - 1)
    for normal, within in zip(*_planes(rows), strict=True):
        face = rows[within]
        own = every if len(face) == dim - 1 else _vertex_signs(face @ np.linalg.svd(face)[2][: dim - 1].T)
        signs = np.tile(rows @ normal > 0, (len(own), 1))
        signs[:, within] = own
        found += [signs, ~signs]
        if len(found) * len(every) > 4 * MAX_FACES:
            found = [(signs := np.vstack(found))[_distinct(signs)]]
    return (signs := np.vstack(found))[_distinct(signs)]


def _all_signs(count: int) -> Any:
    return np.array(list(product([False, True], repeat=count)))


def _distinct(masks: Any) -> Any:
    """Where each different row first stands."""
    packed = np.ascontiguousarray(np.packbits(masks, axis=1))
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True)[1]
