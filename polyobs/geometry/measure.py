"""Volumes and exactly uniform samples, from a decomposition of a polytope into pyramids."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from math import factorial
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import LimitError, NumericalError
from polyobs.geometry import zonotope
from polyobs.geometry.box import Box
from polyobs.geometry.elimination import spread
from polyobs.geometry.exact import exact_incidence
from polyobs.geometry.image import Image
from polyobs.geometry.incidence import vertex_sets
from polyobs.geometry.operations import plain, translated
from polyobs.geometry.qhull import checked_hull
from polyobs.geometry.representations import Intersection, Shape
from polyobs.geometry.rounding import ROUNDING, blocks

Sampler = Callable[[int, np.random.Generator], Array]

# The most work of a walk through the faces of a polytope, in intersections of two faces.
MAX_FACE_WORK = 5_000_000

# The most numbers in one sample.
MAX_SAMPLE = 200_000_000

# Two routes to a volume must agree to this part of it, beyond what the vertices' own rounding explains.
_AGREEMENT = 1e-10

# A set this many times its size from the origin is moved there to be measured.
_FAR = 1e3


def volume(shape: Shape) -> float:
    """The volume of a bounded set with an interior."""
    if isinstance(shape, Box):
        factors = shape.upper - shape.lower
    elif isinstance(shape, Image) and not shape.terms and zonotope.has_few_determinants(shape.edges):
        return zonotope.volume(shape.edges)
    else:
        body = _Body(_near_origin(plain(shape)))
        factors = np.append(1 / np.abs(np.diag(body.triangular)), body.decomposed().volume)
    fractions, exponents = np.frexp(factors)  # a product of many widths may pass the range on its way
    with np.errstate(over="ignore"):
        return float(np.ldexp(fractions.astype(np.longdouble).prod(), exponents.sum()))


def _near_origin(shape: Shape) -> Shape:
    """Rows can be shifted without loss, but vertices far from the origin have few digits of shape."""
    if isinstance(shape, Intersection) and shape.chart.frame is not None:
        centre, radii = shape.chart.centre, np.abs(shape.chart.frame).sum(axis=1)
        if (np.abs(centre) > _FAR * radii).any():
            return translated(shape, -shape.chart.points(centre))
    return shape


def sampler(shape: Shape) -> Sampler:
    """A function that draws points uniformly from a bounded set that is not empty."""
    draw: Sampler
    if isinstance(shape, Box):
        low, high = shape.lower, shape.upper
        draw = lambda count, rng: np.minimum(rng.uniform(low, high, (count, shape.dim)), high)  # noqa: E731
    else:
        draw = _Body(plain(shape)).decomposed().sample

    def within_limit(count: int, rng: np.random.Generator) -> Array:
        if count * shape.dim > MAX_SAMPLE:
            raise LimitError(f"a sample holds at most {MAX_SAMPLE} numbers: draw the {count} points in parts")
        return draw(count, rng)

    return within_limit


class _Body:
    """A polytope's vertices, and the same as round coordinates z within its affine hull."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.vertices = shape, shape.description.generators.vertices
        noise = shape.grain + ROUNDING * np.abs(self.vertices).max(axis=0)
        cloud = spread(self.vertices, noise / 4, most=shape.affine_dim)
        self.z = (self.vertices - cloud.centre) @ cloud.frame
        self.triangular = cloud.frame[cloud.axes]
        self.doubt = _AGREEMENT + len(cloud.axes) * (noise @ np.abs(cloud.frame)).sum()

    def decomposed(self) -> "_Simplices | _Face":
        count, dim = self.z.shape
        if count <= dim + 1:
            return _Simplices(self.vertices, self.z, np.arange(count)[None])
        if dim == 1:
            return _Simplices(self.vertices, self.z, np.array([[self.z.argmin(), self.z.argmax()]]))
        return self._by_qhull() or self._by_faces()

    def _by_qhull(self) -> "_Simplices | None":
        """Cones from an inner point over the boundary. Overlaps would show as a sum that moves with it."""
        count, dim = self.z.shape
        try:
            hull = checked_hull(self.z) if dim <= 6 or count <= 2 * dim + 4 else None
        except LimitError:
            return None
        if hull is None:
            return None
        simplices = np.column_stack([hull.simplices, np.full(len(hull.simplices), count)])
        results = []
        for weights in (np.ones(count), np.arange(1.0, count + 1) ** 4):
            apex = (
                np.average(self.vertices, axis=0, weights=weights),
                np.average(self.z, axis=0, weights=weights),
            )
            results.append(
                _Simplices(np.vstack([self.vertices, apex[0]]), np.vstack([self.z, apex[1]]), simplices)
            )
        return results[0] if abs(results[0].volume / results[1].volume - 1) <= _AGREEMENT else None

    def _by_faces(self) -> "_Face":
        """Pyramids over the faces. If rounding has blurred them, two choices of apexes disagree."""
        H = self.shape.description.halfspaces
        facets = vertex_sets(H.A, H.b, self.vertices, self.shape.grain)
        whole = self._agreed(facets) or self._agreed(self._exact_facets())
        if whole is None:
            raise NumericalError(
                "rounding blurs the faces of this set, so its volume fails the check: simplify it"
            )
        return whole

    def _agreed(self, facets: list[frozenset[int]]) -> "_Face | None":
        everything = frozenset().union(*facets)
        first, second = (_Lattice(self, pick).face(everything, facets) for pick in (min, max))
        is_solid = len(first.basis) == self.z.shape[1]
        return first if is_solid and abs(first.volume - second.volume) <= self.doubt * first.volume else None

    def _exact_facets(self) -> list[frozenset[int]]:
        return exact_incidence(np.column_stack([np.ones(len(self.z)), self.z]))


class _Simplices:
    """Simplices that tile a polytope, each as the indices of its corners."""

    def __init__(self, points: Array, z: Array, simplices: Any) -> None:
        self.points, self.simplices = points, simplices
        self.sizes = np.abs(np.linalg.det(z[simplices[:, 1:]] - z[simplices[:, :1]]))
        self.volume = float(self.sizes.sum() * (1 / factorial(z.shape[1])))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        result = np.empty((count, self.points.shape[1]))
        chosen = rng.choice(len(self.sizes), count, p=self.sizes / self.sizes.sum())
        for part in blocks(count, result.shape[1]):
            corners = self.points[self.simplices[chosen[part]]]
            weights = rng.dirichlet(np.ones(corners.shape[1]), len(corners))
            result[part] = corners[:, 0] + np.einsum("sk,skd->sd", weights, corners - corners[:, :1])
        return result


@dataclass
class _Face:
    """A face as pyramids from one of its vertices over those of its own facets that miss it."""

    apex: Array
    basis: Array
    volume: float = 1.0
    pyramids: list[tuple[float, "_Face"]] = field(default_factory=list)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        if not self.pyramids or not count:
            return np.tile(self.apex, (count, 1))
        counts = rng.multinomial(count, [size / self.volume for size, _ in self.pyramids])
        feet = np.vstack(
            [base.sample(k, rng) for k, (_, base) in zip(counts, self.pyramids, strict=True) if k]
        )
        depths = rng.random((count, 1)) ** (1 / len(self.basis))
        return rng.permutation(self.apex + depths * (feet - self.apex))


class _Lattice:
    """The faces of a polytope, each worked out once (Lasserre's recursion, on sets of vertices)."""

    def __init__(self, body: _Body, pick: Callable[[frozenset[int]], int]) -> None:
        self.body, self.pick, self.work = body, pick, 0
        self.known: dict[frozenset[int], _Face] = {}

    def face(self, vertices: frozenset[int], cuts: list[frozenset[int]]) -> _Face:
        """The face with these vertices. Its facets are the largest of its intersections with `cuts`."""
        if vertices in self.known:
            return self.known[vertices]
        z, apex = self.body.z, self.pick(vertices)
        face = self.known[vertices] = _Face(self.body.vertices[apex], z[:0])
        facets = self._largest({vertices & cut for cut in cuts} - {vertices, frozenset()}, len(cuts))
        for facet in (facet for facet in facets if apex not in facet):
            base = self.face(facet, facets)
            rise = z[apex] - z[min(facet)]
            rise -= rise @ base.basis.T @ base.basis
            if height := float(np.linalg.norm(rise)):
                face.pyramids.append((height * base.volume / (len(base.basis) + 1), base))
                if face.pyramids[-1][0] >= max(size for size, _ in face.pyramids):
                    face.basis = np.vstack([base.basis, rise / height])
        face.volume = sum(size for size, _ in face.pyramids) if len(vertices) > 1 else 1.0
        return face

    def _largest(self, sets: set[frozenset[int]], visited: int) -> list[frozenset[int]]:
        self.work += 100 + sum(map(len, sets)) // 4 + visited // 4
        if self.work > MAX_FACE_WORK:
            raise LimitError(
                f"a set with {len(self.body.z)} vertices in {self.body.z.shape[1]} dimensions has too many "
                f"faces for a volume or a sample (over {MAX_FACE_WORK} steps): project it, or simplify it"
            )
        largest: list[frozenset[int]] = []
        holding: dict[int, list[frozenset[int]]] = defaultdict(list)
        for candidate in sorted(sets, key=lambda members: (-len(members), min(members))):
            if not any(candidate < other for other in holding[min(candidate)]):
                largest.append(candidate)
                for vertex in candidate:
                    holding[vertex].append(candidate)
        return largest
