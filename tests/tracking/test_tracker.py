"""The tracker and the smoother against the whole history's linear program, and against simulated truth."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

from polyobs import InputError, LimitError, Polyhedron, Problem, Tracker, smooth
from polyobs.model.problem import replaced, sampled_problem
from tests.plants import AWKWARD, INTEGRATOR, MARGINAL, TURN, make, paper, rescaled, shared
from tests.tracking.history import at_rest, simulated, whole_history

SKEW = Polyhedron.zonotope([[0.1, 0.05, 0.0], [0.1, -0.02, 0.03]], [0.01, 0])
PLANTS = (
    AWKWARD
    | MARGINAL
    | {
        "unknown input": lambda: make(TURN, np.eye(2), disturbance=[np.inf, 0.1]),
        "unknown input, seen late": lambda: make(TURN, [[1, 0]], disturbance=[0.1, np.inf]),
        "zonotopes": lambda: make(TURN, np.eye(2), disturbance=SKEW, noise=SKEW, initial_error=9 * SKEW),
        "offsets": lambda: make(TURN, [[1, 0]], x0=[50, -3], offset=[2, 1], output_offset=[-700]),
    }
)
# The reference program's own error is below this.
SOLVER = 1e-6


def holds(track, x):
    return track.consistent.all() and (track.lower <= x).all() and (x <= track.upper).all()


def interval(track, k):
    return np.array([track.lower[k], track.upper[k]])


def excess(track, k, exact):
    """Each width over the exact one, after checking that no side is narrower."""
    margin = SOLVER * (exact[1] - exact[0])
    assert (track.lower[k] <= exact[0] + margin).all() and (track.upper[k] >= exact[1] - margin).all()
    return (track.upper[k] - track.lower[k]) / (exact[1] - exact[0])


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.filterwarnings("ignore:the interval stays infinite.*unknown input")
def test_extreme_signals_raise_no_alarm_and_stay_inside(name):
    problem = PLANTS[name]()
    x, y, u = simulated(problem, 40, extreme=True, missing=0.3)
    assert holds(Tracker(problem).run(y, u), x)
    assert holds(Tracker(problem, method="zonotope", form="predictor").run(y, u), x)
    assert holds(smooth(problem, y, u), x)


@pytest.mark.parametrize(
    "name",
    [
        *("unstable", "singular", "zero noise", "redundant sensors", "offset boxes", "triangles", "diamonds"),
        *(
            "inputs and feedthrough",
            "unknown input",
            "unknown input, seen late",
            "zonotopes",
            "offsets",
            "bias",
        ),
    ],
)
def test_a_short_record_is_exact_in_both_forms_and_smoothed(name):
    problem, rows = PLANTS[name](), np.array([[1.0, -2.0]] if name != "singular" else [[1.0, 0, -2.0]])
    _, y, u = simulated(problem, 16, seed=1, missing=0.2)
    unseen = np.vstack([y[:-1], np.nan * y[-1]])
    for track, seen, k in (
        (Tracker(problem, functional=rows).run(y, u), y, 15),
        (Tracker(problem, functional=rows, form="predictor").run(y, u), unseen, 15),
        (smooth(problem, y, u, functional=rows), y, 6),
    ):
        assert interval(track, k) == pytest.approx(whole_history(problem, seen, u, k, rows), abs=1e-5)


@pytest.mark.parametrize(("missing", "most"), [(0, 1.05), (0.8, 1.1)])
@pytest.mark.parametrize(
    "name",
    [
        *("alamo_2005", "cora_pedestrian", "cora_vehicle_6", "cstr_pannocchia_rawlings", "paper_machine"),
        *("mayne_2006_double_integrator", "quadruple_tank", "two_tank_fan_xu"),
    ],
)
def test_real_plants_are_near_the_whole_history(data_dir, name, missing, most):
    problem, y, u = at_rest(shared(data_dir, name), 120, missing=missing)
    track, quick = (Tracker(problem, method=method).run(y, u) for method in ("exact", "zonotope"))
    smoothed, last = smooth(problem, y, u), np.eye(len(problem.A))[[-1]]
    assert holds(track, 0) and holds(smoothed, 0)
    assert (quick.lower <= track.lower).all() and (track.upper <= quick.upper).all()
    assert (smoothed.upper - smoothed.lower <= (track.upper - track.lower) * (1 + SOLVER)).all()
    for result, k in ((track, 119), (smoothed, 20)):
        lower, upper = whole_history(problem, y, u, k, last)[:, 0]
        margin = SOLVER * (upper - lower)
        assert result.lower[k, -1] <= lower + margin and result.upper[k, -1] >= upper - margin
        assert result.upper[k, -1] - result.lower[k, -1] <= most * (upper - lower)


@pytest.mark.parametrize("window", [None, 1, 5])
def test_dropping_the_past_never_narrows_an_interval(window):
    problem = make([[0.99, 0.1], [-0.1, 0.99]], [[1, 0]], disturbance=0.002)
    _, y, u = simulated(problem, 200, seed=2)
    most = 1.05 if window is None else 5
    assert (
        excess(Tracker(problem, window=window).run(y), 199, whole_history(problem, y, u, 199)) < most
    ).all()
    assert (excess(smooth(problem, y, window=window), 60, whole_history(problem, y, u, 60)) < most).all()


def test_a_state_that_the_samples_pin_down_stays_pinned():
    x, y, _ = simulated(MARGINAL["free oscillator"](), 80, seed=1, extreme=True)
    track = Tracker(MARGINAL["free oscillator"]()).run(y)
    assert holds(track, x) and (track.upper - track.lower)[20:].max() < 1e-9


@pytest.mark.parametrize(
    "limits",
    [Polyhedron.box([-0.6, -np.inf], [np.inf, 0.5]), Polyhedron([[1, 1], [-1, 2]], [0.4, 0.9]), [0.7, 0.6]],
)
def test_state_limits_cut_the_set(limits):
    problem, y = make(TURN, [[1, 0]], noise=1, state_limits=limits), np.zeros((14, 1))
    exact = whole_history(problem, y, y[:, :0], 13)
    assert interval(Tracker(problem).run(y), 13) == pytest.approx(exact, abs=1e-5)
    assert interval(smooth(problem, y), 0) == pytest.approx(whole_history(problem, y, y[:, :0], 0), abs=1e-5)
    assert (excess(Tracker(problem, method="zonotope").run(y), 13, exact) < 4).all()


def test_units_and_a_far_origin_change_nothing_else():
    problem, unit = make(INTEGRATOR, [[1, 0]]), np.array([1e9, 1e-9])
    y = simulated(problem, 80)[1]
    plain = Tracker(problem).run(y)
    scaled = Tracker(rescaled(problem, unit, [1e-5])).run(1e-5 * y)
    assert scaled.upper / unit == pytest.approx(plain.upper, abs=1e-4)
    far = Tracker(problem, x0=[1e7, 0]).run(y + 1e7)
    assert far.upper - [1e7, 0] == pytest.approx(plain.upper, abs=1e-3)


@pytest.mark.parametrize("method", ["exact", "zonotope"])
def test_rounding_is_outward_against_exact_fractions(method):
    problem = Problem(A=[[0.1, 0.9], [-0.7, 1.1]], B=[[0.3], [0.7]], C=[[1, 0]], noise=0, initial_error=0)
    u = 1e6 * np.random.default_rng(0).normal(size=60)
    track = Tracker(problem, method=method).run(np.full(60, np.nan), u)
    (A, B), x = (np.vectorize(Fraction)(M) for M in (problem.A, problem.B[:, 0])), np.zeros(2, dtype=object)
    for lower, upper, known in zip(track.lower.tolist(), track.upper.tolist(), u, strict=True):
        assert all(Fraction(a) <= value <= Fraction(b) for a, value, b in zip(lower, x, upper, strict=True))
        x = A @ x + B * Fraction(known)
    assert (track.upper - track.lower).max() < 1e-4


def test_lost_rows_are_missing_samples_with_the_input_held():
    problem = replaced(PLANTS["inputs and feedthrough"](), dt=0.5)
    kept = np.array([0, 1, 4, 5, 11, 12, 30])
    u = np.random.default_rng(0).normal(size=(7, 2)) / 50
    y = u @ problem.D.T
    every = np.full((31, 1), np.nan)
    every[kept] = y
    full = Tracker(problem).run(every, u[np.searchsorted(kept, np.arange(31), side="right") - 1])
    assert full.consistent.all()
    assert Tracker(problem).run(y, u, time=100 + kept / 2).upper == pytest.approx(full.upper[kept], rel=1e-5)
    assert Tracker(replaced(problem, dt=None)).run(y, u, time=kept).upper == pytest.approx(
        full.upper[kept], rel=1e-5
    )


def test_uneven_times_of_a_continuous_model():
    A, rng = np.array([[0, 1], [-4, -0.3]]), np.random.default_rng(0)
    bounds = {"disturbance": 0.5, "noise": 0.05, "initial_error": 1}
    problem = sampled_problem({"A": A, "C": [[1, 0]], "E": [[0], [1]], "offset": [0, 2], "dt": 0.1, **bounds})
    steps, x = rng.choice([0, 0.013, 0.1, 0.35, 1.0], 60), [np.array([1.0, -1.0])]
    for step in steps[1:]:
        state, pieces = x[-1], int(np.ceil(step / 0.1 - 1e-9))
        for d in rng.choice([-0.5, 0.5], pieces):
            state = (expm(np.r_[np.c_[A, [0, 2 + d]], [[0, 0, 0]]] * step / pieces) @ np.r_[state, 1])[:2]
        x.append(state)
    x = np.array(x)
    y = x[:, 0] + rng.uniform(-0.05, 0.05, 60)
    track = Tracker(problem).run(y, time=np.cumsum(steps))
    assert holds(track, x) and holds(smooth(problem, y, time=np.cumsum(steps)), x)
    assert np.median(track.upper[:, 1] - track.lower[:, 1]) < 0.8


def test_a_dead_sensor_on_an_unstable_plant_gives_no_bound_and_then_recovers():
    problem, y = make([[40.0]], [[1]]), np.r_[0, np.full(250, np.nan), 0]
    track = Tracker(problem).run(y)
    assert holds(track, 0) and np.isinf(track.upper[-2, 0]) and np.isfinite(track.x).all()
    assert track.upper[-1] == pytest.approx(0.2)


@pytest.mark.parametrize("method", ["exact", "zonotope"])
def test_steps_blocks_and_copies_agree_with_one_run(method):
    y = simulated(paper(), 40)[1]
    y[15] += 50
    whole, tracker = Tracker(paper(), method=method).run(y), Tracker(paper(), method=method)
    tracker.run(y[:30])
    with pytest.raises(InputError, match="at sample 31"):
        tracker.run([0, np.inf])
    for other in (copy.copy(tracker), pickle.loads(pickle.dumps(tracker)), tracker):
        assert len(other.run([]).x) == 0
        rows = [other.step(sample) for sample in y[30:]]
        assert [row.upper for row in rows] == pytest.approx(whole.upper[30:], rel=1e-6)
        assert rows[0].consistent and not rows[0].guaranteed and other.samples == 40


@pytest.mark.parametrize("name", ["integrators", "triangles", "offsets", "unknown input, seen late"])
@pytest.mark.parametrize("method", ["exact", "zonotope"])
@pytest.mark.filterwarnings("ignore:the interval stays infinite.*unknown input")
def test_the_set_holds_the_state_and_has_the_rows_box(name, method):
    problem = PLANTS[name]()
    x, y, u = simulated(problem, 45)
    tracker = Tracker(problem, method=method)
    assert x[0] in tracker.set
    track = tracker.run(y, u)
    assert x[-1] in tracker.set
    assert np.array(tracker.set.bounding_box()) == pytest.approx(interval(track, -1), abs=1e-5)
    if method == "exact":
        c = np.ones(len(problem.A))
        assert tracker.set.support(c) == pytest.approx(whole_history(problem, y, u, 44, [c])[1, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "samples", "error", "words"),
    [
        ({"method": "exakt"}, {}, InputError, "exact"),
        ({"form": "now"}, {}, InputError, "form"),
        ({"window": 0}, {}, InputError, "window"),
        ({"window": 10**6}, {}, LimitError, "limit of 2000"),
        ({"window": 9, "method": "zonotope"}, {}, InputError, "no window"),
        ({"x0": [1]}, {}, InputError, "x0 has 1"),
        ({"functional": [[1, 2, 3]]}, {}, InputError, "functional"),
        ({}, {"time": [0, 2, 1]}, InputError, "sort the samples"),
        ({}, {"time": [0, 1, 1.5]}, InputError, "whole number of steps"),
        ({}, {"time": [0, 1, 1e9]}, LimitError, "unit of dt"),
        ({}, {"time": [0, 1]}, InputError, "time has 2 samples"),
        ({}, {"time": [0, np.nan, 2]}, InputError, "time is nan"),
        ({}, {"theta": [1, 2, 3]}, InputError, "no measured parameters"),
    ],
)
def test_refusals(options, samples, error, words):
    with pytest.raises(error, match=words):
        Tracker(paper(dt=1), **options).run([0, 0, 0], **samples)
