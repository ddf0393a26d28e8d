"""What one step can do to the errors in a set, before anything is injected."""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import LimitError
from polyobs.geometry.centred_polytope import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.rounding import highest
from polyobs.geometry.rounding import product as flushed_product
from polyobs.geometry.small_lp import maximise, nearest_shifts
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem, bounds_of

# The most pairs of a vertex and a corner of the noise, times facets, that a check takes on.
MAX_PAIRS = 20_000_000

# Laws are made for noise that is wider by this part of the range of z. A proof needs half of it, and a
# running estimator may spend a quarter on its own rounding.
NOISE_PAD = 2.0**-21

# Slices and ties are widened by this much, so that rounding never empties one. It errs outward.
RELIEF = 1e-10

# A law's rate pays for its relief, which must stay small where a facet near the origin makes φ large.
_MOST_RELIEF = 1e-7

# Widening the noise moves a corner by at most this many pads.
_CORNER_PADS = 8

# Facets that are opposite to this many decimals share their planes' slopes. A wrong match errs upward.
_MIRROR_DECIMALS = 11

# Supports that agree to this part count as mirror images. It errs towards a larger set.
_SYMMETRY = 1e-9


@dataclass(frozen=True, eq=False)
class Injection:
    """An innovation `z` and the `injection` that answers it, or rows of them.

    `is_worst` marks the z that Algorithm I chose. With rows, `facets` has the one that each breaks.
    """

    z: Array
    injection: Array
    is_worst: bool = False
    facets: Array | None = None


@dataclass(frozen=True, eq=False)
class VertexPairs:
    """One row for each vertex e of the set and corner η of the noise; all others are their mixtures.

    `outputs` is z = C e + η. `heights` is G A e + δ, where G are the set's `facets`, and δ is the
    disturbance's support along them. The injection u then leaves the next error at ``max(heights − G u)``
    times the set.
    """

    outputs: Array
    heights: Array
    facets: Array
    symmetric: bool = False

    @property
    def twins(self) -> list[int]:
        """For each facet, the one whose φ is its mirror image; itself if none is known."""
        G = self.facets / np.abs(self.facets).max(axis=0)
        keys = (
            {tuple(row): i for i, row in enumerate(G.round(_MIRROR_DECIMALS).tolist())}
            if self.symmetric
            else {}
        )
        return [keys.get(tuple(row), i) for i, row in enumerate((-G).round(_MIRROR_DECIMALS).tolist())]


def vertex_pairs(problem: Problem, body: Body, pad: float = 0.0) -> VertexPairs:
    """The pairs of `body`, with the noise widened by `pad` times the range of each output."""
    seen = flushed_product(body.vertices, problem.C.T)
    noise = noise_corners(problem, pad * output_radius(problem, body.vertices), len(seen))
    require_few(len(seen) * len(noise), len(body.facets))
    G = body.facets
    heights = body.vertices @ (G @ problem.A).T + bounds_of(problem).disturbance.span(G @ problem.E)[1]
    heights = np.repeat(heights, len(noise), axis=0)
    outputs = (seen[:, None] + noise).reshape(-1, len(problem.C))
    return VertexPairs(
        outputs, heights, body.facets, len(problem.C) > 1 and is_symmetric(problem, body.vertices)
    )


def output_radius(problem: Problem, errors: Array) -> Array:
    """Half the range of each entry of z, over the hull of `errors`."""
    return np.ptp(errors @ problem.C.T, axis=0) / 2 + bounds_of(problem).noise.radius


def noise_rows(problem: Problem, pad: Array) -> tuple[Array, Array]:
    """H and h such that H η ≤ h holds the noise, widened by `pad` in each entry."""
    noise, bound, axes = problem.noise, bounds_of(problem).noise, np.eye(len(pad))
    H = np.vstack([noise.A, noise.Ae, -noise.Ae])
    h = np.concatenate([noise.b, noise.be, -noise.be]) + np.abs(H) @ pad
    if bound.vertices is None:
        return H, h
    # Moving its facets out would send a very sharp corner far away.
    cap = _CORNER_PADS * pad
    return np.vstack([H, axes, -axes]), np.concatenate([h, bound.upper + cap, cap - bound.lower])


def padded_noise(problem: Problem, pad: Array) -> Bound:
    """The set of `noise_rows`."""
    bound = bounds_of(problem).noise
    if bound.vertices is None:
        return Bound(bound.lower - pad, bound.upper + pad)
    return Bound.of(Polyhedron(*noise_rows(problem, pad))) if pad.any() else bound


def noise_corners(problem: Problem, pad: Array, copies: int) -> Array:
    """The vertices of `padded_noise`, if a check can afford so many `copies` of them."""
    bound = padded_noise(problem, pad)
    if bound.vertices is not None:
        return bound.vertices
    sides = [sorted({low, high}) for low, high in zip(bound.lower, bound.upper, strict=True)]
    require_few(copies * prod(map(len, sides)), 2 * len(problem.A) + len(pad))
    return np.array(list(product(*sides)))


def middle(bound: Bound) -> Array:
    """A point in the relative interior of a bound: its centre, if it has one."""
    return (bound.lower + bound.upper) / 2 if bound.vertices is None else bound.vertices.mean(axis=0)


def is_symmetric(problem: Problem, errors: Array) -> bool:
    """Whether the hull of `errors`, and the centred disturbance and noise, are their own mirror images.

    It judges by the widths along some directions. A wrong True only makes a grown set larger.
    """
    polytopes = [
        bound.vertices - middle(bound)
        for bound in bounds_of(problem).sources[:2]
        if bound.vertices is not None
    ]
    for points in (errors, *polytopes):
        size = np.abs(points).max(axis=0)
        directions = np.random.default_rng(0).standard_normal((64, len(size))) / np.where(size > 0, size, 1.0)
        if not np.allclose(highest(directions, points), highest(-directions, points), rtol=_SYMMETRY, atol=0):
            return False
    return True


def slice_program(problem: Problem, body: Body, z: Array, pad: Array) -> tuple[Array, Array]:
    """M, and a row b for each z, such that M e ≤ b says: e is in `body` and z − C e is a padded noise."""
    H, h = noise_rows(problem, pad)
    rows = -H @ problem.C
    reach = np.abs(body.vertices @ rows.T).max(axis=0)
    seen = reach > RELIEF * (np.abs(H) @ np.abs(problem.C) @ body.half_widths)
    limits = np.minimum((h - z @ H.T)[:, seen] / reach[seen] + RELIEF, 2.0)
    M = np.vstack([body.facets, rows[seen] / reach[seen, None]])
    return M, np.hstack([np.ones((len(z), len(body.facets))), limits])


def furthest_errors(problem: Problem, body: Body, directions: Array, z: Array, pad: Array) -> Array:
    """For each direction, the furthest error in the slice of its z."""
    return maximise(directions, *slice_program(problem, body, z, pad)).x


def heights_at(problem: Problem, body: Body, z: Array, pad: Array) -> Array:
    """φ(z) + δ for each z, by a linear program for each facet."""
    G = body.facets
    rows = np.tile(G @ problem.A, (len(z), 1))
    errors = furthest_errors(problem, body, rows, np.repeat(z, len(G), axis=0), pad)
    return (
        np.sum(rows * errors, axis=1).reshape(len(z), -1)
        + bounds_of(problem).disturbance.span(G @ problem.E)[1]
    )


def furthest_next_errors(problem: Problem, body: Body, directions: Array, z: Array) -> Array:
    """For each direction, the furthest A e + E d over the errors that can give its z with padded noise."""
    pad = NOISE_PAD * output_radius(problem, body.vertices)
    errors = furthest_errors(problem, body, directions @ problem.A, z, pad)
    return errors @ problem.A.T + bounds_of(problem).disturbance.extreme(directions @ problem.E) @ problem.E.T


def centred_injections(problem: Problem, body: Body, z: Array, needs: Array) -> Array:
    """For each z, of the injections u with ``needs ≤ G u``, the one that best centres the next errors.

    The paper's linear program leaves ties. This choice widens the bounds least, and varies little with z.
    """
    n = len(problem.A)
    axes = np.tile(np.vstack([np.eye(n), -np.eye(n)]), (len(z), 1))
    ends = furthest_next_errors(problem, body, axes, np.repeat(z, 2 * n, axis=0)).reshape(len(z), 2, n, n)
    centres = ends.diagonal(axis1=2, axis2=3).mean(axis=1)
    relief = min(RELIEF * np.abs(needs).max(), _MOST_RELIEF)
    return nearest_shifts(body.facets, needs - relief, centres, body.half_widths)


def require_few(pairs: int, facets: int) -> None:
    """Refuse a check that would not fit in memory."""
    if pairs * facets > MAX_PAIRS:
        raise LimitError(
            f"the set's vertices and the noise's corners make {pairs} pairs, which times {facets} facets is "
            f'past the limit of {MAX_PAIRS}: give a simpler set, or use method="lifted"'
        )
