"""Holding a running estimator's inputs and intervals against the problem's limits."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.model.bounds import inequalities
from polyobs.model.problem import Problem

# A limit is moved out by this share of its terms, so that rounding raises no false alarm. It is a tenth of
# the margin that the bounds of a plant with parameters have.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class LimitChecks:
    """A sample contradicts the limits if ``rows @ u > levels``, or if an interval misses [lower, upper].

    The levels allow for rounding. The range of the estimates is finite only where the bounds rest on the
    state's limits, which is for a plant with parameters.
    """

    rows: Array
    levels: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, problem: Problem, functional: Array | None) -> "LimitChecks":
        estimates = np.eye(len(problem.A)) if functional is None else functional
        lower, upper = np.full(len(estimates), -np.inf), np.full(len(estimates), np.inf)
        if problem.parameters and (states := problem.state_limits) is not None:
            margin = _margin(estimates, states)
            lower, upper = -states.support(-estimates) - margin, states.support(estimates) + margin
        if (inputs := problem.input_limits) is None:
            return cls(np.zeros((0, len(problem.inputs))), np.zeros(0), lower, upper)
        rows, levels = inequalities(inputs)
        if box_bounds(inputs) is None:
            levels = levels + _margin(rows, inputs) + _ROUNDING * np.abs(levels)
        return cls(rows, levels, lower, upper)

    def hold(self, u: Array, lower: Array, upper: Array) -> NDArray[np.bool_]:
        """For each sample, whether its input and its intervals agree with the limits."""
        kept = np.hstack([u @ self.rows.T <= self.levels, lower <= self.upper, upper >= self.lower])
        return np.logical_and.reduce(kept, axis=1)


def _margin(rows: Array, limits: Polyhedron) -> Array:
    axes = np.eye(limits.dim)
    sides = np.abs([limits.support(axes), limits.support(-axes)])
    return _ROUNDING * np.abs(rows) @ np.where(np.isfinite(sides), sides, 0.0).max(axis=0)
