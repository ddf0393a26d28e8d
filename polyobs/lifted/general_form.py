"""A problem in the general form that floors, filters and gains are computed in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from polyobs.common.arrays import Array, spectral_radius
from polyobs.errors import NumericalError
from polyobs.lifted.kalman import Kalman, kalman
from polyobs.model.bounds import Bound
from polyobs.model.known import known_modes
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import in_units, natural_units

# Per state. Rotations alone cancel by the root of the number of states.
_MAX_CANCELLATION = 5.0
# The slowest pole of a brisk gain.
_BRISK = 1 - 5e-4


@dataclass(frozen=True, eq=False)
class Model:
    """x⁺ = A x + G w, y = C x + H w, x(0) = start @ (a point of `initial`). Estimate rows @ x + feed @ w.

    w is one point from each of `inputs`, end to end. With `current`, the estimate at step k may use y(k).
    The state in the basis that the model was first written in is basis @ x.
    """

    A: Array
    G: Array
    C: Array
    H: Array
    inputs: tuple[Bound, ...]
    start: Array
    initial: Bound
    rows: Array
    feed: Array
    current: bool
    basis: Array

    @classmethod
    def of(cls, problem: Problem, functional: Array | None, form: str) -> "Model":
        """The problem's own model, less any unknown input and any known mode."""
        (p, n), r = problem.C.shape, problem.E.shape[1]
        disturbance, noise, initial = bounds_of(problem).sources
        rows = np.eye(n) if functional is None else functional
        model = cls(
            A=problem.A,
            G=np.hstack([problem.E, np.zeros((n, p))]),
            C=problem.C,
            H=np.eye(p, r + p, r),
            inputs=(disturbance, noise),
            start=np.eye(n),
            initial=initial,
            rows=rows,
            feed=np.zeros((len(rows), r + p)),
            current=form == "current",
            basis=np.eye(n),
        )
        known = known_modes(problem)
        if known is None:
            return model
        # The pivots become idle states, and `basis` takes every gain to one that spares the known modes.
        kept = np.diag(known.projector)[:, None]
        A, C, rows = (known.without(matrix) for matrix in (model.A, model.C, rows))
        changed: dict[str, Any] = {"A": kept * A, "G": kept * model.G, "start": kept * model.start}
        return replace(model, C=C, rows=rows, basis=known.projector, **changed)

    def conditioned(self) -> "Model":
        """The model in a Schur basis, if powers of A or of A − L C cancel badly in its own.

        A companion form does that, and so does a high gain. Taps and inputs are the same in any basis. The
        user's is kept otherwise, with its zeros.
        """
        model, limit = self, _MAX_CANCELLATION * len(self.A)
        if _cancellation(model.A) > limit:
            model = model._in_schur_basis(model.A, natural_units(model.A, model.C)[0])
        closed = model.A - model.kalman.gain @ model.C
        if _cancellation(closed) > 10 * limit:
            model = model._in_schur_basis(closed, model.kalman.size)
        return model

    def _in_schur_basis(self, matrix: Array, x: Array) -> "Model":
        x = x * scipy.linalg.matrix_balance(in_units(matrix, x, x), permute=False, separate=True)[1][0]
        triangle, vectors = scipy.linalg.schur(in_units(matrix, x, x))
        back, forth = x[:, None] * vectors, vectors.T / x
        A = triangle if matrix is self.A else forth @ self.A @ back
        changed: dict[str, Any] = {"G": forth @ self.G, "start": forth @ self.start, "C": self.C @ back}
        return replace(self, A=A, rows=self.rows @ back, basis=self.basis @ back, **changed)

    def with_inputs(self, G: Array, H: Array) -> "Model":
        """The model with more inputs, each of half-width 1."""
        ones = np.ones(G.shape[1])
        return replace(
            self,
            G=np.hstack([self.G, G]),
            H=np.hstack([self.H, H]),
            inputs=(*self.inputs, Bound(-ones, ones)),
            feed=np.hstack([self.feed, np.zeros((len(self.feed), len(ones)))]),
        )

    def spans(self, h: Array) -> tuple[Array, Array]:
        """The least and the largest value of h·w, for each h along the last axis."""
        low, high, first = np.zeros(h.shape[:-1]), np.zeros(h.shape[:-1]), 0
        for bound in self.inputs:
            least, most = bound.span(h[..., first : first + len(bound.lower)])
            low, high, first = low + least, high + most, first + len(bound.lower)
        return low, high

    @cached_property
    def kalman(self) -> Kalman:
        radius = np.concatenate([bound.radius for bound in self.inputs])
        return kalman(
            self.A, self.G * radius, self.C, self.H * radius, np.abs(self.start) @ self.initial.radius
        )

    @cached_property
    def brisk_kalman(self) -> Kalman:
        """The Kalman gain with its slowest poles moved inwards, if the outputs see them.

        Its sizes are what a mode can hide, where a tiny drift would make Kalman's own sizes tiny too.
        """
        base, radius = self.kalman, np.concatenate([bound.radius for bound in self.inputs])
        if spectral_radius(self.A - base.gain @ self.C) <= _BRISK:
            return base
        try:
            found = kalman(self.A / _BRISK, self.G * radius, self.C, self.H * radius, base.size)
        except NumericalError:
            return base
        return replace(found, gain=_BRISK * found.gain)


def base_gain(problem: Problem) -> Array:
    """The Kalman gain whose standard deviations are the half-widths, changed only as stability needs."""
    model = Model.of(problem, None, "predictor").conditioned()
    return model.basis @ model.kalman.gain


def _cancellation(A: Array) -> float:
    """The most by which |Aᵏ| outgrows Aᵏ in spectral radius, for k = 1, 2, 4, …. Units do not change it."""
    power, worst = A / max(1.0, spectral_radius(A)), 1.0
    with np.errstate(all="ignore"):
        for _ in range(14):
            worst, power = max(worst, spectral_radius(np.abs(power))), power @ power
            if worst > 1e6 or not np.isfinite(power).all():
                break
    return worst
