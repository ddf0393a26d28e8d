"""The minimal RPI set that lists nothing, against the sums of its supports."""

import numpy as np
import pytest

from polyobs import LimitError, NumericalError, Polyhedron, minimal_invariant_set
from polyobs.invariance import series
from tests.invariance.lps import cube, rotation, stable


def assert_tight(Z, A, W, middle, tolerance, directions):
    centre = np.linalg.solve(np.eye(len(A)) - A, middle)
    least, images = np.zeros(len(directions)), directions
    for _ in range(500):
        least, images = least + W.support(images) - images @ middle, images @ A
    found = Z.support(directions) - directions @ centre
    assert (least * (1 - 1e-9) <= found).all() and (found <= (1 + tolerance) * least).all()
    assert (Z.support(directions @ A) + W.support(directions) <= Z.support(directions) + 1e-11 * least).all()


@pytest.mark.parametrize(
    ("n", "inputs", "tolerance"), [(2, 2, 1e-6), (12, 12, 0.01), (12, 1, 0.01), (50, 50, 0.05)]
)
def test_zonotopes_in_any_units(n, inputs, tolerance):
    rng = np.random.default_rng(n)
    units = 10.0 ** rng.uniform(-6, 6, n)
    A, middle = units[:, None] * stable(n, 0.85, rng) / units, units * rng.normal(size=n)
    W = Polyhedron.zonotope(units[:, None] * rng.normal(size=(n, inputs)), middle)
    Z = minimal_invariant_set(A, W, tolerance=tolerance, explicit=False)
    assert_tight(Z, A, W, middle, tolerance, rng.normal(size=(50, n)) / units)
    assert A @ Z + W <= Z
    assert not A @ Z + 1.2 * (W - middle) + middle <= Z


def test_a_flat_simplex_away_from_the_origin():
    rng = np.random.default_rng(0)
    A, points = stable(12, 0.7, rng), rng.normal(size=(4, 12)) + 5
    W = Polyhedron.from_vertices(points)
    Z = minimal_invariant_set(A, W, explicit=False)
    assert_tight(Z, A, W, points.mean(axis=0), 0.01, rng.normal(size=(50, 12)))


def test_a_disturbance_whose_vertices_are_too_many():
    rng = np.random.default_rng(1)
    A, rows = stable(10, 0.4, rng), rng.normal(size=(20, 10))
    W = Polyhedron(np.vstack([rows, -rows]), np.ones(40))
    Z, c = minimal_invariant_set(A, W, tolerance=0.1, explicit=False), rng.normal(size=10)
    least = W.support(np.array([c @ np.linalg.matrix_power(A, k) for k in range(30)])).sum()
    assert least <= Z.support(c) <= 1.1 * least


def test_delays_states_that_nothing_reaches_and_points():
    delay = np.diag([1.0, 1, 1, 0], -1)
    Z = minimal_invariant_set(delay, np.eye(5, 1) @ cube(1), explicit=False)
    assert Polyhedron.box([-1, -1, -1, -1, 0], [1, 1, 1, 1, 0]) == Z
    assert minimal_invariant_set(0.5, Polyhedron.box([1], [1]), explicit=False).vertices.tolist() == [[2]]


def test_its_facets_are_those_of_an_invariant_set():
    A = 0.8 * rotation(1)
    Z = minimal_invariant_set(A, cube(2), explicit=False)
    assert ((Z.A @ A @ Z.vertices.T).max(axis=1) + np.abs(Z.A).sum(axis=1) <= Z.b + 1e-11).all()


def test_a_series_that_is_cut_short_fails_the_check(monkeypatch):
    monkeypatch.setattr(series, "MAX_TERMS", 1000)
    with pytest.raises(LimitError, match="slowest pole"):
        minimal_invariant_set(0.999 * rotation(1), cube(2), explicit=False)
    monkeypatch.setattr(series, "_weights", lambda terms, *_: np.ones(terms.shape[:2]))
    with pytest.raises(NumericalError, match="invariance"):
        minimal_invariant_set(0.5 * rotation(1), cube(2), explicit=False)


def test_invariance_shows_without_facets_where_the_states_are_unlike():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, W = stable(6, 0.5, rng), np.diag(10 ** rng.uniform(-2, 0, 6)) @ cube(6)
        Z = minimal_invariant_set(A, W, explicit=False)
        assert A @ Z + W <= Z
