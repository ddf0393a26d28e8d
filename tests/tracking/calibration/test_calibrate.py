import pickle

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm

from polyobs import (
    InfeasibleError,
    InputError,
    LimitError,
    Parameter,
    Polyhedron,
    Problem,
    Tracker,
    calibrate,
    design,
    load_problem,
)
from polyobs.model.problem import continuous_model, replaced
from polyobs.tracking.calibration import figures, search
from tests.tracking.calibration.records import CART, explains, least_multiple, off, simulated, widths

LEVEL = Problem(A=[[1]], C=[[1]], disturbance=0.1, noise=0.2, initial_error=1)
PAIR = Problem(
    A=[[0.9, 0.2], [-0.2, 0.8]], C=np.eye(2), disturbance=[0.3, 0.1], noise=[0.2, 0.1], initial_error=1
)
# The second tank hardly reaches the sensor.
TANKS = Problem(
    A=[[0.9, 0.001], [0, 0.95]],
    C=[[1, 0]],
    states=["low", "high"],
    disturbance=0.1,
    noise=0.1,
    initial_error=1,
)


@pytest.fixture(autouse=True)
def short_report(request, monkeypatch):
    """The curve and the steady errors take most of the time, so only the tests that read them get them."""
    if "curve" not in request.node.name:
        monkeypatch.setattr(figures, "curve", lambda *_: np.zeros((0, 2)))
    if "steady" not in request.node.name:
        monkeypatch.setattr(figures, "steady_error", lambda problem, *_: np.full(len(problem.A), np.nan))


def statuses(c):
    return [bound.status for bound in c.bounds if bound.key != "initial_error"]


@pytest.mark.parametrize(("disturbance", "noise"), [(10, 0.1), (0.01, 100)])
@pytest.mark.parametrize(("plant", "truth"), [(CART, [0.2, 0.05]), (PAIR, [0.3, 0.1, 0.2, 0.1])])
def test_a_wrong_guess_leads_to_the_true_bounds(plant, truth, disturbance, noise):
    _, y, u = simulated(plant, 2000)
    c = calibrate(off(plant, disturbance, noise), y, u, margin=1)
    assert set(statuses(c)) == {"fixed"}
    assert (widths(c) / truth > 0.7).all() and (widths(c) / truth < 1.4).all()
    assert not c.hints and not c.warnings and not c.resting_on_guess


HEXAGON = Polyhedron.from_vertices(0.1 * np.array([[2, 1], [1, 2], [-1, 1], [-2, -1], [-1, -2], [1, -1]]))
TRIANGLE = Polyhedron.from_vertices([[0.3, 0], [-0.1, 0.2], [-0.1, -0.1]])
KINDS = {
    "box": CART,
    "offsets": replaced(CART, offset=[0, 0.3], output_offset=[5], D=[[2]], x0=[1e6, 0]),
    "polytopes": replaced(PAIR, disturbance=HEXAGON, noise=TRIANGLE, initial_error=HEXAGON * 10),
    "lopsided": replaced(CART, disturbance=Polyhedron.box([-0.1], [0.3])),
    "twin sensors": replaced(LEVEL, C=[[1], [1]], D=None, noise=0.2, outputs=None, output_offset=None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_bounds_and_the_curve_are_the_least_that_explain_a_record_with_gaps(kind):
    _, y, u = simulated(KINDS[kind], 120)
    y[np.random.default_rng(1).random(y.shape) < 0.3] = y[80:100] = np.nan
    c = calibrate(off(KINDS[kind], 0.02, 30), y, u, margin=1)
    assert 0.99 < least_multiple(c.problem, y, u) < 1
    assert explains(c.problem, y, u)
    assert 0.99 < np.nanmax(np.abs(c.usage)) <= 1
    assert 0.95 < least_multiple(off(c.problem, *c.curve[1]), y, u) < 1.3


@pytest.mark.parametrize(
    "plant",
    [
        replaced(CART, noise=0),
        replaced(CART, disturbance=0),
        replaced(CART, disturbance=Polyhedron.box([0], [0.3])),
        replaced(CART, noise=Polyhedron.box([1], [1.1])),
        replaced(PAIR, disturbance=Polyhedron.from_vertices([[-0.1, -0.2], [0.1, 0.2]])),
        replaced(CART, initial_error=0, state_limits=[np.inf, 5]),
    ],
)
def test_degenerate_bounds_keep_their_shape(plant):
    _, y, u = simulated(plant, 200)
    c = calibrate(plant, y, u, margin=1)
    assert explains(c.problem, y, u)
    for key in ("disturbance", "noise"):
        before, after = getattr(plant, key), getattr(c.problem, key)
        assert after.affine_dim == before.affine_dim
        assert np.ptp(after.vertices, axis=0) == pytest.approx(np.ptp(before.vertices, axis=0), rel=0.4)


def test_the_first_disturbance_is_as_free_as_any_other():
    walk = Problem(A=1, C=1, disturbance=1, noise=1, initial_error=0)
    y = simulated(replaced(walk, disturbance=0.1, noise=0.1), 60)[1]
    y[1:] += 1
    y[1:5] = np.nan
    c = calibrate(walk, y, margin=1)
    assert least_multiple(c.problem, y, None) == pytest.approx(1, abs=2e-3)


def test_the_last_correction_keeps_within_the_bounds_with_more_sensors_than_disturbances():
    rng = np.random.default_rng(5)
    n, p = rng.integers(1, 5), rng.integers(1, 3)
    r, A = rng.integers(1, 3), rng.normal(size=(n, n))
    A *= rng.choice([0.7, 0.95, 1]) / np.abs(np.linalg.eigvals(A)).max()
    C, E = rng.normal(size=(p, n)), rng.normal(size=(n, r))
    d, noise = (10 ** rng.uniform(-1.5, -0.5, size) for size in (r, p))
    x = np.zeros((2000, n))
    for k in range(1999):
        x[k + 1] = A @ x[k] + E @ (d * rng.uniform(-1, 1, r))
    y = x @ C.T + noise * rng.uniform(-1, 1, (2000, p))
    guess = Problem(A=A, C=C, E=E, disturbance=10 * d, noise=noise / 10, initial_error=1)
    assert widths(calibrate(guess, y, margin=1)) == pytest.approx(np.r_[d, noise], rel=0.1)


def test_a_reference_may_be_far_better_than_its_accuracy():
    turning = Problem(A=[[0.8, 0.6], [-0.6, 0.8]], C=[1, 0], B=[1, 1], noise=0.1, initial_error=3)
    x, y, u = simulated(turning, 50)
    c = calibrate(off(turning, 1, 10), y, u, reference={1: (x[:, 1], 0.01)}, margin=1)
    assert widths(c)[-1] == pytest.approx(0.1, rel=0.15)


def test_limits_hold_within_a_gap_as_they_do_for_the_tracker():
    swing = Problem(A=-1.5, C=1, disturbance=1, noise=1e-3, initial_error=1, offset=3, state_limits=1)
    y, time = np.zeros(20), 2 * np.arange(20)
    assert explains(calibrate(swing, y, time=time, keep="noise", margin=1).problem, y, time=time)


def test_bounds_that_cannot_be_scaled_are_refused():
    with pytest.raises(InputError, match="give a guess above 0"):
        calibrate(replaced(LEVEL, disturbance=np.inf, noise=0), [0.0, 1.0, 2.0])


def test_units_do_not_matter():
    _, y, u = simulated(CART, 300)
    x, unit = np.array([1e-7, 1e5]), 1e9
    changes = {"A": CART.A * x[:, None] / x, "B": CART.B * x[:, None], "E": CART.E * x[:, None] * 1e-4}
    other = replaced(
        CART, C=CART.C * unit / x, disturbance=2e3, noise=0.05 * unit, initial_error=x, **changes
    )
    expected = widths(calibrate(CART, y, u)) * [1e4, unit]
    assert widths(calibrate(other, y * unit, u)) == pytest.approx(expected, rel=0.01)


def test_an_unstable_plant_in_a_loop_and_a_record_without_any_error():
    rng, plant = np.random.default_rng(0), replaced(LEVEL, A=[[1.5]], B=[[1]], D=None, inputs=None)
    x = rng.uniform(-0.1, 0.1, 500)
    c = calibrate(off(plant, 50, 50), x + rng.uniform(-0.2, 0.2, 500), -1.5 * x, margin=1)
    assert widths(c) == pytest.approx([0.1, 0.2], rel=0.3)
    _, y, u = simulated(off(CART, 0, 0), 100)
    c = calibrate(CART, y, u)
    assert widths(c).max() < 1e-6 and explains(c.problem, y, u)
    assert explains(calibrate(LEVEL, np.zeros(30)).problem, np.zeros(30))


def test_the_margin_multiplies_all_but_what_is_kept_and_the_steady_errors_follow():
    _, y, _ = simulated(PAIR, 300)
    one, three = (calibrate(PAIR, y, margin=margin, keep=["y2", "d1"]) for margin in (1, 3))
    assert widths(three) / widths(one) == pytest.approx([1, 3, 3, 1], rel=2e-3)
    assert (widths(one)[0], widths(one)[3]) == (0.3, 0.1) and statuses(one)[::3] == ["kept", "kept"]
    assert explains(one.problem, y)
    assert three.steady_error_after == pytest.approx(design(three.problem).steady_bound, rel=0.03)
    assert three.steady_error_before == pytest.approx(design(PAIR).steady_bound, rel=0.03)


def test_a_generous_kept_noise_does_not_hide_the_disturbance():
    _, y, _ = simulated(LEVEL, 500)
    c = calibrate(off(LEVEL, 1, 100), y, keep="noise", margin=1)
    assert 0.04 < widths(c)[0] < 0.1 and "standard deviations" in c.warnings[0]


def test_kept_bounds_that_the_record_contradicts_are_refused():
    _, y, _ = simulated(KINDS["twin sensors"], 100)
    y[40, 0] += 3
    with pytest.raises(InfeasibleError, match=r"noise of y1 and the noise of y2.*sample 40"):
        calibrate(KINDS["twin sensors"], y, keep="noise")
    assert calibrate(KINDS["twin sensors"], y, keep="noise", outliers=1).outliers == (40,)
    with pytest.raises(InfeasibleError, match=r"that is 0.*try a small one"):
        calibrate(off(KINDS["twin sensors"], 1, 0), y)


def test_the_initial_error_grows_and_leaves_the_other_bounds_alone():
    x, y, u = simulated(replaced(CART, x0=[300, 0]), 300)
    near, far = calibrate(replaced(CART, x0=[300, 0]), y, u), calibrate(CART, y, u)
    assert near.problem.initial_error == CART.initial_error
    assert widths(far) == pytest.approx(widths(near), rel=0.01)
    assert x[0] in far.problem.initial_error and [b.status for b in far.bounds[2:]] == [
        "widened",
        "not fixed",
    ]
    assert widths(calibrate(CART, y, u, keep="initial_error")).max() > 100


def test_a_bound_that_the_record_does_not_fix_follows_the_guess_until_there_is_a_reference():
    x, y, _ = simulated(TANKS, 1000)
    guess = replaced(TANKS, disturbance=[1, 5])
    c = calibrate(guess, y, margin=1)
    assert statuses(c) == ["fixed", "not fixed", "fixed"] and c.resting_on_guess == ("high",)
    assert widths(c)[1] / widths(c)[0] == pytest.approx(5, rel=0.2)
    assert "d2 (on high) is not fixed by the record" in c.warnings[0]
    high = x[:, 1] + np.random.default_rng(1).uniform(-0.01, 0.01, 1000)
    high[::3] = np.nan
    c = calibrate(guess, y, margin=1, reference={"high": (high, 0.01)})
    assert set(statuses(c)) == {"fixed"} and widths(c) == pytest.approx(0.1, rel=0.3)
    assert c.problem.outputs == ("y1",)


@pytest.mark.parametrize("wild", [[0], [50, 51, 299], list(range(10, 290, 60))])
def test_outliers_are_named_and_cost_nothing(wild):
    _, y, u = simulated(CART, 300)
    clean = y.copy()
    clean[wild] = np.nan
    y[wild] += np.geomspace(1, 1000, len(wild))[:, None]
    c = calibrate(CART, y, u, outliers=len(wild))
    assert c.outliers == tuple(wild)
    assert widths(c) == pytest.approx(widths(calibrate(CART, clean, u)))


def test_the_report_names_the_sample_that_decides_and_a_rough_last_third():
    _, y, u = simulated(CART, 600)
    y[500] += 0.6
    c = calibrate(CART, y, u)
    assert 500 in c.deciding_samples[:2] and all(abs(k - 500) < 6 for k in c.deciding_samples)
    first = replaced(c.problem, initial_error=1e3)
    parts = [least_multiple(first, y[rows], u[rows]) for rows in (np.s_[:400], np.s_[400:])]
    assert c.last_third == pytest.approx(parts[1] / parts[0], rel=0.02)
    text = " ".join(str(pickle.loads(pickle.dumps(c))).split())
    assert "would not have covered" in text and "evidence, not proof" in text


def test_an_offset_and_a_drift_get_hints():
    _, y, u = simulated(CART, 1000, push=0.1)
    (hint,) = calibrate(CART, y, u).hints
    assert float(hint.split("offset of ")[1].split()[0]) == pytest.approx(0.1, abs=0.015) and "d1" in hint
    _, y, _ = simulated(PAIR, 1000)
    y[:, 1] += np.linspace(-0.5, 0.5, 1000)
    (hint,) = calibrate(PAIR, y).hints
    assert float(hint.split("drift of ")[1].split()[0]) == pytest.approx(1, abs=0.15) and "sensor y2" in hint


def test_a_slow_disturbance_does_not_starve_the_noise():
    _, y, u = simulated(off(CART, 0.1, 1e-4), 1000, push=np.sin(np.arange(1000) / 15)[:, None])
    c = calibrate(CART, y, u, margin=1)
    assert statuses(c)[1] == "not fixed" and "not white" in c.warnings[0]
    assert widths(c)[0] == pytest.approx(1, rel=0.1) and widths(c)[1] > 0.01


def test_uneven_times_of_a_continuous_model():
    A, B = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]])
    plant = signal.StateSpace(A, B, [[1, 0]], [[0]])
    guess = Problem.from_system(
        plant, dt=0.1, E=B, offset=[0, 3], disturbance=50, noise=1e-4, initial_error=1
    )
    rng, x, y = np.random.default_rng(0), np.zeros(2), []
    lengths, u = rng.uniform(0.02, 0.1, 600) * (rng.random(600) > 0.05), rng.uniform(-1, 1, 600)
    lengths[300] = 1.234
    for length, push in zip(lengths, u + 3 + rng.uniform(-1, 1, 600), strict=True):
        y.append(x[0] + rng.uniform(-0.01, 0.01))
        x = (expm(np.block([[A, B], [np.zeros((1, 3))]]) * length) @ np.r_[x, push])[:2]
    time = np.r_[0, np.cumsum(lengths[:-1])]
    c = calibrate(guess, y, u, time=time, margin=1)
    assert widths(c) == pytest.approx([1, 0.01], rel=0.3) and continuous_model(c.problem) is not None
    assert explains(c.problem, y, u, time=time) and not explains(off(c.problem, 0.97, 0.97), y, u, time=time)


def test_lost_rows_of_a_discrete_model_are_missing_samples():
    _, y, _ = simulated(LEVEL, 300)
    rows, plant = np.r_[:100, 130:300:2], replaced(LEVEL, dt=0.5)
    blank = np.full_like(y, np.nan)
    blank[rows] = y[rows]
    expected = widths(calibrate(plant, blank))
    assert widths(calibrate(plant, y[rows], time=rows / 2)) == pytest.approx(expected, rel=0.03)


def test_an_unknown_input_stays_unknown():
    _, y, _ = simulated(PAIR, 500, push=np.outer(100 * np.sin(np.arange(500)), [1, 0]))
    y[200:210] = np.nan
    c = calibrate(replaced(PAIR, disturbance=[np.inf, 3]), y, margin=1, keep="y1")
    assert widths(c)[0] == np.inf and widths(c)[1:].max() < 0.25 and explains(c.problem, y)
    c = calibrate(replaced(LEVEL, disturbance=np.inf), y[:, 0], margin=1)
    assert widths(c)[1] == pytest.approx(0.2, rel=1e-2) and statuses(c) == ["kept", "not fixed"]


@pytest.mark.parametrize("kind", ["measured", "constant"])
def test_parameters(kind):
    rng, x, y = np.random.default_rng(0), 0.0, []
    u, pole = (
        rng.uniform(-5, 5, 500),
        rng.uniform(-0.3, 0.3, 500) if kind == "measured" else np.full(500, 0.25),
    )
    for k in range(500):
        y.append(x + rng.uniform(-0.1, 0.1))
        x = (0.6 + pole[k]) * x + u[k] + rng.uniform(-0.1, 0.1)
    parameter = Parameter("pole", -0.3, 0.3, kind=kind, A=[[1]])
    guess = Problem(A=0.6, B=1, C=1, disturbance=5, noise=0.01, initial_error=1, parameters=[parameter])
    theta = pole if kind == "measured" else None
    c = calibrate(guess, y, u, theta=theta, margin=1)
    assert widths(c) == pytest.approx(0.1, rel=0.3) and explains(c.problem, y, u, theta=theta)
    assert c.parameters == ({} if kind == "measured" else {"pole": pytest.approx(0.25, abs=0.005)})


@pytest.mark.parametrize("samples", [1, 2, 3, 6])
def test_a_very_short_record_fixes_nothing(samples):
    _, y, u = simulated(CART, samples)
    c = calibrate(CART, y, u, margin=1)
    assert set(statuses(c)) == {"not fixed"} and explains(c.problem, y, u)


def test_the_replay_refuses_a_scale_that_is_too_small(monkeypatch):
    solve = search.least_scale

    def short(*arguments, **options):
        found = solve(*arguments, **options)
        return found._replace(scale=0.99 * found.scale)

    monkeypatch.setattr(search, "least_scale", short)
    with pytest.raises(ArithmeticError, match="breaks the disturbance's bound"):
        calibrate(LEVEL, simulated(LEVEL, 50)[1], margin=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"margin": 0.9}, "margin is 0.9"),
        ({"outliers": 6}, "at most 5"),
        ({"outliers": 0.5}, "whole number"),
        ({"keep": "nois"}, "did you mean 'noise'"),
        ({"keep": {"noise": 1}}, "must name bounds"),
        ({"reference": np.zeros(10)}, "must map states"),
        ({"reference": {"x1": np.zeros(10)}}, "their accuracy"),
        ({"reference": {"x9": (np.zeros(10), 1)}}, "unknown state"),
        ({"reference": {0: (np.zeros(9), 1)}}, "has 9 samples"),
        ({"reference": {0: (np.zeros(10), -1)}}, "negative"),
        ({"y": np.full(10, np.nan)}, "no measured output"),
        ({"y": []}, "no measured output"),
        ({"time": -np.arange(10)}, "sort the samples"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        calibrate(LEVEL, **({"y": np.arange(10.0)} | arguments))


def test_a_record_past_the_limit_is_refused_before_any_work():
    wide = Problem(A=0.5 * np.eye(40), C=np.eye(1, 40), disturbance=1, noise=1, initial_error=1, dt=1)
    with pytest.raises(LimitError, match="GiB"):
        calibrate(wide, np.zeros(4), time=90_000 * np.arange(4))


def test_the_drive_calibrated_on_one_record_holds_on_another(data_dir):
    train, test = (
        np.loadtxt(data_dir / f"logs/drive-{k}.csv", delimiter=",", skiprows=1) for k in ("train", "test")
    )
    c = calibrate(off(load_problem(data_dir / "logs/drive.toml"), 100, 0.01), train[:, 1], train[:, 3])
    track, speed = Tracker(c.problem).run(test[:, 1], test[:, 3]), test[:, 2]
    lower, upper = track.lower[:, 1], track.upper[:, 1]
    # The reference is good to 0.005.
    assert np.mean((lower <= speed + 0.005) & (speed - 0.005 <= upper)) >= 0.998
    assert np.median(upper - lower) / 2 <= 0.017


def test_one_thermistor_does_not_fix_the_other_heater(data_dir):
    log, both = (
        np.loadtxt(data_dir / "logs/heater.txt", delimiter=",", skiprows=1),
        load_problem(data_dir / "logs/heater.toml"),
    )
    one = replaced(both, C=both.C[:1], D=None, noise=0.2, outputs=None, output_offset=None)
    c = calibrate(one, log[:, 3], log[:, 1:3], time=log[:, 0], margin=1)
    assert "d2 (on heater_2) is not fixed" in c.warnings[0] and c.resting_on_guess == ("heater_2", "sensor_2")
    assert explains(c.problem, log[:, 3], log[:, 1:3], time=log[:, 0])
