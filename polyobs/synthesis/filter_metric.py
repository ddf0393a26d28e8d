"""Moves of a small filter that matter about equally. Without them, a descent on its numbers crawls."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from polyobs.common.arrays import Array
from polyobs.synthesis.filter_objective import ErrorModel, FilterFit

# The step of the finite differences, on a model of size 1. They only shape the search, and need few digits.
_STEP = 1e-8
# Added to a curvature, relative to its diagonal, so that a move that changes nothing stays short.
_DAMPING = 1e-4
# A number whose effect is below this part of the largest has none but rounding.
_NO_EFFECT = 1e-12
# The most flops that the whole curvature may take. Past that, its blocks are estimated one by one.
_MAX_WORK = 2e8


def unit_steps(fit: FilterFit) -> LinearOperator:
    """A map S from steps to changes of the filter's vector. S Sᵀ is about the inverse of the curvature."""
    f = fit.filter
    readings = fit.readings.reshape(-1, f.order + f.gain.shape[1])
    work = f.shared * fit.work + fit.h.size * (f.shared + readings.shape[1]) ** 2
    if work > _MAX_WORK:
        return _by_blocks(fit, readings)
    return aslinearoperator(_inverse_root(_gauss_newton(fit, readings)))


def _gauss_newton(fit: FilterFit, readings: Array) -> Array:
    f, goal, vector = fit.filter, fit.objective, fit.filter.vector
    shared, own, roots = f.shared, readings.shape[1], np.sqrt(fit.stiffness)
    moves = np.empty((fit.h.shape[2], shared, len(readings)))
    for i in range(shared):
        moved = ErrorModel.of(goal.model, f.at(vector + _STEP * np.eye(1, len(vector), i)[0]))
        h = moved.sampled(goal.density, fit.system.time)[1]
        moves[:, i] = ((h - fit.h) * roots).reshape(-1, len(moves)).T / _STEP
    gram = np.zeros((len(vector),) * 2)
    for row, common in enumerate(moves):
        jacobian = np.vstack([common, -readings.T * roots[..., row].ravel()])
        places = np.r_[:shared, shared + row * own : shared + (row + 1) * own]
        gram[np.ix_(places, places)] += jacobian @ jacobian.T
    return gram


def _by_blocks(fit: FilterFit, readings: Array) -> LinearOperator:
    """The same for squared errors, as if the innovations were white and the blocks did not interact."""
    f, system, n = fit.filter, fit.system, fit.system.states
    weights = np.outer(fit.weights, fit.objective.radius**2).ravel()
    squares = weights @ fit.h.reshape(len(weights), -1) ** 2 + fit.objective.least**2
    seen = system.rows.T / (len(squares) * squares) @ system.rows
    for power in fit.response.powers:
        seen = seen + power.T @ seen @ power
    model, states = fit.objective.model, fit.response.states
    z = np.concatenate([model.H.T[None], states[..., :n] @ model.C.T]).reshape(len(weights), -1)
    signs = np.repeat([-1.0, 1.0], [n, f.order])
    left, right = signs[:, None] * _inverse_root(seen), _inverse_root(z.T * weights @ z)
    poles = _inverse_root(np.diag(np.diag(seen)[n:] * (weights @ readings[:, : f.order] ** 2)))
    own = np.array(
        [_inverse_root(readings.T * row.ravel() @ readings) for row in np.moveaxis(fit.stiffness, 2, 0)]
    )

    def times(vector: Array, left: Array, right: Array, own: Array) -> Array:
        inputs, middle, rows = np.split(vector, [f.shared - f.order, f.shared])
        parts = (
            left @ inputs.reshape(len(left), -1) @ right.T,
            poles @ middle,
            own @ rows.reshape(len(own), -1, 1),
        )
        return np.concatenate([part.ravel() for part in parts])

    return LinearOperator(
        (len(f.vector),) * 2,
        matvec=lambda step: times(step, left, right, own),
        rmatvec=lambda gradient: times(gradient, left.T, right.T, own.mT),
        dtype=float,
    )


def _inverse_root(gram: Array) -> Array:
    """S with S Sᵀ = the inverse of the damped matrix. A number that has no effect is not moved."""
    units = np.sqrt(np.abs(np.diag(gram)))
    scale = np.divide(1.0, units, out=np.zeros(len(units)), where=units > _NO_EFFECT * units.max(initial=0.0))
    root = np.linalg.cholesky(gram * scale * scale[:, None] + _DAMPING * np.eye(len(gram)))
    return scale[:, None] * np.linalg.inv(root).T
