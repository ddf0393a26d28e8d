"""Every estimator honours a first guess, offsets, limits and parameters, against the true plant."""

from functools import cache

import control
import numpy as np
import pytest

from polyobs import (
    InputError,
    OnlineLpPolicy,
    Parameter,
    Polyhedron,
    Problem,
    ShammaObserver,
    ZonotopicFilter,
    algorithm_i,
    analyze,
    check_contractivity,
    compare,
    compare_online,
    design,
    functional_observer,
    load_design,
    load_problem,
    save_design,
)
from polyobs.model.problem import replaced
from tests.true_plants import true_run

SHIFTED = Problem(
    A=[[0.7, 0.2], [-0.1, 0.6]],
    B=[[0], [1]],
    C=[[1, 0]],
    D=[[0.3]],
    disturbance=0.02,
    noise=0.05,
    initial_error=0.5,
    x0=[8, -2],
    offset=[3, 0.5],
    output_offset=-40,
)
PROBLEMS = {
    "offsets": SHIFTED,
    "parameters": replaced(
        SHIFTED,
        state_limits=Polyhedron.box([5, -5], [13, 4]),
        input_limits=1,
        parameters=[
            Parameter("coupling", 0, 0.02, A=[[-1, 0], [1, 0]]),
            Parameter("gain", -0.02, 0.01, kind="varying", C=[1, 0], D=1),
            Parameter("drive", -0.1, 0.3, kind="measured", B=[0, 1]),
        ],
    ),
    "continuous": load_problem("uncertain-spring"),
}
MAKERS = {
    "lifted": design,
    "peak": lambda problem: design(problem, objective="peak", form="current"),
    "functional": lambda problem: design(problem, functional=[1, -2]),
    "linear": lambda problem: design(problem, method="linear"),
    "deadbeat": lambda problem: design(problem, method="deadbeat"),
    "polyhedral": lambda problem: design(problem, method="polyhedral"),
    "direct": lambda problem: analyze(problem, functional_observer(problem, [0, 1])),
    "online": lambda problem: analyze(problem, OnlineLpPolicy(problem, algorithm_i(problem).set)),
}


@cache
def made(plant, kind):
    return MAKERS[kind](PROBLEMS[plant])


@cache
def record(plant):
    rng = np.random.default_rng(1)
    u = np.repeat(rng.choice([-1.0, 1.0], (6, 1)), 20, axis=0)
    return u, *true_run(PROBLEMS[plant], u, rng)


def assert_holds(result, truth):
    assert result.consistent.all() and (result.lower <= truth).all() and (truth <= result.upper).all()


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("plant", PROBLEMS)
def test_a_design_holds_the_true_state_before_and_after_saving(plant, kind, tmp_path):
    d, (u, x, y) = made(plant, kind), record(plant)
    assert d.problem is PROBLEMS[plant]
    result = d.estimator().run(y, u)
    assert_holds(result, x if d.functional is None else x @ d.functional.T)
    save_design(d, tmp_path / "d.json")
    again = load_design(tmp_path / "d.json")
    again.verify()
    np.testing.assert_allclose(again.estimator().run(y, u).upper, result.upper, rtol=1e-9)


@pytest.mark.parametrize("kind", [ShammaObserver, ZonotopicFilter])
@pytest.mark.parametrize("plant", PROBLEMS)
def test_a_baseline_holds_the_true_state(plant, kind):
    u, x, y = (part[:40] for part in record(plant))
    assert_holds(kind(PROBLEMS[plant]).run(y, u), x)


def test_the_exact_set_keeps_to_the_limits():
    level = Problem(A=1, C=1, noise=1, initial_error=5, x0=2, state_limits=Polyhedron.box([0], [np.inf]))
    result = ShammaObserver(level).run([0.5, 0.5])
    np.testing.assert_allclose(np.c_[result.lower, result.upper], [[0, 7], [0, 1.5]], atol=1e-5)


def test_offsets_cost_nothing_and_an_argument_overrides_the_first_guess():
    d = made("offsets", "lifted")
    plain = design(replaced(SHIFTED, x0=None, offset=None, output_offset=None))
    np.testing.assert_allclose(d.steady_bound, plain.steady_bound)
    assert d.estimator().step(-32, 0).x.tolist() == [8, -2]
    assert d.estimator([0, 0]).step(-40, 0).x.tolist() == [0, 0]


@pytest.mark.parametrize("plant", PROBLEMS)
def test_missing_samples_are_covered(plant):
    u, x, y = record(plant)
    gappy = np.where(np.arange(len(y))[:, None] % 7 == 3, np.nan, y)
    assert_holds(made(plant, "lifted").estimator(allow_missing=True).run(gappy, u), x)


@pytest.mark.parametrize("kind", ["lifted", "linear", "direct"])
@pytest.mark.parametrize("plant", ["offsets", "parameters"])
def test_the_system_gives_the_same_estimates(plant, kind):
    d, (u, _, y) = made(plant, kind), record(plant)
    system = d.to_system()
    assert system.input_labels == ["u1", "y1", "one"]
    start = np.pad(SHIFTED.x0, (0, system.nstates - 2))
    response = control.forced_response(system, U=np.c_[u, y, np.ones(len(y))].T, X0=start, squeeze=False)
    np.testing.assert_allclose(response.outputs.T, d.estimator().run(y, u).x, atol=1e-9)


def test_a_first_order_plant_has_the_bound_of_its_closed_form():
    pole = Parameter("pole", 0.4, 0.6, A=1)
    problem = Problem(
        A=0, C=1, disturbance=0.1, noise=0.2, initial_error=1, state_limits=3, parameters=[pole]
    )
    d = design(problem, gap=1e-4)
    np.testing.assert_allclose(d.steady_bound, 0.5 * 0.2 + 0.1 + 0.1 * 3, rtol=1e-3)
    np.testing.assert_allclose(d.steady_floor, 0.5 * 0.2 + 0.1, rtol=1e-3)
    assert check_contractivity(problem, Polyhedron.box([-1], [1])).rate == pytest.approx(0.5)


def test_every_method_is_compared():
    designs = compare(PROBLEMS["parameters"])
    assert all(d.problem is PROBLEMS["parameters"] for d in designs.values())
    assert all((d.steady_bound > 2 * d.steady_floor).all() for d in designs.values())


def test_the_online_comparison_covers_the_parameters():
    d = made("continuous", "lifted")
    runs = compare_online(d.problem, {"lifted": d}, steps=20)
    np.testing.assert_allclose(runs["lifted"].width, 2 * d.steady_bound, rtol=0.01)
    assert not any(run.misses for run in runs.values())


def test_an_input_that_acts_through_a_parameter_alone_must_be_given():
    drive = Parameter("drive", -1, 1, B=1)
    problem = Problem(A=0.5, B=0, C=1, noise=0.1, initial_error=1, input_limits=1, parameters=[drive])
    with pytest.raises(InputError, match="u is missing"):
        design(problem).estimator().step(0.0)


def test_a_design_names_the_limits_that_it_lacks():
    with pytest.raises(InputError, match="state_limits for position, speed and input_limits for command"):
        design(replaced(PROBLEMS["continuous"], state_limits=None, input_limits=None))


@pytest.mark.parametrize("plant", ["parameters", "continuous"])
def test_an_input_past_its_limit_ends_the_guarantee(plant):
    u, _, y = record(plant)
    u = u * np.where(np.arange(len(u)) == 30, 1 + 1e-9, 1)[:, None]
    result = made(plant, "lifted").estimator().run(y, u)
    assert np.flatnonzero(~result.consistent).tolist() == [30]
    assert result.guaranteed[:30].all() and not result.guaranteed[30:].any()


def test_an_interval_past_the_limits_of_the_state_ends_the_guarantee():
    leak = Parameter("leak", -0.01, 0.01, A=1)
    tank = Problem(A=1, B=1, C=1, noise=0.1, initial_error=0.1, state_limits=5, parameters=[leak])
    result = design(tank).estimator().run(np.arange(8.0), np.ones(8))
    assert result.consistent.tolist() == [True] * 6 + [False] * 2
