import numpy as np
import pytest
from scipy.optimize import linprog

from polyobs.geometry import small_lp
from polyobs.geometry.small_lp import maximise, minimax, nearest_shifts


def rows(seed, n):
    G = np.random.default_rng(seed).standard_normal((6, n))
    return np.vstack([G, -G, G, np.eye(n), -np.eye(n)])


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("pivot", [small_lp._PIVOT, 2.0], ids=["simplex", "highs"])
def test_maximise(n, pivot, monkeypatch):
    monkeypatch.setattr(small_lp, "_PIVOT", pivot)
    rng, M, units = np.random.default_rng(n), rows(n, n), np.geomspace(1e-8, 1e8, n)
    costs, b = np.vstack([rng.standard_normal((9, n)), M[:3], np.zeros(n)]), rng.uniform(1, 2, (13, len(M)))
    best = maximise(costs / units, M / units, b)
    x = best.x / units
    expected = [-linprog(-c, M, limits, bounds=(None, None)).fun for c, limits in zip(costs, b, strict=True)]
    assert np.sum(costs * x, axis=1) == pytest.approx(expected)
    assert (x @ M.T <= b + 1e-9).all()
    assert np.einsum("ki,kij->kj", best.weights, M[best.rows]) == pytest.approx(costs, abs=1e-9)


@pytest.mark.parametrize("n", [1, 3])
def test_minimax(n):
    G = rows(0, n)
    heights = np.vstack([np.random.default_rng(1).standard_normal((8, len(G))), np.ones(len(G))])
    M = -np.column_stack([G, np.ones(len(G))])
    expected = [linprog(np.eye(n + 1)[n], M, -h, bounds=(None, None)).fun for h in heights]
    assert minimax(G, heights).levels == pytest.approx(expected)


def test_nearest_shifts():
    G, needs = np.vstack([np.eye(2), -np.eye(2)]), np.array([[1.0, 2, -3, -2]] * 2)
    shifts = nearest_shifts(G, needs, np.array([[9.0, 2], [1.5, 2]]), np.ones(2))
    assert shifts == pytest.approx(np.array([[3, 2], [1.5, 2]]))
