import numpy as np
import pytest

from polyobs import (
    InfeasibleError,
    LimitError,
    Polyhedron,
    Problem,
    check_contractivity,
    design,
    load_problem,
)
from polyobs.policies.loop import LinearPlant, run_loop
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.policies.piecewise import PiecewiseAffinePolicy
from tests.contractive.theorem import in_units, paper_example, random_plant


def polyhedral(problem, contraction=1.0):
    d = design(problem, method="polyhedral", contraction=contraction)
    assert check_contractivity(problem, d.error_set).rate <= contraction
    assert problem.initial_error <= d.error_set
    return d


def worst_level(d, steps=40, runs=40):
    """The largest multiple of the set that the error reaches after step 0, under extreme inputs."""
    problem, rng = d.problem, np.random.default_rng(0)
    pushes, noise = (
        bound.vertices[rng.integers(len(bound.vertices), size=(steps, runs))]
        for bound in (problem.disturbance, problem.noise)
    )
    corners = d.error_set.vertices
    start = corners[rng.integers(len(corners), size=runs)]
    trace = run_loop(LinearPlant(problem.A, problem.C), d.policy, -start, None, noise, -pushes @ problem.E.T)
    return (-trace.states[1:] @ d.error_set.A.T / d.error_set.b).max()


def test_the_paper_example():
    d = polyhedral(paper_example(), 0.9)
    assert isinstance(d.policy, PiecewiseAffinePolicy)
    assert (d.peak_bound <= [1.96, 3.54]).all()
    assert d.error_set == -d.error_set
    assert 0.89 < worst_level(d, 200, 500) <= 0.9
    assert polyhedral(paper_example()).peak_bound == pytest.approx([1.7, 2.6333], rel=0.01)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("alamo_2005", [3, 5.4936]),
        ("mayne_2006_double_integrator", [1, 1.105]),
        ("two_tank_fan_xu", [4.2643, 4.1094]),
        ("cstr_pannocchia_rawlings", [0.05, 5, 0.5]),
        ("quadruple_tank", [1, 1, 1, 1]),
    ],
)
def test_real_plants(data_dir, name, limit):
    d = polyhedral(load_problem(data_dir / "plants" / f"{name}.json"))
    assert d.peak_bound == pytest.approx(limit, rel=0.01)
    assert worst_level(d) <= 1


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize(("states", "outputs"), [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (2, 6)])
def test_random_plants_never_leave_the_set(states, outputs, skew):
    d = polyhedral(random_plant(states + 10 * outputs, states, outputs, skew), 0.85)
    assert isinstance(d.policy, PiecewiseAffinePolicy if outputs == 1 else OnlineLpPolicy)
    assert worst_level(d, 15) <= 0.85


@pytest.mark.parametrize(("outputs", "skew"), [(1, False), (1, True), (2, False)])
def test_three_states(outputs, skew):
    assert worst_level(polyhedral(random_plant(0, 3, outputs, skew))) <= 1


def test_a_slow_plant_does_no_worse_than_a_gain():
    cos, sin = np.cos(0.02), np.sin(0.02)
    problem = Problem([[cos, sin], [-sin, cos]], [[1, 0]], disturbance=0.001, noise=0.1, initial_error=0.1)
    d = polyhedral(problem)
    assert (d.peak_bound <= 1.03 * design(problem, method="linear").peak_bound).all()
    assert worst_level(d) <= 1


@pytest.mark.parametrize(
    "change",
    [
        {"noise": 0},
        {"disturbance": 0},
        {"initial_error": 0},
        {"initial_error": [1, 0]},
        {"noise": 0, "disturbance": 0},
        {"noise": 0, "disturbance": 0, "initial_error": 0},
        {"initial_error": Polyhedron.box([5, 5], [6, 6])},
        {"initial_error": Polyhedron.from_vertices([[1, 1], [2, 2]])},
    ],
    ids=str,
)
def test_bounds_that_are_flat_or_miss_the_origin(change):
    assert worst_level(polyhedral(paper_example(**change), 0.9)) <= 0.9


def test_a_known_bias_costs_nothing():
    biased = paper_example(noise=Polyhedron.box([99], [101]), disturbance=Polyhedron.box([-8], [-6]))
    d = polyhedral(biased)
    assert d.peak_bound == pytest.approx([1.7, 2.6333], rel=0.01)
    assert worst_level(d) <= 1


def moved(problem, **shifts):
    bounds = {key: getattr(problem, key) for key in ("disturbance", "noise", "initial_error")}
    bounds |= {key: bounds[key] + np.resize(shift, bounds[key].dim) for key, shift in shifts.items()}
    return Problem(A=problem.A, C=problem.C, E=problem.E, **bounds)


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_offsets_far_from_0_cost_nothing(outputs, skew):
    problem = random_plant(12, 2, outputs, skew)
    d = polyhedral(moved(problem, noise=[1e5, -3e4], disturbance=[-2e4, 1e5]), 0.9)
    assert d.peak_bound == pytest.approx(polyhedral(problem, 0.9).peak_bound, rel=1e-3)
    assert worst_level(d, 10) <= 0.9


def test_a_biased_sensor_on_a_plant_with_no_disturbance():
    noise = Polyhedron.box([127.9], [128.1])
    d = polyhedral(Problem(A=[[0, 1], [0, 0]], C=[[1, -1]], noise=noise, initial_error=[0.02, 0.25]))
    result = d.estimator().run(np.tile([[127.9], [128.1]], (10, 1)))
    assert result.consistent.all()
    assert ((result.lower > -1) & (result.lower <= 0) & (result.upper >= 0) & (result.upper < 1)).all()


@pytest.mark.parametrize("seed", range(4))
def test_an_initial_error_far_from_0(seed):
    problem = moved(random_plant(seed, 2, 1, skew=seed % 2), initial_error=[3e5, -1e6])
    assert worst_level(polyhedral(problem), 10) <= 1


@pytest.mark.parametrize("key", ["noise", "disturbance"])
def test_an_offset_that_rounding_would_swamp_is_refused(key):
    with pytest.raises(LimitError, match=f"middle of the {key}"):
        design(moved(paper_example(), **{key: 1e12}), method="polyhedral")


def test_a_set_that_was_pruned_many_times_still_holds_the_initial_error():
    d = design(load_problem("mass-spring"), method="polyhedral")
    assert (d.problem.initial_error.vertices @ d.error_set.A.T <= d.error_set.b).all()
    assert worst_level(d) <= 1


@pytest.mark.parametrize("contraction", [0.3, 0.02])
def test_a_fast_contraction(contraction):
    assert worst_level(polyhedral(paper_example(), contraction)) <= contraction


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_units_change_only_the_units(outputs):
    problem, x = random_plant(12, 2, outputs), np.array([1e-8, 1e8])
    scaled = in_units(problem, x, np.geomspace(1e8, 1e-8, outputs))
    expected = polyhedral(problem, 0.9).peak_bound
    assert polyhedral(scaled, 0.9).peak_bound / x == pytest.approx(expected, rel=1e-3)


def test_an_unknown_input_is_refused_with_its_states():
    A, C = 0.5 * np.eye(3, k=1), [[0, 1, 0]]
    problem = Problem(A, C, [0, 0, 1], disturbance=np.inf, noise=0.1, initial_error=1)
    with pytest.raises(InfeasibleError, match=r'error of x2, x3,.*form="current"'):
        design(problem, method="polyhedral")
