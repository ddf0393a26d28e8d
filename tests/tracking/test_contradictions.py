"""Samples that no trajectory explains."""

import numpy as np
import pytest

from polyobs import Tracker, smooth
from tests.plants import INTEGRATOR, TURN, make
from tests.tracking.history import simulated, whole_history


@pytest.mark.parametrize("options", [{}, {"form": "predictor"}, {"functional": [[0, 1]]}])
def test_a_sample_is_flagged_if_and_only_if_it_is_past_what_the_history_allows(options):
    problem = make(INTEGRATOR, [[1, 0]], [0.005, 0.1])
    _, y, u = simulated(problem, 50)
    y[-1] = np.nan
    lower, upper = whole_history(problem, y, u, 49, problem.C)[:, 0]
    for side, outward in ((lower - 0.2, -1e-4), (upper + 0.2, 1e-4)):
        for y[-1], flagged in ((side + outward, [49]), (side - outward, [])):
            assert np.flatnonzero(~Tracker(problem, **options).run(y).consistent).tolist() == flagged


@pytest.mark.parametrize("method", ["exact", "zonotope"])
def test_an_outlier_is_as_if_missing_and_its_sensor_is_named(method):
    problem = make(TURN, np.eye(2))
    y = simulated(problem, 40)[1]
    clean = y.copy()
    y[10, 1], y[11, 0], y[25] = 1e300, -40, 40
    clean[[10, 11, 25]] = np.nan
    track = Tracker(problem, method=method).run(y)
    assert np.flatnonzero(~track.consistent).tolist() == [10, 11, 25] and not track.since.any()
    assert track.blamed[[9, 10, 11, 25]].tolist() == [-1, 1, 0, -1]
    assert track.upper == pytest.approx(Tracker(problem, method=method).run(clean).upper, abs=1e-6)
    assert smooth(problem, y).upper == pytest.approx(smooth(problem, clean).upper, abs=1e-6)


def test_after_a_jump_it_starts_again_from_nothing():
    problem = make(INTEGRATOR, [[1, 0]])
    x, y, u = simulated(problem, 45)
    x[20:, 0], y[20:] = x[20:, 0] + 500, y[20:] + 500
    track, smoothed = Tracker(problem).run(y), smooth(problem, y)
    y[22] = np.nan
    for result, k in ((track, 44), (smoothed, 22)):
        assert np.flatnonzero(~result.consistent).tolist() == [20, 21, 22]
        assert result.since.tolist() == [0] * 22 + [22] * 23
        assert (result.lower <= x)[22:].all() and (x <= result.upper)[22:].all()
        exact = whole_history(problem, y[22:], u[22:], k - 22, from_nothing=True)
        assert np.array([result.lower[k], result.upper[k]]) == pytest.approx(exact, abs=1e-4)
    assert np.isinf(track.upper[22:25]).tolist() == [[True, True], [False, True], [False, False]]


def test_it_starts_again_from_the_limits_and_gaps_do_not_reset_the_count():
    problem = make([[1]], [[1]], disturbance=0.01, state_limits=20)
    track = Tracker(problem).run([0, 9, np.nan, 9, np.nan, 9, 9])
    assert track.since.tolist() == [0, 0, 0, 0, 0, 5, 5]
    assert track.upper[5:, 0] == pytest.approx([20, 9.2])


def test_a_model_that_leaves_its_limits_is_a_contradiction():
    problem = make([[1]], [[1]], offset=1, disturbance=0, initial_error=0, state_limits=2.5)
    track = Tracker(problem).run(np.full(4, np.nan))
    assert track.consistent.tolist() == [True, True, True, False] and track.since[-1] == 3
