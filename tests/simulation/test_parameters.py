"""Monte Carlo draws a plant's parameters."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from polyobs import Parameter, Polyhedron, Problem, analyze, design, load_problem, monte_carlo
from polyobs.model.lumped import exact_model
from polyobs.simulation.mismatch import Mismatch

BOUNDS = {"disturbance": 0.1, "noise": 0.2, "initial_error": 0}


@pytest.mark.parametrize("kind", ["constant", "varying", "measured"])
@pytest.mark.parametrize(("key", "extra"), [("A", 0.3), ("B", 0.2), ("C", 0.5 * 0.3), ("D", 0.5 * 0.2)])
def test_the_corners_reach_the_closed_form(key, extra, kind):
    limits = {"state_limits": Polyhedron.box([-1], [3]), "input_limits": Polyhedron.from_vertices([[0], [2]])}
    parameters = [Parameter("p", -0.1, 0.1, kind=kind, **{key: 1})]
    d = analyze(Problem(A=0.5, B=1, C=1, **BOUNDS, **limits, parameters=parameters), [[0.5]])
    result = monte_carlo(d, runs=64, steps=20, sampling="vertices")
    assert not result.violations and not result.false_alarms
    np.testing.assert_allclose([result.worst, d.steady_bound], 0.1 + 0.5 * 0.2 + extra, rtol=1e-6)
    np.testing.assert_allclose(d.budget, [[0.1, 0.5 * 0.2, extra]], rtol=1e-6)


def test_a_constant_parameter_stays_and_a_varying_one_jumps():
    parameters = [Parameter("stays", -1, 1, B=1), Parameter("jumps", -1, 1, kind="varying", D=1)]
    problem = Problem(A=0.5, B=1, C=1, **BOUNDS, input_limits=Polyhedron.box([1], [1]), parameters=parameters)
    rng = np.random.default_rng(0)
    stays, jumps = Mismatch.drawn(problem, True, rng, 8).effects(rng, np.zeros((30, 8, 1))).T
    assert not np.ptp(stays, axis=1).any() and np.ptp(stays[:, 0]) > 0.5 and np.ptp(jumps, axis=1).min() > 0.5


@pytest.mark.parametrize(("sampling", "share"), [("uniform", 0.3), ("vertices", 0.85), ("worst", 0.99)])
def test_a_sampled_plant_comes_near_its_bound_and_breaks_that_of_the_exact_model(sampling, share):
    problem = load_problem("uncertain-spring")
    d = pickle.loads(pickle.dumps(design(problem)))
    result = monte_carlo(d, runs=200, steps=60, sampling=sampling)
    assert not result.violations and not result.false_alarms
    assert (result.highest[30:].max(axis=0) > share * d.steady_bound).all()
    hopeful = replace(design(exact_model(problem)), problem=problem)
    assert monte_carlo(hopeful, runs=200, steps=60, sampling=sampling).violations
