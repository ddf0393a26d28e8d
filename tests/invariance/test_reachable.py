from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from polyobs import InputError, LimitError, Polyhedron, controllable_set, reachable_set
from polyobs.invariance import reachable
from tests.invariance.lps import cube, stable

INTEGRATOR, PUSH = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [1.0]])


def test_the_reachable_set_is_the_hull_of_all_extreme_runs():
    W = Polyhedron.from_vertices([[0, 0], [0.1, 0], [0, 0.3]])
    points = cube(2).vertices
    for _ in range(3):
        points = [INTEGRATOR @ x + PUSH[:, 0] * u + w for x, u, w in product(points, (-1, 1), W.vertices)]
    found = reachable_set(INTEGRATOR, cube(2), B=PUSH, U=cube(1), W=W, steps=3)
    assert found == Polyhedron.from_vertices(points)


def test_thirty_states_against_literal_programs():
    rng, n, steps = np.random.default_rng(0), 30, 12
    A, B, c = stable(n, 1.05, rng), rng.normal(size=(n, 2)), rng.normal(size=n)
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    reach = np.abs(c @ powers[-1]).sum() + sum(np.abs(c @ M @ B).sum() for M in powers[:-1])
    assert reachable_set(A, cube(n), B=B, U=cube(2), steps=steps).support(c) == pytest.approx(reach)
    runs = np.block(
        [
            [powers[k], *(powers[k - 1 - j] @ B if j < k else 0 * B for j in range(steps))]
            for k in range(steps + 1)
        ]
    )
    limits, ranges = np.repeat([5] * steps + [1], n), [(None, None)] * n + [(-1, 1)] * 2 * steps
    best = linprog(-c @ runs[:n], np.vstack([runs, -runs]), np.tile(limits, 2), bounds=ranges)
    K = controllable_set(A, B, cube(n), U=cube(2), X=cube(n, 5), steps=steps)
    assert K.support(c) == pytest.approx(-best.fun)


def test_inputs_see_past_disturbances():
    """Each step of x⁺ = 2 x + u + w takes the radius r to (r − ¼ + 1) / 2."""
    assert controllable_set(2, 1, cube(1, 0.3), U=cube(1), W=cube(1, 0.25), steps=3) == cube(1, 0.69375)
    assert controllable_set(2, 1, cube(1, 0.2), U=cube(1), W=cube(1, 0.25), steps=3).is_empty
    assert controllable_set(2, 1, cube(1), U=cube(1), W=Polyhedron.box([2], [2])) == Polyhedron.box([-2], [0])


def test_empty_flat_and_unbounded_sets():
    origin, nothing, line = cube(2, 0), Polyhedron.empty(2), Polyhedron.universe(1)
    assert reachable_set(INTEGRATOR, nothing, steps=2).is_empty
    assert reachable_set(INTEGRATOR, origin, B=PUSH, U=line) == Polyhedron.span(PUSH.T)
    assert reachable_set(INTEGRATOR, cube(2), steps=0) == controllable_set(
        INTEGRATOR, PUSH, cube(2), U=line, steps=0
    )
    segment = Polyhedron.from_vertices([[0.5, -1], [-0.5, 1]])
    assert controllable_set(INTEGRATOR, PUSH, origin, U=cube(1)) == segment
    assert controllable_set(INTEGRATOR, PUSH, origin, U=line, steps=2) == Polyhedron.universe(2)
    assert controllable_set(0 * INTEGRATOR, PUSH, origin, U=cube(1)) == Polyhedron.universe(2)
    assert controllable_set(INTEGRATOR, PUSH, nothing, U=line).is_empty
    assert controllable_set(
        INTEGRATOR, PUSH, origin + np.array([99, 0]), U=cube(1), X=cube(2), steps=3
    ).is_empty


def test_refusals():
    with pytest.raises(InputError, match="together"):
        reachable_set(INTEGRATOR, cube(2), B=PUSH)
    with pytest.raises(InputError, match="target is in 1-D"):
        controllable_set(INTEGRATOR, PUSH, cube(1), U=cube(1))
    with pytest.raises(LimitError, match="steps"):
        reachable_set(INTEGRATOR, cube(2), steps=10**9)


CART = (
    np.array([[1, 0.1, 0, 0], [0, 1, -0.1, 0], [0, 0, 1, 0.1], [0, 0, 1, 1]]),
    np.array([[0], [0.1], [0], [-0.2]]),
)


def support_of_runs(A, B, limits, end, steps, c):
    """The furthest start from which inputs within ±1 reach the box ±end, by one program in full."""
    n, m = B.shape
    moves = np.kron(np.eye(steps, steps + 1, 1), np.eye(n)) - np.kron(np.eye(steps, steps + 1), A)
    moves = np.hstack([moves, np.kron(np.eye(steps), -B)])
    sizes = np.concatenate([np.tile(limits, steps), np.full(n, end), np.ones(m * steps)])
    cost = np.pad(-c, (0, len(sizes) - n))
    return -linprog(cost, A_eq=moves, b_eq=np.zeros(n * steps), bounds=np.column_stack([-sizes, sizes])).fun


@pytest.mark.parametrize("limits", [[np.inf] * 4, [1, np.inf, 0.3, np.inf], [1, np.inf, np.inf, np.inf]])
@pytest.mark.parametrize(("speck", "end", "far"), [(1e-17, 0.1, 0), (1e-17, 0, 1e4), (1e-13, 0.1, 0)])
def test_specks_of_rounding_in_the_model_change_nothing(limits, speck, end, far):
    rng, limits, shift = np.random.default_rng(0), np.array(limits), np.full(4, far)
    A, B = (M + speck * rng.normal(size=M.shape) * (M == 0) for M in CART)
    X, W = Polyhedron.box(-limits, limits) + shift, cube(4, 0) + (shift - A @ shift)
    S = controllable_set(A, B, cube(4, end) + shift, U=cube(1), X=X, W=W, steps=10)
    for c in rng.normal(size=(3, 4)):
        assert S.support(c) - c @ shift == pytest.approx(support_of_runs(*CART, limits, end, 10, c))


@pytest.mark.parametrize("limits", [[1, 1e20, 0.3, 1e20], [1e20] * 4])
def test_a_huge_number_for_no_limit_is_refused(limits):
    with pytest.raises(InputError, match=r"np\.inf"):
        controllable_set(
            *CART, cube(4, 0.1), U=cube(1), X=Polyhedron.box(np.negative(limits), limits), steps=10
        )


def test_a_huge_limit_on_the_input_acts_like_none():
    for W in (None, cube(2, 0.01)):
        huge, free = (
            controllable_set(INTEGRATOR, PUSH, cube(2, 0.3), U=U, X=cube(2), W=W, steps=3)
            for U in (cube(1, 1e20), Polyhedron.universe(1))
        )
        assert np.array(huge.bounding_box()) == pytest.approx(np.array(free.bounding_box()))


def test_too_many_facets_are_refused_with_the_steps_that_work(monkeypatch):
    monkeypatch.setitem(reachable.MAX_STEP_ROWS, 4, 200)
    rng = np.random.default_rng(0)
    A, B = np.eye(4) + 0.05 * rng.normal(size=(4, 4)), 0.1 * rng.normal(size=(4, 2))
    U, X, W = Polyhedron.box([-1, -0.5], [0.5, 1]), cube(4), cube(4, 0.001)
    with pytest.raises(LimitError, match="at most 3 steps"):
        controllable_set(A, B, cube(4, 0.3), U=U, X=X, W=W, steps=10)
    S, K = controllable_set(A, B, cube(4, 0.3), U=U, X=X, W=W, steps=3), cube(4, 0.3)
    for _ in range(2):
        K = X & Polyhedron.from_vertices((K - W + -B @ U).vertices).preimage(A)
    c = rng.normal(size=(6, 4))
    assert S.support(c) == pytest.approx((X & (K - W + -B @ U).preimage(A)).support(c))
