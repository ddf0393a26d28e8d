"""Simulated records, and the linear program over a record's whole history, written plainly."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from polyobs import Problem


def draw(polyhedron, rng, count, extreme=False):
    """Points of a polytope: mixtures of its vertices, or uniform in a box. A free direction gets up to ±3."""
    if len(polyhedron.A) == 2 * polyhedron.dim and (np.count_nonzero(polyhedron.A, axis=1) == 1).all():
        lower, upper = np.array(
            [[-polyhedron.support(-e), polyhedron.support(e)] for e in np.eye(polyhedron.dim)]
        ).T
        share = rng.random((count, polyhedron.dim))
        return np.clip(lower + (upper - lower) * (share.round() if extreme else share), lower, upper)
    vertices, lines = polyhedron.vertices, polyhedron.lines
    weights = rng.dirichlet(np.full(len(vertices), 0.5), count)
    points = vertices[weights.argmax(axis=1)] if extreme else weights @ vertices
    return points + rng.uniform(-3, 3, (count, len(lines))) @ lines


def simulated(problem, steps, seed=0, *, extreme=False, missing=0.0):
    """The states, outputs and inputs of one run. So large a share of the outputs is missing."""
    rng, p = np.random.default_rng(seed), problem
    u = rng.normal(size=(steps, p.B.shape[1]))
    x = [p.x0 + draw(p.initial_error, rng, 1, extreme)[0]]
    for known, d in zip(u[:-1], draw(p.disturbance, rng, steps - 1, extreme), strict=True):
        x.append(p.A @ x[-1] + p.B @ known + p.E @ d + p.offset)
    y = x @ p.C.T + u @ p.D.T + p.output_offset + draw(p.noise, rng, steps, extreme)
    y[rng.random(y.shape) < missing] = np.nan
    return np.array(x), y, u


def at_rest(problem, steps, seed=0, *, missing=0.0):
    """The plant with an input on each state, and y and u of a run at 0, even if it is unstable."""
    rng, n = np.random.default_rng(seed), len(problem.A)
    bounds = {key: getattr(problem, key) for key in ("disturbance", "noise", "initial_error")}
    x0 = -draw(problem.initial_error, rng, 1)[0]
    held = Problem(problem.A, problem.C, problem.E, B=np.eye(n), x0=x0, **bounds)
    y, u = draw(problem.noise, rng, steps), -draw(problem.disturbance, rng, steps) @ problem.E.T
    y[rng.random(y.shape) < missing] = np.nan
    return held, y, u


def whole_history(problem, y, u, k, rows=None, *, from_nothing=False):
    """The least and the largest of rows @ x(k) over all trajectories that explain y; None if there is none.

    The variables are x, d and η at every sample. With `from_nothing` the first state is free.
    """
    p, T, kron = problem, len(y), sparse.kron
    (n, r), outputs = p.E.shape, len(p.C)
    each, this, following = sparse.eye(T), sparse.eye(T - 1, T), sparse.eye(T - 1, T, 1)
    sizes, present = (T * n, T * r, T * outputs), np.flatnonzero(~np.isnan(y).ravel())
    x, d, noise = (sparse.eye(size, sum(sizes), sum(sizes[:i])) for i, size in enumerate(sizes))
    equal = [
        ((kron(following, np.eye(n)) - kron(this, p.A)) @ x - kron(this, p.E) @ d, u[:-1] @ p.B.T + p.offset),
        (
            sparse.csr_array(kron(each, p.C) @ x + noise)[present],
            (y - u @ p.D.T - p.output_offset).ravel()[present],
        ),
    ]
    below = []
    for polyhedron, samples, variables, centre in (
        (p.disturbance, each, d, np.zeros(r)),
        (p.noise, each, noise, np.zeros(outputs)),
        (p.state_limits, each, x, np.zeros(n)),
        (None if from_nothing else p.initial_error, sparse.eye(1, T), x, p.x0),
    ):
        if polyhedron is not None:
            for found, M, b in ((below, polyhedron.A, polyhedron.b), (equal, polyhedron.Ae, polyhedron.be)):
                found.append((kron(samples, M) @ variables, np.tile(b + M @ centre, samples.shape[0])))
    program = [
        part
        for found in (below, equal)
        for part in (sparse.vstack([M for M, _ in found]), np.concatenate([b.ravel() for _, b in found]))
    ]
    ranges = []
    for row in np.eye(n) if rows is None else np.array(rows, dtype=float):
        cost = kron(sparse.eye(1, T, k), row[None]).toarray()[0] @ x
        for sign in (1, -1):
            solution = _solved(sign * cost, program)
            if solution.status == 2:
                return None
            ranges.append(sign * (solution.fun if solution.status == 0 else -np.inf))
    return np.reshape(ranges, (-1, 2)).T


def _solved(cost, program):
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    # Presolve is much quicker, but can take an unbounded program for an infeasible one.
    for method, presolve in (("highs-ds", True), ("highs-ds", False), ("highs-ipm", False)):
        solution = linprog(cost, *program, (None, None), method, options=options | {"presolve": presolve})
        if solution.status in ((0,) if presolve else (0, 2, 3)):
            return solution
    raise ArithmeticError(solution.message)
