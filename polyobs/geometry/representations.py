"""What stands behind a Polyhedron: its data as given, and all that has been worked out from it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry.affine_hull import Chart, find_chart
from polyobs.geometry.conversion import Outline, from_generators, from_halfspaces
from polyobs.geometry.elimination import orthonormal
from polyobs.geometry.hv_arrays import Description, Generators, Halfspaces, most_faces
from polyobs.geometry.incidence import foremost, near_points
from polyobs.geometry.redundancy import settle, sift
from polyobs.geometry.rounding import CONTAINMENT, RESOLUTION, ROUNDING, highest, product, slack
from polyobs.geometry.small_polytope import small_description
from polyobs.geometry.spans import Span, solutions, without_specks
from polyobs.geometry.support_lps import Maximizer, separating_direction

# Questions are answered from the other description if it cannot have more faces than this, and by linear
# programs otherwise. Up to three dimensions the faces are always few.
CHEAP_FACES = 20_000

# Up to this many rows, their linear programs cost less than listing even few vertices.
_SIFTED_ROWS = 400

# Rows that cross at a small angle magnify their rounding. Inclusion forgives up to this many times it.
_MOST_PLAY = 1e7


class Shape(ABC):
    """A polyhedron, in one of the forms below.

    `grain` says how uncertain each coordinate is beyond its own rounding: a set that was moved here
    from far away, or is a small difference of large sets, keeps the coarse digits of its origin.
    """

    dim: int
    grain: Array

    @property
    @abstractmethod
    def is_empty(self) -> bool: ...

    @property
    @abstractmethod
    def is_bounded(self) -> bool: ...

    @property
    @abstractmethod
    def affine_dim(self) -> int: ...

    @property
    @abstractmethod
    def lines(self) -> Array:
        """Independent rows that span the lines."""

    @property
    @abstractmethod
    def description(self) -> Description:
        """Both minimal descriptions, of a set that is not empty."""

    @abstractmethod
    def support(self, directions: Array) -> Array:
        """The largest c·x for each row c, on a set that is not empty."""

    @abstractmethod
    def minimal(self) -> "Shape":
        """The same set, which is not empty, with nothing redundant. It keeps what has been worked out."""

    @property
    def rays(self) -> Array:
        return self.description.generators.rays

    @property
    def halfspaces(self) -> Halfspaces:
        """Inequalities for the set, with no conversion if it was given by them."""
        return self.description.halfspaces

    @property
    def facets(self) -> Halfspaces:
        """The minimal inequalities."""
        return self.description.halfspaces

    @property
    def generators(self) -> Generators:
        """Generators to compute with: minimal, unless that is costly and others are at hand."""
        return self.description.generators

    @property
    def span(self) -> Span | None:
        """The set as a span if it is a subspace by its very form, else None."""
        return None

    @property
    def is_converted(self) -> bool:
        return "description" in vars(self)

    @property
    def lists_vertices(self) -> bool:
        """Whether generators are at hand, or cheap."""
        return True

    @property
    def lists_facets(self) -> bool:
        """Whether rows are at hand, or cheap."""
        return True

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        """For each direction, the support and a point that gives it; or inf and a ray."""
        return self.generators.extremes(directions)

    @cached_property
    def core(self) -> Array:
        """Two corners of a box that shows where the finite part of the set lies, and how large it is."""
        points = self.description.outer.vertices
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def near_core(self) -> Array:
        """The part of `core` whose rounding bears on the whole set."""
        return self.core

    def contains(self, x: Array) -> bool:
        """Whether a point is in the set, which is not empty."""
        A, b = self.halfspaces.inequalities()
        excess = A @ x - b
        beyond = excess > 0
        return not beyond.any() or bool((-slack(A[beyond], b[beyond], x) <= self.blur(A[beyond], x)).all())

    def reach(self, A: Array) -> Array:
        """The support along another set's rows, where a ray within CONTAINMENT of a row is parallel to it."""
        values = self.support(A)
        endless = values == np.inf
        if endless.any() and self.lists_vertices and self.span is None:
            values[endless] = self.generators.support(A[endless], CONTAINMENT)
        return values

    def sure_reach(self, A: Array) -> Array:
        """The same, less the rounding of each vertex outside `near_core`, which blurs that vertex alone."""
        return self.reach(A)

    def blur(self, A: Array, places: Array) -> Array:
        """How far beyond the rows A rounding can put points that were computed to be on them."""
        places = np.vstack([self.near_core, places])
        size = 4 * RESOLUTION * np.ptp(places, axis=0) + 4 * ROUNDING * np.abs(places).max(axis=0)
        return np.abs(A) @ (size + self.grain)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "maximizer"}  # it holds HiGHS


class Intersection(Shape):
    """A set given by inequalities and equalities."""

    def __init__(self, given: Halfspaces, grain: Array | None = None) -> None:
        self.given, self.dim = given, given.A.shape[1]
        self.grain = np.zeros(self.dim) if grain is None else grain

    @cached_property
    def _small(self) -> Description | None:
        return small_description(self.given, self.grain)

    @cached_property
    def _chart(self) -> Chart | None:
        return find_chart(self.given, self.grain)

    @property
    def chart(self) -> Chart:
        if self._chart is None:
            raise NumericalError(
                "rounding hides the shape of this set: use coordinates in which it is less thin"
            )
        return self._chart

    @cached_property
    def maximizer(self) -> Maximizer:
        return Maximizer(self.chart)

    @property
    def is_empty(self) -> bool:
        holds_origin = (self.given.b >= 0).all() and not self.given.be.any()
        return not holds_origin and self._small is None and self._chart is None

    @cached_property
    def is_bounded(self) -> bool:
        if self._small is not None:
            return True
        chart = self.chart
        if len(chart.lines) or chart.frame is not None:
            return not len(chart.lines)
        if self.lists_vertices:
            return not len(self.description.generators.rays)
        return Intersection(Halfspaces.of(chart.A, 0 * chart.b)).affine_dim == 0

    @property
    def affine_dim(self) -> int:
        return self.dim if self._small else len(self.chart.centre) + len(self.chart.lines)

    @property
    def lines(self) -> Array:
        return self.chart.lines

    @cached_property
    def description(self) -> Description:
        return self._small or from_halfspaces(self.chart, self.grain)

    @property
    def halfspaces(self) -> Halfspaces:
        return self.given

    @cached_property
    def facets(self) -> Halfspaces:
        if self.is_converted or self._small is not None:
            return self.description.halfspaces
        if self.lists_vertices and (len(self.chart.A) > _SIFTED_ROWS or self.chart.frame is None):
            return self.description.halfspaces
        needed, redundant = sift(self.maximizer, self.grain)
        if not (needed | redundant).all():
            if self.lists_vertices:
                return self.description.halfspaces
            needed = settle(self.maximizer, needed, redundant, self.grain)
        return self.chart.binding.keeping(needed)

    @property
    def span(self) -> Span | None:
        return None if len(self.given.A) or self.given.be.any() else solutions(self.given.Ae, self.lines)

    @property
    def lists_vertices(self) -> bool:
        if self.is_converted or self.dim <= 3 or len(self.chart.centre) <= 3:
            return True
        count, dim = self.chart.A.shape
        if self.chart.frame is None:  # Qhull does not serve here
            return 10 * most_faces(count, dim) <= CHEAP_FACES
        return count <= 5000 if dim == 4 else most_faces(count, dim) * (1 if dim <= 6 else 10) <= CHEAP_FACES

    @cached_property
    def core(self) -> Array:
        if self.lists_vertices:
            return super().core
        ends = self.support(np.vstack([-np.eye(self.dim), np.eye(self.dim)])).reshape(2, -1) * [[-1], [1]]
        centre = self.chart.points(self.chart.centre)
        ends = np.where(np.isfinite(ends), ends, centre)
        return np.array([np.minimum(ends[0], centre), np.maximum(ends[1], centre)])

    @cached_property
    def near_core(self) -> Array:
        """Rows that are all but parallel meet far out along a ray, and that vertex must not blur the rest."""
        if self.is_bounded or not len(self.chart.A):
            return self.core
        A = self.chart.binding.A
        if self.lists_vertices:
            points = self.description.outer.vertices
        else:  # the ends along each axis and some points of facets stand in for the vertices
            eye = np.eye(self.dim)
            values, points = self.extremes(np.vstack([eye, -eye, A[:: 1 + len(A) // (2 * self.dim)]]))
            points = np.vstack([points[values < np.inf], self.chart.points(self.chart.centre)])
        points = points[near_points(A, points)]
        return np.array([points.min(axis=0), points.max(axis=0)])

    def sure_reach(self, A: Array) -> Array:
        values = self.reach(A)
        if self.lists_vertices and not self.is_bounded:
            points = self.description.outer.vertices
            if (doubts := 4 * RESOLUTION * np.abs(points - np.clip(points, *self.near_core))).any():
                sure = highest(np.hstack([A, np.abs(A)]), np.hstack([points, -doubts]))
                return np.where(values < np.inf, sure, values)
        return values

    def minimal(self) -> Shape:
        result = Intersection(self.facets, self.grain)
        vars(result).update(
            {name: vars(self)[name] for name in ("facets", "description", "is_bounded") if name in vars(self)}
        )
        return result

    def receding_like(self, other: Shape) -> Shape:
        """This set, which is not empty, knowing that its rays and lines are those of `other`.

        Computed facets that should be parallel may meet far away. Such a meeting point is no vertex.
        """
        A, points = self.given.inequalities()[0], self.generators.vertices
        steps = points - foremost(A, points)
        far = steps.any(axis=1) & (product(steps, A.T) <= 0).all(axis=1)
        result, V = Intersection(self.given, self.grain), Generators(points[~far], other.rays, other.lines)
        vars(result).update(description=Description(self.facets, V, V), is_bounded=False)
        return result

    def support(self, directions: Array) -> Array:
        if self.lists_vertices:
            return self.description.outer.support(directions)
        distinct, index = np.unique(directions, axis=0, return_inverse=True)
        return np.array([self.maximizer.maximum(c)[0] for c in distinct])[index.ravel()]

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        if self.lists_vertices:
            return super().extremes(directions)
        pairs = [self.maximizer.maximum(c) for c in directions]
        return np.array([value for value, _ in pairs]), np.reshape([x for _, x in pairs], directions.shape)

    def play(self, directions: Array, needed: Array) -> Array:
        """How far the grain in a flat set's rows can move it along each direction, if that may be `needed`.

        Where rows cross at a small angle, this is far more than the grain itself.
        """
        may_help = needed.max() > 0 and (needed <= _MOST_PLAY * np.abs(directions) @ self.grain).all()
        if not may_help or self.affine_dim == self.dim:
            return np.zeros(len(directions))
        A = self.given.inequalities()[0]
        if not self.is_bounded:  # cut off the rays, along which the play has no end
            A = np.vstack([A, -A.sum(axis=0)])
        play = Intersection(Halfspaces.of(A, np.abs(A) @ self.grain)).support(directions)
        return np.where(play < np.inf, play, 0.0)


class Hull(Shape):
    """A set given by at least one point, and by rays and lines that are not zero."""

    is_empty = False

    def __init__(self, given: Generators, grain: Array | None = None) -> None:
        self.given, self.dim = given, given.vertices.shape[1]
        self.grain = np.zeros(self.dim) if grain is None else grain

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.given, self.grain)

    @property
    def is_bounded(self) -> bool:
        return not len(self.given.rays) and not len(self.given.lines)

    @property
    def affine_dim(self) -> int:
        return self.dim - len(self.outline.normals)

    @property
    def lines(self) -> Array:
        return self.given.lines if self.is_bounded else self.outline.lines

    @cached_property
    def description(self) -> Description:
        return from_generators(self.given, self.outline, self.grain)

    @property
    def lists_facets(self) -> bool:
        dim, count = len(self.outline.axes), len(self.given.vertices) + len(self.given.rays)
        return self.is_converted or dim <= 4 or most_faces(count, dim) <= CHEAP_FACES

    @property
    def generators(self) -> Generators:
        if len(self.given.vertices) + len(self.given.rays) > 2 and (self.lists_facets or self.dim <= 6):
            return self.description.generators
        return self.given

    @property
    def span(self) -> Span | None:
        if len(self.given.rays) or self.given.vertices.any():
            return None
        return Span(self.lines, without_specks(self.lines))

    @cached_property
    def core(self) -> Array:
        return np.array([self.given.vertices.min(axis=0), self.given.vertices.max(axis=0)])

    def minimal(self) -> Shape:
        result = Hull(self.description.generators, self.grain)
        vars(result).update(description=self.description, outline=self.outline)
        return result

    def support(self, directions: Array) -> Array:
        return self.given.support(directions)

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        return self.given.extremes(directions)

    def contains(self, x: Array) -> bool:
        if self.lists_facets:
            try:
                return super().contains(x)
            except LimitError:
                pass
        c = separating_direction(x, self.given.vertices, self.given.directions())[None]
        return bool(c @ x <= self.support(c) + self.blur(c, x))


class Subspace(Hull):
    """A span. Angles below the rank tolerance, once the axes are balanced, count as zero."""

    def __init__(self, span: Span) -> None:
        self._span = span
        super().__init__(Generators(np.zeros((1, span.rows.shape[1])), span.rows[:0], span.rows))

    @property
    def affine_dim(self) -> int:
        return len(self.given.lines)

    @property
    def lines(self) -> Array:
        return self.given.lines

    @property
    def span(self) -> Span:
        return self._span

    @cached_property
    def description(self) -> Description:
        Ae = orthonormal(self.span.complement.rows)
        return Description(Halfspaces(Ae[:0], np.zeros(0), Ae, np.zeros(len(Ae))), self.given, self.given)

    def minimal(self) -> Shape:
        return self

    def support(self, directions: Array) -> Array:
        return np.where(self.span.is_normal(directions), 0.0, np.inf)

    def contains(self, x: Array) -> bool:
        return not x.any() or self.span.contains(Span(x[None], without_specks(x[None])))


def satisfies(inner: Shape, A: Array, b: Array, outer: Shape, tolerance: float = CONTAINMENT) -> Any:
    """Which rows A x ≤ b of `outer` hold on `inner`, but for rounding and `tolerance` of its width."""
    reach, open_rows = np.full(len(A), np.inf), np.ones(len(A), bool)
    if inner is outer and isinstance(inner, Intersection) and not inner.lists_vertices:
        open_rows = ~inner.maximizer.breaks(A, b, 2 * inner.grain)
    reach[open_rows] = inner.sure_reach(A[open_rows])
    holds = reach <= b
    close = ~holds & np.isfinite(reach)
    if close.any():
        rows, core = A[close], inner.near_core
        widths = reach[close] + inner.support(-rows)
        widths = np.where(widths < np.inf, widths, np.abs(reach[close] - rows @ core.mean(axis=0)))
        room = tolerance * widths + outer.blur(rows, core) + np.abs(rows) @ inner.grain
        excess = reach[close] - b[close] - room
        if inner is not outer and isinstance(inner, Intersection):
            excess -= inner.play(rows, excess)
        holds[close] = excess <= 0
    return holds
