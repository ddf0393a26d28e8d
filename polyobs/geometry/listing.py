"""From the image of a polyhedron to its facets or vertices, when somebody asks for them."""

from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import LimitError
from polyobs.geometry.box import Box, shape_of
from polyobs.geometry.elimination import column_scales, echelon
from polyobs.geometry.hv_arrays import MAX_POINTS, Generators, Halfspaces, most_faces, too_large
from polyobs.geometry.incidence import neighbours
from polyobs.geometry.representations import CHEAP_FACES, Hull, Intersection, Shape
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, flushed, highest, product, slack
from polyobs.geometry.sparse_rows import NEAR_MISS, SparseRows
from polyobs.geometry.zonotope import ZonotopeFacets, facet_count

if TYPE_CHECKING:
    from polyobs.geometry.image import Image

# The most linear programs that listing one set may solve.
MAX_LISTING_PROGRAMS = 5000

# Beyond six dimensions, a sweep is not begun on rows that could have more vertices than this.
_MOST_POSSIBLE = 50_000_000

# Up to this many summands are added vertex by vertex. More are traced from their supports.
_FEW_SUMMANDS = 16


@dataclass(frozen=True, eq=False)
class Term:
    """The set {G ξ : ξ in base}."""

    G: Array
    base: Shape | SparseRows

    @property
    def needs_programs(self) -> bool:
        return isinstance(self.base, SparseRows) or not self.base.lists_vertices

    @property
    def is_surely_bounded(self) -> bool:
        return self.base.is_boxed if isinstance(self.base, SparseRows) else self.base.is_bounded

    @cached_property
    def is_embedding(self) -> bool:
        """Whether the base has rows, and G keeps them apart: then a left inverse gives the image's."""
        n, p = self.G.shape
        return isinstance(self.base, Intersection) and p <= n and len(echelon(self.G).rows) == p

    @property
    def dense_base(self) -> Shape:
        if not isinstance(rows := self.base, SparseRows):
            return rows
        rows = rows.eased or rows
        box = Box(rows.lower, rows.upper).facets
        A, Ae = np.vstack([box.A, rows.A.toarray()]), np.vstack([box.Ae, rows.Ae.toarray()])
        return Intersection(Halfspaces(A, np.append(box.b, rows.b), Ae, np.append(box.be, rows.be)))

    @property
    def rounding(self) -> Array:
        """How uncertain each coordinate of a computed point is."""
        if isinstance(self.base, SparseRows):
            return RESOLUTION * np.abs(self.G).sum(axis=1)
        return ROUNDING * np.abs(self.G) @ np.abs(self.base.core).max(axis=0)

    def support(self, directions: Array) -> Array:
        if isinstance(self.base, SparseRows):
            return self.extremes(directions)[0]
        return self.base.support(product(directions, self.G))

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        values, points = self.base.extremes(product(directions, self.G))
        return values, product(points, self.G.T, ROUNDING)


def is_cheap(image: "Image") -> bool:
    """Whether the facets are certain to be few."""
    terms, count = image.terms, image.edges.shape[1]
    if len(terms) == 1 and not count and terms[0].is_embedding:
        return True
    if len(terms) > _FEW_SUMMANDS or any(term.needs_programs for term in terms):
        return False
    sizes = [len(V.vertices) + len(V.directions()) for V in (_points(term) for term in terms)]
    dim = min(image.dim, count + sum(term.G.shape[1] for term in terms))
    edges = count + sum(size if dim <= 2 else 3 * size if dim == 3 else size**2 // 2 for size in sizes)
    points = prod(sizes) * 2 ** min(count, 64)
    return facet_count(edges, dim) <= CHEAP_FACES // 10 or most_faces(points, dim) <= CHEAP_FACES


def listed(image: "Image") -> Shape:
    """The set, which is not empty, by its rows or by its vertices."""
    terms, edges = image.terms, image.edges.T
    if not terms and min(edges.shape) > 3:
        return ZonotopeFacets(image.centre, image.edges, image.grain)
    if len(terms) == 1 and terms[0].is_embedding:
        rows = _embedded(terms[0], image.centre, image.inherited_grain)
        if not len(edges):
            return rows
        if len(edges) <= _FEW_SUMMANDS and 2 < rows.dim == rows.affine_dim and rows.is_bounded:
            return reduce(_swept, edges, rows)
    # Beyond a plane, an image has nearly as many faces as a base of few dimensions.
    hidden = (
        isinstance(term.base, SparseRows) or image.dim <= 2 or term.base.affine_dim > 6
        for term in terms
        if term.needs_programs
    )
    if any(hidden) or len(terms) + len(edges) > _FEW_SUMMANDS:
        return traced(image)
    summands = [mapped(term.G, _points(term)) for term in terms]
    summands += [Hull(Generators.of(np.array([-edge, edge]))) for edge in edges]
    V = reduce(_summed, summands).given if summands else Generators.of(0 * image.centre[None])
    return Hull(Generators(V.vertices + image.centre, V.rays, V.lines), image.grain)


def mapped(M: Array, V: Generators) -> Hull:
    """The image of these generators, which hold a point."""
    # Rounding leaves a flat image flat only to the digits of the terms, which may dwarf their sum.
    terms = np.abs(V.vertices) @ np.abs(M.T)
    points, rays, lines = (
        flushed(V.vertices @ M.T, terms, 2 * EPS),
        product(V.rays, M.T),
        product(V.lines, M.T),
    )
    return Hull(Generators(points, rays[rays.any(axis=1)], lines[lines.any(axis=1)]), ROUNDING * terms.max(0))


def _points(term: Term) -> Generators:
    assert isinstance(term.base, Shape)
    return term.base.given if isinstance(term.base, Hull) else term.base.generators


def _summed(P: Hull, Q: Hull) -> Hull:
    U, V = P.generators, Q.generators
    if len(U.vertices) * len(V.vertices) * max(P.dim, 4) > 4 * MAX_POINTS:
        raise LimitError(
            f"listing the sum of sets with {len(U.vertices)} and {len(V.vertices)} vertices in {P.dim} "
            f"dimensions needs more than {MAX_POINTS} points: use support, in and constraints instead"
        )
    points = (U.vertices[:, None] + V.vertices).reshape(-1, P.dim)
    grain = np.maximum(np.maximum(P.grain, Q.grain), ROUNDING * np.abs([*P.core, *Q.core]).max(axis=0))
    return Hull(Generators(points, np.vstack([U.rays, V.rays]), np.vstack([U.lines, V.lines])), grain)


def _embedded(term: Term, shift: Array, grain: Array) -> Shape:
    """The rows of shift + G base, through a left inverse of G."""
    assert isinstance(term.base, Intersection)
    M, H = term.G, term.base.facets if term.base.is_converted else term.base.given
    if not shift.any() and np.array_equal(M, np.eye(len(M))):
        return term.base
    rows, inverse = sorted(echelon(M).rows), np.zeros(M.T.shape)
    left, right = column_scales(M[rows].T), column_scales(M[rows])
    inverse[:, rows] = right[:, None] * np.linalg.inv(left[:, None] * M[rows] * right) * left
    off = np.delete(np.eye(len(M)) - product(M, inverse), rows, axis=0)
    A, Ae = product(H.A, inverse, ROUNDING), np.vstack([product(H.Ae, inverse), off])
    be = np.append(H.be, np.zeros(len(off)))
    grain = np.maximum(grain, ROUNDING * np.abs(shift) / 4)
    return shape_of(Halfspaces(A, slack(A, H.b, -shift), Ae, slack(Ae, be, -shift)), grain)


def _swept(P: Shape, edge: Array) -> Shape:
    """A polytope plus the segment ±edge, by its rows (Fourier and Motzkin), which no hull of points blurs.

    Each pair of neighbouring facets, one facing along the segment and one against it, gives a new one.
    """
    require_few_vertices(len(P.halfspaces.A), P.dim)
    vertices, H = P.generators.vertices, P.facets  # in this order, the facets take no linear programs
    rates = product(H.A, edge)
    i, j = neighbours(H.A, H.b, vertices, P.grain)
    i, j = i[(rates[i] > 0) & (rates[j] < 0)], j[(rates[i] > 0) & (rates[j] < 0)]
    rows = np.column_stack([H.A, H.b])
    ahead, behind = (
        rows[i] * (-rates[j] / (rates[i] - rates[j]))[:, None],
        rows[j] * (rates[i] / (rates[i] - rates[j]))[:, None],
    )
    rows = np.vstack([rows, flushed(ahead + behind, np.abs(ahead) + np.abs(behind), ROUNDING)])
    A = rows[:, :-1]
    return Intersection(Halfspaces.of(A, rows[:, -1] + highest(A, np.array([-edge, edge]))), P.grain)


def require_few_vertices(rows: int, dim: int) -> None:
    """Refuse at once where listing the vertices would, as a rule, be refused only after a long time."""
    if dim > 6 and rows > 2 * dim and most_faces(rows, dim) > _MOST_POSSIBLE:
        raise too_large(rows, dim, "too many of them")


def skeleton(image: "Image") -> Hull:
    """A few points and rays of a set that have its affine hull."""
    inner = Hull(Generators.of(image.extremes(np.zeros((1, image.dim)))[1]), image.grain)
    while len(normals := inner.outline.normals):
        grown = _with(inner, *image.extremes(np.vstack([normals, -normals])))
        if grown.affine_dim <= inner.affine_dim:
            break
        inner = grown
    return inner


def traced(image: "Image", coarseness: float = 0.0) -> Hull:
    """The set from within (Lassez and Lassez): its support point pushes each facet out, until none moves.

    A facet that would move by less than `coarseness` of the set's width stays.
    """
    if any(isinstance(term.base, SparseRows) for term in image.terms):
        coarseness = max(coarseness, NEAR_MISS / 10)
    inner, settled, programs = skeleton(image), set[bytes](), 0
    while True:
        A, b = inner.facets.inequalities()
        order = np.argsort(np.arctan2(A[:, 0], A[:, -1]))  # each program starts from a near one
        order = order[np.array([row.tobytes() not in settled for row in A[order]], bool)]
        A, b = A[order], b[order]
        programs += len(A) * sum(term.needs_programs for term in image.terms)
        if programs > MAX_LISTING_PROGRAMS:
            raise LimitError(
                f"listing this set in {image.dim} dimensions needs more than {MAX_LISTING_PROGRAMS} linear "
                "programs: project it on fewer coordinates, or use support, in and constraints instead"
            )
        values, points = image.extremes(A)
        room = inner.blur(A, inner.core) + coarseness * (b + highest(-A, inner.given.vertices))
        moves = (values == np.inf) | ((A * points).sum(axis=1) > b + room)
        if not moves.any():
            return inner
        settled.update(row.tobytes() for row in A[~moves])
        inner = _with(inner, values[moves], points[moves])


def _with(inner: Hull, values: Array, points: Array) -> Hull:
    """The hull with further points; where the value is inf, the point is a ray."""
    V, is_ray = inner.given, values == np.inf
    found = (np.vstack([V.vertices, points[~is_ray]]), np.vstack([V.rays, points[is_ray]]))
    return Hull(Generators(np.unique(found[0], axis=0), np.unique(found[1], axis=0), V.lines), inner.grain)
