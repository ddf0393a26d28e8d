import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from polyobs import analyze, design
from polyobs.lifted.general_form import Model, base_gain
from polyobs.synthesis.compare import compare
from polyobs.synthesis.linear import _Descent, kalman_policy
from polyobs.synthesis.worst_case_gradient import WorstCase
from tests.plants import AWKWARD, MARGINAL, make, paper, rescaled


def test_the_base_gain_is_kalmans():
    problem = AWKWARD["redundant sensors"]()
    A, C, R = problem.A, problem.C, np.diag([0.1, 0.3, 0.1]) ** 2
    P = solve_discrete_are(A.T, C.T, 0.01 * np.eye(2), R)
    np.testing.assert_allclose(base_gain(problem), A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R), rtol=1e-8)


@pytest.mark.parametrize(
    "name", [name for name in AWKWARD | MARGINAL if "slow" not in name and "circle" not in name]
)
def test_it_is_never_worse_than_kalman(name):
    problem = (AWKWARD | MARGINAL)[name]()
    form = "current" if len(name) % 2 else "predictor"
    d, kalman = (
        design(problem, method="linear", form=form),
        analyze(problem, kalman_policy(problem, None, form)),
    )
    assert (d.steady_bound <= kalman.steady_bound * (1 + 1e-9) + 1e-8).all()


def test_it_is_as_good_as_a_grid_of_gains():
    problem = paper()
    kalman = analyze(problem, base_gain(problem)).steady_bound
    best = np.inf
    for gain in np.mgrid[0.3:1:36j, -0.4:0.4:41j].reshape(2, -1, 1).transpose(1, 0, 2):
        closed, G = problem.A - gain @ problem.C, np.hstack([problem.E, gain])
        bound = sum(np.abs(np.linalg.matrix_power(closed, k) @ G).sum(axis=1) for k in range(40))
        if (bound <= kalman).all():
            best = min(best, bound.prod())
    assert design(problem, method="linear").steady_bound.prod() <= 1.005 * best < kalman.prod()


def test_units_do_not_matter():
    problem = AWKWARD["integrators"]()
    units = np.array([1e4, 1, 1e-4])
    ours, theirs = (
        design(p, method="linear").steady_bound for p in (problem, rescaled(problem, units, [1e-6]))
    )
    np.testing.assert_allclose(theirs / units, ours, rtol=5e-3)


def test_the_lmi_gives_a_stable_start():
    problem = AWKWARD["unstable"]()
    (start,) = _Descent(Model.of(problem, None, "predictor")).lmi_starts()
    assert np.abs(np.linalg.eigvals(problem.A - start.gain @ problem.C)).max() < 1


def test_the_gradient_matches_differences():
    problem = AWKWARD["triangles"]()
    worst = WorstCase(Model.of(problem, None, "current"), np.zeros(2), tail=1e-13)
    rng = np.random.default_rng(1)
    point, move, weights = (
        0.2 * rng.normal(size=(2, 2, 2)),
        1e-7 * rng.normal(size=(2, 2, 2)),
        np.array([1.0, 3.0]),
    )
    point[0] += base_gain(problem)
    change = weights @ (worst.evaluate(*(point + move)).errors - worst.evaluate(*(point - move)).errors) / 2
    assert np.vdot(worst.evaluate(*point).gradient(weights), move) == pytest.approx(change, rel=1e-5)


def test_compare_orders_the_methods_and_explains_gaps():
    found = compare(paper())
    assert list(found) == ["kalman", "linear", "polyhedral", "lifted"]
    assert (found["linear"].steady_bound <= found["kalman"].steady_bound).all()
    assert all((d.steady_bound >= found["lifted"].steady_floor).all() for d in found.values())
    assert "cannot honour form" in compare(paper(), form="current")["polyhedral"]
    assert "limit of 6" in compare(make(0.5 * np.eye(7), np.eye(7)[:1]))["polyhedral"]
