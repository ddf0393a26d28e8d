"""What the makers of steps for uncertain and nonlinear plants share: the treatment of parameters.

A step is expanded about the centre of a box of the states and parameters. A constant parameter is then a
further state, which never moves, and a varying one a further disturbance. A measured one is a known number.
"""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.model.nonlinear_problem import NonlinearProblem
from polyobs.model.problem import Problem
from polyobs.tracking.steps import Known, Measurement, Ranges, Region, Slabs, Transition, rounding


class ExpandedSteps:
    """The part of a `StepMaker` that does not depend on how the plant is given.

    `constant`, `varying` and `measured` are the places of those parameters among all. One whose range is a
    point is neither constant nor varying.
    """

    def __init__(self, problem: Problem | NonlinearProblem) -> None:
        self.states = len(problem.x0)
        self.ranges = Ranges(*np.reshape([(p.lower, p.upper) for p in problem.parameters], (-1, 2)).T)
        kinds = np.array([p.kind for p in problem.parameters], dtype=str)
        unknown = self.ranges.lower < self.ranges.upper
        self.constant, self.varying = (
            np.flatnonzero(unknown & (kinds == k)) for k in ("constant", "varying")
        )
        self.measured = np.flatnonzero(kinds == "measured")
        self.theta = tuple(problem.parameters[i] for i in self.measured)
        self.disturbance, self.noise = Region.of(problem.disturbance), Region.of(problem.noise)
        limits, size = problem.state_limits, self.states + len(self.constant)
        self.limits = None if limits is None else Slabs.of(limits, size)
        self._x0, self._initial_error = problem.x0, Region.of(problem.initial_error)
        self._constants, self._variations = (
            Region.between(*(side[places] for side in self.ranges))
            for places in (self.constant, self.varying)
        )

    def start(self, x0: Array | None) -> tuple[Array, Region]:
        guess = np.r_[self._x0 if x0 is None else x0, np.zeros(len(self.constant))]
        return guess, self._initial_error.product(self._constants)

    def restart(self) -> Region:
        everywhere = np.full(self.states, np.inf)
        return Region.between(-everywhere, everywhere).product(self._constants)

    def parameters(self, box: Ranges, known: Known) -> Ranges:
        lower, upper = self.ranges.lower.copy(), self.ranges.upper.copy()
        for side, learnt in zip((lower, upper), box, strict=True):
            side[self.constant] = np.clip(learnt[self.states :], *(end[self.constant] for end in self.ranges))
            side[self.measured] = known.theta
        return Ranges(lower, upper)

    def moving(self, slopes: Array, b: Array, radius: Array, G: Array, w: Region) -> Transition:
        """The step x⁺ = slopes @ (x, p) + b + G w ± radius. The slopes of known parameters are not read."""
        n, none = self.states, np.zeros(len(self.constant))
        A = np.eye(n + len(none))
        A[:n] = self._on_state(slopes)
        if len(self.varying):
            G, w = np.hstack((G, slopes[:, n + self.varying])), w.product(self._variations)
        G = np.vstack((G, np.zeros((len(none), G.shape[1]))))
        return Transition(A, np.concatenate((b, none)), np.concatenate((radius, none)), G, w)

    def sensing(self, slopes: Array, c: Array, radius: Array) -> Measurement:
        """The measurement y = slopes @ (x, p) + c + η ± radius, likewise."""
        if len(self.varying):
            G, (centre, spread, *_) = slopes[:, self.states + self.varying], self._variations
            radius = radius + np.abs(G) @ spread
            terms = np.abs(c) + np.abs(G) @ np.abs(centre) + radius
            c, radius = c + G @ centre, radius + rounding(len(centre)) * terms
        return Measurement(self._on_state(slopes), c, radius, self.noise)

    def _on_state(self, slopes: Array) -> Array:
        return np.hstack((slopes[:, : self.states], slopes[:, self.states + self.constant]))
