"""Lemma 3.1 and Theorem 3.1 of Dórea and Pimenta: the conditions for Ω = {e : G e ≤ 1} to contract.

Equation numbers are those of the paper. φ_i(z) is the largest G_i A e over the errors in Ω that can give the
innovation z (6), δ_i is the largest G_i E d, and ε(z) is the least over the injections u of the largest entry
of φ(z) + δ − G u (10). The paper's v is −u. Elsewhere in this package, φ(z) + δ is called the `heights` at z.
"""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.centred_polytope import unit_facets
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.small_lp import minimax
from polyobs.model.problem import Problem, bounds_of

# Outputs are taken to be at least this part of their range apart, so that no slope overflows.
_LEAST_RUN = 1e-100


def lemma_3_1(problem: Problem, omega: Polyhedron, z: Array) -> tuple[Array, float]:
    """φ(z) + δ and ε(z) at one innovation. Ω is λ-contractive **only if** ε(z) ≤ λ.

    For symmetric sets and z = 0 the best injection is 0, and this is the paper's (11): φ(0) ≤ λ − δ.
    """
    G = unit_facets(omega)
    explained = omega & (problem.noise - z).preimage(-problem.C)
    phi = explained.support(G @ problem.A)  # (6)
    delta = bounds_of(problem).disturbance.span(G @ problem.E)[1]
    epsilon = minimax(G, (phi + delta)[None]).levels[0]  # (10)
    return phi + delta, float(epsilon)


def theorem_3_1(G: Array, outputs: Array, heights: Array) -> tuple[Array, Array, Array]:
    """The set Z_d, and φ + δ and ε on it. With one output, Ω is λ-contractive **if and only if** all ε ≤ λ.

    `outputs` has C e + η, and `heights` a row G A e + δ, for each vertex e of Ω and each end η of the noise.
    Every other (e, η) is a mixture of those, so φ + δ is their concave envelope and needs no linear program.
    It is linear between neighbours in Z_d, where ε is therefore convex, and largest at an end.
    """
    z, phi_plus_delta = _concave_envelopes(outputs, heights)  # (6), at each z in Z_d
    epsilon = minimax(G, phi_plus_delta).levels  # (10)
    return z, phi_plus_delta, epsilon


def _concave_envelopes(outputs: Array, heights: Array) -> tuple[Array, Array]:
    """The distinct `outputs` in order, and there the upper concave envelope of each column of `heights`.

    The envelope's slopes are the decreasing isotonic regression of the slopes between neighbouring points.
    """
    from scipy.optimize import isotonic_regression

    order = np.argsort(outputs)
    points, first = np.unique(outputs[order], return_index=True)
    columns = np.maximum.reduceat(heights[order], first).T.copy()
    if len(points) > 2:
        x = points / np.abs(points).max()
        runs = np.maximum(np.diff(x), _LEAST_RUN)
        for column, slopes in zip(columns, np.diff(columns) / runs, strict=True):
            knots = isotonic_regression(slopes, weights=runs, increasing=False).blocks
            np.maximum(column, np.interp(x, x[knots], column[knots]), out=column)
    return points, columns.T
