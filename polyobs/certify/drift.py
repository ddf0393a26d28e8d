"""How rounding builds up in known modes, which no gain holds in place."""

from decimal import Decimal, localcontext

import numpy as np

from polyobs.certify.impulse_response import ErrorSystem
from polyobs.common.arrays import EPS, Array
from polyobs.model.problem import Problem

# The table covers the steps below 2 to this power: 35 years at a kilohertz.
_DOUBLINGS = 40
# Squaring a Jordan block that often loses far fewer digits than these.
_DIGITS = 200
# Covers the last rounding, and the error of F itself for as long as the sums are small enough to be of use.
_OUTWARD = 2.0


def known_mode_drift(problem: Problem, system: ErrorSystem, gain: Array, innovation: Array) -> Array | None:
    """Row i bounds |T e| at the steps below 2ⁱ, as a matrix on [|x̂|, |z|, |u|, 1]; None if T e stays 0.

    T are the rows of the system's known modes, and |z| ≤ innovation @ that vector.
    """
    assert system.known is not None
    T, pivots, projector = system.known.rows, system.known.pivots, system.known.projector
    A, (p, n), (disturbance, _, initial) = problem.A, problem.C.shape, system.bounds
    # A state that is a copy of another, or of its negative, is computed without rounding.
    terms = np.column_stack([A, np.zeros((n, p)), problem.B, problem.offset])
    copies = (np.count_nonzero(terms, axis=1) <= 1) & (np.abs(A).max(axis=1) == 1) & ~gain.any(axis=1)
    push = system.gamma * np.abs(T) @ (np.abs(terms) * ~copies[:, None])

    def left_of(columns: Array, sizes: Array) -> Array:
        return np.abs(T @ columns) + 2 * system.gamma * np.abs(T) @ sizes

    push += left_of(gain, np.abs(gain)) @ innovation
    push[:, -1] += left_of(A @ projector, np.abs(A) @ np.abs(projector)) @ system.envelope[0][:n]
    push[:, -1] += left_of(problem.E, np.abs(problem.E)) @ disturbance.size
    push[:, -1] += np.maximum(*np.abs(initial.span(T))) + system.gamma * np.abs(T) @ initial.size
    if not push.any():
        return None
    return _power_sums(T @ A[:, pivots]) @ push


def _power_sums(F: Array) -> Array:
    """Row i bounds Σ |Fʲ| over j < 2ⁱ; the last row is infinite.

    By Cauchy and Schwarz, a sum of k terms is at most the root of k times the sum of their squares. Those
    are the diagonals of one Gramian for each column, which doubles its horizon at each squaring of F.
    """
    identity, exact = np.eye(len(F)), np.vectorize(Decimal, otypes=[object])(F)
    gramians = identity[:, :, None] * identity[:, None, :]
    sums = np.full((_DOUBLINGS + 2, *F.shape), np.inf)
    with localcontext(prec=_DIGITS):
        for i in range(_DOUBLINGS + 1):
            if not np.isfinite(gramians).all():
                break
            sums[i] = _OUTWARD * np.sqrt(2.0**i * np.einsum("baa->ab", gramians))
            power, exact = exact.astype(float), exact @ exact
            terms = (np.abs(power) @ np.abs(gramians) @ np.abs(power.T)).sum(axis=2, keepdims=True)
            gramians = gramians + power @ gramians @ power.T + (len(F) + 4) * EPS * terms * identity
    return sums
