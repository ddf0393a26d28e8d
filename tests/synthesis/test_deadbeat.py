import numpy as np
import pytest
from flint import fmpz_mat

from experiments.tuna_deadbeat import TABLE_1, ackermann, random_pairs, residual, win_rate
from polyobs import InfeasibleError, InputError, NumericalError, deadbeat_gain


def fewest_steps(A, C):
    """The least k for which y(0) … y(k − 1) fix x(k), by exact ranks; None if there is none."""
    power, rows = np.eye(len(A), dtype=int), []
    for k in range(1, len(A) + 1):
        rows += (C @ power).tolist()
        power = A @ power
        if fmpz_mat(rows + power.tolist()).rank() == fmpz_mat(rows).rank():
            return k
    return None


@pytest.mark.parametrize("angle", [0.01, 0.7, 2.0, 4.0])
def test_the_rotation_of_the_paper(angle):
    A = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    expected = np.array([[np.cos(2 * angle)], [np.sin(2 * angle)]]) / np.sin(angle)
    np.testing.assert_allclose(deadbeat_gain(A, [0, 1]), expected, rtol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_sparse_singular_plants_take_the_fewest_steps_or_are_refused(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        n, p = rng.integers(1, 8), rng.integers(1, 4)
        A, C = (rng.integers(-2, 3, shape) * (rng.random(shape) < 0.4) for shape in [(n, n), (p, n)])
        S = np.linalg.qr(rng.normal(size=(n, n)))[0] if seed % 2 else np.eye(n)
        steps, A, C = fewest_steps(A, C), S @ A @ S.T, C @ S.T
        if steps is None:
            with pytest.raises(InfeasibleError, match="the mode at"):
                deadbeat_gain(A, C)
        else:
            assert np.abs(np.linalg.matrix_power(A - deadbeat_gain(A, C) @ C, steps)).max() < 1e-7


@pytest.mark.parametrize("n, p", [(6, 1), (7, 2), (12, 4), (40, 9), (3, 5)])
def test_the_error_vanishes_in_the_promised_steps(n, p):
    rng = np.random.default_rng(n)
    A, C, x = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(p, n)), rng.normal(size=n)
    L, guess = deadbeat_gain(A, C), np.zeros(n)
    for _ in range(-(-n // p)):
        x, guess = A @ x, A @ guess + L @ C @ (x - guess)
    np.testing.assert_allclose(guess, x, atol=1e-10)


def test_a_pair_whose_observability_matrix_has_the_wrong_rank():
    poles = np.arange(1.0, 13)
    # The gain is near 1e6, and so ill-conditioned that only its leading digits can be asked for.
    expected = [pole**12 / np.prod(pole - poles[poles != pole]) for pole in poles]
    np.testing.assert_allclose(deadbeat_gain(np.diag(poles), np.ones(12)).ravel(), expected, rtol=0.1)


def test_a_hidden_mode_is_named():
    with pytest.raises(InfeasibleError, match=r"mode at 0\.5 .*x2"):
        deadbeat_gain(np.diag([2, 0.5, 0]), [1, 0, 0])


@pytest.mark.parametrize("seed", range(5))
def test_a_mode_hidden_behind_a_long_chain_is_named(seed):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(60, 60)) / 8, rng.normal(size=60)
    A[30:, :30], C[:30] = 0, 0
    S = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    slowest = max(np.linalg.eigvals(A[:30, :30]), key=abs)
    with pytest.raises(InfeasibleError, match=f"the mode at {slowest.real:.6g}"):
        deadbeat_gain(S @ A @ S.T, C @ S.T)


def test_a_gain_that_rounding_ruins_is_refused():
    with pytest.raises(NumericalError, match="weakly"):
        deadbeat_gain(np.diag(np.linspace(0.9, 0.99, 12)), np.ones(12))


@pytest.mark.parametrize("p", [1, 2])
def test_units_do_not_matter(p):
    rng = np.random.default_rng(0)
    A, C = rng.normal(size=(5, 5)), rng.normal(size=(p, 5))
    x, y = 10 ** rng.uniform(-8, 8, 5), 10 ** rng.uniform(-8, 8, p)
    scaled = deadbeat_gain(A * x[:, None] / x, C * y[:, None] / x)
    np.testing.assert_allclose(scaled / x[:, None] * y, deadbeat_gain(A, C), rtol=1e-9)


@pytest.mark.parametrize("A, C", [([[1, 2]], [1, 0]), (np.eye(2), [1]), (np.eye(2), []), ([[np.nan]], [1])])
def test_bad_input(A, C):
    with pytest.raises(InputError):
        deadbeat_gain(A, C)


@pytest.mark.parametrize("n", TABLE_1)
def test_table_1_within_sampling_error(n):
    share, trials = TABLE_1[n] / 100, 200
    assert abs(win_rate(n, trials) - share) < 3 * np.sqrt(share * (1 - share) / trials)


@pytest.mark.parametrize("n", [2, 3, 5, 12, 19])
def test_no_worse_than_ackermann_in_the_median(n):
    pairs = list(random_pairs(n, 60 if n < 10 else 9))
    ours, theirs = ([residual(A, C, gain(A, C)) for A, C in pairs] for gain in (deadbeat_gain, ackermann))
    assert np.median(ours) <= np.median(theirs)
