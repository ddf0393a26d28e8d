import numpy as np
import pytest

from polyobs import (
    GapWarning,
    InfeasibleError,
    InputError,
    LimitError,
    NumericalError,
    Polyhedron,
    minimal_invariant_set,
)
from polyobs.invariance import minimal
from tests.invariance.lps import assert_invariant, cube, maximum, rotation, rows, stable


def assert_near_least(omega, A, corners, directions, tolerance, terms=2000):
    """Ω is invariant, and its supports lie between the series for F and that enlarged by the tolerance."""
    assert_invariant(omega, A, corners)
    centre = np.linalg.solve(np.eye(len(A)) - A, corners.mean(axis=0))
    least, images = np.zeros(len(directions)), directions
    for _ in range(terms):
        least, images = least + (images @ (corners - corners.mean(axis=0)).T).max(axis=1), images @ A
    found = np.array([maximum(c, *rows(omega)) for c in directions]) - directions @ centre
    assert (found >= least - 1e-8).all()
    assert (found <= (1 + tolerance) * least + 1e-8).all()


def disturbance(kind, n, rng):
    if kind == "box":
        return Polyhedron.box(-rng.random(n), rng.random(n))
    count = 2 if kind == "segment" else n + 2
    return Polyhedron.from_vertices(rng.normal(size=(count, n)) + 5)  # the origin is outside


@pytest.mark.parametrize("kind", ["box", "segment", "polytope"])
@pytest.mark.parametrize(("n", "radius", "tolerance"), [(2, 0.95, 1e-4), (3, 0.8, 0.01), (4, 0.5, 0.1)])
def test_the_tolerance_holds_in_every_direction(kind, n, radius, tolerance):
    rng = np.random.default_rng(n)
    A, W = stable(n, radius, rng), disturbance(kind, n, rng)
    omega = minimal_invariant_set(A, W, tolerance=tolerance)
    assert_near_least(omega, A, W.vertices, rng.normal(size=(12, n)), tolerance)


@pytest.mark.parametrize(("n", "kind"), [(5, "segment"), (6, "box"), (6, "polytope")])
def test_named_directions_take_few_facets(n, kind):
    rng = np.random.default_rng(n)
    A, W, K = stable(n, 0.7, rng), disturbance(kind, n, rng), rng.normal(size=(1, n))
    omega = minimal_invariant_set(A, W, directions=K)
    assert_near_least(omega, A, W.vertices, np.vstack([K, -K, np.eye(n), -np.eye(n)]), 0.01)
    assert len(omega.A) < 300


def test_a_tolerance_out_of_reach_warns_and_holds_for_each_state():
    A = stable(5, 0.6, np.random.default_rng(0))
    with pytest.warns(GapWarning, match="each state"):
        omega = minimal_invariant_set(A, cube(5), tolerance=1e-3)
    assert_near_least(omega, A, cube(5).vertices, np.eye(5), 1e-3)


@pytest.mark.parametrize("A", [0.995 * rotation(0.1), np.array([[0.999, 0.01], [0, 0.9]])])
def test_slow_poles(A):
    omega = minimal_invariant_set(A, cube(2))
    assert_near_least(omega, A, cube(2).vertices, rotation(0.4), 0.01, terms=25_000)


def test_a_state_that_no_disturbance_reaches_stays_flat():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for T in (np.eye(3), turn):
        A = T @ np.array([[0.5, 0.3, 1], [-0.3, 0.5, 1], [0, 0, 0.9]]) @ T.T
        W = Polyhedron.from_vertices(np.array([[1, 0, 2], [-1, 0, 2]]) @ T.T)
        omega = minimal_invariant_set(A, W)
        assert omega.affine_dim == 2
        assert_near_least(omega, A, W.vertices, np.vstack([T.T, -T.T]), 0.01)


def test_closed_forms():
    assert minimal_invariant_set(0.5, Polyhedron.box([1], [1])).vertices.tolist() == [[2]]
    assert cube(1, 2) <= minimal_invariant_set([[-0.5]], cube(1)) <= cube(1, 2.02)
    assert cube(3) <= minimal_invariant_set(np.zeros((3, 3)), cube(3)) <= cube(3, 1.01)


def test_the_tolerance_holds_in_any_units():
    A, units = stable(3, 0.8, np.random.default_rng(1)), np.array([1e8, 1.0, 1e-8])
    scaled = minimal_invariant_set(units[:, None] * A / units, Polyhedron.box(-units, units))
    # Ties decide which of the sets within the tolerance comes out, so hold it against the exact sums.
    directions = np.vstack([np.eye(3), np.random.default_rng(2).normal(size=(12, 3))])
    assert_near_least(np.diag(1 / units) @ scaled, A, cube(3).vertices, directions, 0.01)


@pytest.mark.parametrize(
    ("A", "W", "options", "error", "words"),
    [
        (1.05 * np.eye(2), cube(2), {}, InfeasibleError, "1.05"),
        (rotation(1.0), cube(2), {}, InfeasibleError, "not stable"),
        ((1 - 1e-12) * np.eye(6), cube(6), {}, LimitError, "slowest pole"),
        (np.eye(2) / 2, cube(3), {}, InputError, "E @ W"),
        (np.eye(2) / 2, Polyhedron.universe(2), {}, InputError, "unbounded"),
        (np.eye(2) / 2, Polyhedron.empty(2), {}, InputError, "empty"),
        (np.eye(2) / 2, cube(2), {"tolerance": 0}, InputError, "tolerance"),
        (np.eye(2) / 2, cube(2), {"directions": [[1], [1, 2]]}, InputError, "directions"),
        (np.ones((2, 3)), cube(2), {}, InputError, "square"),
    ],
)
def test_refusals(A, W, options, error, words):
    with pytest.raises(error, match=words):
        minimal_invariant_set(A, W, **options)


def test_a_set_that_is_too_large_fails_the_final_check(monkeypatch):
    cover = minimal._invariant_cover
    monkeypatch.setattr(minimal, "_invariant_cover", lambda *args, **options: 1.1 * cover(*args, **options))
    with pytest.raises(NumericalError, match="tolerance"):
        minimal_invariant_set(0.5 * rotation(1), cube(2))
