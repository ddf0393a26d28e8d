"""Slow, literal versions of what the library computes, and a plain simulation of the plant."""

import numpy as np
from scipy.optimize import linprog


def literal_floor(problem, c, horizon, *, initial=False, current=False):
    """max c·(x − x′)(N) / 2 over two admissible runs with the same outputs, as one dense LP."""
    A, C, E = problem.A, problem.C, problem.E
    (p, n), r = C.shape, E.shape[1]
    sets = [problem.initial_error] + [problem.disturbance, problem.noise] * (horizon + 1)
    starts = np.cumsum([0] + [s.dim for s in sets])
    size = starts[-1]
    x = np.eye(n, size) * initial
    same_output = []
    for k in range(horizon + 1):
        d, noise = np.eye(r, size, starts[1 + 2 * k]), np.eye(p, size, starts[2 + 2 * k])
        if k < horizon or current:
            same_output.append(C @ x + noise)
        if k < horizon:
            x = A @ x + E @ d

    def placed(key):
        rows = [getattr(s, key) @ np.eye(s.dim, size, start) for s, start in zip(sets, starts, strict=False)]
        return np.kron(np.eye(2), np.vstack(rows))

    same = np.vstack([np.zeros((0, size)), *same_output])
    found = linprog(
        -np.concatenate([c @ x, -c @ x]) / 2,
        placed("A"),
        np.tile(np.concatenate([s.b for s in sets]), 2),
        np.vstack([placed("Ae"), np.hstack([same, -same])]),
        np.concatenate([np.tile(np.concatenate([s.be for s in sets]), 2), np.zeros(len(same))]),
        bounds=(None, None),
    )
    assert found.status == 0
    return -found.fun


def errors_of_run(design, e0, disturbance, noise, u=None):
    """Simulate the plant and `run` the estimator. Returns true value − estimate, the truth and the run."""

    problem = design.problem
    u = np.zeros((len(noise), problem.B.shape[1])) if u is None else u
    x = [np.asarray(e0, dtype=float)]
    for k in range(len(noise) - 1):
        x.append(problem.A @ x[-1] + problem.B @ u[k] + problem.E @ disturbance[k])
    x = np.array(x)
    run = design.estimator().run(x @ problem.C.T + u @ problem.D.T + noise, u)
    truth = x if design.functional is None else x @ design.functional.T
    return truth - run.x, truth, run


def measured_worst_inputs(design, row, step, sign=1):
    """The inputs that maximise sign × error(step), from the responses to unit inputs through `run` alone."""
    problem = design.problem
    (p, n), r, steps = problem.C.shape, problem.E.shape[1], step + 1

    def error(vector):
        d, noise = vector[n : n + steps * r].reshape(steps, r), vector[n + steps * r :].reshape(steps, p)
        return sign * errors_of_run(design, vector[:n], d, noise)[0][step, row]

    size = n + steps * (r + p)
    base = error(np.zeros(size))
    slopes = np.array([error(unit) - base for unit in np.eye(size)])

    def best(bound, directions):
        return bound.vertices[np.argmax(directions @ bound.vertices.T, axis=-1)]

    return (
        best(problem.initial_error, slopes[:n]),
        best(problem.disturbance, slopes[n : n + steps * r].reshape(steps, r)),
        best(problem.noise, slopes[n + steps * r :].reshape(steps, p)),
    )
