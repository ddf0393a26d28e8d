"""The algebra of sets. A result keeps its operands' form where that is closed, or else is an `Image`."""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.box import Box, nothing, shape_of
from polyobs.geometry.hv_arrays import Generators, Halfspaces
from polyobs.geometry.image import Image, nearly_solved, restricted
from polyobs.geometry.listing import mapped
from polyobs.geometry.representations import Hull, Intersection, Shape, Subspace, satisfies
from polyobs.geometry.rounding import CONTAINMENT, RESOLUTION, ROUNDING, flushed, product, slack
from polyobs.geometry.spans import Span
from polyobs.geometry.zonotope import cancelled, evidently_holds

# Before facets are listed to decide an inclusion, this many directions are tried against it.
_TRIALS = 8

# The rounding of one set may blur at most this part of another that it is intersected with.
_MOST_GRAIN = 1e-5


def generated(V: Generators, grain: Array | None = None) -> Shape:
    """The set of these generators, which may hold no point, or rays and lines that are zero."""
    if not len(V.vertices):
        return nothing(V.vertices.shape[1])
    return Hull(Generators(V.vertices, V.rays[V.rays.any(axis=1)], V.lines[V.lines.any(axis=1)]), grain)


def zonotope(centre: Array, edges: Array) -> Shape:
    """{centre + edges ξ : |ξ| ≤ 1}: a Box if each generator lies along an axis."""
    return _simplest(Image(centre, edges, []))


def _simplest(P: Image) -> Shape:
    if P.terms or (np.count_nonzero(P.edges, axis=0) > 1).any():
        return P
    radii = np.abs(P.edges).sum(axis=1)
    return Box(P.centre - radii, P.centre + radii, P.inherited_grain)


def plain(P: Shape) -> Shape:
    """The set by its rows or by its vertices, whatever that costs."""
    if not isinstance(P, Image):
        return P
    return nothing(P.dim) if P.is_empty else P.listed


def is_subset(P: Shape, Q: Shape) -> bool:
    """P ⊆ Q."""
    if P is Q or P.is_empty or Q.is_empty:
        return P is Q or P.is_empty
    if isinstance(P, Box) and isinstance(Q, Box):
        room = P.grain + Q.grain + CONTAINMENT * np.ptp(P.core, axis=0)
        room += 2 * ROUNDING * np.abs([*P.core, *Q.core]).max(axis=0)
        return bool(((Q.lower - room <= P.lower) & (P.upper <= Q.upper + room)).all())
    if spans := _spans(P, Q):
        return spans[1].contains(spans[0])
    if isinstance(Q, Image) and not Q.lists_facets and (verdict := _evident_inclusion(P, Q)) is not None:
        return verdict
    if not Q.lists_facets and P.is_bounded and (isinstance(P, Hull) or P.lists_vertices):
        return all(Q.contains(x) for x in _points(P).vertices)
    return bool(satisfies(_cheaply(P), *_rows(plain(Q)).inequalities(), plain(Q)).all())


def _evident_inclusion(P: Shape, Q: Image) -> bool | None:
    """P ⊆ Q where that shows without facets: a support point of P is outside, or both are zonotopes."""
    if Q.is_bounded and not P.is_bounded:
        return False
    sizes = np.ptp(Q.core, axis=0)
    c = np.random.default_rng(0).normal(size=(_TRIALS, P.dim)) / np.where(sizes > 0, sizes, 1.0)
    values, points = P.extremes(c)
    if not all(Q.contains(x) for x in points[(values < np.inf) & (values > Q.support(c))]):
        return False
    if not isinstance(P, Box | Image) or (inner := Image.of(P)).terms or Q.terms:
        return None
    own, other = cancelled(inner.edges, Q.edges)
    room = CONTAINMENT * np.ptp(inner.core, axis=0) + 4 * (inner.grain + Q.grain)
    if evidently_holds(other, np.column_stack([own, inner.centre - Q.centre]), room):
        return True
    if other.shape[1] == Q.edges.shape[1]:
        return None
    grain = room / 4  # what was cancelled leaves its rounding behind
    return is_subset(Image(inner.centre, own, [], grain), Image(Q.centre, other, [], grain))


def intersection(P: Shape, Q: Shape) -> Shape:
    """P ∩ Q."""
    if not P.lists_facets or not Q.lists_facets:
        P, Q = (Q, P) if P.lists_facets else (P, Q)
        return restricted(P, np.eye(P.dim), Q)
    P, Q = plain(P), plain(Q)
    grain = np.maximum(_grain_within(P, Q), _grain_within(Q, P))
    if isinstance(P, Box) and isinstance(Q, Box):
        return Box(np.maximum(P.lower, Q.lower), np.minimum(P.upper, Q.upper), grain)
    if spans := _spans(P, Q):
        return Subspace(Span.intersect(*spans))
    G, H = _rows(P), _rows(Q)
    if len(G.Ae) and len(H.Ae) and not P.is_empty and not Q.is_empty:
        H = _without_shared_planes(H, Q, P)
        G = _without_shared_planes(G, P, Q) if len(H.Ae) == len(_rows(Q).Ae) else G
    stacked = np.vstack([G.A, H.A]), np.append(G.b, H.b), np.vstack([G.Ae, H.Ae]), np.append(G.be, H.be)
    return shape_of(Halfspaces(*stacked), grain)


def _own_grain(P: Shape) -> Array:
    """The rounding in P's rows. Computed rows are as good as their points."""
    return P.outline.noise if isinstance(P, Hull) else P.grain


def _grain_within(P: Shape, other: Shape) -> Array:
    """The rounding in P's rows, short of blurring away another set that is far smaller."""
    grain = _own_grain(P)
    if not grain.any() or other.is_empty:
        return grain
    if isinstance(other, Intersection):
        frame = other.chart.frame
        sizes = np.zeros(P.dim) if frame is None else np.abs(other.chart.basis @ frame).sum(axis=1)
    else:
        sizes = np.ptp(other.core, axis=0)
    return np.where(sizes > 0, np.minimum(grain, _MOST_GRAIN * sizes), grain)


def _without_shared_planes(H: Halfspaces, owner: Shape, other: Shape) -> Halfspaces:
    """Drop the equalities that the other set satisfies: two roundings of one plane would cross in a line."""
    shared = satisfies(other, H.Ae, H.be, owner) & satisfies(other, -H.Ae, -H.be, owner)
    return Halfspaces(H.A, H.b, H.Ae[~shared], H.be[~shared])


def convex_hull(P: Shape, Q: Shape) -> Shape:
    """The least polyhedron that holds P and Q."""
    if P.is_empty or Q.is_empty:
        return Q if P.is_empty else P
    if spans := _spans(P, Q):
        return Subspace(Span.add(*spans))
    U, V = P.generators, Q.generators
    joined = (np.vstack(pair) for pair in zip(vars(U).values(), vars(V).values(), strict=True))
    return Hull(Generators(*joined), np.maximum(P.grain, Q.grain))


def minkowski_sum(P: Shape, Q: Shape) -> Shape:
    """{p + q}."""
    if P.is_empty or Q.is_empty:
        return nothing(P.dim)
    if isinstance(P, Box) and isinstance(Q, Box):
        return Box(P.lower + Q.lower, P.upper + Q.upper, np.maximum(P.grain, Q.grain))
    if spans := _spans(P, Q):
        return Subspace(Span.add(*spans))
    for first, second in ((P, Q), (Q, P)):
        if isinstance(second, Box | Hull) and second.is_bounded and not np.ptp(second.core, axis=0).any():
            return translated(first, second.core[0])
    return Image.of(P).plus(Image.of(Q))


def cartesian_product(P: Shape, Q: Shape) -> Shape:
    """{(p, q)}."""
    if P.is_empty or Q.is_empty:
        return nothing(P.dim + Q.dim)
    if isinstance(P, Box) and isinstance(Q, Box):
        return Box(np.append(P.lower, Q.lower), np.append(P.upper, Q.upper), np.append(P.grain, Q.grain))
    first, second = np.split(np.eye(P.dim + Q.dim), [P.dim])
    if isinstance(P, Box | Intersection) and isinstance(Q, Box | Intersection):
        G, H = _rows(P), _rows(Q)
        A, Ae = np.vstack([G.A @ first, H.A @ second]), np.vstack([G.Ae @ first, H.Ae @ second])
        return shape_of(
            Halfspaces(A, np.append(G.b, H.b), Ae, np.append(G.be, H.be)), np.append(P.grain, Q.grain)
        )
    return minkowski_sum(image(first.T, P), image(second.T, Q))


def pontryagin_difference(P: Shape, Q: Shape) -> Shape:
    """{x : x + Q ⊆ P}: each row of P moves in by the support of Q."""
    if Q.is_empty or P.is_empty:
        return Box(np.full(P.dim, -np.inf), np.full(P.dim, np.inf)) if Q.is_empty else P
    if spans := _spans(P, Q):
        return P if Span.contains(*spans) else nothing(P.dim)
    P, Q = plain(P), _cheaply(Q)
    H = _rows(P)
    A, b = H.inequalities()
    reach = Q.reach(A)
    if np.isinf(reach).any():
        return nothing(P.dim)
    above, below = reach[len(H.A) :].reshape(2, -1)
    if len(H.Ae) and (above + below > Q.blur(H.Ae, Q.core) + P.blur(H.Ae, P.core)).any():
        return nothing(P.dim)
    grain = np.maximum(P.grain, Q.grain) + ROUNDING * np.abs(Q.core).max(axis=0)
    rest = shape_of(Halfspaces(H.A, (b - reach)[: len(H.A)], H.Ae, H.be - (above - below) / 2), grain)
    if isinstance(P, Hull) and len(P.given.rays) and isinstance(rest, Intersection) and not rest.is_empty:
        return rest.receding_like(P) if rest.lists_vertices or rest.is_bounded else rest
    return rest


def translated(P: Shape, shift: Array) -> Shape:
    """P + shift."""
    if not shift.any():
        return P
    if isinstance(P, Image):
        return P.plus(Image(shift, None, []))
    grain = np.maximum(P.grain, ROUNDING * np.abs(shift) / 4)
    if isinstance(P, Box):
        return Box(P.lower + shift, P.upper + shift, grain)
    if isinstance(P, Hull):
        V = _points(P)
        return Hull(Generators(V.vertices + shift, V.rays, V.lines), grain)
    H = _rows(P)
    return Intersection(Halfspaces(H.A, slack(H.A, H.b, -shift), H.Ae, slack(H.Ae, H.be, -shift)), grain)


def scaled(P: Shape, factor: float) -> Shape:
    """factor · P."""
    if P.is_empty or factor == 1:
        return P
    if factor == 0:
        return Box(np.zeros(P.dim), np.zeros(P.dim))
    if isinstance(P, Image):
        return P.mapped(factor * np.eye(P.dim))
    grain, sign = abs(factor) * P.grain, np.sign(factor)
    if isinstance(P, Subspace):
        return P
    if isinstance(P, Box):
        lower, upper = np.sort([factor * P.lower, factor * P.upper], axis=0)
        return Box(lower, upper, grain)
    if isinstance(P, Hull):
        V = _points(P)
        return Hull(Generators(factor * V.vertices, sign * V.rays, V.lines), grain)
    H = _rows(P)
    return Intersection(Halfspaces(sign * H.A, abs(factor) * H.b, H.Ae, factor * H.be), grain)


def preimage(M: Array, P: Shape) -> Shape:
    """{x : M x ∈ P}."""
    if (span := _span_to_map(P)) is not None:
        return Subspace(span.preimage(M))
    if not P.lists_facets:
        return _pulled_back(M, Image.of(P))
    P = plain(P)
    H = _rows(P)
    A, Ae = product(H.A, M, ROUNDING), product(H.Ae, M, ROUNDING)
    if isinstance(P, Hull):  # a row that vanishes leaves 0 ≤ b, and b was rounded
        noise = P.outline.noise
        b = np.where(A.any(axis=1), H.b, flushed(H.b, np.abs(H.A) @ noise, 1.0))
        return shape_of(Halfspaces(A, b, Ae, flushed(H.be, np.abs(H.Ae) @ noise, 1.0)))
    return shape_of(Halfspaces(A, H.b, Ae, H.be))


def section(P: Shape, origin: Array, axes: Array) -> Shape:
    """{y : origin + axes y ∈ P}, where `axes` are columns of the identity."""
    if P.is_empty or not P.lists_facets:
        return nothing(axes.shape[1]) if P.is_empty else preimage(axes, translated(P, -origin))
    P = plain(P)
    H, grain = _rows(P), _own_grain(P) + ROUNDING * np.abs(origin)
    # A section that only touches the set leaves offsets that are zero but for rounding.
    b, be = (flushed(slack(A, h, origin), np.abs(A) @ grain, 1.0) for A, h in ((H.A, H.b), (H.Ae, H.be)))
    A, Ae = H.A @ axes, H.Ae @ axes
    if not (b.all() and be.all()) and P.is_bounded:  # and one along a facet may leave a row of specks
        sizes = np.abs(P.core).max(axis=0)
        for rows, whole, offsets in ((A, H.A, b), (Ae, H.Ae, be)):
            rows[(offsets == 0) & (np.abs(rows) @ (sizes @ axes) < RESOLUTION * np.abs(whole) @ sizes)] = 0.0
    return shape_of(Halfspaces(A, b, Ae, be), grain @ axes)


def _pulled_back(M: Array, P: Image) -> Shape:
    """The preimage with x among the variables, counted from a point that M takes near the set."""
    start, free = nearly_solved(M, P.lifting.centre), np.full(M.shape[1], np.inf)
    return restricted(Image.of(Box(-free, free)).plus(Image(start, None, [])), M, P)


def image(M: Array, P: Shape) -> Shape:
    """{M x : x ∈ P}."""
    if P.is_empty:
        return nothing(len(M))
    if (span := _span_to_map(P)) is not None:
        return Subspace(span.image(M))
    if isinstance(P, Box) and max(np.count_nonzero(M, axis=k).max() for k in (0, 1)) <= 1:
        return Box(-P.support(-M), P.support(M))
    if isinstance(P, Hull) or P.span is not None:
        return mapped(M, _points(P))
    return _simplest(Image.of(P).mapped(M))


def _cheaply(P: Shape) -> Shape:
    """An unbounded set by its rows or by its vertices, if they are few: `reach` needs its rays."""
    return plain(P) if isinstance(P, Image) and P.lists_facets and not P.is_bounded else P


def _span_to_map(P: Shape) -> Span | None:
    """The set as a span, unless it is a box or the origin: the general route maps those exactly."""
    span = None if isinstance(P, Box) else P.span
    return span if span is not None and (len(span.rows) or isinstance(P, Subspace)) else None


def _spans(P: Shape, Q: Shape) -> tuple[Span, Span] | None:
    first = P.span
    second = None if first is None else Q.span
    return None if first is None or second is None else (first, second)


def _rows(P: Shape) -> Halfspaces:
    """The fewest rows that are at hand."""
    return P.facets if P.is_converted else P.halfspaces


def _points(P: Shape) -> Generators:
    """The fewest generators that are at hand."""
    return P.given if isinstance(P, Hull) and not P.is_converted else P.generators
