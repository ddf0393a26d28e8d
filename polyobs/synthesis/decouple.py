"""Unknown inputs: the part of the state that they cannot reach, as a model of its own.

Let S be the smallest conditioned-invariant subspace that holds the unknown inputs and leaves a detectable
quotient. A gain that keeps S invariant confines them to S, so the error modulo S obeys a smaller model with
bounded inputs, measured by the outputs that S does not move.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from polyobs.common.arrays import Array
from polyobs.errors import InfeasibleError
from polyobs.geometry import subspace
from polyobs.invariance.subspaces import conditioned_basis
from polyobs.lifted.general_form import Model
from polyobs.lifted.kalman import kalman
from polyobs.model.detectability import unobservable_basis
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import balance, plant_in_units
from polyobs.policies.linear import LinearPolicy

# A zero this near the unit circle lets the unknown input build up without bound. Errs towards refusing.
_MARGINAL_ZERO = 1e-6
# Entries of an orthonormal basis below this are rounding.
_DUST = 1e-14


@dataclass(frozen=True, eq=False)
class Decoupled:
    """The quotient's model, and what is needed to run its estimator on the whole plant.

    Its outputs are `usable` @ y. A gain K for it is the gain `friend` + `embed` K `usable` for the plant,
    and `direct` @ z is the part of each estimate that must be read from the current sample.
    """

    model: Model
    friend: Array
    embed: Array
    usable: Array
    direct: Array

    def lift(self, policy: LinearPolicy) -> LinearPolicy:
        """The plant's policy, from the quotient's."""
        assert policy.taps is not None
        taps = policy.taps @ self.usable
        taps[0] += self.direct
        startup = []
        for part in policy.startup:
            early = part.taps @ self.usable
            early[0] += self.direct[part.row]
            startup.append(replace(part, taps=early))
        return replace(policy, gain=self.gain(policy.gain), taps=taps, startup=tuple(startup))

    def gain(self, quotient_gain: Array) -> Array:
        return self.friend + self.embed @ quotient_gain @ self.usable


def decouple(problem: Problem, functional: Array | None, form: str) -> Decoupled:
    """Split off the unknown inputs, or raise `InfeasibleError` naming what they leave unbounded."""
    full = Model.of(problem, functional, form)
    watched = problem.C if functional is None else np.vstack([problem.C, functional])
    x, y, _ = balance(problem.A, watched, bounds_of(problem).unknown_input)
    y = y[: len(problem.C)]
    A, C = plant_in_units(full.A, full.C, x, y)
    S = _clean(_detectability_subspace(A, C, full.start @ bounds_of(problem).unknown_input / x[:, None]))
    T, W, friend = _quotient(A, C, S)
    rows = full.rows * x
    direct = rows @ S.T @ _inverse(C, S)
    reached = np.linalg.norm(rows, axis=1) * subspace.RANK_TOLERANCE
    late = np.linalg.norm(rows @ S.T, axis=1) > reached
    never = np.linalg.norm((rows - direct @ C) @ S.T, axis=1) > reached
    if (never if full.current else late).any():
        raise InfeasibleError(_refusal(problem, functional, never if full.current else late, never))
    direct[~late] = 0.0
    if len(S):
        # The error inside S has no bound, but it must not blow up by itself. This leaves the quotient alone.
        inside, seen = S @ (A - friend @ C) @ S.T, C @ S.T
        k, p = len(S), len(C)
        friend = friend + S.T @ kalman(inside, np.eye(k, k + p), seen, np.eye(p, k + p, k), np.ones(k)).gain
    # An empty quotient gets one idle state or output, so that it needs no special case later.
    T, W = (M if len(M) else np.zeros((1, M.shape[1])) for M in (T, W))
    G, H = full.G / x[:, None], full.H / y[:, None]
    model = replace(
        full,
        A=_product(T, A - friend @ C, T.T, np.abs(A) + np.abs(friend) @ np.abs(C)),
        G=_product(T, G - friend @ H, np.eye(G.shape[1]), np.abs(G) + np.abs(friend) @ np.abs(H)),
        C=_product(W, C, T.T, np.abs(C)),
        H=W @ H,
        start=T / x @ full.start,
        basis=np.eye(len(T)),
        rows=_product(np.eye(len(rows)), rows - direct @ C, T.T, np.abs(rows) + np.abs(direct) @ np.abs(C)),
        feed=-direct @ H,
    )
    back = full.basis * x
    return Decoupled(model, back @ friend / y, back @ T.T, W / y, direct / y)


def _detectability_subspace(A: Array, C: Array, E: Array) -> Array:
    """The minimal conditioned-invariant subspace over E, with the modes of the zeros that do not decay."""
    S = conditioned_basis(A, C, E)
    T, W, friend = _quotient(A, C, S)
    if not len(T):
        return S
    size = np.abs(A) + np.abs(friend) @ np.abs(C)
    F = _product(T, A - friend @ C, T.T, size)
    hidden = unobservable_basis(F, _product(W, C, T.T, np.abs(C)))
    if not hidden.size:
        return S
    _, vectors, count = scipy.linalg.schur(
        hidden.T @ F @ hidden, sort=lambda re, im: np.hypot(re, im) >= 1 - _MARGINAL_ZERO
    )
    return np.vstack([S, (hidden @ vectors[:, :count]).T @ T])


def _quotient(A: Array, C: Array, S: Array) -> tuple[Array, Array, Array]:
    """Rows T that vanish on S, rows W that vanish on C S, and a gain that keeps S invariant."""
    T, W = _clean(subspace.complement(S)), _clean(subspace.complement(subspace.image(C, S)))
    return T, W, T.T @ T @ A @ S.T @ _inverse(C, S)


def _inverse(C: Array, S: Array) -> Array:
    """The pseudo-inverse of C Sᵀ, with its rank judged against the size of C."""
    seen = subspace.image(C, S)
    return np.linalg.pinv(seen @ C @ S.T, rcond=0) @ seen


def _clean(basis: Array) -> Array:
    return np.where(np.abs(basis) < _DUST, 0.0, basis)


def _product(left: Array, middle: Array, right: Array, size: Array) -> Array:
    """left @ middle @ right, with the entries that are only rounding set to zero."""
    result = left @ middle @ right
    return np.where(np.abs(result) < _DUST * (np.abs(left) @ size @ np.abs(right)), 0.0, result)


def _refusal(problem: Problem, functional: Array | None, unbounded: Array, never: Array) -> str:
    names = (
        problem.states if functional is None else [f"row {i} of the functional" for i in range(len(never))]
    )
    listed = ", ".join(name for name, hit in zip(names, unbounded, strict=True) if hit)
    if not never.any():
        remedy = 'use form="current", which decouples it'
    elif never.all():
        remedy = "bound that disturbance, or measure what it drives"
    else:
        how = "functional" if (never == unbounded).all() else 'functional and form="current"'
        remedy = f"bound that disturbance, measure what it drives, or estimate the others alone (with {how})"
    return (
        f"the unknown input cannot be decoupled from {listed}, so no estimator can bound the error there: "
        f"{remedy}"
    )
