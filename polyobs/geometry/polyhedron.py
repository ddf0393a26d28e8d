"""The public face of the geometry: one immutable class for every convex polyhedron."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array, as_count, as_number, frozen
from polyobs.errors import InfeasibleError, InputError
from polyobs.geometry import arguments, measure, operations, points
from polyobs.geometry.box import Box, nothing, shape_of
from polyobs.geometry.elimination import orthonormal
from polyobs.geometry.hv_arrays import Generators, Halfspaces
from polyobs.geometry.image import Image, Lifting
from polyobs.geometry.representations import Hull, Intersection, Shape, Subspace, satisfies
from polyobs.geometry.rounding import CONTAINMENT, in_range
from polyobs.geometry.spans import Span
from polyobs.geometry.sparse_rows import SparseRows


class Polyhedron:
    """The convex set {x : A x ≤ b, Ae x = be}. It may be empty, flat or unbounded, and never changes.

    A set is held by its inequalities (H-representation), by its vertices, rays and lines (V-representation),
    or as the linear image of a polyhedron in more dimensions, such as a constrained zonotope. Operations
    return whichever is at hand, and `A` and `vertices` are computed on first use and kept. Operators
    follow the mathematics: ``x in P``, ``P <= Q``, ``P == Q``, ``P & Q``, ``P + Q`` (Minkowski),
    ``P - Q`` (Pontryagin), ``M @ P`` and ``2 * P``. A vector in place of Q shifts the set.

    Parameters
    ----------
    A, b : array_like, shapes (m, n) and (m,)
        The inequalities, one per row. An entry of b may be infinite. Both may be None if there are
        equalities.
    Ae, be : array_like, shapes (k, n) and (k,), optional
        The equalities.

    Examples
    --------
    >>> triangle = Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 2])
    >>> triangle.support([1, 2]), [1, 1] in triangle
    (4.0, True)
    """

    __array_ufunc__ = None  # so that numpy leaves M @ P and v + P to this class
    __hash__ = None  # type: ignore[assignment]  # == has a tolerance, which no hash can follow
    _shape: Shape

    def __init__(self, A: Any = None, b: Any = None, Ae: Any = None, be: Any = None) -> None:
        with in_range():
            vars(self)["_shape"] = shape_of(arguments.halfspaces(A, b, Ae, be))

    @classmethod
    def _of(cls, shape: Shape) -> Polyhedron:
        result = object.__new__(cls)
        vars(result)["_shape"] = shape
        return result

    @classmethod
    def from_vertices(cls, V: Any, rays: Any = None, lines: Any = None) -> Polyhedron:
        """The set hull(V) + cone(rays) + span(lines), each given by rows; inner points are allowed.

        With rays or lines but no point, the origin is the point. With nothing at all, the set is empty.

        Parameters
        ----------
        V : array_like, shape (k, n), or None
            The points.
        rays, lines : array_like, shape (r, n), optional
            Directions in which the set is unbounded one way, and both ways.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> Polyhedron.from_vertices([[0, 0], [2, 0], [0, 2], [0.5, 0.5]]).vertices.shape
        (3, 2)
        """
        return cls._of(operations.generated(arguments.generators(V, rays, lines)))

    @classmethod
    def box(cls, lower: Any, upper: Any) -> Polyhedron:
        """The set lower ≤ x ≤ upper. Bounds may be infinite or equal; if they cross, it is empty.

        Parameters
        ----------
        lower, upper : array_like, shape (n,)
            One number in place of either serves for every coordinate.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> Polyhedron.box([0, -1], 1).volume
        2.0
        """
        return cls._of(Box(*arguments.bounds(lower, upper)))

    @classmethod
    def zonotope(cls, G: Any, center: Any = None) -> Polyhedron:
        """The zonotope {center + G ξ : |ξ| ≤ 1}, where each entry of ξ is bounded on its own.

        Parameters
        ----------
        G : array_like, shape (n, p)
            One generator in each column.
        center : array_like, shape (n,), optional
            The origin by default.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> hexagon = Polyhedron.zonotope([[1, 0, 1], [0, 1, 1]])
        >>> len(hexagon.vertices), hexagon.volume
        (6, 12.0)
        """
        return cls._of(operations.zonotope(*arguments.zonotope(G, center)))

    @classmethod
    def empty(cls, n: int) -> Polyhedron:
        """The empty set in n dimensions.

        Parameters
        ----------
        n : int
            The dimension of the space.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> Polyhedron.empty(2).support([1, 0])
        -inf
        """
        return cls._of(nothing(arguments.dimension(n)))

    @classmethod
    def universe(cls, n: int) -> Polyhedron:
        """The whole space of n dimensions.

        Parameters
        ----------
        n : int
            The dimension of the space.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> [1e9, 0] in Polyhedron.universe(2)
        True
        """
        return cls.box(np.full(arguments.dimension(n), -np.inf), np.inf)

    @classmethod
    def span(cls, rows: Any) -> Polyhedron:
        """The subspace that the rows span. On balanced axes, rows within 1e-10 count as dependent.

        Parameters
        ----------
        rows : array_like, shape (k, n)
            Vectors that span the subspace.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> Polyhedron.span([[1, 1, 0], [2, 2, 0]]).affine_dim
        1
        """
        return cls._of(Subspace(Span.spanned(arguments.generators(None, None, rows, "rows").lines)))

    @property
    def dim(self) -> int:
        """The dimension of the space."""
        return self._shape.dim

    @cached_property
    @in_range()
    def affine_dim(self) -> int:
        """The dimension of the set itself: 0 for a point, and −1 if it is empty."""
        return -1 if self.is_empty else self._shape.affine_dim

    @cached_property
    @in_range()
    def is_empty(self) -> bool:
        """Whether the set holds no point. Rows that miss each other by rounding alone still meet."""
        return self._shape.is_empty

    @cached_property
    @in_range()
    def is_bounded(self) -> bool:
        """Whether the set has no ray and no line. The empty set is bounded."""
        return self.is_empty or self._shape.is_bounded

    @cached_property
    @in_range()
    def volume(self) -> float:
        """The volume in `dim` dimensions, from a triangulation: 0 if flat or empty, else inf if unbounded."""
        if self.affine_dim < self.dim:
            return 0.0
        return measure.volume(self._shape) if self.is_bounded else np.inf

    @cached_property
    @in_range()
    def _halfspaces(self) -> Halfspaces:
        return Halfspaces(*map(frozen, vars(operations.plain(self._shape).halfspaces).values()))

    @property
    def A(self) -> Array:
        """The rows of A x ≤ b: as given, or else the facets with normals of length 1."""
        return self._halfspaces.A

    @property
    def b(self) -> Array:
        """The bounds of A x ≤ b."""
        return self._halfspaces.b

    @property
    def Ae(self) -> Array:
        """The rows of Ae x = be. Equalities hidden among given inequalities appear after `minimal`."""
        return self._halfspaces.Ae

    @property
    def be(self) -> Array:
        """The right sides of Ae x = be."""
        return self._halfspaces.be

    @cached_property
    @in_range()
    def vertices(self) -> Array:
        """The vertices, as rows. A set with lines has none, and gives one point of each least face."""
        return frozen(
            np.zeros((0, self.dim)) if self.is_empty else self._shape.description.generators.vertices
        )

    @cached_property
    @in_range()
    def rays(self) -> Array:
        """The extreme rays, as rows of length 1, without the lines."""
        return frozen(np.zeros((0, self.dim)) if self.is_bounded else self._shape.rays)

    @cached_property
    @in_range()
    def lines(self) -> Array:
        """Orthonormal rows that span the directions in which the set is unbounded both ways."""
        return frozen(np.zeros((0, self.dim)) if self.is_empty else orthonormal(self._shape.lines))

    @in_range()
    def minimal(self) -> Polyhedron:
        """The same set with no redundant row, and with its hidden equalities moved to Ae and be.

        Returns
        -------
        Polyhedron
            Its `A` and `b` are the minimal H-representation.

        Examples
        --------
        >>> len(Polyhedron([[1, 1], [2, 2], [-1, 0]], [1, 5, 0]).minimal().A)
        2
        """
        return self.empty(self.dim) if self.is_empty else self._of(self._shape.minimal())

    def support(self, c: Any) -> Any:
        """The largest c·x over the set: inf if there is none, and −inf if the set is empty.

        One direction gives a float; rows of directions give an array. The value is never too small by
        more than the rounding of its terms. No vertices are listed where they could be many.

        Parameters
        ----------
        c : array_like, shape (n,) or (k, n)
            One direction, or rows of them.

        Returns
        -------
        float, or ndarray of shape (k,)

        Examples
        --------
        >>> Polyhedron.box([0, 0], [1, 2]).support([[1, 1], [-1, 0]])
        array([3., 0.])
        """
        directions = arguments.vectors(c, "c", self.dim)
        rows = directions.reshape(-1, self.dim)
        with in_range():
            values = np.full(len(rows), -np.inf) if self.is_empty else self._shape.support(rows) + 0.0
        return values if directions.ndim == 2 else float(values[0])

    def support_point(self, c: Any) -> Array:
        """A point of the set at which c·x is largest.

        Parameters
        ----------
        c : array_like, shape (n,) or (k, n)
            One direction, or rows of them.

        Returns
        -------
        ndarray, shaped like c

        Raises
        ------
        InfeasibleError
            If the set is empty, or unbounded along c.

        Examples
        --------
        >>> Polyhedron.box([0, 0], [1, 2]).support_point([-1, 1])
        array([0., 2.])
        """
        directions = arguments.vectors(c, "c", self.dim)
        with in_range():
            values, found = self._occupied("support point").extremes(directions.reshape(-1, self.dim))
        if (values == np.inf).any():
            raise InfeasibleError("the set is unbounded along c, so no point is furthest: bound it by a box")
        return found.reshape(directions.shape) + 0.0

    def bounding_box(self) -> tuple[Array, Array]:
        """The least and the largest value of each coordinate (the interval hull).

        Returns
        -------
        lower, upper : ndarray, shape (n,)
            Infinite where the set is unbounded. The empty set gives inf and −inf, from which
            `Polyhedron.box` makes it again.

        Examples
        --------
        >>> Polyhedron.zonotope([[1, 1], [0, 1]]).bounding_box()
        (array([-2., -1.]), array([2., 1.]))
        """
        return 0.0 - self.support(-np.eye(self.dim)), self.support(np.eye(self.dim))

    @in_range()
    def chebyshev_ball(self) -> tuple[Array, float]:
        """The largest ball in the set: it maximises r subject to a·x + |a| r ≤ b for each facet.

        Returns
        -------
        centre : ndarray, shape (n,)
            A point of the set, also where the radius is 0 or inf.
        radius : float
            0 for a flat set, and inf if balls of every size fit.

        Raises
        ------
        InfeasibleError
            If the set is empty.

        Examples
        --------
        >>> Polyhedron.box([0, 0], [2, 6]).chebyshev_ball()
        (array([1., 3.]), 1.0)
        """
        centre, radius = points.chebyshev_ball(self._occupied("inner ball"))
        return centre + 0.0, radius

    @in_range()
    def nearest(self, point: Any) -> Array:
        """The point of the set at the least Euclidean distance from `point`. Nothing is listed.

        Parameters
        ----------
        point : array_like, shape (n,)

        Returns
        -------
        ndarray, shape (n,)

        Raises
        ------
        InfeasibleError
            If the set is empty.

        Examples
        --------
        >>> Polyhedron.from_vertices([[0, 0], [2, 0], [0, 2]]).nearest([3, 3]).round(9)
        array([1., 1.])
        """
        x = arguments.point(point, self.dim)
        return points.nearest(self._occupied("nearest point"), x) + 0.0

    def contains(self, points: Any) -> Any:
        """Which points are in the set, with the tolerance of ``x in P``.

        Where the facets are at hand, this costs one matrix product. Otherwise each point takes an LP.

        Parameters
        ----------
        points : array_like, shape (k, n) or (n,)

        Returns
        -------
        ndarray of bool, shape (k,); or one bool for one point

        Examples
        --------
        >>> Polyhedron.box([0, 0], [1, 1]).contains([[0.5, 1], [2, 0]])
        array([ True, False])
        """
        rows, size = arguments.many_points(points, self.dim)
        return self._sieve(rows, size) if rows.ndim == 2 else rows in self

    @cached_property
    @in_range()
    def _sieve(self) -> points.Sieve:
        return points.Sieve(self._shape)

    @in_range()
    def product(self, other: Polyhedron) -> Polyhedron:
        """The Cartesian product {(p, q) : p in P, q in Q}.

        Parameters
        ----------
        other : Polyhedron
            Q, in any number of dimensions.

        Returns
        -------
        Polyhedron
            In ``P.dim + Q.dim`` dimensions.

        Examples
        --------
        >>> Polyhedron.box([0], [1]).product(Polyhedron.box([2], [3]))
        Polyhedron.box([0.0, 2.0], [1.0, 3.0])
        """
        shape = _shape_of(other)
        arguments.dimension(self.dim + shape.dim)
        return self._of(operations.cartesian_product(self._shape, shape))

    @in_range()
    def slice(self, values: Mapping[int, float]) -> Polyhedron:
        """The cross-section on which some coordinates have given values.

        Parameters
        ----------
        values : dict
            The value of each fixed coordinate, by its index from 0.

        Returns
        -------
        Polyhedron
            In the remaining coordinates, in their order.

        Examples
        --------
        >>> Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 2]).slice({0: 0.5})
        Polyhedron.box([0.0], [1.5])
        """
        return self._of(operations.section(self._shape, *arguments.fixed_coordinates(values, self.dim)))

    @in_range()
    def preimage(self, M: Any) -> Polyhedron:
        """The set {x : M x in P}. M need not be square or invertible.

        Parameters
        ----------
        M : array_like, shape (n, k)
            A map from k dimensions to those of the set.

        Returns
        -------
        Polyhedron
            In k dimensions.

        Examples
        --------
        >>> [2, -1] in Polyhedron.box([-1], [1]).preimage([[1, 1]])
        True
        """
        return self._of(operations.preimage(arguments.linear_map(M, self.dim, axis=0), self._shape))

    def project(self, axes: Any) -> Polyhedron:
        """The shadow on these coordinates, in this order.

        Parameters
        ----------
        axes : array_like of int, shape (k,)
            The coordinates to keep, counted from 0.

        Returns
        -------
        Polyhedron
            In k dimensions.

        Examples
        --------
        >>> Polyhedron.box([0, 1, 2], 5).project([2, 0])
        Polyhedron.box([2.0, 0.0], [5.0, 5.0])
        """
        return self.__rmatmul__(arguments.selection(axes, self.dim))

    @in_range()
    def hull(self, other: Polyhedron) -> Polyhedron:
        """The least polyhedron that holds both sets: the closure of their convex hull.

        Parameters
        ----------
        other : Polyhedron
            A set in the same space. The vertices of both sets are listed.

        Returns
        -------
        Polyhedron

        Examples
        --------
        >>> Polyhedron.box([0], [1]).hull(Polyhedron.box([3], [4])).volume
        4.0
        """
        return self._of(operations.convex_hull(self._shape, self._operand(other)))

    def sample(self, count: int, rng: Any = None) -> Array:
        """`count` independent points, as rows, exactly uniform on a bounded set (a flat one too).

        Parameters
        ----------
        count : int
            The number of points.
        rng : numpy.random.Generator or int, optional
            The source of random numbers, or a seed.

        Returns
        -------
        ndarray, shape (count, n)

        Examples
        --------
        >>> Polyhedron.box([0, 0], 1).sample(5, rng=0).shape
        (5, 2)
        """
        count, generator = as_count(count, "count"), arguments.generator(rng)
        if self.is_empty or not self.is_bounded:
            cause = "empty: it has no point" if self.is_empty else "unbounded: intersect it with a box first"
            raise InputError(f"cannot sample a set that is {cause}")
        with in_range():
            return self._sampler(count, generator)

    @cached_property
    def _sampler(self) -> measure.Sampler:
        return measure.sampler(self._shape)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw a set of up to three dimensions on matplotlib axes, and return them.

        An unbounded set is cut off beyond its vertices, and dashed. A set with very many facets is drawn
        from within, to 0.03 % of its width in a plane and to 0.5 % in space.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The current axes by default.
        **style
            Keywords for the artist, such as `color`, `alpha` and `label`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> len(Polyhedron.zonotope([[1, 0, 1], [0, 1, 1]]).plot(label="hexagon").patches) > 0
        True
        """
        from polyobs.geometry.drawing import draw

        return draw(self._shape, ax, style)

    def constraints(self, x: Any) -> list[Any]:
        """The cvxpy constraints that put the expression x in the set: a vector, or each row of a matrix.

        Where the facets could be many, the constraints bring variables of their own, and nothing is listed.

        Parameters
        ----------
        x : cvxpy.Expression, shape (n,) or (k, n)
            One point, or one in each row.

        Returns
        -------
        list of cvxpy.Constraint

        Examples
        --------
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> inside = Polyhedron.box([0, 0], [1, 2]).constraints(x)
        >>> round(float(cp.Problem(cp.Maximize(cp.sum(x)), inside).solve()), 5)
        3.0
        """
        from polyobs.geometry.cvxpy_constraints import membership

        return membership(self._shape, x)

    @in_range()
    def __contains__(self, x: Any) -> bool:
        """Membership, ``x in P``. It errs towards True, by little more than rounding.

        Examples
        --------
        >>> [0.5] in Polyhedron.box([0], [1])
        True
        """
        if isinstance(x, Polyhedron):
            raise InputError("`in` takes a point: to compare two sets, write P <= Q")
        point = arguments.point(x, self.dim)
        return not self.is_empty and self._shape.contains(point)

    @in_range()
    def __le__(self, other: Polyhedron) -> bool:
        """Inclusion, P ⊆ Q: the support of P along each row a·x ≤ b of Q is at most b.

        It needs the facets of Q or the vertices of P, and errs towards True by 1e-10 of the width of P.

        Examples
        --------
        >>> Polyhedron.box([0], [1]) <= Polyhedron.box([0], [2])
        True
        """
        return operations.is_subset(self._shape, self._operand(other))

    @in_range()
    def __ge__(self, other: Polyhedron) -> bool:
        """P ⊇ Q, which is ``Q <= P``.

        Examples
        --------
        >>> Polyhedron.box([0], [1]) >= Polyhedron.box([0], [2])
        False
        """
        return operations.is_subset(self._operand(other), self._shape)

    def __lt__(self, other: Polyhedron) -> bool:
        """Strict inclusion: P ⊆ Q, but not Q ⊆ P.

        Examples
        --------
        >>> Polyhedron.box([0], [1]) < Polyhedron.box([0], [1])
        False
        """
        return self <= other and not self >= other

    def __gt__(self, other: Polyhedron) -> bool:
        """Strict inclusion: Q ⊆ P, but not P ⊆ Q.

        Examples
        --------
        >>> Polyhedron.box([0], [2]) > Polyhedron.box([0], [1])
        True
        """
        return self >= other and not self <= other

    def __eq__(self, other: object) -> bool:
        """Equality as sets, whatever their descriptions: P ⊆ Q and Q ⊆ P.

        Examples
        --------
        >>> Polyhedron.box([0], [1]) == Polyhedron.from_vertices([[0], [1]])
        True
        """
        if not isinstance(other, Polyhedron):
            return NotImplemented
        return self.dim == other.dim and self <= other and self >= other

    @in_range()
    def __and__(self, other: Polyhedron) -> Polyhedron:
        """The intersection P ∩ Q = {x : x in P and x in Q}. It stacks the rows of both.

        Examples
        --------
        >>> Polyhedron.box([0], [2]) & Polyhedron.box([1], [3])
        Polyhedron.box([1.0], [2.0])
        """
        return self._of(operations.intersection(self._shape, self._operand(other)))

    @in_range()
    def __add__(self, other: Any) -> Polyhedron:
        """The Minkowski sum P ⊕ Q = {p + q : p in P, q in Q}, or the shift {p + v} by a vector.

        Supports add: h(P ⊕ Q, c) = h(P, c) + h(Q, c). No vertex or facet is listed.

        Examples
        --------
        >>> (Polyhedron.box([0, 0], [1, 1]) + Polyhedron.zonotope([[1], [1]])).support([1, 1])
        4.0
        """
        if isinstance(other, Polyhedron):
            return self._of(operations.minkowski_sum(self._shape, self._operand(other)))
        return self._of(operations.translated(self._shape, arguments.point(other, self.dim, "the shift")))

    __radd__ = __add__

    @in_range()
    def __sub__(self, other: Any) -> Polyhedron:
        """The Pontryagin difference P ⊖ Q = {x : x + Q ⊆ P}, or the shift {p − v} by a vector.

        Each row a·x ≤ b of P becomes a·x ≤ b − h(Q, a) (Kolmanovsky and Gilbert, 1998). So it needs the
        facets of P, but only supports of Q. For {p − q}, write ``P + -Q``.

        Examples
        --------
        >>> Polyhedron.box([-3], [3]) - Polyhedron.box([0], [1])
        Polyhedron.box([-3.0], [2.0])
        """
        if isinstance(other, Polyhedron):
            return self._of(operations.pontryagin_difference(self._shape, self._operand(other)))
        return self + -as_array(other, "the shift")

    def __rsub__(self, point: Any) -> Polyhedron:
        """The mirror image {v − p : p in P}, for a vector v.

        Examples
        --------
        >>> [3] - Polyhedron.box([0], [1])
        Polyhedron.box([2.0], [3.0])
        """
        return -self + point

    @in_range()
    def __mul__(self, factor: Any) -> Polyhedron:
        """Scaling about the origin, α P = {α p : p in P}, by a number of either sign.

        Examples
        --------
        >>> 2 * Polyhedron.box([0], [1])
        Polyhedron.box([0.0], [2.0])
        """
        if isinstance(factor, Polyhedron) or as_array(factor, "the factor").size != 1:
            raise InputError("a set can be multiplied by one number only: for a matrix, write M @ P")
        return self._of(operations.scaled(self._shape, as_number(factor, "the factor")))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Polyhedron:
        """Scaling about the origin, P / α = {p / α : p in P}.

        Examples
        --------
        >>> Polyhedron.box([0], [2]) / 2
        Polyhedron.box([0.0], [1.0])
        """
        if (number := as_number(divisor, "the divisor")) == 0:
            raise InputError("a set cannot be divided by 0")
        return self * (1 / number)

    def __neg__(self) -> Polyhedron:
        """The mirror image −P = {−p : p in P}.

        Examples
        --------
        >>> -Polyhedron.box([0], [1])
        Polyhedron.box([-1.0], [0.0])
        """
        return self * -1

    @in_range()
    def __rmatmul__(self, M: Any) -> Polyhedron:
        """The linear image M P = {M p : p in P}, for any M with `dim` columns.

        Its support is h(M P, c) = h(P, Mᵀ c). No vertex or facet is listed.

        Examples
        --------
        >>> ([[1, 2]] @ Polyhedron.box([-1, -1], [1, 1])).support([1])
        3.0
        """
        return self._of(operations.image(arguments.linear_map(M, self.dim, axis=1), self._shape))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Polyhedron never changes: build a new one instead of setting {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a Polyhedron never changes: {name} cannot be deleted")

    def __getstate__(self) -> dict[str, Any]:
        return {"_shape": self._shape}

    def __repr__(self) -> str:
        shape = self._shape
        if isinstance(shape, Box) and shape.is_empty:
            return f"Polyhedron.empty({self.dim})"
        if isinstance(shape, Box) and self.dim <= 6:
            return f"Polyhedron.box({shape.lower.tolist()}, {shape.upper.tolist()})"
        if isinstance(shape, Subspace):
            return f"<Polyhedron in {self.dim}-D: a subspace of dimension {shape.affine_dim}>"
        if isinstance(shape, Image):
            kind = (
                "the image of a polyhedron"
                if shape.terms
                else f"a zonotope of {shape.edges.shape[1]} generators"
            )
            return f"<Polyhedron in {self.dim}-D: {kind}>"
        counts = {}
        if isinstance(shape, Intersection):
            counts = {"inequalities": len(shape.given.A), "equalities": len(shape.given.Ae)}
        elif isinstance(shape, Hull):
            V: Generators = shape.given
            counts = {"points": len(V.vertices), "rays": len(V.rays), "lines": len(V.lines)}
        parts = ", ".join(f"{name}: {count}" for name, count in counts.items() if count) or "a box"
        return f"<Polyhedron in {self.dim}-D, {parts}>"

    def _operand(self, other: Any) -> Shape:
        shape = _shape_of(other)
        if other.dim != self.dim:
            raise InputError(
                f"the sets are in {self.dim} and {other.dim} dimensions: project or map one first"
            )
        return shape

    def _occupied(self, what: str) -> Shape:
        if self.is_empty:
            raise InfeasibleError(f"the set is empty, so it has no {what}: test is_empty first")
        return self._shape


def _shape_of(value: Any) -> Shape:
    if not isinstance(value, Polyhedron):
        raise InputError(
            f"expected a Polyhedron, but got {type(value).__name__}: see Polyhedron.from_vertices"
        )
    return value._shape


@in_range()
def from_lifted(
    G: Any,
    centre: Array,
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    A: Any = None,
    b: Any = (),
    Ae: Any = None,
    be: Any = (),
) -> Polyhedron:
    """The set {centre + G ξ : lower ≤ ξ ≤ upper, A ξ ≤ b, Ae ξ = be}. The matrices may be sparse.

    The variables are scaled here, but one without bounds should be counted from a value near its own.
    """
    G = as_array(G, "G")
    rows = SparseRows.box(*(np.full(G.shape[1], end, float) for end in (lower, upper))).cut(A, b, Ae, be)
    return from_lifting(Lifting(frozen(centre), G, rows))


def from_lifting(lifting: Lifting) -> Polyhedron:
    """The set that a lifting stands for."""
    return Polyhedron._of(lifting.shape())


def coupled(sets: list[Polyhedron], Ae: Any, be: Array, kept: int) -> Lifting:
    """The first `kept` entries of the y in the product of sets, none of them empty, for which Ae y = be."""
    known = {id(P): P for P in sets}
    liftings = {key: Image.of(P._shape).stacked() for key, P in known.items()}
    return Lifting.coupled([liftings[id(P)] for P in sets], Ae, be, kept)


@in_range()
def converted(P: Polyhedron) -> Polyhedron:
    """The same set by its rows or by its vertices, so that operations on it give rows."""
    return Polyhedron._of(operations.plain(P._shape))


def zonotope_parts(P: Polyhedron) -> tuple[Array, Array] | None:
    """The centre and the generators, as columns, if the set is a bounded box or a zonotope by its form."""
    shape = Image.of(P._shape) if isinstance(P._shape, Box) and not P.is_empty else P._shape
    return (
        (frozen(shape.centre), frozen(shape.edges)) if isinstance(shape, Image) and not shape.terms else None
    )


@in_range()
def spanning_points(P: Polyhedron) -> Array:
    """Points of a bounded set that span its affine hull: its vertices if they are few."""
    return P.vertices if P._shape.lists_facets and P._shape.lists_vertices else points.spanning(P._shape)


def given_terms(P: Polyhedron) -> list[tuple[Array, Polyhedron]] | None:
    """Pairs (G, base) with P = Σ G base and each base by rows or by points; None if P is so itself."""
    if not isinstance(shape := P._shape, Image):
        return None
    point, segment = Polyhedron.from_vertices([[1.0]]), Polyhedron.from_vertices([[-1.0], [1.0]])
    pairs = [(shape.centre[:, None], point), *((edge[:, None], segment) for edge in shape.edges.T)]
    return pairs + [(term.G, Polyhedron._of(term.dense_base)) for term in shape.terms]


def from_basis(basis: Array, units: Array) -> Polyhedron:
    """The span of rows that are orthonormal in the coordinates x / units."""
    return Polyhedron._of(Subspace(Span.of(basis, units)))


def box_bounds(P: Polyhedron) -> tuple[Array, Array] | None:
    """(lower, upper) if the set is known to be an axis-aligned box that is not empty."""
    shape = P._shape
    return (shape.lower, shape.upper) if isinstance(shape, Box) and not shape.is_empty else None


def line_rows(P: Polyhedron) -> Array:
    """Rows in echelon form that span the lines. Their entries move with the units of the axes."""
    span = P._shape.span or Span.spanned(P.lines)
    return Span.spanned(span.rows, span.evidence).rows


def given_arrays(P: Polyhedron) -> dict[str, Array]:
    """The arrays that a set without `given_terms` was made from: A, b, Ae, be or vertices, rays, lines."""
    given = P._shape.given if isinstance(P._shape, Hull) else P._halfspaces
    return {name: frozen(array) for name, array in vars(given).items()}


@in_range()
def keeps_to(P: Polyhedron, A: Array, b: Array, tolerance: float = CONTAINMENT) -> Any:
    """For each row of A x ≤ b, whether the set (not empty) keeps to it, to `tolerance` of its width."""
    return satisfies(P._shape, A, b, P._shape, tolerance)
