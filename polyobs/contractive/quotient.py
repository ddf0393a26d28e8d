"""Sets with lines or with no interior, reduced to polytopes of fewer dimensions.

Lines that the output sees are undone by a gain, which uses up that part of z. What is left is checked in
the quotient by the lines. Across a flat set, the injection must cancel the error exactly.
"""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.contractive.vertex_pairs import VertexPairs, noise_corners, require_few
from polyobs.geometry import subspace
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.detectability import hidden_modes
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import balance, plant_in_units

# A leak out of the lines, or off a flat set, that is this small for the data is rounding. It errs towards
# a finite rate, so that a subspace that was computed in floating point passes.
_LEAK = 10 * subspace.RANK_TOLERANCE


@dataclass(frozen=True, eq=False)
class Quotient:
    """The plant, in balanced units `x` and `y`, seen across some lines.

    The rows `across` are coordinates on the quotient, and the rows `spare` are the part of z that the
    lines do not reach. `gain` z cancels what the lines add to the next error, unless they `leak`.
    """

    x: Array
    y: Array
    A: Array
    C: Array
    across: Array
    spare: Array
    gain: Array
    leak: bool

    @classmethod
    def of(cls, problem: Problem, lines: Array) -> "Quotient":
        x, y, _ = balance(problem.A, problem.C, problem.E)
        A, C = plant_in_units(problem.A, problem.C, x, y)
        along = subspace.span(lines / x)
        across = subspace.complement(along)
        seen, leaving = C @ along.T, across @ A @ along.T
        gain = subspace.solve_rows(seen, leaving, subspace.norm(C))
        unknown = subspace.unit_rows(bounds_of(problem).unknown_input.T / x)
        leak = subspace.norm(leaving - gain @ seen) > _LEAK * subspace.norm(A)
        leak |= subspace.norm(unknown @ across.T) > _LEAK
        return cls(x, y, A, C, across, subspace.split(seen.T, subspace.norm(C))[1], gain, leak)

    def slowest_mode(self) -> complex:
        """The slowest mode of the quotient that the spare outputs do not see; 0 if there is none."""
        A = (self.across @ self.A - self.gain @ self.C) @ self.across.T
        C = subspace.split(self.spare @ self.C @ self.across.T, subspace.norm(self.C))[0]
        modes = hidden_modes(A, C if len(C) else np.zeros((1, len(A)))) if len(A) else []
        return modes[0][0] if modes else 0.0


@dataclass(frozen=True, eq=False)
class Reduction:
    """The vertex pairs in fewer dimensions. Their output c is the innovation ``centre + c @ outward``."""

    pairs: VertexPairs
    centre: Array
    outward: Array


def reduced(problem: Problem, omega: Polyhedron) -> Reduction | None:
    """The pairs of a minimal set with the origin in its relative interior; None if its rate is inf."""
    plant = Quotient.of(problem, omega.lines)
    if plant.leak:
        return None
    across, disturbance = plant.across, bounds_of(problem).disturbance
    points = omega.vertices / plant.x @ across.T
    noise = noise_corners(problem, np.zeros(len(plant.y)), len(points)) / plant.y
    require_few(len(points) * len(noise), len(omega.b))
    errors, noises = np.repeat(points @ across, len(noise), axis=0), np.tile(noise, (len(points), 1))
    z = errors @ plant.C.T + noises
    centre, size = z.mean(axis=0), subspace.norm(plant.C) * subspace.norm(errors) + subspace.norm(noises)
    readable = subspace.split((z - centre) @ plant.spare.T, size)[0] @ plant.spare
    outputs, moved = (z - centre) @ readable.T, errors @ (across @ plant.A).T - z @ plant.gain.T
    E = problem.E / plant.x[:, None]

    normals = subspace.span(omega.Ae * plant.x) @ across.T
    off = (moved - moved.mean(axis=0)) @ normals.T
    off -= outputs @ np.linalg.lstsq(outputs, off)[0]
    scale = subspace.norm(plant.A) * (subspace.norm(errors) + size / (subspace.norm(plant.C) or 1.0))
    low, high = disturbance.span(normals @ across @ E)
    if (
        subspace.norm(off) > _LEAK * scale
        or (high - low > _LEAK * (np.abs(E) @ disturbance.radius).max()).any()
    ):
        return None

    within = subspace.complement(subspace.span(normals))
    facets = (omega.A / omega.b[:, None] * plant.x) @ across.T @ within.T
    heights = moved @ (facets @ within).T + disturbance.span(facets @ within @ across @ E)[1]
    return Reduction(VertexPairs(outputs, heights, facets), centre * plant.y, readable * plant.y)
