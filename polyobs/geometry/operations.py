"""The algebra of sets. Each operation takes the cheapest route that its operands' forms allow."""

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import LimitError
from polyobs.geometry.box import Box, nothing, shape_of
from polyobs.geometry.elimination import column_scales, echelon
from polyobs.geometry.hv_arrays import MAX_POINTS, Generators, Halfspaces
from polyobs.geometry.incidence import neighbours
from polyobs.geometry.representations import Hull, Intersection, Shape, Subspace, satisfies
from polyobs.geometry.rounding import CONTAINMENT, ROUNDING, flushed, highest, product, slack
from polyobs.geometry.spans import Span

# The most linear programs that the projection of a set with too many vertices may solve.
MAX_PROJECTION_PROGRAMS = 5000

# The rounding of one set may blur at most this part of another that it is intersected with.
_MOST_GRAIN = 1e-5


def generated(V: Generators, grain: Array | None = None) -> Shape:
    """The set of these generators, which may hold no point, or rays and lines that are zero."""
    if not len(V.vertices):
        return nothing(V.vertices.shape[1])
    return Hull(Generators(V.vertices, V.rays[V.rays.any(axis=1)], V.lines[V.lines.any(axis=1)]), grain)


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
    if isinstance(P, Hull) and P.is_bounded and isinstance(Q, Hull) and not Q.lists_facets:
        return all(Q.contains(x) for x in P.given.vertices)
    return bool(satisfies(P, *_rows(Q).inequalities(), Q).all())


def intersection(P: Shape, Q: Shape) -> Shape:
    """P ∩ Q."""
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


def _grain_within(P: Shape, other: Shape) -> Array:
    """The rounding in P's rows, short of blurring away another set that is far smaller."""
    grain = P.outline.noise if isinstance(P, Hull) else P.grain  # computed rows are as good as their points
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
    return _joined(np.vstack([U.vertices, V.vertices]), U, V, np.maximum(P.grain, Q.grain))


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
        is_segment = isinstance(second, Hull) and second.is_bounded and len(second.given.vertices) == 2
        if (
            is_segment
            and isinstance(first, Intersection)
            and 2 < first.dim == first.affine_dim
            and first.is_bounded
        ):
            return _swept(first, second.generators.vertices)
    U, V = P.generators, Q.generators
    grain = np.maximum(np.maximum(P.grain, Q.grain), ROUNDING * np.abs([*P.core, *Q.core]).max(axis=0))
    return _joined(_pairwise_sums(U.vertices, V.vertices), U, V, grain)


def _swept(P: Shape, ends: Array) -> Shape:
    """A polytope plus a segment, by its rows (Fourier and Motzkin), which no hull of points blurs.

    Each pair of neighbouring facets, one facing along the segment and one against it, gives a new one.
    """
    vertices, H = P.generators.vertices, P.facets  # in this order, the facets take no linear programs
    rates = product(H.A, ends[1] - ends[0])
    i, j = neighbours(H.A, H.b, vertices, P.grain)
    i, j = i[(rates[i] > 0) & (rates[j] < 0)], j[(rates[i] > 0) & (rates[j] < 0)]
    rows = np.column_stack([H.A, H.b])
    ahead, behind = (
        rows[i] * (-rates[j] / (rates[i] - rates[j]))[:, None],
        rows[j] * (rates[i] / (rates[i] - rates[j]))[:, None],
    )
    rows = np.vstack([rows, flushed(ahead + behind, np.abs(ahead) + np.abs(behind), ROUNDING)])
    A = rows[:, :-1]
    return Intersection(Halfspaces.of(A, rows[:, -1] + highest(A, ends)), P.grain)


def _pairwise_sums(X: Array, Y: Array) -> Array:
    if X.shape[1] == 2 and min(len(X), len(Y)) > 16:
        return _planar_sums(X, Y)
    if len(X) * len(Y) * max(X.shape[1], 4) > 4 * MAX_POINTS:
        raise LimitError(
            f"the sum of sets with {len(X)} and {len(Y)} vertices in {X.shape[1]} dimensions needs more than "
            f"{MAX_POINTS} points: add their supports instead, or use a simpler set"
        )
    return (X[:, None] + Y).reshape(-1, X.shape[1])


def _planar_sums(X: Array, Y: Array) -> Array:
    """The vertices of the sum of two convex polygons: walk round both, taking the edges by their angle."""
    frame = Hull(Generators.of(X)).outline.cloud.frame
    rings, angles = [], []
    for points in (X, Y):
        own = Hull(Generators.of(points)).outline.cloud.frame
        if frame.shape[1] < 2 or own.shape[1] < 2:
            return (X[:, None] + Y).reshape(-1, 2)
        order = np.argsort(np.arctan2(*((points - points.mean(axis=0)) @ own).T))
        ring = points[order if np.linalg.det(own) * np.linalg.det(frame) > 0 else order[::-1]]
        turns = np.arctan2(*((np.roll(ring, -1, axis=0) - ring) @ frame).T)
        start = int((turns - np.roll(turns, 1)).argmin())
        rings.append(np.roll(ring, -start, axis=0))
        angles.append(np.roll(turns, -start))
    from_first = np.argsort(np.concatenate(angles), kind="stable") < len(X)
    return rings[0][np.cumsum(from_first) % len(X)] + rings[1][np.cumsum(~from_first) % len(Y)]


def pontryagin_difference(P: Shape, Q: Shape) -> Shape:
    """{x : x + Q ⊆ P}: each row of P moves in by the support of Q."""
    if Q.is_empty or P.is_empty:
        return Box(np.full(P.dim, -np.inf), np.full(P.dim, np.inf)) if Q.is_empty else P
    if spans := _spans(P, Q):
        return P if Span.contains(*spans) else nothing(P.dim)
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
    H = _rows(P)
    A, Ae = product(H.A, M, ROUNDING), product(H.Ae, M, ROUNDING)
    if isinstance(P, Hull):  # a row that vanishes leaves 0 ≤ b, and b was rounded
        noise = P.outline.noise
        b = np.where(A.any(axis=1), H.b, flushed(H.b, np.abs(H.A) @ noise, 1.0))
        return shape_of(Halfspaces(A, b, Ae, flushed(H.be, np.abs(H.Ae) @ noise, 1.0)))
    return shape_of(Halfspaces(A, H.b, Ae, H.be))


def image(M: Array, P: Shape) -> Shape:
    """{M x : x ∈ P}."""
    if P.is_empty:
        return nothing(len(M))
    if (span := _span_to_map(P)) is not None:
        return Subspace(span.image(M))
    if isinstance(P, Box) and max(np.count_nonzero(M, axis=k).max() for k in (0, 1)) <= 1:
        return Box(-P.support(-M), P.support(M))
    if P.lists_vertices:
        return _mapped(M, _points(P))
    if M.shape[1] <= len(M) and len(echelon(M).rows) == M.shape[1]:
        return _embedded(M, _rows(P))
    if isinstance(P, Box):
        return _zonotope(M, P)
    assert isinstance(P, Intersection)
    if len(M) > 2 and P.affine_dim <= 6:  # the image has nearly as many faces as the set
        return _mapped(M, P.generators)
    return _projected(M, P)


def _mapped(M: Array, V: Generators) -> Shape:
    # Rounding leaves a flat image flat only to the digits of the terms, which may dwarf their sum.
    terms = np.abs(V.vertices) @ np.abs(M.T)
    points = flushed(V.vertices @ M.T, terms, 2 * EPS)
    return generated(Generators(points, product(V.rays, M.T), product(V.lines, M.T)), ROUNDING * terms.max(0))


def _embedded(M: Array, H: Halfspaces) -> Shape:
    """The image under a map with independent columns, which a left inverse undoes."""
    graph = echelon(M)
    rows, inverse = sorted(graph.rows), np.zeros(M.T.shape)
    left, right = column_scales(M[rows].T), column_scales(M[rows])
    inverse[:, rows] = right[:, None] * np.linalg.inv(left[:, None] * M[rows] * right) * left
    off = np.delete(np.eye(len(M)) - product(M, inverse), rows, axis=0)
    Ae, be = np.vstack([product(H.Ae, inverse), off]), np.append(H.be, np.zeros(len(off)))
    return shape_of(Halfspaces(product(H.A, inverse, ROUNDING), H.b, Ae, be))


def _zonotope(M: Array, P: Box) -> Shape:
    """The sum of the images of a box's edges, with the inner points dropped at each step."""
    low, high = P.core
    total = _mapped(M, Generators(((low + high) / 2)[None], P.rays, P.lines))
    edges = (M * (high - low) / 2).T
    for edge in edges[edges.any(axis=1)]:
        total = minkowski_sum(total, Hull(Generators.of(np.array([-edge, edge]))))
    return total


def _projected(M: Array, P: Intersection) -> Shape:
    """The image from within (Lassez and Lassez): an LP pushes each facet out, until none moves."""
    start = P.chart.points(P.chart.centre)[None]
    V, settled, programs = Generators(start, start[:0], P.lines), set(), 0
    while True:
        inner = _mapped(M, V)
        A, b = inner.facets.inequalities()
        order = np.argsort(np.arctan2(A[:, 0], A[:, -1]))  # each program starts from a near one
        A, b, points, rays = A[order], b[order], [], []
        for row, bound, room in zip(A, b, inner.blur(A, inner.core), strict=True):
            if row.tobytes() in settled:
                continue
            programs += 1
            if programs > MAX_PROJECTION_PROGRAMS:
                raise LimitError(
                    f"the image of a set with {len(P.given.A)} rows in {P.dim} dimensions needs more than "
                    f"{MAX_PROJECTION_PROGRAMS} linear programs: keep fewer coordinates, or use support"
                )
            c = product(row, M, ROUNDING)
            value, x = P.maximizer.maximum(c)
            if value == np.inf:
                rays.append(x)
            elif c @ x > bound + room:
                points.append(x)
            else:
                settled.add(row.tobytes())
        if not points and not rays:
            return inner
        V = Generators(np.vstack([V.vertices, *points]), np.vstack([V.rays, *rays]), V.lines)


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


def _joined(points: Array, U: Generators, V: Generators, grain: Array) -> Shape:
    return Hull(Generators(points, np.vstack([U.rays, V.rays]), np.vstack([U.lines, V.lines])), grain)
