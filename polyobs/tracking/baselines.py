"""Set-valued observers that work online: the rivals of a design whose bounds are fixed in advance."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import EPS, Array, as_count
from polyobs.errors import InputError, LimitError, NumericalError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.bounds import inequalities
from polyobs.model.estimate import Contradiction, Estimate, one_step
from polyobs.model.lumped import lumped
from polyobs.model.options import checked_options
from polyobs.model.problem import Problem, bounds_of, require_problem
from polyobs.model.signals import first_guess, plant_samples
from polyobs.tracking.clock import Gap
from polyobs.tracking.engine import Engine
from polyobs.tracking.linear_steps import LinearSteps
from polyobs.tracking.steps import Known

# Shamma's observer: the most states or disturbances that it takes, and the default budget of vertices.
MAX_EXACT_DIMENSION = 6
MAX_VERTICES = 500
# A Minkowski sum is refused beforehand if it has this many candidate points for each vertex of the budget.
_SUMS_PER_VERTEX = 4

# Each operation widens its set by this share of the set's extent. That errs outward, and is above the
# error of a polyhedron's vertices.
_WIDENING = 1e-8

# A dilation that covers rounding may be this large; a thinner set has its facets moved instead.
_MOST_DILATION = 1e-5


class _SetObserver(ABC):
    """What the two baselines share: their arguments, and the loop over samples."""

    def __init__(
        self, problem: Problem, x0: ArrayLike | None, form: str, functional: ArrayLike | None
    ) -> None:
        self._problem = problem = lumped(require_problem(problem))
        n = len(problem.A)
        if bounds_of(problem).unknown_input.size:
            raise InputError(
                "a set-valued observer needs a bound on every disturbance: give one, or use design"
            )
        options = checked_options({"form": form, "functional": functional}, n)
        self._current, self._rows = options.get("form") == "current", options.get("functional", np.eye(n))
        self._centre = first_guess(x0, problem.x0)
        self._step, self._contradiction = 0, Contradiction()

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take one sample, and return the guaranteed interval for x(k).

        Parameters
        ----------
        y : array_like, (outputs,)
            The measurement y(k).
        u : array_like, (inputs,), optional
            The known input u(k), if the plant has any.

        Returns
        -------
        Estimate
            One row of `run`: `x`, `lower` and `upper` are (estimates,), and each flag is one value.

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> ShammaObserver(level, form="current").step(1.0).upper.round(3)
        array([1.5])
        """
        return one_step(self.run, y, u)

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take several samples, carrying on from the last call, and return a guaranteed interval at each.

        The estimate is the middle of the interval. An inconsistent sample is marked and left unused.

        Parameters
        ----------
        y : array_like, (T, outputs)
            The measurements, a row for each sample.
        u : array_like, (T, inputs), optional
            The known inputs, if the plant has any.

        Returns
        -------
        Estimate
            `x`, `lower` and `upper` are (T, estimates), and the flags `consistent` and `guaranteed` are (T,).

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> ZonotopicFilter(level).run([1.0, 9.0, 1.2]).consistent.tolist()
        [True, False, True]
        """
        outputs, inputs = plant_samples(self._problem, y, u, self._step, allow_missing=False)
        lower, upper = np.empty((2, len(outputs), len(self._rows)))
        consistent, limits = np.empty(len(outputs), dtype=bool), self._problem.input_limits
        try:
            with np.errstate(over="raise", invalid="raise"):
                for k, sample in enumerate(zip(outputs, inputs, strict=True)):
                    (lower[k], upper[k]), consistent[k] = self._take(*sample)
                    consistent[k] &= limits is None or sample[1] in limits
                    self._step += 1
        except FloatingPointError:
            raise NumericalError(
                f"the set overflows at sample {self._step}: it does not stay bounded"
            ) from None
        guaranteed = self._contradiction.guaranteed(consistent)
        return Estimate(lower / 2 + upper / 2, lower, upper, consistent, guaranteed=guaranteed)

    @abstractmethod
    def _take(self, y: Array, u: Array) -> tuple[tuple[Array, Array], bool]:
        """The interval at the next sample, and whether the set can explain the sample."""


class ShammaObserver(_SetObserver):
    """The exact set of states that explain all samples so far: X⁺ = A (X ∩ {x : y − C x ∈ N}) + E D.

    This is Shamma's observer, which Dórea and Pimenta compare theirs with. No guaranteed interval is
    narrower. The set gains vertices as it goes: `run` raises `LimitError` past `max_vertices`.

    The set keeps to the state's limits. Parameters widen the disturbance and the noise as for a design, and
    the set is then no longer exact.

    Parameters
    ----------
    problem : Problem
        Every disturbance must have a bound.
    x0 : array_like, (states,), optional
        The first guess; the problem's by default.
    form : {"predictor", "current"}
        Whether row k uses only the samples before y(k), or y(k) too.
    functional : array_like, (estimates, states), optional
        Rows L, to bound L x in place of x.
    max_vertices : int
        The most vertices that the set may have.

    Examples
    --------
    >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
    >>> run = ShammaObserver(level).run([1.0, 1.5, 1.2])
    >>> run.lower[-1].round(3), run.upper[-1].round(3)
    (array([0.9]), array([1.7]))
    """

    def __init__(
        self,
        problem: Problem,
        x0: ArrayLike | None = None,
        *,
        form: str = "predictor",
        functional: ArrayLike | None = None,
        max_vertices: int = MAX_VERTICES,
    ) -> None:
        super().__init__(problem, x0, form, functional)
        problem, self._budget = self._problem, as_count(max_vertices, "max_vertices", least=1)
        n, disturbances = len(problem.A), int(np.count_nonzero(bounds_of(problem).disturbance.radius))
        if max(n, disturbances) > MAX_EXACT_DIMENSION:
            raise LimitError(
                f"exact sets are limited to {MAX_EXACT_DIMENSION} states and disturbances, but the plant has "
                f"{n} and {disturbances}: use the zonotopic filter"
            )
        # Twice the worst relative error of the longest sum that a step, or the plant's own, forms.
        self._rounding = 2 * EPS * (n + problem.B.shape[1] + problem.E.shape[1] + len(problem.C) + 4)
        self._noise = inequalities(problem.noise)
        self._drive = problem.E @ problem.disturbance
        self._set, self._slack = problem.initial_error, np.zeros(n)
        self._vertices = self._set.vertices

    def _take(self, y: Array, u: Array) -> tuple[tuple[Array, Array], bool]:
        problem = self._problem
        A, B, C, D = problem.A, problem.B, problem.C, problem.D
        disturbance, noise, _ = bounds_of(problem).sources
        possible = self._restrict()
        before = None if self._current else self._interval()
        z = y - C @ self._centre - D @ u - problem.output_offset
        known = np.abs(y) + np.abs(D) @ np.abs(u) + np.abs(problem.output_offset)
        consistent = self._correct(z, self._margin(C, known, noise.size)) and possible
        interval = before or self._interval()
        known = np.abs(B) @ np.abs(u) + np.abs(problem.offset)
        margin = self._margin(A, known, np.abs(problem.E) @ disturbance.size)
        self._centre = A @ self._centre + B @ u + problem.offset
        self._predict(margin)
        return interval, consistent

    def _margin(self, M: Array, known: Array | float, bounded: Array | float) -> Array:
        """A bound on the rounding of M x plus known and bounded terms of the given sizes."""
        size = np.abs(M)
        spread = size @ self._extent() + bounded
        return self._rounding * (size @ np.abs(self._centre) + known) + _WIDENING * spread

    def _interval(self) -> tuple[Array, Array]:
        (low, high), middle = self._span(), self._rows @ self._centre
        margin = self._margin(self._rows, 0.0, 0.0)
        return middle + (low - margin), middle + (high + margin)

    def _extent(self) -> Array:
        """The largest |offset| of each state from the centre."""
        return np.abs(self._vertices).max(axis=0) + self._slack

    def _span(self) -> tuple[Array, Array]:
        values, slack = self._vertices @ self._rows.T, np.abs(self._rows) @ self._slack
        return values.min(axis=0) - slack, values.max(axis=0) + slack

    def _restrict(self) -> bool:
        if self._problem.state_limits is None:
            return True
        G, g = inequalities(self._problem.state_limits)
        room = g - G @ self._centre + self._margin(G, np.abs(g), 0.0)
        if (self._vertices @ G.T <= room).all():
            return True
        return self._cut(G, room)

    def _correct(self, z: Array, margin: Array) -> bool:
        G, g = self._noise
        return self._cut(-G @ self._problem.C, g - G @ z + np.abs(G) @ margin)

    def _cut(self, G: Array, g: Array) -> bool:
        explained = self._set & Polyhedron(G, g)
        consistent = len(explained.vertices) > 0
        if consistent:
            self._set = explained
        self._vertices, self._slack = self._within_budget(self._set), np.zeros_like(self._slack)
        return consistent

    def _predict(self, margin: Array) -> None:
        sums = len(self._vertices) * len(self._drive.vertices)
        if sums > _SUMS_PER_VERTEX * self._budget:
            raise LimitError(
                f"the exact set needs the hull of {sums} points at step {self._step}, too many for the "
                f"budget of {self._budget} vertices: use the zonotopic filter"
            )
        reached = Polyhedron.from_vertices(self._vertices @ self._problem.A.T) + self._drive
        vertices = self._within_budget(reached)
        middle = vertices.mean(axis=0)
        self._centre, self._vertices = self._centre + middle, vertices - middle
        self._slack = margin + EPS * np.abs(self._centre)
        G, g = inequalities(reached)
        room, needed = g - G @ middle, np.abs(G) @ self._slack
        # Moving each facet by its own amount would split the vertices at which many facets meet.
        if ((room > 0) & (needed <= _MOST_DILATION * room)).all():
            needed = room * np.max(needed / room)
        self._set = Polyhedron(G, room + needed)

    def _within_budget(self, polytope: Polyhedron) -> Array:
        if len(polytope.vertices) > self._budget:
            raise LimitError(
                f"the exact set has {len(polytope.vertices)} vertices at step {self._step}, past the budget "
                f"of {self._budget}: use the zonotopic filter"
            )
        return polytope.vertices


class ZonotopicFilter(_SetObserver):
    """Combastel's zonotopic Kalman filter: its set is {c + R s : |s| ≤ 1}, and R Rᵀ acts as the covariance.

    It is `Tracker`'s zonotopic method with the interface of a design's estimator, and it never starts again.
    A stated bound that is not a zonotope is replaced by its bounding box.

    Parameters
    ----------
    problem : Problem
        Every disturbance must have a bound.
    x0 : array_like, (states,), optional
        The first guess; the problem's by default.
    form : {"predictor", "current"}
        Whether row k uses only the samples before y(k), or y(k) too.
    functional : array_like, (estimates, states), optional
        Rows L, to bound L x in place of x.
    order : int
        The generators (columns of R) kept for each state. The shortest others are replaced by a box.

    Examples
    --------
    >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
    >>> run = ZonotopicFilter(level).run([1.0, 1.5, 1.2])
    >>> bool(run.lower[-1, 0] < 0.9 and run.upper[-1, 0] > 1.7)  # wider than the exact set
    True
    """

    def __init__(
        self,
        problem: Problem,
        x0: ArrayLike | None = None,
        *,
        form: str = "predictor",
        functional: ArrayLike | None = None,
        order: int = 50,
    ) -> None:
        super().__init__(problem, x0, form, functional)
        steps, order = LinearSteps(self._problem), as_count(order, "order", least=1)
        with np.errstate(all="ignore"):
            self._engine = Engine(
                steps, self._centre, self._rows, None, current=self._current, order=order, patience=None
            )

    def _take(self, y: Array, u: Array) -> tuple[tuple[Array, Array], bool]:
        with np.errstate(all="ignore"):
            row = self._engine.take(y, Known(u.copy(), np.zeros(0)), Gap(1))
        if not np.isfinite(row.estimates).all():
            raise FloatingPointError
        return row.estimates, row.consistent
