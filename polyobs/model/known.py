"""Modes on the unit circle that start with no error and that nothing disturbs, such as a known constant.

An estimator must leave such a mode alone: any gain on it would let noise in for good. Known modes inside the
circle need no care, and those outside it need a gain, because rounding grows in them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from polyobs.common.arrays import Array
from polyobs.model.detectability import unobservable_basis
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import balance, in_units

# A pole this near the unit circle counts as on it. Rounding scatters a triple pole about so far.
_ON_CIRCLE = 2e-5
# A product is zero if this part of its terms is left. What is left widens a running estimator's intervals.
_CANCELLED = 2e-13
# In balanced units, entries of a row below this are set to zero before the row is tested.
_DUST = 1e-10


@dataclass(frozen=True, eq=False)
class KnownModes:
    """Rows T such that T e stays 0 under any gain with T L = 0. T is the identity in the columns `pivots`."""

    rows: Array
    pivots: list[int]

    @property
    def projector(self) -> Array:
        """The projection on the errors that can occur, along the pivots."""
        projector = np.eye(self.rows.shape[1])
        projector[self.pivots] -= self.rows
        return projector

    def without(self, rows: Array) -> Array:
        """rows @ projector, with exact zeros where the terms cancel."""
        return _product(rows, self.projector)

    def are_spared_by(self, columns: Array) -> bool:
        """Whether T columns = 0, but for rounding."""
        return not _product(self.rows, columns).any()

    def are_closed_under(self, A: Array) -> bool:
        """Whether T x⁺ depends on T x alone, but for rounding."""
        T, projector = self.rows, self.projector
        terms = np.abs(T) @ np.abs(A) @ np.abs(projector)
        return bool((np.abs(T @ A @ projector) <= _CANCELLED * terms).all())


def known_modes(problem: Problem) -> KnownModes | None:
    """The problem's known modes on the unit circle, or None if it has none."""
    A, E, (disturbance, _, initial) = problem.A, problem.E, bounds_of(problem).sources
    pushes = _product(E, disturbance.spanning.T)
    sources = np.hstack([pushes, bounds_of(problem).unknown_input, initial.spanning.T])
    sources = sources[:, sources.any(axis=0)]
    if sources[:, np.count_nonzero(sources, axis=0) == 1].any(axis=1).all():
        return None
    x = balance(A, A[:0], sources)[0]
    scaled, columns = in_units(A, x, x), sources / x[:, None]
    unreached = unobservable_basis(scaled.T, (columns / np.abs(columns).max(axis=0)).T)
    # Rounding can hide from that rank test what the pattern of zeros shows.
    for basis in (unreached, np.eye(len(A))[:, _unlinked(A, sources)]):
        found = _on_circle(scaled, basis, x) if basis.size else None
        if found is not None and found.are_spared_by(sources) and found.are_closed_under(A):
            return found
    return None


def _product(left: Array, right: Array) -> Array:
    product = left @ right
    return np.where(np.abs(product) > _CANCELLED * np.abs(left) @ np.abs(right), product, 0.0)


def _unlinked(A: Array, sources: Array) -> list[int]:
    """Which states no chain of nonzero entries leads to from the sources."""
    linked = sources.any(axis=1)
    for _ in A:
        linked = linked | A[:, linked].any(axis=1)
    return np.flatnonzero(~linked).tolist()


def _on_circle(A: Array, basis: Array, units: Array) -> KnownModes | None:
    """The modes on the unit circle within an invariant subspace of Aᵀ, in the plant's own units."""
    try:
        _, vectors, count = scipy.linalg.schur(
            basis.T @ A.T @ basis, sort=lambda re, im: abs(np.hypot(re, im) - 1) <= _ON_CIRCLE
        )
    except np.linalg.LinAlgError:
        return None
    if not count:
        return None
    rows = (basis @ vectors[:, :count]).T
    pivots = sorted(scipy.linalg.qr(rows, pivoting=True)[2][:count].tolist())
    rows = np.linalg.solve(rows[:, pivots], rows)
    rows[np.abs(rows) < _DUST] = 0.0
    rows[:, pivots] = np.eye(count)
    return KnownModes(rows * units[pivots, None] / units, pivots)
