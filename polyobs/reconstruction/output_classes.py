"""The classes of states that show the same outputs, met numerically.

The class [x̂]⁺ₖ holds the states whose last k + 1 outputs were those of x̂. So a point of
[x̂]⁺ₖ ∩ h⁻¹(y) ends a trajectory that shows x̂'s past outputs and then y, and finding one is solving for
that trajectory's first state. The past of the first guess comes from the inverse of f; after that the
observer remembers it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import EPS, Array
from polyobs.reconstruction.nonlinear_system import NonlinearSystem
from polyobs.reconstruction.roots import solve
from polyobs.reconstruction.user_functions import sample_range

# States that differ by more than this share are two states. Rounding under a cube root comes near it.
DISTINCT = 1e-4

# Two trajectories that start apart have met if they end nearer than this. Errs towards a rival.
_MET = 1e-8

# A sensor that does not answer to this share of the state is flat there. Errs towards flat.
_NUDGE = 1e-7

# How far from a solution, as shares of its size, the search for a second one starts.
_PROBES = (0.1, 0.01, 0.001)

# The rounding that a user's function may leave in a value, as a share of its typical size.
_ROUNDING = 16 * EPS

_RESTARTS = 24


def _distance(a: Array, b: Array, size: Array) -> float:
    return float((np.abs(a - b) / (np.abs(a) + np.abs(b) + size)).max())


@dataclass(frozen=True, eq=False)
class Classes:
    """Finds the trajectories that show given outputs. The sizes are those of typical states and outputs."""

    system: NonlinearSystem
    state_size: Array
    output_size: Array

    def intersect(self, y: Array, u: Array, start: Array, *, gradually: bool = False) -> Array | None:
        """A first state near `start` that shows the outputs y (NaN for any) under the inputs u.

        Intersecting `gradually`, one sample after another, reaches further from a poor start.
        """
        system, known = self.system, ~np.isnan(y)

        def shown(x: Array) -> Array | None:
            outputs = system.outputs(x, u) if system.contains(x) else None
            return None if outputs is None else outputs[known]

        if gradually and len(y) > 1:
            nearer = self.intersect(y[:-1], u[:-1], start, gradually=True)
            if nearer is None:
                return None
            start = nearer
        floor = _ROUNDING * (np.abs(np.nan_to_num(y)).max(axis=0) + self.output_size)
        return solve(shown, y[known], start, np.broadcast_to(floor, y.shape)[known], self.state_size)

    def search(self, y: Array, u: Array, start: Array, rng: np.random.Generator) -> Array | None:
        """`intersect`, from other starts too if need be."""
        for attempt, point in enumerate(self.starts(start, rng)):
            found = self.intersect(y, u, point, gradually=attempt % 2 == 1)
            if found is not None and self.system.follow(found, u) is not None:
                return found
        return None

    def rival(self, first: Array, y: Array, u: Array, start: Array) -> Array | None:
        """A first state near `start` that shows the same outputs as `first`, but ends elsewhere."""
        other = self.intersect(y, u, start)
        end, other_end = self.system.follow(first, u), self.system.follow(other, u)
        if other is None or end is None or other_end is None:
            return None
        size = np.minimum(np.abs(first), self.state_size) + DISTINCT * self.state_size
        apart = _distance(end, other_end, size)
        fading = apart > _MET and _distance(first, other, size) > 10 * DISTINCT
        return other if apart > DISTINCT or fading else None

    def is_alone(self, first: Array, y: Array, u: Array, rng: np.random.Generator) -> bool:
        """Whether no rival turns up, from nearby or from a random point of the domain.

        A solver stops at the edge of a flat stretch, where the rivals all lie to one side. So the starts
        come in opposite pairs. A reading from a flat stretch of a sensor fixes nothing, and is left out.
        """
        states = (self.system.follow(first, u[:k]) for k in range(len(y)))
        y = np.where([self.flat_outputs(x) for x in states if x is not None], np.nan, y)
        starts = [sample_range(self.system.domain, rng)]
        for distance in _PROBES:
            start = self.near(first, rng, distance)
            starts += [start, np.clip(2 * first - start, *self.system.domain)]
        return all(self.rival(first, y, u, start) is None for start in starts)

    def flat_outputs(self, x: Array) -> NDArray[np.bool_]:
        """Which outputs stand still beside x along every axis: in saturation, a dead zone or a quantum."""

        def still(step: Array) -> NDArray[np.bool_]:
            near, far = self.system.measure(x + step), self.system.measure(x + 2 * step)
            return np.zeros(len(self.output_size), bool) if near is None or far is None else near == far

        steps = np.diag(_NUDGE * np.maximum(np.abs(x), self.state_size))
        return np.all([still(step) | still(-step) for step in steps], axis=0)

    def previous(self, x: Array, u: Array, rng: np.random.Generator) -> Array | None:
        """A point of f⁻¹(x)."""
        system = self.system
        if system.inverse is not None:
            return system.apply(system.inverse, x, u)

        def image(point: Array) -> Array | None:
            return system.apply(system.f, point, u) if system.contains(point) else None

        floor = _ROUNDING * self.state_size
        roots = (solve(image, x, start, floor, self.state_size) for start in self.starts(x, rng))
        return next((root for root in roots if root is not None), None)

    def near(self, x: Array, rng: np.random.Generator, distance: float = 0.1) -> Array:
        """A random point of the domain, about `distance` times the size of x from it."""
        step = distance * rng.uniform(0.5, 1, len(x)) * rng.choice([-1, 1], len(x))
        step *= np.maximum(np.abs(x), 0.1 * self.state_size)
        lower, upper = self.system.domain
        return np.clip(np.where((lower < x + step) & (x + step < upper), x + step, x - step), lower, upper)

    def starts(self, x: Array, rng: np.random.Generator) -> Iterator[Array]:
        """x twice, then in turn pairs of points anywhere in the domain and around x."""
        yield from (x, x)
        for attempt in range(_RESTARTS):
            yield self.near(x, rng, 1.5) if attempt % 4 > 1 else sample_range(self.system.domain, rng)
