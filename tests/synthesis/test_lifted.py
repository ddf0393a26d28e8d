import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from experiments.plants import OWN
from polyobs import GapWarning, Problem, design
from polyobs.certify.impulse_response import ErrorSystem
from polyobs.certify.worst_case import worst_cases
from tests.oracles import errors_of_run
from tests.plants import AWKWARD, SHARED, make, paper, rescaled, shared

pytestmark = pytest.mark.filterwarnings("error")


def worst_inputs(d, direction, step):
    initial, disturbance, noise = worst_cases(
        ErrorSystem(d.problem, d.policy), d.policy, None, direction[None], step
    )
    return initial[0], disturbance[:, 0], noise[:, 0]


def assert_within_gap(d, bound, floor, gap=0.01):
    nothing = 1e-6 * d.problem.initial_error.support(np.eye(len(d.problem.A))).max()
    assert (floor <= bound).all()
    assert ((bound <= (1 + gap) * floor) | (bound <= nothing)).all()


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("form", ["predictor", "current"])
def test_awkward_plants_reach_both_floors(name, form):
    d = design(AWKWARD[name](), objective="peak", form=form)
    assert_within_gap(d, d.steady_bound, d.steady_floor)
    assert_within_gap(d, d.peak_bound, d.peak_floor)


@given(st.integers(0, 10**6))
def test_random_plants_reach_the_floor_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, p, r = rng.integers(1, [6, 4, 4])
    A = rng.normal(size=(n, n))
    A *= rng.choice([0.5, 0.9, 1.4]) / np.abs(np.linalg.eigvals(A)).max()
    problem = make(A, rng.normal(size=(p, n)), rng.normal(size=(n, r)), noise=10 ** rng.uniform(-2, 0, p))
    units = 10 ** rng.uniform(-4, 4, n)
    d, other = design(problem), design(rescaled(problem, units, 10 ** rng.uniform(-4, 4, p)))
    assert_within_gap(d, d.steady_bound, d.steady_floor)
    np.testing.assert_allclose(other.steady_bound / units, d.steady_bound, rtol=1e-5)
    np.testing.assert_allclose(other.steady_floor / units, d.steady_floor, rtol=1e-5)


@pytest.mark.parametrize("name", OWN)
def test_our_own_plants_are_within_one_percent_of_the_floor(name):
    problem = OWN[name]()
    d = design(problem)
    d.verify()
    assert (d.steady_floor <= d.steady_bound).all() and (d.steady_bound <= 1.01 * d.steady_floor).all()
    assert_worst_inputs_reach_the_bound(d)

    # The floor is real: this trajectory obeys the plant and its bounds, and the sensors cannot see it.
    x, disturbance = d.floor_witness(0).x, d.floor_witness(0).disturbance
    assert (np.abs(x[1:] - x[:-1] @ problem.A.T - disturbance @ problem.E.T) <= 1e-6 * d.steady_floor).all()
    for values, bound in ((disturbance, problem.disturbance), (x[:-1] @ problem.C.T, problem.noise)):
        axes = np.eye(bound.dim)
        assert (np.abs(values) <= (1 + 1e-9) * (bound.support(axes) + bound.support(-axes)) / 2).all()
    assert not x[0].any() and x[-1, 0] >= d.steady_floor[0]


@pytest.mark.parametrize("name", SHARED)
def test_real_plants(data_dir, name):
    problem = shared(data_dir, name)
    small = len(problem.A) <= 10
    d = design(problem, objective="peak" if small else "steady")
    d.verify()
    assert_within_gap(d, d.steady_bound, d.steady_floor)
    if small:
        assert_within_gap(d, d.peak_bound, d.peak_floor)
    line = next(
        line for line in (data_dir / "plants/README.md").read_text().splitlines() if f"| {name} " in line
    )
    brackets = np.array(re.findall(r"(\S+) to (\S+)", line), dtype=float)
    assert (d.steady_bound[[0, -1]] >= brackets[:, 0] * (1 - 1e-4)).all()
    assert (d.steady_floor[[0, -1]] <= brackets[:, 1] * (1 + 1e-4)).all()
    assert_worst_inputs_reach_the_bound(d)


def assert_worst_inputs_reach_the_bound(d):
    """Drive it through `run`. The known input cancels A x, so nothing overflows."""
    problem = d.problem
    n, step = len(problem.A), 3 * len(d.floor_witness(0).x)
    e0, disturbance, noise = worst_inputs(d, np.eye(n)[0], step)
    bounds = {key: getattr(problem, key) for key in ("disturbance", "noise", "initial_error")}
    steered = Problem(problem.A, problem.C, problem.E, np.eye(n), **bounds)
    x = np.vstack([e0, disturbance[:-1] @ problem.E.T])
    same = type(d)(
        problem=steered, policy=d.policy, steady_bound=d.steady_bound, peak_bound=d.peak_bound, method="given"
    )
    run = same.estimator().run(x @ problem.C.T + noise, -x @ problem.A.T)
    assert (np.abs(x - run.x) <= [d.bound_at(k) for k in range(step + 1)]).all()
    assert run.consistent.all()
    assert x[-1, 0] - run.x[-1, 0] >= 0.99 * d.steady_bound[0]


def test_the_peak_objective_on_published_examples(data_dir):
    for problem, best in ((paper(), [1.7, 2.63333]), (shared(data_dir, "alamo_2005"), [3, 4.62])):
        bound = design(problem, objective="peak").peak_bound
        assert (best <= bound).all() and (bound <= 1.01 * np.array(best)).all()


@pytest.mark.parametrize(
    "name", ["unseen stable mode", "triangles", "redundant sensors", "inputs and feedthrough"]
)
@pytest.mark.parametrize("method", ["lifted", "linear", "deadbeat"])
def test_worst_inputs_reach_the_steady_bound(name, method):
    problem = AWKWARD[name]()
    if method == "deadbeat" and name == "unseen stable mode":
        problem = paper()
    d = design(problem, method=method)
    u = np.random.default_rng(0).normal(size=(301, problem.B.shape[1]))
    for row, direction in enumerate(np.eye(2)):
        reached = 0.0
        for sign in (1, -1):
            errors = errors_of_run(d, *worst_inputs(d, sign * direction, 300), u)[0]
            assert (np.abs(errors) <= np.array([d.bound_at(k) for k in range(301)]) + 1e-10).all()
            reached = max(reached, abs(errors[-1, row]))
        assert reached >= 0.99 * d.steady_bound[row]


def test_the_peak_objective_keeps_the_steady_optimum():
    problem = AWKWARD["integrators"]()
    steady, peak = design(problem), design(problem, objective="peak")
    np.testing.assert_allclose(peak.steady_bound, steady.steady_bound, rtol=1e-9)
    assert (peak.peak_bound < 0.9 * steady.peak_bound).any()


def test_a_functional_beats_the_sum_of_its_states():
    problem = AWKWARD["integrators"]()
    L = np.array([[1, -1, 0.5]])
    d = design(problem, functional=L)
    assert_within_gap(d, d.steady_bound, d.steady_floor)
    assert d.steady_bound < 0.9 * np.abs(L) @ design(problem).steady_floor


@pytest.mark.parametrize("gap", [1e-4, 0.3])
def test_other_gaps(gap):
    problem = AWKWARD["diamonds"]()
    d = design(problem, gap=gap)
    assert_within_gap(d, d.steady_bound, d.steady_floor, gap)
    assert (len(d.policy.taps) > len(design(problem).policy.taps)) == (gap < 0.01)


@pytest.mark.parametrize("objective", ["steady", "peak"])
def test_a_shorter_memory_misses_the_gap_and_says_by_how_much(objective):
    problem = AWKWARD["integrators"]()
    previous = design(problem)
    for memory in (len(previous.policy.taps) - 2, 5, 0):
        with pytest.warns(GapWarning, match=f"memory = {memory}") as caught:
            d = design(problem, memory=memory, objective=objective)
        gap = (d.steady_bound / d.steady_floor).max() - 1
        assert f"{100 * gap:.3g} %" in str(caught[0].message)
        assert gap > (previous.steady_bound / previous.steady_floor).max() - 1
        assert all(len(taps) <= memory + 1 for taps in (d.policy.taps, *(s.taps for s in d.policy.startup)))
        d.verify()
        previous = d


@pytest.mark.parametrize(("order", "cutoff"), [(6, 0.05), (4, 0.005), (5, 0.01)])
def test_companion_forms_reach_the_floor(order, cutoff):
    A, B, C, _ = signal.tf2ss(*signal.butter(order, cutoff))
    problem = make(A, C, B, disturbance=1, noise=0.01)
    d = design(problem, objective="peak")
    assert (d.steady_bound <= 1.01 * d.steady_floor).all() and (d.peak_bound <= 1.01 * d.peak_floor).all()
    witness = d.floor_witness(0)
    np.testing.assert_allclose(
        witness.x[1:], witness.x[:-1] @ A.T + witness.disturbance @ B.T, atol=1e-9 * d.steady_floor[0]
    )
    assert (design(problem, method="linear").steady_bound <= 1.3 * d.steady_floor).all()


def test_a_high_gain_plant_reaches_the_floor():
    d = design(make(np.diag(np.linspace(1.1, 2, 7)), np.ones((1, 7))))
    assert (d.steady_bound <= 1.01 * d.steady_floor).all()
    assert all(d.floor_witness(i).x[-1, i] >= d.steady_floor[i] for i in range(7))


def test_a_state_that_is_known_exactly_raises_no_warning():
    problem = make([[0.9, 0.2], [0, 0.8]], [[1, 0]], noise=0, initial_error=[0, 1])
    assert design(problem, form="current").steady_bound[0] < 1e-9
