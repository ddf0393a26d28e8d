"""Controlled invariant sets from plans, against the exact iteration and against scipy's linprog."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from polyobs import GapWarning, LimitError, NumericalError, Polyhedron, maximal_controlled_invariant_set
from polyobs.invariance import controlled, planned
from polyobs.invariance.planned import ConstrainedSystem, planned_set
from tests.invariance.lps import cube, stable

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
UNITS = np.array([1e6, 1e-6])
CASES = {
    "plain": (A, B, cube(2), cube(1), cube(2, 0)),
    "disturbed": (A, B, cube(2), cube(1), cube(2, 0.01)),
    "off centre": (
        A,
        B,
        cube(2) + np.array([50, 0.2]),
        Polyhedron.box([-0.5], [1]),
        Polyhedron.box([0, 0], 0.01),
    ),
    "triangles": (
        A,
        B,
        Polyhedron([[1, 1], [-1, 1], [0, -1]], [1, 1, 1]),
        cube(1),
        0.01 * Polyhedron.from_vertices([[1, 0], [0, 1], [-1, -1]]),
    ),
    "units": (UNITS[:, None] * A / UNITS, UNITS[:, None] * B, np.diag(UNITS) @ cube(2), cube(1), cube(2, 0)),
    "unstable": (A + np.diag([0.2, 0]), B, cube(2), cube(1), cube(2, 0)),
    "not controllable": (np.array([[1.1, 0.2], [0, 0.7]]), np.eye(2, 1), cube(2), cube(1, 0.1), cube(2, 0)),
    "no limit on speed": (A, B, Polyhedron.box([-1, -np.inf], [1, np.inf]), cube(1), cube(2, 0)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_set_is_invariant_and_near_the_exact_one(name):
    A, B, X, U, W = CASES[name]
    exact = maximal_controlled_invariant_set(A, B, X, U, W)
    S, gap = planned_set(ConstrainedSystem(A, B, X, U, W), 0.02, 500)
    middle = exact.A @ exact.vertices.mean(axis=0)
    shares = (S.support(exact.A) - middle) / (exact.b - middle)
    assert gap == 0 and shares.min() >= 0.975 and shares.max() <= 1 + 1e-8
    room = S.b - (S.A @ W.vertices.T).max(axis=1) + 1e-7 * np.abs(S.A) @ np.ptp(S.vertices, axis=0)
    for x in S.vertices[:: 1 + len(S.vertices) // 15]:
        sizes = np.abs(S.A) @ np.ptp(S.vertices, axis=0)
        rates, bounds = S.A @ B / sizes[:, None], (room - S.A @ A @ x) / sizes
        assert linprog([0], rates, bounds, bounds=np.ravel(U.bounding_box())).status == 0


def last_safe_point(A, B, limits, push, ray, steps):
    n, m = B.shape
    start = np.kron(np.eye(steps, 1), -(A @ ray)[:, None])
    moves = np.hstack(
        [start, np.eye(n * steps) - np.kron(np.eye(steps, k=-1), A), np.kron(np.eye(steps), -B)]
    )
    ranges = [(0, min(limits / abs(ray)))] + [(-v, v) for v in limits] * steps + [(-push, push)] * m * steps
    return -linprog(-np.eye(1, len(ranges))[0], A_eq=moves, b_eq=np.zeros(n * steps), bounds=ranges).fun * ray


def test_a_ball_on_a_beam_gets_a_warning_in_place_of_a_refusal(monkeypatch):
    monkeypatch.setattr(controlled, "MAX_CONTROLLED_VERTICES", 1000)
    motion = np.diag([1, -7, 1, 1.0], 1) + np.diag([0, 0, 0, -2.0, 0])
    motion[3, 0] = -3
    step, limits = expm(0.05 * motion), np.array([0.5, 1, 0.3, 2])
    A, B = step[:4, :4], step[:4, 4:]
    with pytest.warns(GapWarning, match="pass tolerance=0.01"):
        S = maximal_controlled_invariant_set(A, B, Polyhedron.box(-limits, limits), cube(1, 5))
    edges = np.array(
        [last_safe_point(A, B, limits, 5, r, 120) for r in np.random.default_rng(0).normal(size=(5, 4))]
    )
    assert S.contains(edges / 1.01).all() and not S.contains(1.001 * edges).any()


def test_ten_states():
    rng = np.random.default_rng(0)
    A, B = stable(10, 1.02, rng), rng.normal(size=(10, 3))
    S = maximal_controlled_invariant_set(A, B, cube(10), cube(3, 0.2), tolerance=0.05)
    edges = np.array([last_safe_point(A, B, np.ones(10), 0.2, r, 50) for r in rng.normal(size=(2, 10))])
    assert S.contains(edges / 1.05).all() and not S.contains(1.001 * edges).any()


def test_no_equilibrium_and_no_room():
    far = cube(2) + np.array([0, 3])
    assert planned_set(ConstrainedSystem(A, B, far, cube(1), cube(2, 0)), 0.01, 50)[0].is_empty
    with pytest.raises(LimitError, match="reduce W"):
        planned_set(ConstrainedSystem(A, B, cube(2), cube(1), cube(2, 0.3)), 0.01, 50)


def test_plans_that_end_anywhere_fail_the_check(monkeypatch):
    monkeypatch.setattr(controlled, "_QUICK_STATES", 0)
    monkeypatch.setattr(planned._Judge, "gap", lambda *_: 0.0)
    one_step = planned.plans(A, B, [cube(2), cube(2)], [cube(1, 0.1)], np.zeros(2), np.zeros(2))
    monkeypatch.setattr(planned._Planner, "inner", lambda *_: one_step)
    with pytest.raises(NumericalError, match="invariance"):
        maximal_controlled_invariant_set(A, B, cube(2), cube(1, 0.1), tolerance=0.01)


@pytest.mark.parametrize("speed", [1e3, 1e7])
def test_a_limit_that_never_binds_does_not_hide_the_gap(speed):
    slow, push = np.array([[1, 0.05], [0, 1]]), np.array([[0.00125], [0.05]])
    X = Polyhedron.box([-1, -speed], [1, speed])
    S, gap = planned_set(ConstrainedSystem(slow, push, X, cube(1), cube(2, 0)), 0.01, 500)
    # Full braking from a speed of 2 takes just the length of X.
    assert gap == 0 and 2 / 1.01 <= S.support([0, 1]) <= 2 + 1e-6


@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_huge_limit_on_the_input_acts_like_none(noise):
    A, B, W = [[1, 1], [0, 1]], [[0.5], [1]], cube(2, noise)
    free = maximal_controlled_invariant_set(A, B, cube(2), Polyhedron.universe(1), W)
    assert not free.is_empty and maximal_controlled_invariant_set(A, B, cube(2), cube(1, 1e20), W) == free


def test_a_huge_limit_that_plans_refuse_is_left_to_the_exact_steps(monkeypatch):
    X = Polyhedron.box([-1, -1e20], [1, 1e20])
    exact = maximal_controlled_invariant_set(A, B, X, cube(1))
    monkeypatch.setattr(controlled, "_HOPELESS_CUTS", 0)
    assert maximal_controlled_invariant_set(A, B, X, cube(1)) == exact


def test_an_iterate_that_is_given_up_is_not_listed(monkeypatch):
    monkeypatch.setattr(controlled, "_QUICK_CUTS", 0)
    iteration = controlled._Iteration(ConstrainedSystem(*CASES["plain"]), 500)
    assert iteration.run(False) is None and iteration.vertices == 0
    assert iteration.run(True) == maximal_controlled_invariant_set(*CASES["plain"])
