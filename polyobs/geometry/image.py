"""Sets that list neither facets nor vertices: linear images of polyhedra in more dimensions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from polyobs.common.arrays import Array
from polyobs.errors import LimitError
from polyobs.geometry import listing, zonotope
from polyobs.geometry.box import Box
from polyobs.geometry.elimination import FEWER_DIGITS, column_scales
from polyobs.geometry.hv_arrays import Description, Generators, Halfspaces
from polyobs.geometry.listing import Term
from polyobs.geometry.representations import Hull, Intersection, Shape
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, blocks, flushed, power_of_two, product, slack
from polyobs.geometry.sparse_rows import NEAR_MISS, SparseRows, sparse

# The most numbers in the matrices of one set.
MAX_ENTRIES = 50_000_000

# Distances are measured after making a set round, but no direction is stretched by more than this, which
# keeps rounding below NEAR_MISS. Across a thinner set, membership errs towards True.
_MOST_STRETCH = 1e4


@dataclass(frozen=True, eq=False)
class Lifting:
    """The set {centre + G ξ : ξ in rows}."""

    centre: Array
    G: Array
    rows: SparseRows

    @classmethod
    def coupled(cls, parts: list["Lifting"], Ae: Any, be: Array, kept: int) -> "Lifting":
        """The first `kept` entries of the y in the product of the parts for which Ae y = be."""
        centre = np.concatenate([part.centre for part in parts])
        G, Ae = scipy.sparse.block_diag([sparse(part.G, 0) for part in parts], "csr"), sparse(Ae, 0)
        rows = SparseRows.product(*(part.rows for part in parts)).cut(Ae=Ae @ G, be=be - Ae @ centre)
        return cls(centre[:kept], G[:kept].toarray(), rows).normalised()

    def normalised(self) -> "Lifting":
        """The same set, with variables of size near 1."""
        shift, units, rows = self.rows.normalised(self.G)
        return Lifting(self.centre + self.G @ shift, self.G * units, rows)

    def shape(self, grain: Array | None = None) -> "Image":
        """The same set, to compute with."""
        lifting = self.normalised()
        return Image(lifting.centre, None, [Term(lifting.G, lifting.rows)], grain)


class Image(Shape):
    """The set centre + {edges ξ : |ξ| ≤ 1} + Σ G base, over the `terms`. With no terms it is a zonotope.

    Supports add up over the terms, and only bases that are given by many rows take a linear program.
    """

    def __init__(
        self, centre: Array, edges: Array | None, terms: list[Term], grain: Array | None = None
    ) -> None:
        self.dim, self.centre, self.terms = len(centre), centre, terms
        self.edges = np.zeros((self.dim, 0)) if edges is None else edges[:, edges.any(axis=0)]
        self.inherited_grain = np.zeros(self.dim) if grain is None else grain
        if self.edges.size + sum(term.G.size for term in terms) > MAX_ENTRIES:
            raise LimitError(
                f"a set's matrices hold at most {MAX_ENTRIES} numbers: enclose it in a simpler set"
            )

    @classmethod
    def of(cls, shape: Shape) -> "Image":
        """Any set that is not empty, in this form."""
        if isinstance(shape, Image):
            if not shape.terms or not shape.is_converted:
                return shape
            shape = shape.listed
        origin, eye = np.zeros(shape.dim), np.eye(shape.dim)
        if not isinstance(shape, Box):
            return cls(origin, None, [Term(eye, shape)], shape.grain)
        low, high = shape.core
        cone = (
            [] if shape.is_bounded else [Term(eye, Hull(Generators(origin[None], shape.rays, shape.lines)))]
        )
        return cls((low + high) / 2, np.diag((high - low) / 2), cone, shape.grain)

    def mapped(self, M: Array) -> "Image":
        """{M x}. Rounding leaves a flat image flat only to the digits of the terms, which may dwarf it."""
        terms = [Term(product(M, term.G, ROUNDING), term.base) for term in self.terms]
        grain = ROUNDING * np.abs(M) @ (np.abs(self.centre) + np.abs(self.edges).sum(axis=1))
        return Image(product(M, self.centre, ROUNDING), product(M, self.edges, ROUNDING), terms, grain)

    def plus(self, other: "Image") -> "Image":
        """The Minkowski sum."""
        grain = np.maximum(self.inherited_grain, other.inherited_grain)
        grain = np.maximum(grain, ROUNDING * np.minimum(np.abs(self.centre), np.abs(other.centre)))
        edges = np.hstack([self.edges, other.edges])
        return Image(self.centre + other.centre, edges, self.terms + other.terms, grain)

    @cached_property
    def grain(self) -> Array:  # type: ignore[override]
        own = ROUNDING * (np.abs(self.centre) + np.abs(self.edges).sum(axis=1))
        return np.maximum(self.inherited_grain, own + sum(term.rounding for term in self.terms))

    @cached_property
    def is_empty(self) -> bool:
        return any(term.base.is_empty for term in self.terms)

    @cached_property
    def is_bounded(self) -> bool:
        if all(term.is_surely_bounded for term in self.terms):
            return True
        return self.listed.is_bounded if self.lists_facets else bool(np.isfinite(self._ends[0]).all())

    @cached_property
    def affine_dim(self) -> int:
        return (self.listed if self.lists_facets else listing.skeleton(self)).affine_dim

    @property
    def lines(self) -> Array:
        return np.zeros((0, self.dim)) if self.is_bounded else self.listed.lines

    @cached_property
    def listed(self) -> Shape:
        """The same set by its facets or by its vertices."""
        return listing.listed(self)

    @property
    def is_converted(self) -> bool:
        return "listed" in vars(self)

    @property
    def lists_facets(self) -> bool:
        return self.listed.lists_facets if self.is_converted else listing.is_cheap(self)

    @property
    def lists_vertices(self) -> bool:
        return self.lists_facets and self.listed.lists_vertices

    @property
    def description(self) -> Description:
        return self.listed.description

    @property
    def halfspaces(self) -> Halfspaces:
        return self.listed.halfspaces

    @property
    def facets(self) -> Halfspaces:
        return self.listed.facets

    @property
    def generators(self) -> Generators:
        return self.listed.generators

    def minimal(self) -> Shape:
        return self.listed.minimal()

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self.extremes(np.vstack([-np.eye(self.dim), np.eye(self.dim)]))

    @cached_property
    def core(self) -> Array:
        values, points = self._ends
        points = np.vstack([points[values < np.inf], self.extremes(np.zeros((1, self.dim)))[1]])
        return np.array([points.min(axis=0), points.max(axis=0)])

    def support(self, directions: Array) -> Array:
        values = directions @ self.centre
        for part in blocks(len(directions), self.edges.shape[1]):
            values[part] += np.abs(directions[part] @ self.edges).sum(axis=1)
        return values + sum(term.support(directions) for term in self.terms)

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        points = self.centre + zonotope.corners_along(directions, self.edges)
        values, rays = (directions * points).sum(axis=1), np.zeros(directions.shape)
        for term in self.terms:
            heights, places = term.extremes(directions)
            values, points = values + heights, points + places
            rays[heights == np.inf] = places[heights == np.inf]
        return values, np.where(values[:, None] == np.inf, rays, points)

    @cached_property
    def lifting(self) -> Lifting:
        """The set as the image of a single polyhedron, whose variables have a size near 1."""
        return self.stacked().normalised()

    def stacked(self) -> Lifting:
        """The variables of the edges and of all terms, side by side."""
        ones, parts = np.ones(self.edges.shape[1]), [_lifted(term) for term in self.terms]
        if len(ones) or not parts:
            parts.insert(0, Lifting(0 * self.centre, self.edges, SparseRows.box(-ones, ones)))
        centre = self.centre + np.sum([part.centre for part in parts], axis=0)
        rows = SparseRows.product(*(part.rows for part in parts))
        return Lifting(centre, np.hstack([part.G for part in parts]), rows)

    def contains(self, x: Array) -> bool:
        """False needs a proof: a facet that x passes, or multipliers that bound its distance."""
        if self.lists_facets:
            return self.listed.contains(x)
        step, noise = x - self.lifting.centre, self.inherited_grain + 4 * ROUNDING * np.abs(x)
        if (np.abs(step) > noise)[~self.lifting.G.any(axis=1)].any():
            return False
        return bool(self.separation(x)[0] <= NEAR_MISS + (np.abs(self._distances[0]) @ noise).sum())

    def separation(self, x: Array) -> tuple[float, Array]:
        """A lower bound on the distance to x, where the set has a size near 1, and a normal that faces x."""
        frame, program = self._distances
        cost = np.append(np.zeros(self.lifting.rows.dim), -np.ones(2 * self.dim))
        best = program.maximum(cost, np.append(program.be[: -self.dim], frame @ (x - self.lifting.centre)))
        return -best.value, -best.duals[-self.dim :] @ frame

    @cached_property
    def _distances(self) -> tuple[Array, SparseRows]:
        """Round coordinates, and the (ξ, r, s) with r, s ≥ 0 for which G ξ + r − s is a given point."""
        G, rows, eye = self.lifting.G, self.lifting.rows.eased, np.eye(self.dim)
        assert rows is not None
        sizes = np.abs(G).sum(axis=1)
        scales = np.divide(1, sizes, out=np.zeros(self.dim), where=sizes > 0)
        squares, axes = np.linalg.eigh((scales[:, None] * G) @ (scales[:, None] * G).T)
        least = squares[-1] / _MOST_STRETCH**2 or 1.0
        # The symmetric root leaves a set that is round already as sparse as it was.
        frame = axes / np.sqrt(np.maximum(squares, least)) @ axes.T
        frame = flushed(frame, np.abs(frame).max(), RESOLUTION) * scales
        misses = SparseRows.box(np.zeros(2 * self.dim), np.full(2 * self.dim, np.inf))
        link = np.hstack([frame @ G, eye, -eye])
        return frame, SparseRows.product(rows, misses).cut(Ae=link, be=np.zeros(self.dim))


def _lifted(term: Term) -> Lifting:
    """Points get weights that sum to 1, and rows the coordinates in which their set is round."""
    base = term.base
    if isinstance(base, SparseRows):
        return Lifting(np.zeros(len(term.G)), term.G, base)
    if isinstance(base, Hull):
        V, centre = base.given, base.given.vertices.mean(axis=0)
        counts = [len(V.vertices), len(V.rays), len(V.lines)]
        rows = SparseRows.box(np.repeat([0, 0, -np.inf], counts), np.repeat([1, np.inf, np.inf], counts))
        rows = rows.cut(Ae=np.repeat([[1, 0, 0]], counts, axis=1), be=1.0)
        columns = np.vstack([V.vertices - centre, V.rays, V.lines]).T
    else:
        assert isinstance(base, Intersection)
        centre, columns, H = _centred_rows(base)
        free = np.full(columns.shape[1], np.inf)
        rows = SparseRows.box(-free, free).cut(H.A, H.b, H.Ae, H.be)
    return Lifting(term.G @ centre, product(term.G, columns, ROUNDING), rows)


def _centred_rows(base: Intersection) -> tuple[Array, Array, Halfspaces]:
    """The set as {centre + columns z}, and the rows of z."""
    chart = base.chart
    if chart.frame is not None and not len(chart.lines):
        rows = chart.A @ chart.frame / slack(chart.A, chart.b, chart.centre)[:, None]
        return chart.points(chart.centre), chart.basis @ chart.frame, Halfspaces.of(rows, np.ones(len(rows)))
    # An unbounded set has no middle, so it is counted from where its planes come nearest to meeting.
    H = chart.binding
    centre = nearly_solved(*H.inequalities())
    b, be = (
        flushed(slack(A, h, centre), np.abs(A) @ np.abs(centre), ROUNDING)
        for A, h in ((H.A, H.b), (H.Ae, H.be))
    )
    return centre, np.eye(base.dim), Halfspaces(H.A, b, H.Ae, be)


def nearly_solved(M: Array, target: Array) -> Array:
    """The least-squares solution of M x = target, on balanced rows and columns."""
    scales = column_scales(M)
    sizes = power_of_two(np.abs(M * scales).max(axis=1))
    return scales * np.linalg.lstsq(M * scales / sizes[:, None], target / sizes, rcond=FEWER_DIGITS)[0]


def restricted(P: Shape, M: Array, Q: Shape) -> Image:
    """{x in P : M x in Q}, for sets that are not empty. Q adds its rows, or else its variables too."""
    own = Image.of(P).lifting
    G, centre = product(M, own.G, ROUNDING), M @ own.centre
    if isinstance(Q, Box | Intersection):
        H = Q.halfspaces
        b, be = (
            flushed(h - A @ centre, np.abs(A) @ np.abs(centre), ROUNDING)
            for A, h in ((H.A, H.b), (H.Ae, H.be))
        )
        rows = own.rows.cut(product(H.A, G, ROUNDING), b, product(H.Ae, G, ROUNDING), be)
    else:
        other = Image.of(Q).lifting
        apart = flushed(other.centre - centre, np.abs(M) @ np.abs(own.centre), ROUNDING)
        rows = SparseRows.product(own.rows, other.rows).cut(Ae=np.hstack([G, -other.G]), be=apart)
    return Lifting(own.centre, np.pad(own.G, ((0, 0), (0, rows.dim - own.rows.dim))), rows).shape()
