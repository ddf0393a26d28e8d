"""Drawing sets of one, two and three dimensions with matplotlib."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.geometry.box import Box
from polyobs.geometry.elimination import spread
from polyobs.geometry.image import Image
from polyobs.geometry.incidence import vertex_sets
from polyobs.geometry.listing import traced
from polyobs.geometry.operations import intersection
from polyobs.geometry.representations import Shape
from polyobs.geometry.rounding import ROUNDING, in_range

_FILL_OPACITY = 0.35

# A set whose facets may be many is drawn from within, to this part of its width: in a plane, and in space.
_COARSENESS = (3e-4, 5e-3)

# The view of an unbounded set spans at least this part of its distance from the origin.
_LEAST_VIEW = 1e-6


def draw(shape: Shape, ax: Any, style: dict[str, Any]) -> Any:
    """Draw the set on `ax`, or on the current axes if they suit it, and return the axes."""
    if shape.dim > 3:
        raise InputError(f"a set in {shape.dim}-D cannot be drawn: draw a shadow, such as P.project([0, 1])")
    ax = _axes(shape.dim) if ax is None else ax
    if not hasattr(ax, "fill") or (ax.name == "3d") != (shape.dim == 3):
        kind = 'made with projection="3d"' if shape.dim == 3 else "that are flat"
        raise InputError(f"a set in {shape.dim}-D needs matplotlib axes {kind}: pass those, or none")
    with in_range():
        if shape.is_empty:
            return ax
        if isinstance(shape, Image):
            shape = shape.listed if shape.lists_facets else traced(shape, _COARSENESS[shape.dim == 3])
        is_cut = not shape.is_bounded
        shape = _clipped(shape) if is_cut else shape
        vertices = shape.description.generators.vertices
        faces = _faces(shape, vertices) if shape.affine_dim > 1 else []
    if is_cut and "ls" not in style:
        style = {"linestyle": "--"} | style
    if shape.dim == 3 and not ax.has_data():
        ax.locator_params(nbins=4)  # more labels collide on slanted axes
    try:
        if not faces:
            _draw_segment(ax, vertices, style)
        else:
            _draw_faces(ax, faces, style)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"matplotlib does not take the style {style}: {error}") from None
    return ax


def _axes(dim: int) -> Any:
    import matplotlib.pyplot as plt

    figure = plt.gcf()
    if figure.axes and (figure.gca().name == "3d") == (dim == 3):
        return figure.gca()
    return (plt.figure() if figure.axes else figure).add_subplot(projection="3d" if dim == 3 else None)


def _clipped(shape: Shape) -> Shape:
    """The part in a box that holds the vertices with room to spare, and shows each ray and line."""
    low, high = shape.core
    extent, steps = high - low, np.abs(shape.description.generators.directions())
    known = extent > 0
    reach = (steps[:, known] / extent[known]).max(axis=1, initial=0.0)
    room = np.maximum(extent, (steps[reach > 0] / reach[reach > 0, None]).max(axis=0, initial=0.0))
    fallback = room.max() or np.abs(shape.core).max() or 1.0
    room = np.where(room > ROUNDING * np.abs(low), room, np.maximum(fallback, _LEAST_VIEW * np.abs(low)))
    return intersection(shape, Box(low - room, high + room))


def _faces(shape: Shape, vertices: Array) -> list[Array]:
    """The polygons to fill, each with its corners in order."""
    if shape.affine_dim == 2:
        return [_ring(vertices)]
    H = shape.description.halfspaces
    return [_ring(vertices[sorted(facet)]) for facet in vertex_sets(H.A, H.b, vertices, shape.grain)]


def _ring(corners: Array) -> Array:
    frame = spread(corners, ROUNDING * np.abs(corners).max(axis=0) / 4, most=2).frame
    if frame.shape[1] < 2:
        return corners
    return corners[np.argsort(np.arctan2(*((corners - corners.mean(axis=0)) @ frame).T))]


def _draw_segment(ax: Any, ends: Array, style: dict[str, Any]) -> None:
    if ends.shape[1] == 1:
        ends = np.column_stack([ends, np.zeros(len(ends))])
    style = dict(style)
    colours = [style.pop(name) for name in ("facecolor", "fc", "edgecolor", "ec") if name in style]
    style.pop("fill", None)
    defaults = {"marker": "o" if len(ends) == 1 else "", **({"color": colours[-1]} if colours else {})}
    ax.plot(*ends.T, **defaults | style)


def _draw_faces(ax: Any, faces: list[Array], style: dict[str, Any]) -> None:
    """A translucent fill with a solid edge, in the next colour of the axes unless `style` names one."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    style = normalize_kwargs(style, Patch)
    colour = style.pop("color", None)
    colour = f"C{len(ax.patches) + len(ax.collections)}" if colour is None else colour
    style = {"facecolor": to_rgba(colour, _FILL_OPACITY), "edgecolor": colour} | style
    if ax.name != "3d":
        ax.fill(*faces[0].T, **style)
        return
    had_data = ax.has_data()
    ax.add_collection3d(Poly3DCollection(faces, **{"linewidth": 0.6} | style))
    ax.auto_scale_xyz(*np.vstack(faces).T, had_data)
