"""Dórea and Pimenta's conditions written out with `linprog`, and plants to try them on."""

import numpy as np
from scipy.optimize import linprog

from polyobs import Polyhedron, Problem
from polyobs.model.problem import bounds_of


def paper_example(**changes):
    stated = {"E": [[1], [1]], "disturbance": 1, "noise": 1, "initial_error": 1}
    return Problem([[0.7, 0.7], [-0.7, 0.7]], [[1, 1]], **stated | changes)


def random_plant(seed, states, outputs, skew=False):
    """`skew` gives polytopes that are not symmetric and miss the origin."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((states, states))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    C, E = rng.standard_normal((outputs, states)), rng.standard_normal((states, 2))
    bounds = {
        name: Polyhedron.from_vertices(0.3 * rng.standard_normal((size + 2, size)) + 0.4)
        if skew
        else rng.uniform(0.1, 0.6, size)
        for name, size in (("disturbance", 2), ("noise", outputs), ("initial_error", states))
    }
    return Problem(A, C, E, **bounds)


def random_set(seed, states, points=5):
    """A polytope about the origin that is not symmetric."""
    cloud = np.random.default_rng(seed).standard_normal((points, states))
    return Polyhedron.from_vertices(np.vstack([2 * cloud, -cloud, np.eye(states), -np.eye(states)]))


def in_units(problem, x, y):
    """The same plant with each state times x and each output times y."""
    X, Y = np.diag(x), np.diag(y)
    return Problem(
        X @ problem.A / x,
        Y @ problem.C / x,
        X @ problem.E,
        disturbance=problem.disturbance,
        noise=Y @ problem.noise,
        initial_error=X @ problem.initial_error,
    )


def epsilon(problem, omega, z):
    """ε(z) by the paper's programs (5) and (10); −inf if no error gives z."""
    G, noise, (p, n) = omega.A / omega.b[:, None], problem.noise, problem.C.shape
    rows = np.block([[G, np.zeros((len(G), p))], [np.zeros((len(noise.A), n)), noise.A]])
    equal = np.block([[problem.C, np.eye(p)], [np.zeros((len(noise.Ae), n)), noise.Ae]])
    limits, values = np.append(np.ones(len(G)), noise.b), np.append(z, noise.be)
    needs = (G @ problem.E @ problem.disturbance.vertices.T).max(axis=1)
    for i, row in enumerate(G @ problem.A):
        result = linprog(-np.append(row, np.zeros(p)), rows, limits, equal, values, bounds=(None, None))
        if result.status == 2:
            return -np.inf
        needs[i] -= result.fun
    return linprog(np.eye(n + 1)[n], np.column_stack([G, -np.ones(len(G))]), -needs, bounds=(None, None)).fun


def theorem_rate(problem, omega):
    """Theorem 3.1, for one output."""
    outputs = np.unique(omega.vertices @ problem.C.T + problem.noise.vertices.T)
    return max(epsilon(problem, omega, z) for z in outputs)


def limit_half_width(problem, direction, contraction, links):
    """The support of Algorithm II's limit, by the chain t ← t A − l C, which needs no vertices."""
    import cvxpy as cp

    (p, n), (d, noise, initial) = problem.C.shape, (bound.upper for bound in bounds_of(problem).sources)
    t, taps, b = cp.Variable((links + 1, n)), cp.Variable((links, p)), cp.Variable(links + 1)
    constraints = [
        t[0] == direction,
        t[1:] == t[:-1] @ problem.A - taps @ problem.C,
        t[-1] == 0,
        b >= cp.abs(t) @ initial,
        contraction * b[:-1] >= b[1:] + cp.abs(taps) @ noise + cp.abs(t[:-1] @ problem.E) @ d,
    ]
    return cp.Problem(cp.Minimize(b[0]), constraints).solve(cp.CLARABEL, canon_backend="SCIPY")
