"""Questions about points, for every kind of set."""

import cvxpy as cp
import numpy as np
import pytest

from polyobs import InfeasibleError, InputError, Polyhedron
from tests.geometry.kinds import DISGUISES, Disguise, assert_same, random_set
from tests.geometry.oracle import Exact

inf = np.inf


def drawn(name, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    disguise = Disguise.random(name, n, rng)
    return *random_set(n, disguise, rng), disguise, rng


@pytest.mark.parametrize("name", DISGUISES)
def test_many_points_are_judged_as_fractions_judge_them(name):
    for seed in range(6):
        P, exact, disguise, rng = drawn(name, seed)
        x = rng.integers(-3, 4, (40, exact.n))
        A, b = exact.rows() if exact.generators else (np.zeros((1, exact.n), int), -1)
        assert P.contains(disguise.points(x)).tolist() == (x @ A.T <= b).all(axis=1).tolist()


@pytest.mark.parametrize("seed", range(30))
def test_boxes_points_balls_slices_and_products(seed):
    P, exact, _, rng = drawn("plain", seed)
    n, eye = exact.n, np.eye(exact.n, dtype=int)
    assert P.product(P).affine_dim == max(2 * exact.affine_dim, -1)
    if not exact.generators:
        assert Polyhedron.box(*P.bounding_box()).is_empty and P.slice({0: 0}).is_empty
        for ask in (P.chebyshev_ball, lambda: P.nearest(eye[0]), lambda: P.support_point(eye[0])):
            with pytest.raises(InfeasibleError, match="empty"):
                ask()
        return
    ends = [[-float(exact.support(-c)) for c in eye], [float(exact.support(c)) for c in eye]]
    np.testing.assert_allclose(P.bounding_box(), ends, atol=1e-12)
    for c in rng.integers(-2, 3, (4, n)):
        if exact.support(c) == inf:
            with pytest.raises(InfeasibleError, match="unbounded"):
                P.support_point(c)
        else:
            assert P.support_point(c) in P and P.support_point(c) @ c == pytest.approx(
                float(exact.support(c))
            )
    A, b = exact.rows()
    assert_same(
        P.slice({0: 1}), Exact.of_rows(A[:, 1:], b - A[:, 0]), Disguise.random("plain", n - 1, rng), rng
    )
    A, b = np.array(A, float), np.array(b, float)
    x, r, far = cp.Variable(n), cp.Variable(), 5 * rng.normal(size=n)
    cp.Problem(cp.Minimize(cp.sum_squares(x - far)), [A @ x <= b]).solve(cp.CLARABEL)
    assert P.nearest(far) == pytest.approx(x.value, abs=1e-5)
    largest = cp.Problem(cp.Maximize(r), [A @ x + np.linalg.norm(A, axis=1) * r <= b]).solve(cp.CLARABEL)
    centre, radius = P.chebyshev_ball()
    assert radius == pytest.approx(largest, abs=1e-6) and centre in P
    assert radius == inf or (A @ centre + np.linalg.norm(A, axis=1) * radius <= b + 1e-9).all()


@pytest.mark.parametrize("distance", [1e-3, 1, 1e6])
def test_the_nearest_point_of_a_large_zonotope_meets_the_optimality_condition(distance):
    rng = np.random.default_rng(0)
    G, c = rng.normal(size=(12, 80)), rng.normal(size=12)
    c -= G[:, :7] @ np.linalg.lstsq(G[:, :7], c, rcond=None)[0]  # normal to a face of 7 dimensions
    foot = G @ np.append(rng.uniform(-1, 1, 7), np.sign(c @ G[:, 7:]))
    assert Polyhedron.zonotope(G).nearest(foot + distance * c) == pytest.approx(foot, abs=1e-7)


def test_boxes_and_subspaces():
    strip, line = Polyhedron.box([0, 1], [4, inf]), Polyhedron.span([[1, 1]])
    assert [np.asarray(part).tolist() for part in strip.chebyshev_ball()] == [[2, 3], 2]
    assert strip.nearest([9, -9]).tolist() == strip.support_point([1, -1]).tolist() == [4, 1]
    assert strip.slice({1: 0}).is_empty and strip.slice({1: 1}) == Polyhedron.box([0], [4])
    assert line.nearest([2, 0]) == pytest.approx([1, 1])
    assert line.contains([[2, 2], [2, 1]]).tolist() == [True, False]
    assert line.slice({0: 3}).vertices == pytest.approx(np.array([[3]]))
    assert Polyhedron.universe(2).contains(np.zeros((0, 2))).shape == (0,)
    assert Polyhedron.universe(2).chebyshev_ball()[1] == inf and strip.contains([1, 1]) is True


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda P: P.contains(np.array([[0, np.nan]])), "NaN"),
        (lambda P: P.contains(np.zeros((2, 5))), "rows of 2"),
        (lambda P: P.slice([0]), "dictionary"),
        (lambda P: P.slice({2: 0}), "from 0 to 1"),
        (lambda P: P.slice({0: 0, 1: 0}), "x in P"),
        (lambda P: P.product([1]), "expected a Polyhedron"),
        (lambda P: P.zonotope(np.ones((3, 2)), [0, 0]), "column per generator"),
    ],
)
def test_bad_input_is_named(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt(Polyhedron.box([0, 0], 1))
