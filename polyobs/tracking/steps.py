"""What the tracker's engine sees of a plant: a sequence of linear steps, each with its own bounds.

    x⁺ = A x + b + G w        y = C x + c + η

A missing sample, an uneven time, a parameter and a nonlinear function each only make such a step. The
engine takes every number in a step as exact, and covers the rounding of its own arithmetic. The maker of a
step covers the rounding of making it, in the step's radii.
"""

from typing import NamedTuple, Protocol

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.geometry.polyhedron import Polyhedron, zonotope_parts
from polyobs.model.parameters import Parameter

# The facets of a polytope are moved outward by this share of their terms, which is above the error of
# converting between vertices and facets.
_FACET_MARGIN = 1e-12


def rounding(terms: int) -> float:
    """A bound on the error of a sum of so many products, as a share of the sum of their sizes.

    It is four times the worst case. That leaves room for the rounding of the bound itself, and for that of
    a plant which was simulated in floating point.
    """
    return 2 * EPS * (terms + 4)


class Ranges(NamedTuple):
    """lower ≤ x ≤ upper. Either side may be infinite."""

    lower: Array
    upper: Array

    def __and__(self, other: "Ranges") -> "Ranges":
        return Ranges(np.fmax(self.lower, other.lower), np.fmin(self.upper, other.upper))


class Slabs(NamedTuple):
    """lower ≤ rows @ x ≤ upper. Either side may be infinite."""

    rows: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, polyhedron: Polyhedron, size: int | None = None) -> "Slabs":
        """Slabs that hold a polyhedron, on the leading entries of a vector of `size`."""
        normals = np.vstack([polyhedron.A, polyhedron.Ae])
        normals = normals[normals.any(axis=1)]
        largest = normals[np.arange(len(normals)), np.abs(normals).argmax(axis=1)]
        rows = np.unique(normals / largest[:, None] + 0.0, axis=0)
        sides = np.array([[-polyhedron.support(-row), polyhedron.support(row)] for row in rows]).reshape(
            -1, 2
        )
        slanted = np.count_nonzero(rows, axis=1) > 1
        extent = np.abs(np.column_stack(polyhedron.bounding_box()))
        terms = np.abs(rows) @ _finite(extent).max(axis=1) + _finite(np.abs(sides)).max(axis=1)
        margin = _FACET_MARGIN * terms * slanted
        padded = np.pad(rows, ((0, 0), (0, (size or polyhedron.dim) - polyhedron.dim)))
        return cls(padded, sides[:, 0] - margin, sides[:, 1] + margin)


class Region(NamedTuple):
    """The vectors v + lines @ f, where |v − centre| ≤ radius, v lies in `facets`, and f is free.

    `centre` and `radius` are finite. If `generators` are given, v = centre + generators @ ξ for some |ξ| ≤ 1.
    With its first two fields alone, the region is a box.
    """

    centre: Array
    radius: Array
    facets: Slabs | None = None
    lines: Array | None = None
    generators: Array | None = None

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Region":
        """A box, rounded outward. An entry with an infinite side is free."""
        free = ~(np.isfinite(lower) & np.isfinite(upper))
        lower, upper = np.where(free, 0.0, lower), np.where(free, 0.0, upper)
        centre = lower / 2 + upper / 2
        radius = np.maximum(upper - centre, centre - lower) * (1 + 2 * EPS)
        return cls(centre, radius, None, np.eye(len(free))[:, free] if free.any() else None)

    @classmethod
    def of(cls, polyhedron: Polyhedron) -> "Region":
        """A polytope, or the sum of a polytope and a subspace."""
        if (parts := zonotope_parts(polyhedron)) and (np.count_nonzero(parts[1], axis=0) > 1).any():
            centre, G = parts
            return cls(centre, np.abs(G).sum(axis=1) * (1 + rounding(G.shape[1])), generators=G)
        slabs = Slabs.of(polyhedron)
        slanted = np.count_nonzero(slabs.rows, axis=1) > 1
        if not slanted.any():
            return cls.between(*polyhedron.bounding_box())
        if not polyhedron.is_bounded:
            return cls.of(Polyhedron.from_vertices(polyhedron.vertices))._replace(lines=polyhedron.lines.T)
        centre, radius, *_ = cls.between(*polyhedron.bounding_box())
        radius = radius + _FACET_MARGIN * (radius + np.abs(centre))
        return cls(centre, radius, Slabs(*(part[slanted] for part in slabs)))

    def product(self, other: "Region") -> "Region":
        """The region of this one's entries followed by the other's."""
        from scipy.linalg import block_diag

        both = (self, other)
        facets = [r.facets or Slabs(np.zeros((0, len(r.centre))), np.zeros(0), np.zeros(0)) for r in both]
        rows, lower, upper = zip(*facets, strict=True)
        slabs = Slabs(block_diag(*rows), np.concatenate(lower), np.concatenate(upper))
        lines = block_diag(*(np.zeros((len(r.centre), 0)) if r.lines is None else r.lines for r in both))
        generators = None
        if self.generators is not None or other.generators is not None:
            generators = block_diag(
                *(np.diag(r.radius) if r.generators is None else r.generators for r in both)
            )
        return Region(
            np.concatenate([self.centre, other.centre]),
            np.concatenate([self.radius, other.radius]),
            slabs if len(slabs.rows) else None,
            lines if lines.size else None,
            generators,
        )


class Transition(NamedTuple):
    """x⁺ = A x + b + G w + e, with w in a region and |e| ≤ b_radius + A_radius |x|.

    A, b and G are finite. An infinite entry of `b_radius` says that nothing is known of that state.
    `A_radius` is for the rounding of A alone: it is not charged on a part of x that has no bound.
    `limits` is a box that is known to hold x⁺.
    """

    A: Array
    b: Array
    b_radius: Array
    G: Array
    w: Region
    A_radius: Array | None = None
    limits: Ranges | None = None


class Measurement(NamedTuple):
    """y = C x + c + η + e, with η in a region that has no lines, and |e| ≤ c_radius + C_radius |x|.

    It has a row for every sensor: the engine leaves out those that are missing, and those whose
    `c_radius` is infinite. C and c are finite. `limits` is a box that holds x if the sample is believed.
    `C_radius` is for the rounding of C alone, like a transition's `A_radius`.
    """

    C: Array
    c: Array
    c_radius: Array
    noise: Region
    limits: Ranges | None = None
    C_radius: Array | None = None


class Known(NamedTuple):
    """What is known at a sample besides y, and is held until the next: the input and measured parameters."""

    u: Array
    theta: Array


class Signature(NamedTuple):
    """The sizes of a plant's signals, and its clock."""

    states: int
    outputs: int
    inputs: int
    needs_input: bool
    measured: tuple[Parameter, ...] = ()  # the columns of theta
    dt: float | None = None
    continuous: bool = False


class StepMaker(Protocol):
    """Turns a problem into steps. It keeps nothing that changes from step to step, and can be pickled.

    The engine's state is the plant's, followed by whatever the maker appends, such as constant parameters.
    Each `box` is one that the engine has proved to hold that state, and a step need hold only inside it.
    """

    signature: Signature
    # True if no step depends on `box`, which may then be wider than the engine could prove. If False, the
    # engine asks for a sample's measurement again about each narrower box, and `smooth` for every step of
    # the record, until the boxes stop shrinking.
    linear: bool
    # What holds of the engine's state at every sample.
    limits: Slabs | None

    def start(self, x0: Array | None) -> tuple[Array, Region]:
        """The first guess of the engine's state, and the region of its error. `x0` has been checked."""

    def restart(self) -> Region:
        """Where the engine's state lies if the past is forgotten; `limits` are imposed besides."""

    def transition(self, box: Ranges, known: Known, length: float | None, doubt: float) -> Transition:
        """One step: of `dt` if `length` is None, else of `length` ± `doubt` for a continuous model."""

    def measurement(self, box: Ranges, known: Known, y: Array) -> Measurement:
        """The sensors at one sample. Only the result's `limits` may depend on y, in which NaN is missing."""

    def parameters(self, box: Ranges, known: Known) -> Ranges:
        """The interval of each of the problem's parameters at one sample."""


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
