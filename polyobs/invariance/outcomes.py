"""What one step can do to the errors in a set, before anything is injected."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from polyobs.errors import LimitError
from polyobs.geometry.arrays import Array
from polyobs.geometry.body import Body
from polyobs.geometry.rounding import product as flushed_product
from polyobs.geometry.small_lp import maximise, nearest_shifts
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem

# The most pairs of a vertex and a corner of the noise, times facets, that a check takes on.
MAX_OUTCOMES = 20_000_000

# Laws are made for noise that is wider by this part of the range of z. A proof needs half of it, and a
# running estimator may spend a quarter on its own rounding.
NOISE_PAD = 2.0**-21

# Slices and ties are widened by this much, so that rounding never empties one. It errs outward.
RELIEF = 1e-10


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One row for each vertex e of the set and corner η of the noise; all others are their mixtures.

    `outputs` is z = C e + η. `heights` is G A e + δ, where G are the set's `facets`, and δ is the
    disturbance's support along them. The injection u then leaves the next error at ``max(heights − G u)``
    times the set.
    """

    outputs: Array
    heights: Array
    facets: Array


def outcomes_of(problem: Problem, body: Body, pad: float = 0.0) -> Outcomes:
    """The outcomes of `body`, with the noise widened by `pad` times the range of each output."""
    seen = flushed_product(body.vertices, problem.C.T)
    noise = noise_corners(problem._bounds[1], pad * output_radius(problem, body.vertices), len(seen))
    require_few(len(seen) * len(noise), len(body.facets))
    heights = np.repeat(heights_along(problem, body.vertices, body.facets), len(noise), axis=0)
    return Outcomes((seen[:, None] + noise).reshape(-1, len(problem.C)), heights, body.facets)


def heights_along(problem: Problem, errors: Array, rows: Array) -> Array:
    """The largest value of each row on A e + E d, for each error e."""
    return errors @ (rows @ problem.A).T + problem._bounds[0].span(rows @ problem.E)[1]


def output_radius(problem: Problem, errors: Array) -> Array:
    """Half the range of each entry of z, over the hull of `errors`."""
    return np.ptp(errors @ problem.C.T, axis=0) / 2 + problem._bounds[1].radius


def noise_corners(noise: Bound, pad: Array, copies: int = 1) -> Array:
    """Points whose hull is the noise's bound, widened by `pad` in each entry."""
    if noise.vertices is None:
        return _box_corners(noise.lower - pad, noise.upper + pad, copies)
    offsets = _box_corners(-pad, pad, copies * len(noise.vertices))
    return (noise.vertices[:, None] + offsets).reshape(-1, len(pad))


def middle(bound: Bound) -> Array:
    """A point in the relative interior of a bound: its centre, if it has one."""
    return (bound.lower + bound.upper) / 2 if bound.vertices is None else bound.vertices.mean(axis=0)


def furthest_errors(problem: Problem, body: Body, directions: Array, z: Array, pad: Array) -> Array:
    """For each direction, the furthest e in `body` with z − C e in the noise's bound, widened by `pad`."""
    noise = problem.noise
    H = np.vstack([noise.A, noise.Ae, -noise.Ae])
    h = np.concatenate([noise.b, noise.be, -noise.be]) + np.abs(H) @ pad
    rows = -H @ problem.C
    reach = np.abs(body.vertices @ rows.T).max(axis=0)
    seen = reach > RELIEF * (np.abs(H) @ np.abs(problem.C) @ body.half_widths)
    limits = np.minimum((h - z @ H.T)[:, seen] / reach[seen] + RELIEF, 2.0)
    b = np.hstack([np.ones((len(z), len(body.facets))), limits])
    return maximise(directions, np.vstack([body.facets, rows[seen] / reach[seen, None]]), b).x


def furthest_outcomes(problem: Problem, body: Body, directions: Array, z: Array) -> Array:
    """For each direction, the furthest A e + E d over the errors that can give its z with padded noise."""
    pad = NOISE_PAD * output_radius(problem, body.vertices)
    errors = furthest_errors(problem, body, directions @ problem.A, z, pad)
    return errors @ problem.A.T + problem._bounds[0].extreme(directions @ problem.E) @ problem.E.T


def centred_injections(problem: Problem, body: Body, z: Array, needs: Array) -> Array:
    """For each z, of the injections u with ``needs ≤ G u``, the one that best centres the next errors.

    The paper's linear program leaves ties. This choice widens the bounds least, and varies little with z.
    """
    n = len(problem.A)
    axes = np.tile(np.vstack([np.eye(n), -np.eye(n)]), (len(z), 1))
    ends = furthest_outcomes(problem, body, axes, np.repeat(z, 2 * n, axis=0)).reshape(len(z), 2, n, n)
    centres = ends.diagonal(axis1=2, axis2=3).mean(axis=1)
    return nearest_shifts(body.facets, needs - RELIEF * np.abs(needs).max(), centres, body.half_widths)


def require_few(pairs: int, facets: int) -> None:
    """Refuse a check that would not fit in memory."""
    if pairs * facets > MAX_OUTCOMES:
        raise LimitError(
            f"the set's vertices and the noise's corners make {pairs} pairs, which times {facets} facets is "
            f'past the limit of {MAX_OUTCOMES}: give a simpler set, or use method="lifted"'
        )


def _box_corners(lower: Array, upper: Array, copies: int) -> Array:
    require_few(copies * 2 ** int((lower < upper).sum()), len(lower))
    return np.array(list(product(*(sorted({low, high}) for low, high in zip(lower, upper, strict=True)))))
