"""Checks of invariant sets by scipy's linprog, from their rows alone."""

import numpy as np
from scipy.optimize import linprog

from polyobs import Polyhedron


def cube(n, radius=1.0):
    return Polyhedron.box(np.full(n, -radius), np.full(n, radius))


def stable(n, radius, rng):
    A = rng.normal(size=(n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def rows(P):
    return np.vstack([P.A, P.Ae, -P.Ae]), np.concatenate([P.b, P.be, -P.be])


def maximum(c, G, g):
    result = linprog(
        -c,
        G,
        g,
        bounds=(None, None),
        options={
            "presolve": False,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
        },
    )
    assert result.status in (0, 3)
    return -result.fun if result.status == 0 else np.inf


def assert_invariant(omega, A, corners, most=40):
    """A Ω + hull(corners) ⊆ Ω, on up to `most` evenly spread rows."""
    G, g = rows(omega)
    G, g = G / np.linalg.norm(G, axis=1)[:, None], g / np.linalg.norm(G, axis=1)
    for i in range(0, len(G), 1 + len(G) // most):
        assert maximum(G[i] @ A, G, g) + (corners @ G[i]).max() <= g[i] + 1e-8 * (1 + abs(g[i]))
