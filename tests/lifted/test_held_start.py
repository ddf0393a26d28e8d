"""Constant and slowly drifting modes: their floors, and the default designs for them."""

import numpy as np
import pytest

from polyobs import GapWarning, Polyhedron, analyze, design
from polyobs.lifted.general_form import base_gain
from tests.oracles import literal_floor
from tests.plants import MARGINAL, make

pytestmark = pytest.mark.filterwarnings("error")

BIAS = {"A": [[0.8, 1], [0, 1]], "C": [[1, 0]], "E": [1, 0]}
SENSOR_BIAS = {"A": [[0.9, 0], [0, 1]], "C": [[1, 1]], "E": [1, 0]}


def load(drift, **changes):
    """A speed under a load. A steady disturbance of 0.001 looks like a load of 0.05."""
    return make([[1, 0.02], [0, 1]], [[1, 0]], disturbance=[0.001, drift], **changes)


# Each with the last state's floor in closed form.
HELD = {
    "constant": (MARGINAL["constant"], 0.2),
    # A bias b held for ever keeps x = 5 (b + d) within the noise while |b| ≤ 0.2 / 5 + 0.1.
    "bias": (MARGINAL["bias"], 0.14),
    "bias from rest": (lambda: make(**BIAS, initial_error=[0, 1]), 0.14),
    "bias, huge start": (lambda: make(**BIAS, initial_error=1e7), 0.14),
    "bias, one-sided": (lambda: make(**BIAS, disturbance=Polyhedron.box([0], [0.2])), 0.14),
    "sensor bias": (lambda: make(**SENSOR_BIAS, disturbance=0.02), 0.02 / 0.1 + 0.2),
    "load": (lambda: load(0), 0.05),
    "load, exact sensor": (lambda: load(0, noise=0), 0.05),
    # The speed alternates between ±0.005 unseen, and the last disturbance adds 0.01.
    "zero on the circle": (MARGINAL["zero on the circle"], 0.015),
    "hum at a quarter of the rate": (lambda: make([[0, 1], [-1, 0]], [[1, 0]], disturbance=0), 0.2),
}


@pytest.mark.parametrize("name", HELD)
def test_the_default_design_is_near_the_closed_form_floor(name):
    problem, exact = HELD[name]
    d = design(problem())
    assert 0.999 * exact <= d.steady_floor[-1] <= exact <= d.steady_bound[-1]
    assert (d.steady_bound <= 1.05 * d.steady_floor).all() and d.policy.lags == 1


@pytest.mark.parametrize("name", ["bias from rest", "sensor bias", "load", "zero on the circle"])
def test_the_witness_can_wait_for_ever(name):
    problem = HELD[name][0]()
    d = analyze(problem, base_gain(problem))
    w = d.floor_witness(1)
    first, last = w.cycle
    steps = np.r_[:first, np.tile(np.arange(first, last), 500), last : len(w.noise)]
    x = [w.x[0]]
    for push in w.disturbance[steps] @ problem.E.T:
        x.append(problem.A @ x[-1] + push)
    assert w.x[0] in problem.initial_error and all(v in problem.disturbance for v in w.disturbance[::7])
    assert np.abs(np.array(x[:-1]) @ problem.C.T).max() <= problem.noise.support([1]) + 1e-6
    assert x[-1][1] >= d.steady_floor[1] - 1e-6


def test_the_floor_is_below_that_of_every_late_step():
    problem = make([[0.5, 0.3, 1], [-0.4, 0.6, 0.2], [0, 0, 1]], [[1, 0.5, 0]], np.eye(3)[:, :2])
    floors = analyze(problem, base_gain(problem)).steady_floor
    late = np.array([literal_floor(problem, c, 60, initial=True) for c in np.eye(3)])
    assert (0.97 * late <= floors).all() and (floors <= late * (1 + 1e-9)).all()


def test_a_slow_drift_adds_what_it_can_reach_unseen():
    # The load can rise for as long as the speed takes to cross the noise: 0.02 drift T² / 2 = 0.4.
    d, exact = design(load(1e-7)), 0.05 + np.sqrt(40 * 1e-7)
    assert 0.99 * exact <= d.steady_floor[1] <= d.steady_bound[1] <= 1.05 * d.steady_floor[1]


def test_a_gap_that_is_asked_for_is_met():
    d = design(load(0, noise=0.002), gap=0.005)
    assert (d.steady_bound <= 1.005 * d.steady_floor).all()


def test_a_bias_that_is_known_better_than_data_can_tell_is_named():
    with pytest.warns(GapWarning, match="initial error of a constant mode"):
        d = design(make(**SENSOR_BIAS))
    assert d.steady_floor[1] == pytest.approx(1, rel=1e-3) and d.steady_bound[1] == pytest.approx(
        1.2, rel=0.01
    )


def test_a_mode_that_data_pin_down_in_the_end_has_no_floor():
    with pytest.warns(GapWarning, match="unit circle"):
        d = design(MARGINAL["free double integrator"]())
    assert d.steady_floor[0] == pytest.approx(0.2, rel=1e-3) and d.steady_floor[1] == 0


def cart(drift):
    """A position under a constant or drifting force, which a steady disturbance of 0.05 can hide."""
    A, E = [[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]], [[0.005, 0], [0.1, 0], [0, 1]]
    return make(A, [[1, 0, 0]], E, disturbance=[0.05, drift], noise=0.01)


def test_a_drift_too_slow_to_follow_costs_no_more_than_a_constant():
    d, constant = design(cart(1e-9)), analyze(cart(0), base_gain(cart(0)))
    assert (d.steady_floor >= 0.999 * constant.steady_floor).all()
    assert (d.steady_bound <= 1.05 * d.steady_floor).all()


def test_an_interval_that_never_nears_the_steady_bound_is_warned_of():
    with pytest.warns(GapWarning, match="x2 fades so slowly"):
        d = design(make([[1, 0.02], [0, 1 - 1e-7]], [[1, 0]], disturbance=[0.001, 1e-12]))
    assert d.bound_at(10**9)[1] > 1000 * d.steady_bound[1]
