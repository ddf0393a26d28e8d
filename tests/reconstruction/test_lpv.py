import numpy as np
import pytest
from flint import fmpz_mat

from polyobs import InfeasibleError, InputError, LimitError, LpvSystem, Policy, Polyhedron, lpv_observer

A0, A1 = [[-4, 1, 0], [0, 0, 1], [-2, 0, 0]], [[0, 0, 0], [1, 0, 0], [0, 0, 0]]


def example():
    return LpvSystem([A0, A1], [0, 1, 1], [1, 0, 0])


def simulate(matrices, theta, rng):
    x, y = [rng.normal(size=len(matrices(theta[0])[0]))], []
    for point in theta:
        A, B, C, D = matrices(point)
        u = rng.normal(size=B.shape[1])
        y.append(C @ x[-1] + D @ u)
        x.append(A @ x[-1] + B @ u)
    return np.array(x[:-1]), np.array(y)


def assert_reconstructs(observer, matrices, theta, rng):
    x, y = simulate(matrices, theta, rng)
    result, truth = observer.run(y, theta), x @ observer.functional.T
    assert result.exact[observer.memory : len(y) - observer.delay].all()
    size = np.abs(observer.functional).sum(axis=1) * (1 + np.abs(x).max(axis=1, keepdims=True))
    assert np.nanmax(np.abs(result.x - truth) / size) < 1e-7


def test_the_example_of_the_paper():
    observer = lpv_observer(example())
    assert isinstance(observer, Policy)
    assert (observer.delay, observer.nilpotency) == (2, 2)
    assert observer.functional.tolist() == [[1, 0, 0], [0, 1, 0]]
    assert observer.invariant_subspace == Polyhedron.span([[0, 0, 1]])
    P, Q = observer.inverse_system([0.7, -3, 5])
    np.testing.assert_allclose(P, [[-4, 1, 0], [-16, 4, 0], [-18 - 0.7, 4, -1]], atol=1e-12)
    np.testing.assert_allclose(Q, [[0, 0, 0], [0, 0, 1], [0, 0, 1]], atol=1e-12)


def test_the_reconstructor_of_the_paper():
    rng = np.random.default_rng(0)
    theta = rng.uniform(-5, 5, 30)
    y = simulate(example().matrices, theta, rng)[1][:, 0]
    result = lpv_observer(example()).run(y, theta)
    np.testing.assert_allclose(result.x[:, 0], y, rtol=1e-9)
    np.testing.assert_allclose(result.x[:-1, 1], y[1:] + 4 * y[:-1], rtol=1e-7)
    assert np.isnan(result.x[-1, 1]) and result.exact.tolist() == [True] * 29 + [False]


@pytest.mark.parametrize("row", [[1, 0, 0], [0, 1, 0], [2, -3, 0]])
def test_each_functional_of_the_paper(row):
    observer = lpv_observer(example(), functional=row)
    assert observer.invariant_subspace == Polyhedron.span([[0, 0, 1]]) and observer.nilpotency == 2


def test_the_third_state_is_refused_with_its_eigenvalue():
    with pytest.raises(InfeasibleError, match=r"row 1 .* eigenvalue -1: .*x3"):
        lpv_observer(example(), functional=[[1, 0, 0], [0, 0, 1]])


def test_the_kernel_test():
    assert lpv_observer(example(), functional=[4, -1, 0]).kernel_test
    assert not lpv_observer(example(), functional=[1, 0, 0]).kernel_test


def normal_form(rng, lengths, hidden, pole):
    """Chains from the inputs to the outputs, and `hidden` states of zero dynamics, in random coordinates."""
    m, seen = len(lengths), sum(lengths)
    n, ends = seen + hidden, np.cumsum(lengths) - 1
    S = np.linalg.qr(rng.normal(size=(n, n)))[0]
    rows, mixing = 0.3 * rng.normal(size=(3, m + hidden, n)), rng.normal(size=(m, m))

    def matrices(theta):
        A, B = np.eye(n, k=1), np.zeros((n, m))
        A[[*ends, *range(seen, n)]] = rows[0] + np.sin(theta[0]) * rows[1] + theta[0] * theta[1] * rows[2]
        A[seen:, seen:] = pole * np.eye(hidden)
        B[ends] = (2 + np.cos(theta[1])) * np.eye(m) + 0.2 * theta[0] * mixing
        C = np.exp(theta[1]) * np.eye(n)[ends + 1 - np.array(lengths)]
        return S @ A @ S.T, S @ B, C @ S.T, np.zeros((m, m))

    return matrices, S[:, :seen].T


def system_of(matrices, **options):
    return LpvSystem(*(lambda theta, i=i: matrices(theta)[i] for i in range(4)), **options)


@pytest.mark.parametrize("seed", range(10))
def test_random_plants_that_are_not_affine(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 4, rng.integers(1, 4))
    matrices, known = normal_form(rng, lengths, seed % 3, [0.01, -0.6, 1.1][seed // 4])
    observer = lpv_observer(system_of(matrices, domain=(-1, 1)))
    assert (observer.system.parameters, observer.delay) == (2, max(lengths))
    assert observer.functional.shape == known.shape
    np.testing.assert_allclose(observer.functional @ known.T @ known, observer.functional, atol=1e-9)
    assert_reconstructs(observer, matrices, rng.uniform(-1, 1, (40, 2)), rng)


@pytest.mark.parametrize("seed", range(8))
def test_random_affine_plants_with_spare_outputs(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(0, 3)
    A, B, C, D = (rng.normal(size=(3, *shape)) for shape in [(n, n), (n, m), (m + 1, n), (m + 1, m)])
    system = LpvSystem(A / (2 * np.sqrt(n)), B, C, D * (seed % 2))
    observer = lpv_observer(system)
    assert len(observer.functional) == n
    assert_reconstructs(observer, system.matrices, rng.uniform(-1, 1, (40, 2)), rng)


@pytest.mark.parametrize("seed", range(25))
def test_it_finds_all_that_exact_ranks_allow(seed):
    rng = np.random.default_rng(seed)
    n, m = 4, 1
    A, B, C = (rng.integers(-1, 2, shape) * (rng.random(shape) < 0.6) for shape in [(n, n), (n, m), (2, n)])
    steps = 3 * n
    state, rows = np.eye(n, n + steps * m, dtype=int), []
    for k in range(steps):
        if k == n:
            target = state
        rows.extend((C @ state).tolist())
        state = A @ state
        state[:, n + k : n + k + 1] += B
    known = n - (fmpz_mat(rows + target.tolist()).rank() - fmpz_mat(rows).rank())
    try:
        assert len(lpv_observer(LpvSystem(A, B, C)).functional) == known
    except InfeasibleError as error:
        assert not np.array(rows)[:, n:].any() if "left invertible" in str(error) else known == 0


def test_an_unstable_inverse_system_does_not_build_up():
    A = np.array([[0.2, 1], [-3.2, -0.1]]) * [[1, 1], [0.1, 1]]
    system, rng = LpvSystem([A, 0.1 * np.eye(2, k=-1)], [1, 5], [1, 0]), np.random.default_rng(0)
    observer = lpv_observer(system)
    assert np.abs(np.linalg.eigvals(observer.inverse_system([0, 0])[0])).max() > 5
    assert_reconstructs(observer, system.matrices, rng.uniform(-1, 1, 3000), rng)


@pytest.mark.parametrize("bad", [0.0, 1e-13, 1e-10, 3e-10])
def test_a_drop_in_rank_gives_nan_and_never_a_wrong_number(bad):
    system, rng = LpvSystem(lambda t: [[0.5, t], [0.3, 0.1]], [0, 1], [1, 0]), np.random.default_rng(0)
    theta = rng.uniform(0.5, 1, 20)
    theta[10] = bad
    x, y = simulate(system.matrices, theta, rng)
    result = lpv_observer(system).run(y, theta)
    assert np.flatnonzero(~result.exact).tolist() == [10, 19]
    assert np.nanmax(np.abs(result.x - x)) < 1e-9


def test_a_missing_output_and_short_records():
    rng, observer = np.random.default_rng(0), lpv_observer(example())
    theta = rng.uniform(-1, 1, 9)
    x, y = simulate(example().matrices, theta, rng)
    y[4] = np.nan
    result = observer.run(y, theta)
    assert np.flatnonzero(~result.exact).tolist() == [3, 4, 8]
    assert np.nanmax(np.abs(result.x / x[:, :2] - 1)) < 1e-9
    assert observer.run([], []).x.shape == (0, 2)
    np.testing.assert_allclose(observer.run([3.0], [1.0]), [[3, np.nan]])


def test_a_switched_plant():
    modes = {0: [[0.5, 1], [0.1, 0.2]], 1: [[-0.3, 2], [0.4, 0]]}
    system, rng = LpvSystem(lambda t: modes[t], [0, 1], [1, 0], modes=[0, 1]), np.random.default_rng(0)
    assert_reconstructs(lpv_observer(system), system.matrices, rng.integers(0, 2, 30), rng)


def test_units_do_not_matter():
    units, rng = np.array([1e8, 1, 1e-8]), np.random.default_rng(0)
    scaled = LpvSystem(np.array([A0, A1]) * units[:, None] / units, units * [0, 1e5, 1e5], [1e-3, 0, 0])
    observer, theta = lpv_observer(scaled), rng.uniform(-1, 1, 12)
    assert observer.delay == 2 and observer.functional.tolist() == [[1, 0, 0], [0, 1, 0]]
    x, y = simulate(example().matrices, theta, rng)
    np.testing.assert_allclose(observer.run(1e5 * y, theta).x[:-1], x[:-1, :2] * units[:2], rtol=1e-9)


def test_a_plant_with_no_inverse_or_nothing_to_reconstruct_is_refused():
    with pytest.raises(InfeasibleError, match="not left invertible"):
        lpv_observer(LpvSystem([A0, A1], np.eye(3)[:, 1:], [1, 0, 0]))
    with pytest.raises(InfeasibleError, match=r"eigenvalue -0\.5"):
        lpv_observer(LpvSystem(0.5, 1, 1, 1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: LpvSystem(A0, [0, 1], [1, 0, 0]), "B has 2 rows"),
        (lambda: LpvSystem(A0, [0, 1, 1], [1, 0, 0], [1, 2]), "D has the shape"),
        (lambda: LpvSystem(lambda t: 1 / 0, [1], [1], parameters=1), "A raised ZeroDivisionError"),
        (lambda: LpvSystem([A0, A1, A1], [0, 1, 1], [1, 0, 0], parameters=1), "disagree"),
        (lambda: lpv_observer(A0), "expected an LpvSystem"),
        (lambda: lpv_observer(example(), functional=[1, 0]), "functional has 2 columns"),
        (lambda: lpv_observer(example()).run([1, 2], [1]), "theta has 1 samples"),
        (lambda: lpv_observer(example()).run([1], [np.nan]), "theta is nan"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_limit():
    with pytest.raises(LimitError, match="limit of 40"):
        LpvSystem(np.eye(41), np.ones(41), np.ones(41))


def test_a_weakly_driven_hidden_state_is_still_hidden():
    A = 0.9 * np.eye(6) + 1e-3 * np.eye(6, k=-1)
    system = LpvSystem([A, 0.05 * np.eye(6)], np.eye(6)[0], np.eye(6)[0])
    with pytest.raises(InfeasibleError, match="x6"):
        lpv_observer(system, functional=[1, 0, 0, 0, 0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_a_fast_mode_is_not_a_nilpotent_one(seed):
    matrices, known = normal_form(np.random.default_rng(seed), [4, 2], 2, 0.01)
    assert lpv_observer(system_of(matrices, parameters=2)).functional.shape == known.shape
