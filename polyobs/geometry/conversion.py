"""From inequalities to vertices and back, with both results minimal."""

from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import LimitError
from polyobs.geometry.affine_hull import Chart, find_chart
from polyobs.geometry.cones import extreme_rays
from polyobs.geometry.degenerate_hull import merged_hull
from polyobs.geometry.elimination import FEWER_DIGITS, column_scales, echelon, spread
from polyobs.geometry.exact import rounded
from polyobs.geometry.hv_arrays import MAX_FACES, Description, Generators, Halfspaces, too_large
from polyobs.geometry.incidence import agree, essential, foremost
from polyobs.geometry.qhull import CLEARANCE, FacetList, checked_hull
from polyobs.geometry.rounding import (
    RESOLUTION,
    ROUNDING,
    blocks,
    flushed,
    highest,
    product,
    slack,
    unit_rows,
)

# Up to this many vertices are corrected in their last digits, so that 1 comes out as 1.
_POLISHED = 256

# A vertex is corrected only if its rows, at length 1, span this much volume. Others are left as they are.
_WELL_DETERMINED = 1e-3

# An equality whose offset is below this part of its points' rounding passes through the origin.
_ZERO_OFFSET = 0.125

# An entry of a normal is rounding if it tilts its facet by less than this part of the distance from the
# centre. Offsets are measured after it is dropped, so this errs outward.
_SPECK = RESOLUTION / 4

# Past this dimension even a simple set with twice as many rows has more than MAX_FACES vertices.
_HIGH_DIM = 18

_ALL: Any = slice(None)


def from_halfspaces(chart: Chart, grain: Array) -> Description:
    """Both minimal descriptions of a set of inequalities, which is not empty."""
    y, directions, outliers, hull = _enumerate(chart, grain)
    points = chart.points(y)
    rays = unit_rows(product(directions, chart.basis.T))
    A, b = chart.binding.A, chart.binding.b
    if chart.frame is None:
        points, rays = _with_far_points_as_rays(A, points, rays)
    if hull is not None and _is_clear(hull, A, b, points, grain):
        facets, vertices, edges = hull.corners, _ALL, _ALL
    else:
        facets, vertices, edges = essential(
            A, b, points, rays, len(chart.centre), grain, _thickness(hull), found="points"
        )
    return Description(
        chart.binding.keeping(facets),
        Generators(points[vertices], rays[edges], chart.lines),
        Generators(np.vstack([points, chart.points(outliers)]), rays, chart.lines),
    )


def _enumerate(chart: Chart, grain: Array) -> tuple[Array, Array, Array, FacetList | None]:
    """Vertices, rays, further points that make up for thick facets, and Qhull's answer, in the chart."""
    A, b, centre, frame = chart.A, chart.b, chart.centre, chart.frame
    none = np.zeros((0, len(centre)))
    if not len(centre):
        return centre[None], none, none, None
    _refuse_hopeless(*A.shape)
    if frame is not None:
        # The vertices are the facets of the polar set, whose points are the rows over their slacks.
        slacks = slack(A, b, centre)
        polar = A @ frame / slacks[:, None]
        if hull := _hull(polar):
            z = hull.normals / hull.offsets[:, None]
            y = flushed(centre + z @ frame.T, np.abs(z) @ np.abs(frame.T), EPS)
            if len(y) <= _POLISHED:
                y = _polished(y, chart, frame, polar, slacks, hull)
            thick = hull.thickness > 4 * EPS
            outliers = centre + (z[thick] / (1 - hull.thickness[thick, None])) @ frame.T
            each = np.arange(len(y))[:, None]
            if agree(chart.binding.A, chart.binding.b, chart.points(y), grain, hull.bases, each):
                return y, none, outliers, hull
    cone = extreme_rays(np.block([[-b[:, None], A], [-1.0, np.zeros(len(centre))]]))
    y = np.reshape([[entry / ray[0] for entry in ray[1:]] for ray in cone if ray[0]], (-1, len(centre)))
    rays = np.reshape([rounded(ray[1:]) for ray in cone if not ray[0]], (-1, len(centre)))
    return y, rays, none, None


def _hull(points: Array) -> FacetList | None:
    """The hull of a round cloud about the origin, or None if it needs exact arithmetic."""
    try:
        hull = merged_hull(points)
    except LimitError:
        if hull := checked_hull(points):
            return hull
        raise
    return hull or checked_hull(points)


def _with_far_points_as_rays(A: Array, points: Array, rays: Array) -> tuple[Array, Array]:
    """Rows that are parallel but for rounding meet far away: such a vertex stands for a ray."""
    steps = points - foremost(A, points)
    far: Any = steps.any(axis=1)
    for part in blocks(len(steps), len(A)):
        far[part] &= (product(steps[part], A.T, 4 * ROUNDING) <= 0).all(axis=1)
    return points[~far], np.vstack([rays, unit_rows(steps[far])])


def _polished(y: Array, chart: Chart, frame: Array, polar: Array, slacks: Array, hull: FacetList) -> Array:
    """One step of iterative refinement, for the vertices whose rows determine them well."""
    rows = hull.bases
    residuals = slack(chart.A[rows], chart.b[rows], y[:, None, :]) / slacks[rows]
    volumes = np.abs(np.linalg.det(polar[rows])) / np.linalg.norm(polar[rows], axis=2).prod(axis=1)
    sound = volumes > _WELL_DETERMINED
    steps = np.zeros(y.shape)
    steps[sound] = np.linalg.solve(polar[rows[sound]], residuals[sound, :, None])[:, :, 0]
    return flushed(y + steps @ frame.T, np.abs(steps) @ np.abs(frame.T), FEWER_DIGITS)


def _is_clear(hull: FacetList, A: Array, b: Array, points: Array, grain: Array) -> bool:
    """Whether Qhull's facets and vertices stand too far apart for rounding to have split any."""
    if not hull.is_clear:
        return False
    columns = np.ascontiguousarray(points.T)
    noise = np.abs(A) @ (grain + ROUNDING * np.abs(columns).max(axis=1))
    return bool((10 * noise <= CLEARANCE * (b - A @ columns.mean(axis=1))).all())


def _thickness(hull: FacetList | None) -> float:
    return 0.0 if hull is None else hull.thickness.max()


def _refuse_hopeless(count: int, dim: int) -> None:
    if dim > _HIGH_DIM and count >= 2 * dim:
        raise too_large(count, dim, f"as a rule more than {MAX_FACES} of them")


class Outline:
    """The lines and the affine hull of a set of generators, found without its facets."""

    def __init__(self, V: Generators, grain: Array) -> None:
        n = V.vertices.shape[1]
        self.lines, self.rays = V.lines, V.rays
        self.quotient = np.eye(n)  # x @ quotient forgets the lines
        across = self.quotient  # x @ across forgets the rays too
        self.axes: list[int] = []
        if len(V.rays) or len(V.lines):
            # A ray is part of a line just if its row is a hidden equality of the polar cone.
            polar = find_chart(
                Halfspaces(V.rays, np.zeros(len(V.rays)), V.lines, np.zeros(len(V.lines))), 0 * grain
            )
            assert polar is not None
            self.lines, self.rays = polar.binding.Ae, polar.binding.A
            scales = column_scales(np.vstack([np.abs(V.vertices).max(axis=0), V.rays, V.lines]))
            along = echelon(self.lines, scales=scales)
            self.quotient = along.kernel
            cone = echelon(product(self.rays, self.quotient), scales=np.delete(scales, along.pivots))
            self.axes, across = cone.pivots, product(self.quotient, cone.kernel)
        self.noise = grain + ROUNDING * np.abs(V.vertices).max(axis=0)
        self.cloud = spread(V.vertices @ across, self.noise @ np.abs(across))
        self.normals = product(across, self.cloud.normals, 2 * EPS).T
        free = [j for j in range(self.quotient.shape[1]) if j not in self.axes]
        self.axes = self.axes + [free[j] for j in self.cloud.axes]


def from_generators(V: Generators, outline: Outline, grain: Array) -> Description:
    """Both minimal descriptions of a set of generators, which has a point."""
    A, b, candidates, hull = _facets(V.vertices, outline, grain)
    points, rays, Ae = V.vertices[candidates], unit_rows(outline.rays), unit_rows(outline.normals) + 0.0
    be = (highest(Ae, points) - highest(-Ae, points)) / 2
    if hull is not None and _is_clear(hull, A, b, points, grain):
        facets, vertices, edges = _ALL, _ALL, _ALL
    else:
        facets, vertices, edges = essential(
            A, b, points, rays, len(outline.axes), grain, _thickness(hull), found="rows"
        )
    return Description(
        Halfspaces(A[facets], b[facets], Ae, flushed(be, np.abs(Ae) @ outline.noise, _ZERO_OFFSET)),
        Generators(points[vertices], rays[edges], outline.lines),
        Generators(points if hull is None else V.vertices[hull.rim], V.rays, V.lines),
    )


def _facets(points: Array, outline: Outline, grain: Array) -> tuple[Array, Array, Any, FacetList | None]:
    """The facets A x ≤ b, the points that may be vertices, and Qhull's answer if it was used."""
    dim, cloud = len(outline.axes), outline.cloud
    if dim == 0:
        return points[:0], np.zeros(0), [0], None
    reduced = points @ outline.quotient
    if not len(outline.rays):
        z = (reduced - cloud.centre) @ cloud.frame
        frame = outline.quotient @ cloud.frame
        if dim == 1:
            return (
                *_supporting(np.vstack([frame.T, -frame.T]), points),
                sorted([z.argmin(), z.argmax()]),
                None,
            )
        _refuse_hopeless(len(z), dim)
        if hull := _hull(z):
            A = flushed(hull.normals @ frame.T, np.abs(frame).sum(axis=1), 2 * EPS)
            rim = points[hull.rim]
            # A speck in a normal would decide which half of its facet a section along it keeps.
            is_speck = np.abs(A) * np.ptp(rim, axis=0) < _SPECK * hull.offsets[:, None]
            A, b = _supporting(np.where(is_speck & ~outline.lines.any(axis=0), 0.0, A), rim)
            if agree(A, b, rim, grain, np.arange(len(A))[:, None], np.searchsorted(hull.rim, hull.bases)):
                return A, b, hull.corners, hull
    rays = product(outline.rays, outline.quotient)[:, outline.axes]
    reduced, first = np.unique(reduced[:, outline.axes], axis=0, return_index=True)
    _refuse_hopeless(len(reduced) + len(rays), dim)
    cone = extreme_rays(np.block([[np.ones((len(reduced), 1)), reduced], [np.zeros((len(rays), 1)), rays]]))
    normals = np.reshape([rounded(ray[1:]) for ray in cone if any(ray[1:])], (-1, dim))
    return *_supporting(product(normals, outline.quotient[:, outline.axes].T), points), np.sort(first), None


def _supporting(normals: Array, points: Array) -> tuple[Array, Array]:
    """Unit normals, and offsets that are measured on the points as they were given."""
    A = unit_rows(normals) + 0.0
    return A, highest(A, points)
