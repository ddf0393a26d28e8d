import numpy as np
import pytest
from flint import fmpz_mat
from scipy.signal import cont2discrete

from polyobs import InfeasibleError, InputError, Policy, Problem, analyze, functional_observer
from polyobs.policies.loop import LinearPlant, run_loop

L_PAPER = [1, 14, 42, 79, 2]
BOUNDS = {"disturbance": 0.01, "noise": 0.01, "initial_error": 1}


def paper(dt=0.1, digits=17):
    A = np.array([[-1, 0, 0, 1, -2], [0, -5, 3, 4, 0], [1, 1, -8, 3, 0], [-4, 0, 2, -6, 0], [0, 0, 0, 1, -1]])
    A, B, C, *_ = cont2discrete((A, np.eye(5)[:, 4:], np.eye(5)[:1], np.zeros((1, 1))), dt)
    return Problem(A.round(digits), C, B=B, **BOUNDS)


def random_problem(rng, n, p):
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    return Problem(A, rng.normal(size=(p, n)), B=rng.normal(size=(n, 2)), **BOUNDS)


def assert_observer(problem, L, o, poles=()):
    size = 1e-8 * (1 + np.abs(o.T).max(initial=0))
    np.testing.assert_allclose(o.T @ problem.A - o.F @ o.T, o.H @ problem.C, atol=size)
    np.testing.assert_allclose(o.P @ o.T + o.V @ problem.C, np.atleast_2d(L), atol=size)
    np.testing.assert_allclose(o.G, o.T @ problem.B, atol=size)
    assert o.order == len(o.poles) and (np.abs(np.linalg.eigvals(o.F)) < 1).all()
    if o.order:
        np.testing.assert_allclose(np.poly(o.F), np.poly(o.poles), atol=1e-7)
        np.testing.assert_allclose(np.polydiv(np.poly(o.F), np.poly(poles))[1], 0, atol=1e-6)


def test_the_second_order_observer_of_the_paper():
    o = functional_observer(paper(), L_PAPER)
    assert (o.order, o.free) == (2, 0) and isinstance(o, Policy)
    close = {"atol": 6e-5, "rtol": 0}
    np.testing.assert_allclose(o.poles, [0.7307, 0.5919], **close)
    np.testing.assert_allclose(o.F, [[0, -0.4325], [1, 1.3226]], **close)
    np.testing.assert_allclose(o.H, [[8.4367], [-14.9178]], **close)
    np.testing.assert_allclose(o.G, [[-0.1534], [0.0535]], **close)
    np.testing.assert_allclose(o.V, [[-22.148]], **close)
    np.testing.assert_allclose((o.H - o.F[:, 1:] @ o.V).ravel(), [-1.1417, 14.3742], **close)
    assert o.P.tolist() == [[0, 1]]


def test_the_printed_matrix_gives_other_figures():
    problem, L = paper(digits=4), np.array([L_PAPER])
    o, A, C = functional_observer(problem, L), problem.A, problem.C
    assert (o.H - o.F[:, 1:] @ o.V)[0, 0] == pytest.approx(-1.1249, abs=6e-5)
    assert 1e4 < np.linalg.cond(np.vstack([C, L, C @ A, L @ A, C @ A @ A])) < 3e4


def test_the_third_order_has_two_free_poles():
    stated = [-0.037 + 0.1698j, -0.037 - 0.1698j, 0.4346]
    with pytest.raises(InfeasibleError, match=r"only 2 are free .* order 3.*order=4"):
        functional_observer(paper(), L_PAPER, poles=stated)
    assert_observer(paper(), L_PAPER, functional_observer(paper(), L_PAPER, stated, order=4), stated)
    with pytest.raises(InfeasibleError, match="only 4 are free"):
        functional_observer(paper(), L_PAPER, poles=np.linspace(0, 0.5, 6))


def test_the_printed_third_order_observer_is_slower():
    o = functional_observer(paper(), L_PAPER, poles=[-0.0124 + 0.1301j, -0.0124 - 0.1301j])
    assert (o.order, o.free) == (3, 2)
    assert o.poles[0] == pytest.approx(0.7685, abs=1e-4)
    np.testing.assert_allclose(o.F[:, -1], [0.0131, 0.0020, 0.7437], atol=1e-4)
    np.testing.assert_allclose(o.V, [[325.6895]], rtol=1e-3)
    np.testing.assert_allclose(o.H.ravel(), [-94.1830, 488.4553, -491.8594], rtol=1e-3)
    # Its equation (18) does not give the middle entry of G that it prints, −0.3931.
    problem, L, (_, _, last) = paper(), np.array(L_PAPER), o.F[:, -1]
    A, B, C = problem.A, problem.B, problem.C
    middle = (L @ A - (o.H[2] - last * o.V) @ C - o.V @ C @ A - last * L) @ B
    assert middle.item() == pytest.approx(1.8394, abs=1e-4)
    np.testing.assert_allclose(o.G.ravel(), [-1.0443, middle.item(), 3.2993], rtol=1e-3)


@pytest.mark.parametrize("poles", [[0.2], [0, 0, 0, 0], [0.5, 0.5, 0.1j, -0.1j]])
def test_poles_are_placed(poles):
    assert_observer(paper(), L_PAPER, functional_observer(paper(), L_PAPER, poles=poles), poles)


@pytest.mark.parametrize("dt", [1e-2, 1e-3, 1e-4])
def test_fast_sampling(dt):
    o = functional_observer(paper(dt), L_PAPER)
    assert o.order == 2
    assert_observer(paper(dt), L_PAPER, o)


@pytest.mark.parametrize("seed", range(30))
def test_the_order_is_the_least_that_exact_ranks_allow_unless_that_is_unstable(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 7)
    A = rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < 0.6)
    C, L = rng.integers(-1, 2, (2, 1, n))
    rows, q = C.tolist(), 0
    while (
        fmpz_mat(rows).rank() < fmpz_mat(rows + (last := (L @ np.linalg.matrix_power(A, q)).tolist())).rank()
    ):
        q += 1
        rows += last + (C @ np.linalg.matrix_power(A, q)).tolist()
    # Shrinking A changes no rank and shrinks every pole, so the least order is stable.
    problem = Problem(A / 500, C, **BOUNDS)
    o = functional_observer(problem, L)
    assert o.order == q
    assert_observer(problem, L, o)


def test_an_unstable_least_order_is_raised():
    A, C, L = np.eye(3, k=1), [1, 0, 0], [0, 2, 1]
    problem = Problem(A, C, **BOUNDS)
    # For L = [0, a, b], L A − (a / b) L lies in the span of C A: the one pole of order 1 is a / b.
    o = functional_observer(problem, L)
    assert o.order == 2
    assert_observer(problem, L, o)
    assert functional_observer(problem, [0, 1, 2]).poles == pytest.approx([0.5])
    with pytest.raises(InfeasibleError, match="no stable observer of order 1"):
        functional_observer(problem, L, order=1)


@pytest.mark.parametrize("seed", range(24))
def test_random_observers_converge_and_the_policy_is_the_same_observer(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 11)
    problem, L = random_problem(rng, n, 1 + seed % 2), rng.normal(size=(1 + seed % 3, n))
    o = functional_observer(problem, L)
    assert_observer(problem, L, o)
    assert o.order <= n - len(problem.C)
    x, z, u, y, w, errors = rng.normal(size=n), np.zeros(o.order), rng.normal(size=(60, 2)), [], [], []
    first = z - o.T @ x
    for known in u:
        y.append(problem.C @ x)
        w.append(o.P @ z + o.V @ y[-1])
        errors.append(w[-1] - L @ x)
        x, z = problem.A @ x + problem.B @ known, o.F @ z + o.G @ known + o.H @ y[-1]
    tolerance = 1e-7 * np.abs(w).max()
    np.testing.assert_allclose(errors[-1], o.P @ np.linalg.matrix_power(o.F, 59) @ first, atol=tolerance)
    plant = LinearPlant(problem.A, problem.C)
    trace = run_loop(plant, o, np.zeros(n), o.start(()), np.array(y), u @ problem.B.T)
    np.testing.assert_allclose(trace.estimates(L), w, atol=tolerance)


@pytest.mark.parametrize("seed", range(12))
def test_random_poles_are_placed(seed):
    rng = np.random.default_rng(seed)
    problem, L = random_problem(rng, 7, 1 + seed % 3), rng.normal(size=(1 + seed % 2, 7))
    poles = [[0.3, 0.3], [0.2 + 0.4j, 0.2 - 0.4j], [-0.1]][seed // 4]
    assert_observer(problem, L, functional_observer(problem, L, poles=poles), poles)


def test_several_rows_get_the_smallest_observer():
    problem = random_problem(np.random.default_rng(0), 12, 6)
    L = np.random.default_rng(1).normal(size=(2, 12))
    dependent = np.vstack([L, L[0] - 3 * problem.C[2], 0 * L[0]])
    o = functional_observer(problem, dependent)
    assert o.order == 2
    assert_observer(problem, dependent, o)


def test_a_measured_functional_has_order_zero():
    o = functional_observer(paper(), [3, 0, 0, 0, 0])
    assert o.order == 0 and pytest.approx(3) == o.V
    assert analyze(paper(), o).steady_bound == pytest.approx([0.03], rel=1e-4)
    with pytest.raises(InfeasibleError, match="0 poles are free"):
        functional_observer(paper(), [3, 0, 0, 0, 0], poles=[0.1])


def test_a_hidden_mode_is_a_fixed_pole():
    problem = Problem([[1, 1, 0], [0, 1, 0], [0, 0, 0.8]], [1, 0, 0], **BOUNDS)
    assert functional_observer(problem, [0, 0, 1]).poles == pytest.approx([0.8])
    assert functional_observer(problem, [0, 1, 1], poles=[0.1]).poles == pytest.approx([0.8, 0.1])
    with pytest.raises(InfeasibleError, match="only 1 are free"):
        functional_observer(problem, [0, 1, 1], poles=[0.1, 0.2])


def test_units_do_not_matter():
    rng = np.random.default_rng(5)
    problem, L = random_problem(rng, 6, 2), rng.normal(size=6)
    x, y = 10 ** rng.uniform(-4, 4, 6), np.array([3e4, 2e-4])
    A, C = problem.A * x[:, None] / x, problem.C * y[:, None] / x
    scaled = Problem(A, C, disturbance=0.01 * x, noise=0.01 * y, initial_error=x)
    plain, other = functional_observer(problem, L), functional_observer(scaled, L / x)
    np.testing.assert_allclose(other.F, plain.F, atol=1e-7)
    np.testing.assert_allclose(other.H * y, plain.H, atol=1e-6)


def test_analyze_gives_the_sum_of_the_impulse_response():
    problem = paper()
    o = functional_observer(problem, L_PAPER)
    drive = np.hstack([o.H, o.T])
    response = [np.abs(o.P @ np.linalg.matrix_power(o.F, k) @ drive).sum() for k in range(300)]
    result = analyze(problem, o)
    assert result.steady_bound == pytest.approx([0.01 * (sum(response) + abs(o.V.item()))], rel=1e-4)
    assert 0 < result.steady_floor[0] < result.steady_bound[0]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"L": [1, 2]}, "L has 2 columns"),
        ({"poles": [1.0]}, "not inside the unit circle"),
        ({"poles": [np.nan]}, "not inside the unit circle"),
        ({"poles": [0.1j, 0.2]}, "conjugate"),
        ({"poles": ["a"]}, "numbers only"),
        ({"order": 2.5}, "whole number"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        functional_observer(paper(), **{"L": L_PAPER, **arguments})


@pytest.mark.parametrize("rows, poles", [(1, None), (1, [0.5]), (2, None)])
def test_a_weakly_coupled_chain(rows, poles):
    A = 0.99 * np.eye(20) + 0.004 * np.eye(20, k=-1)
    problem = Problem(A, np.eye(20)[np.arange(20) % 3 > 0], **BOUNDS)
    L = np.random.default_rng(0).normal(size=(rows, 20))
    assert_observer(problem, L, functional_observer(problem, L, poles), poles or ())
