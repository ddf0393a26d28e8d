import numpy as np
import pytest
from scipy.optimize import linprog

from polyobs import (
    GapWarning,
    InputError,
    LimitError,
    NumericalError,
    Polyhedron,
    maximal_controlled_invariant_set,
    maximal_invariant_set,
)
from polyobs.invariance import maximal
from tests.invariance.lps import assert_invariant, cube, maximum, rotation, rows, stable

INTEGRATOR, PUSH = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [1.0]])


def unrolled(matrices, X, corners, steps):
    """Every constraint of the first steps, with none dropped."""
    layers = [rows(X)]
    for _ in range(steps):
        G, g = layers[-1]
        layers.append(
            (np.vstack([G @ A for A in matrices]), np.tile(g - (G @ corners.T).max(axis=1), len(matrices)))
        )
    return np.vstack([G for G, _ in layers]), np.concatenate([g for _, g in layers])


def assert_maximal(omega, matrices, X, corners, steps):
    for A in matrices:
        assert_invariant(omega, A, corners)
    G, g = unrolled(matrices, X, corners, steps)
    for a, b in zip(omega.A[:25], omega.b, strict=False):
        assert maximum(a, G, g) == pytest.approx(b, rel=1e-7, abs=1e-8)
    assert omega <= X


@pytest.mark.parametrize("n", range(2, 7))
@pytest.mark.parametrize("kind", ["none", "box", "offset segment"])
def test_the_set_is_invariant_and_no_state_is_missing(n, kind):
    rng = np.random.default_rng(n)
    A, X = stable(n, 0.9, rng), Polyhedron.box(-1 - rng.random(n), 1 + rng.random(n))
    W = {"box": cube(n, 0.005), "offset segment": Polyhedron.from_vertices(0.005 * rng.random((2, n)))}.get(
        kind
    )
    omega = maximal_invariant_set(A, X, W)
    assert_maximal(omega, [A], X, np.zeros((1, n)) if W is None else W.vertices, 60)


def test_vertex_matrices():
    matrices = [0.85 * rotation(0.5), np.array([[0.6, 0.5], [0.0, 0.7]])]
    omega = maximal_invariant_set(matrices, cube(2), cube(2, 0.02))
    assert_maximal(omega, matrices, cube(2), cube(2, 0.02).vertices, 7)


@pytest.mark.parametrize("n", [2, 4, 6])
def test_limits_on_one_output_bound_an_observable_state(n):
    rng = np.random.default_rng(n)
    A, c = stable(n, 0.8, rng), rng.normal(size=n)
    X = Polyhedron([c, -c], [1, 2])
    omega = maximal_invariant_set(A, X)
    assert omega.is_bounded
    assert_maximal(omega, [A], X, np.zeros((1, n)), 60)


def test_unbounded_flat_and_empty_results():
    strip = Polyhedron.box([-1, -np.inf], [1, np.inf])
    assert maximal_invariant_set([[0.5, 0], [1, 3]], strip) == strip
    assert maximal_invariant_set(np.eye(2), Polyhedron.universe(2), cube(2)) == Polyhedron.universe(2)
    floor = Polyhedron.box([-1, -1, 0], [1, 1, 0])
    assert maximal_invariant_set([[0.5, 0, 0], [0, 0.5, 0], [1, 1, 0]], floor) == Polyhedron.from_vertices(
        [[1, -1, 0], [-1, 1, 0]]
    )
    assert maximal_invariant_set(np.eye(2) / 2, cube(2), cube(2, 0.51)).is_empty
    assert maximal_invariant_set(np.eye(2) / 2, cube(2), cube(2, 0.5)) == cube(2)
    assert maximal_invariant_set(np.eye(2) / 2, cube(2) + np.array([3, 0])).is_empty
    assert maximal_invariant_set(np.eye(2) / 2, cube(2), strip).is_empty
    assert maximal_invariant_set(1.1 * rotation(1), cube(2), cube(2, 0.01)).is_empty
    assert maximal_invariant_set(rotation(np.pi / 4), cube(2)).volume == pytest.approx(8 * np.tan(np.pi / 8))


def test_slow_poles_and_units():
    A, units = np.array([[0.9995, 0.01], [0, 0.9995]]), np.array([1e8, 1e-8])
    omega = maximal_invariant_set(A, cube(2))
    assert_invariant(omega, A, np.zeros((1, 2)))
    scaled = maximal_invariant_set(units[:, None] * A / units, Polyhedron.box(-units, units))
    assert scaled == np.diag(units) @ omega


@pytest.mark.parametrize("A", [rotation(1.0), INTEGRATOR, [[1.1, 1], [0, 0.5]], [[20, 0], [0, 0.5]]])
def test_an_iteration_that_does_not_end_is_reported(A):
    with pytest.raises(LimitError, match="has not ended"):
        maximal_invariant_set(A, cube(2), max_iterations=400)


def test_the_final_checks_refuse_a_set_that_is_not_invariant(monkeypatch):
    monkeypatch.setattr(maximal, "_SETTLED", 0.3)
    with pytest.raises(NumericalError, match="invariance"):
        maximal_invariant_set(0.99 * rotation(0.3), cube(2))
    for B in (PUSH, np.eye(2)):
        with pytest.raises(NumericalError, match="invariance"):
            maximal_controlled_invariant_set(INTEGRATOR, B, cube(2, 5), cube(B.shape[1]))


def can_stay(x, A, B, X, U, steps):
    """Whether some inputs keep the undisturbed state in X for this many steps."""
    (G, g), (H, h), m = rows(X), rows(U), B.shape[1]
    forced, parts, bounds = np.zeros((len(A), steps * m)), [np.kron(np.eye(steps), H)], [np.tile(h, steps)]
    for k in range(steps + 1):
        parts.append(G @ forced)
        bounds.append(g - G @ x)
        x, forced = A @ x, A @ forced + np.kron(np.arange(steps) == k, B)
    return (
        linprog(np.zeros(steps * m), np.vstack(parts), np.concatenate(bounds), bounds=(None, None)).status
        == 0
    )


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 1), (3, 2), (4, 2), (5, 1), (6, 1)])
def test_the_controlled_set_holds_just_the_states_that_can_stay(n, m):
    rng = np.random.default_rng(n + m)
    A, B = stable(n, 1.05 if n <= 3 else 0.7, rng), rng.normal(size=(n, m))
    U = (
        Polyhedron.from_vertices([[0.3, 0], [-0.2, 0.2], [-0.2, -0.2]])
        if (n, m) == (3, 2)
        else Polyhedron.box([-0.2] * m, 0.3)
    )
    omega = maximal_controlled_invariant_set(A, B, cube(n), U)
    for c in rng.normal(size=(6, n)):
        edge = c / (omega.A @ c / omega.b).max()
        assert can_stay(0.9999 * edge, A, B, cube(n), U, 40)
        assert not can_stay(1.001 * edge, A, B, cube(n), U, 200 if n <= 3 else 40)


def test_each_vertex_has_an_input_against_every_disturbance():
    W = Polyhedron.from_vertices([[0.1, 0.2], [0.0, -0.1]])
    omega = maximal_controlled_invariant_set(INTEGRATOR, PUSH, cube(2, 5), cube(1), W)
    room = omega.b - (omega.A @ W.vertices.T).max(axis=1)
    for x in omega.vertices:
        assert (
            linprog([0], omega.A @ PUSH, room - omega.A @ INTEGRATOR @ x + 1e-9, bounds=(-1, 1)).status == 0
        )
    assert omega.volume > 40


def test_controlled_closed_forms():
    assert maximal_controlled_invariant_set(2, 1, cube(1, 5), cube(1)) == cube(1)
    assert maximal_controlled_invariant_set(2, 1, cube(1, 5), cube(1), cube(1, 0.25)) == cube(1, 0.75)
    assert maximal_controlled_invariant_set(2, 1, cube(1, 5), cube(1), cube(1, 0.6)).is_empty
    assert maximal_controlled_invariant_set(2, 1, cube(1), Polyhedron.empty(1)).is_empty
    strip = Polyhedron.box([-1, -np.inf], [1, np.inf])
    assert maximal_controlled_invariant_set(INTEGRATOR, PUSH, strip, Polyhedron.universe(1)) == strip
    free = maximal_controlled_invariant_set(INTEGRATOR, [0, 1], strip, Polyhedron.universe(1))
    assert free == cube(2).preimage([[1, 0], [1, 1]])
    with pytest.warns(GapWarning, match="only shown to be within .* max_iterations"):
        slow = maximal_controlled_invariant_set(1.01, 1, cube(1, 500), cube(1), max_iterations=20)
    assert cube(1, 50) <= slow <= cube(1, 100)


def test_controlled_units():
    units, inputs = np.array([1e8, 1e-8]), np.array([1e-6, 1e9])
    plain = maximal_controlled_invariant_set(INTEGRATOR, np.eye(2), cube(2, 5), cube(2))
    A, X, U = (
        units[:, None] * INTEGRATOR / units,
        np.diag(units) @ cube(2, 5),
        Polyhedron.box(-inputs, inputs),
    )
    assert maximal_controlled_invariant_set(A, np.diag(units / inputs), X, U) == np.diag(units) @ plain


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="X is in 3-D"):
        maximal_invariant_set(np.eye(2), cube(3))
    with pytest.raises(InputError, match="X must be a Polyhedron"):
        maximal_invariant_set(np.eye(2), [1, 1])
    with pytest.raises(InputError, match="U is in 2-D"):
        maximal_controlled_invariant_set(INTEGRATOR, PUSH, cube(2), cube(2))
    with pytest.raises(InputError, match="B has 1 rows"):
        maximal_controlled_invariant_set(INTEGRATOR, PUSH.T, cube(2), cube(1))


def test_a_lost_constraint_fails_the_final_check(monkeypatch):
    monkeypatch.setattr(Polyhedron, "minimal", lambda self: 2 * self)
    with pytest.raises(NumericalError, match="against X"):
        maximal_invariant_set(np.eye(2) / 2, cube(2))
    with pytest.raises(NumericalError, match="against X"):
        maximal_controlled_invariant_set(np.eye(2) / 2, PUSH, cube(2), cube(1))
