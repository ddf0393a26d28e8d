import math
import pickle

import numpy as np
import pytest

from experiments.bench_uncertain import cell, linearised_ratio, oscillator, pendulum, van_der_pol
from experiments.papers_with_noise import fiacchini_millerioux, tuna
from polyobs import InputError, NonlinearProblem, Parameter, Polyhedron, Tracker, design, estimate_log, smooth
from tests.tracking.history import draw
from tests.tracking.test_parameter_steps import KINDS, assert_holds, assert_set_holds, parameter_path

CURVES = [
    np.sin,
    np.tanh,
    np.abs,
    np.arctan,
    lambda t: np.exp(-(t**2)),
    lambda t: np.log(1 + t * t),
    lambda t: t / (2 + np.cos(t)),
    lambda t: np.sqrt(np.maximum(t, 0)),
    lambda t: np.tan(np.clip(t, -1, 1)),
    lambda t: np.interp(t, [-1, 0, 0.2, 1], [0.5, -0.5, 0.4, 0]),
]


def position(x, u):
    return x[0]


def simulate(problem, u, values, rng):
    x, y = [problem.x0 + draw(problem.initial_error, rng, 1, True)[0]], []
    for known, p, d in zip(u, values, draw(problem.disturbance, rng, len(u), True), strict=True):
        arguments = (x[-1], known, p)[: 3 if len(p) else 2]
        y.append(np.atleast_1d(problem.h(*arguments)))
        x.append(problem.f(*arguments) + problem.E @ d)
    return np.array(x[:-1]), np.array(y) + draw(problem.noise, rng, len(u), True)


@pytest.mark.parametrize("seed", range(10))
def test_no_state_and_no_parameter_is_ever_lost(seed):
    rng, count = np.random.default_rng(seed), 8
    n, size = rng.integers(1, 4), 0.03 * (seed % 5 > 0)
    A, W, C = np.linalg.qr(rng.normal(size=(n, n)))[0] * 0.7, rng.normal(size=(n, n)), rng.normal(size=n)
    g, sensor = CURVES[seed % len(CURVES)], rng.choice(CURVES)
    problem = NonlinearProblem(
        lambda x, u, p: A @ x + p[0] * g(W @ x + u[0]) + p[1] * u[0],
        lambda x, u, p: C @ x + p[1] * sensor(x[0]),
        x0=rng.normal(size=n),
        initial_error=10 ** rng.uniform(-1, 1),
        noise=size,
        disturbance=size,
        parameters=[Parameter(name, 0.2, 0.3, kind=rng.choice(KINDS)) for name in "ab"],
        inputs=["u"],
    )
    u, values = rng.normal(size=(count, 1)), parameter_path(problem.parameters, rng, count)
    x, y = simulate(problem, u, values, rng)
    y[rng.random(count) < 0.15] = np.nan
    measured = [p.kind == "measured" for p in problem.parameters]
    theta = values[:, measured] if any(measured) else None
    options = [{}, {"method": "zonotope"}, {"form": "predictor"}, None][seed % 4]
    if options is None:
        track = smooth(problem, y, u, theta=theta)
    else:
        tracker = Tracker(problem, **options)
        track = tracker.run(y, u, theta=theta)
        assert_set_holds(tracker, track, x[-1])
    assert_holds(track, x, values)
    assert np.isfinite(track.upper - track.lower).all()


@pytest.mark.parametrize("rate", [pendulum, van_der_pol])
def test_an_oscillator_is_tracked_nearly_as_well_as_its_linearisation(rate):
    assert (linearised_ratio(rate, 80) < 1.5).all()


def test_the_real_cell(data_dir, tmp_path):
    if not (log := data_dir / "logs" / "cell.csv").exists():
        pytest.skip("there is no log of the cell")
    estimate_log(cell(), log, tmp_path / "charge.csv", check_time=False)
    rows, truth = (np.genfromtxt(path, delimiter=",", names=True) for path in (tmp_path / "charge.csv", log))
    lower, upper = rows["charge_lower"], rows["charge_upper"]
    assert ((lower <= truth["charge"]) & (truth["charge"] <= upper)).all()
    assert np.median(upper - lower) / 2 <= 0.035


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    "example", [fiacchini_millerioux, lambda noise: tuna(1, noise), lambda noise: tuna(2, noise)]
)
def test_the_papers_examples_hold_the_truth_and_close_without_noise(example, noise):
    lower, upper, x, observed = example(noise)
    assert ((lower <= x) & (x <= upper)).all()
    exact = np.isfinite(observed)
    assert exact.sum() >= 12 and np.isfinite(upper - lower)[exact].all()
    if not noise:
        np.testing.assert_allclose([lower[exact], upper[exact]], [observed[exact]] * 2, rtol=1e-7, atol=1e-9)


def test_it_finds_the_state_again_from_nothing():
    problem, x, y = oscillator(pendulum, 30)
    y[10:13] += 1
    track = Tracker(problem).run(y)
    assert track.since[-1] == 12 and ((track.lower <= x) & (x <= track.upper)).all()
    assert (track.upper - track.lower)[15:].max() < 1.5


def test_steps_one_by_one_and_a_pickled_tracker_give_the_same_rows():
    problem = NonlinearProblem(logistic, position, x0=0.5, initial_error=0.4, noise=0.01)
    y, tracker = [0.3, 0.63, 0.7, 0.63, 0.7], Tracker(problem)
    whole = Tracker(problem).run(y)
    for k, sample in enumerate(y):
        tracker = pickle.loads(pickle.dumps(tracker))
        assert tracker.step(sample).lower == pytest.approx(whole.lower[k])


def logistic(x, u):
    return 3 * x * (1 - x)


def test_a_sensor_with_a_knee_is_inverted():
    def sensor(x, u):
        return np.interp(x, [0, 0.1, 0.9, 1], [0, 1, 1.1, 2])

    track = Tracker(NonlinearProblem(position, sensor, x0=0.5, initial_error=0.5, noise=0.01)).step(1.05)
    assert [*track.lower, *track.upper] == pytest.approx([0.42, 0.58], abs=0.005)


def test_a_steep_sensor_is_inverted_from_no_bound_at_all():
    problem = NonlinearProblem(
        position, lambda x, u: x**3, x0=0, initial_error=1, noise=0.1, disturbance=np.inf
    )
    track = Tracker(problem).run([0, 1000, -8])
    assert track.lower[1:, 0] == pytest.approx(np.cbrt([999.9, -8.1]), abs=1e-3)
    assert track.upper[1:, 0] == pytest.approx(np.cbrt([1000.1, -7.9]), abs=1e-3)


@pytest.mark.parametrize("function", [lambda t: 1 / t, np.log, np.sqrt, lambda t: np.tan(2 * t)])
def test_a_pole_or_the_end_of_a_domain_gives_an_infinite_interval(function):
    problem = NonlinearProblem(
        lambda x, u: [x[0], function(x[1])], position, x0=[0, 0.5], initial_error=1, noise=0.1
    )
    track = Tracker(problem).run([0, 0])
    assert (track.lower[1, 1], track.upper[1, 1]) == (-np.inf, np.inf) and track.upper[1, 0] < 0.11


def test_limits_keep_a_set_inside_a_domain():
    problem = NonlinearProblem(
        lambda x, u: x - 0.1 * np.sqrt(x),
        position,
        x0=0,
        initial_error=1,
        noise=0.1,
        state_limits=Polyhedron.box([0], [9]),
    )
    assert 0.9 <= Tracker(problem).run([np.nan, np.nan]).upper[1, 0] < 0.93


def test_a_function_may_branch_on_what_is_known():
    def f(x, u, p):
        return x * p[1] + (math.exp(u[0]) if u[0] > 0 else -1) + (p[0] > 0.5)

    parameters = [Parameter("gear", 0, 1, kind="measured"), Parameter("pole", 0.5, 1)]
    problem = NonlinearProblem(
        f, lambda x, u, p: x, x0=0, initial_error=0, noise=9, inputs="u", parameters=parameters
    )
    track = Tracker(problem).run([0, 0, 0], [1, -1, 0], theta=[1, 0, 0])
    assert track.lower[:, 0] == pytest.approx([0, math.e + 1, (math.e + 1) / 2 - 1])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"f": lambda x, u: x if x[0] > 5 else -x}, "f cannot be enclosed, because it compares or branches"),
        ({"h": lambda x, u: math.sin(x[0])}, "h cannot be enclosed"),
        ({"f": lambda x, u: x[:1]}, "f returns 1 values but the plant has 2 states"),
        ({"f": lambda x, u: x + u[0]}, "u is empty"),
        ({"f": lambda x: x}, r"cannot be called as f\(x, u\)"),
        ({"h": np.eye(2)}, "give a function"),
        ({"h": lambda x, u: []}, "no value"),
        ({"noise": [1, 1]}, "h returns 1 values"),
        ({"parameters": [Parameter("a", 0, 1)]}, r"f\(x, u, p\)"),
        ({"parameters": [Parameter("a", 0, 1, A=np.eye(2))]}, "has matrices"),
        ({"E": [1, 1]}, "disturbance is missing"),
        ({"E": np.eye(3), "disturbance": 1}, "E has 3 rows"),
        ({"x0": []}, "x0 is empty"),
        ({"inputs": 1}, "list of names"),
    ],
)
def test_a_malformed_problem_is_refused(changes, message):
    arguments = {"f": lambda x, u: x, "h": position, "x0": [0, 0], "initial_error": 1, "noise": 1}
    with pytest.raises(InputError, match=message):
        NonlinearProblem(**arguments | changes)


def test_a_design_names_what_takes_a_nonlinear_problem():
    with pytest.raises(InputError, match="is for Tracker"):
        design(NonlinearProblem(logistic, position, x0=0.5, initial_error=0.4, noise=0.01))
