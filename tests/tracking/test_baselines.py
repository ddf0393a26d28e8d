import numpy as np
import pytest
from scipy.optimize import linprog

from polyobs import InputError, LimitError, Problem
from polyobs.tracking.baselines import ShammaObserver, ZonotopicFilter
from tests.simulation.cases import ROTATION, lopsided, paper, plant_run, unknown_input, unstable

KINDS = [ShammaObserver, ZonotopicFilter]
PROBLEMS = {
    "paper": paper,
    "unstable": unstable,
    "lopsided": lopsided,
    "no-noise": lambda: Problem(ROTATION, [[1, 1]], [[1], [0.5]], disturbance=1, noise=0, initial_error=1),
    "no-disturbance": lambda: Problem(ROTATION, [[1, 1]], noise=0.5, initial_error=[1, 0]),
    "all-known": lambda: Problem(ROTATION, [[1, 1]], noise=0, initial_error=0),
    "scalar": lambda: Problem([[1.0]], [[2.0], [2.0]], disturbance=0.1, noise=0.5, initial_error=2),
    "singular": lambda: Problem(
        [[0, 1], [0, 0]], [[1, 0]], [[1], [0]], disturbance=1, noise=1, initial_error=1
    ),
}


@pytest.mark.parametrize("form", ["predictor", "current"])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_hold_the_state_under_extreme_inputs(kind, name, form):
    problem = PROBLEMS[name]()
    x0 = np.arange(len(problem.A)) + 100.0
    x, y, u = plant_run(problem, 15, seed=1, x0=x0)
    result = kind(problem, x0, form=form).run(y, u)
    assert result.consistent.all() and (result.lower <= x).all() and (x <= result.upper).all()


def exact_range(problem, y, k, used, row):
    """The range of row·x(k) given the first `used` outputs, by an LP over x(0) and the disturbances."""
    n, r = problem.E.shape
    maps = [np.eye(n, n + r * k)]
    for j in range(k):
        maps.append(problem.A @ maps[-1] + problem.E @ np.eye(r, n + r * k, n + r * j))
    seen = np.vstack([np.zeros(n + r * k), *(problem.C @ M for M in maps[:used])])
    y = np.r_[0, y[:used].ravel()]
    A, b = np.vstack([seen, -seen]), np.r_[y + 1, 1 - y]
    return [sign * linprog(sign * row @ maps[k], A, b, bounds=(-1, 1)).fun for sign in (1, -1)]


@pytest.mark.parametrize("form", ["predictor", "current"])
def test_shamma_is_exact(form):
    rows, y = np.array([[1, 0], [2, -1]]), 0.6 * plant_run(paper(), 12, seed=2)[1]
    result = ShammaObserver(paper(), form=form, functional=rows).run(y)
    for k in (0, 1, 5, 11):
        expected = [exact_range(paper(), y, k, k + (form == "current"), row) for row in rows]
        assert np.c_[result.lower[k], result.upper[k]] == pytest.approx(np.array(expected), abs=1e-5)


def test_the_zonotope_has_the_kalman_filter_as_its_centre():
    problem, y = paper(), plant_run(paper(), 15, seed=3)[1]
    A, C, E = problem.A, problem.C, problem.E
    x, P, centres = np.zeros(2), np.eye(2), []
    for sample in y:
        centres.append(x)
        K = P @ C.T / (C @ P @ C.T + 1)
        x, P = A @ (x + K @ (sample - C @ x)), A @ (P - K @ C @ P) @ A.T + E @ E.T
    assert ZonotopicFilter(problem, order=100).run(y).x == pytest.approx(np.array(centres), abs=1e-6)


def test_order_reduction_is_sound_and_costs_width():
    x, y, _ = plant_run(paper(), 300, seed=4)
    coarse, fine = (ZonotopicFilter(paper(), order=order).run(y) for order in (2, 20))
    assert (coarse.lower <= x).all() and (x <= coarse.upper).all()
    assert (coarse.upper - coarse.lower)[-1].sum() > (fine.upper - fine.lower)[-1].sum()
    # The worst case of the steady Kalman gain.
    assert (fine.upper - fine.lower)[-1] / 2 == pytest.approx([2.1333, 2.6559], rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wild_sample_is_marked_and_left_unused(kind):
    x, y, _ = plant_run(paper(), 12, seed=5)
    y[6] += 50
    result = kind(paper()).run(y)
    assert np.flatnonzero(~result.consistent).tolist() == [6]
    assert (result.lower <= x).all() and (x <= result.upper).all()


@pytest.mark.parametrize("kind", KINDS)
def test_units_change_nothing_else(kind):
    unit, p, y = np.array([1e8, 1e-8]), paper(), 0.7 * plant_run(paper(), 15, seed=6)[1]
    A, C, E = p.A * unit[:, None] / unit, 1e5 * p.C / unit, p.E * unit[:, None]
    scaled = kind(Problem(A, C, E, disturbance=1, noise=1e5, initial_error=unit)).run(1e5 * y)
    assert scaled.upper / unit == pytest.approx(kind(p).run(y).upper, abs=1e-5)


def test_refusals():
    with pytest.raises(LimitError, match=r"at step \d+, .* the budget of 12"):
        ShammaObserver(lopsided(), max_vertices=12).run(*plant_run(lopsided(), 20, seed=0)[1:])
    with pytest.raises(LimitError, match="zonotopic"):
        ShammaObserver(Problem(np.eye(30) / 2, np.eye(1, 30), disturbance=1, noise=1, initial_error=1))
    with pytest.raises(InputError, match="bound on every disturbance"):
        ZonotopicFilter(unknown_input())
    with pytest.raises(InputError, match="u is missing"):
        ZonotopicFilter(lopsided()).run(np.zeros((3, 2)))
