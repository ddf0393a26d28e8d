"""Simulated records, and the least scale of a problem's bounds by a plain linear program."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from polyobs import Problem, Tracker
from polyobs.model.problem import replaced

CART = Problem(
    A=[[1, 0.1], [0, 0.9]],
    B=[[0], [0.1]],
    C=[[1, 0]],
    E=[[0], [1]],
    states=["position", "speed"],
    disturbance=0.2,
    noise=0.05,
    initial_error=1,
)


def simulated(problem, steps, seed=0, *, push=0.0):
    """States, outputs and inputs under even draws. `push` is added to the disturbance."""
    rng = np.random.default_rng(seed)
    d, noise = problem.disturbance.sample(steps, rng) + push, problem.noise.sample(steps, rng)
    u = rng.uniform(-1, 1, (steps, problem.B.shape[1]))
    x = [problem.x0 + 0.5 * problem.initial_error.sample(1, rng)[0]]
    for k in range(steps - 1):
        x.append(problem.A @ x[-1] + problem.B @ u[k] + problem.E @ d[k] + problem.offset)
    x = np.array(x)
    return x, x @ problem.C.T + u @ problem.D.T + noise + problem.output_offset, u if u.size else None


def off(problem, disturbance, noise):
    """The problem with its bounds times these factors."""
    return replaced(problem, disturbance=problem.disturbance * disturbance, noise=problem.noise * noise)


def widths(c):
    return np.array([bound.after for bound in c.bounds if bound.key != "initial_error"])


def explains(problem, y, u=None, **others):
    return Tracker(problem).run(y, u, **others).consistent.all()


def least_multiple(problem, y, u):
    """The least factor on the disturbance and the noise, which hold 0, for which a trajectory shows y."""
    (steps, p), (n, r), eye = y.shape, problem.E.shape, sparse.eye_array
    u = np.zeros((steps, 0)) if u is None else u
    move = sparse.kron(eye(steps - 1, steps, k=1), np.eye(n)) - sparse.kron(eye(steps - 1, steps), problem.A)
    seen = np.flatnonzero(~np.isnan(y.ravel()))
    sensors = sparse.kron(eye(steps), problem.C).tocsr()[seen], eye(steps * p).tocsr()[seen]
    equal = sparse.block_array(
        [
            [move, -sparse.kron(eye(steps - 1), problem.E), None, np.zeros((move.shape[0], 1))],
            [sensors[0], None, sensors[1], None],
        ]
    )
    shown = (y - u @ problem.D.T - problem.output_offset).ravel()[seen]
    d, noise, first = problem.disturbance, problem.noise, problem.initial_error
    below = sparse.block_array(
        [
            [first.A @ eye(n, steps * n), None, None, None],
            [None, sparse.kron(eye(steps - 1), d.A), None, -np.tile(d.b, steps - 1)[:, None]],
            [None, None, sparse.kron(eye(steps), noise.A), -np.tile(noise.b, steps)[:, None]],
        ]
    )
    limits = np.r_[first.b + first.A @ problem.x0, np.zeros(below.shape[0] - len(first.b))]
    cost = np.r_[np.zeros(steps * (n + p) + (steps - 1) * r), 1.0]
    driven = (u[:-1] @ problem.B.T + problem.offset).ravel()
    return linprog(cost, below, limits, equal, np.r_[driven, shown], bounds=(None, None)).fun
