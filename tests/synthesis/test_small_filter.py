import json

import numpy as np
import pytest

from polyobs import GapWarning, InputError, LimitError, analyze, compare, design, load_design, save_design
from polyobs.cli.main import main
from polyobs.codegen.c_export import multiplications_per_step
from polyobs.lifted.general_form import Model
from polyobs.synthesis import filter_metric
from polyobs.synthesis.filter_objective import ErrorModel, Objective
from polyobs.synthesis.modal_filter import ModalFilter
from tests.oracles import errors_of_run, measured_worst_inputs
from tests.plants import AWKWARD, TURN, make, paper, rescaled, shared

pytestmark = pytest.mark.filterwarnings("error")

UNKNOWN = {
    "A": [[0.9, 0.1, 0], [0.2, 1, 0.1], [0, 0, 0.95]],
    "C": np.eye(3)[:2],
    "disturbance": [np.inf, 0.001, 0.02],
}


def mean_gap(d):
    return np.expm1(np.log(d.steady_bound / d.steady_floor).mean())


@pytest.fixture(scope="module")
def by_order():
    found = compare(AWKWARD["integrators"](), form="current", orders=range(5))
    return [found[f"order {order}"] for order in range(5)]


def test_a_higher_order_is_never_worse(by_order):
    gaps = [mean_gap(d) for d in by_order]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < min(0.05, gaps[0] / 2)


def test_a_comparison_holds_the_design_of_that_order(by_order):
    alone = design(by_order[1].problem, form="current", order=1)
    np.testing.assert_array_equal(alone.steady_bound, by_order[1].steady_bound)


def test_the_filter_is_in_modal_form_and_survives_a_file(by_order, tmp_path):
    d = by_order[4]
    F = d.policy.recursion.F
    assert d.policy.lags == 1 and not np.triu(F, 2).any()
    np.testing.assert_allclose(F @ F.T, F.T @ F, atol=1e-15)
    save_design(d, tmp_path / "d.json")
    again = load_design(tmp_path / "d.json")
    again.verify()
    y = np.random.default_rng(0).uniform(-0.2, 0.2, (30, 1))
    np.testing.assert_array_equal(again.estimator().run(y).x, d.estimator().run(y).x)


@pytest.mark.parametrize(("name", "order"), [("singular", 0), ("singular", 7), ("offset boxes", 2)])
def test_the_system_has_the_order_that_was_asked_for(name, order):
    pytest.importorskip("control")
    d = design(AWKWARD[name](), order=order)
    assert d.to_system().nstates == len(d.problem.A) + order
    assert mean_gap(d) < 0.05


def test_worst_inputs_reach_the_bound_and_do_not_pass_it():
    d = design(AWKWARD["unreached unstable state"](), order=2)
    errors = errors_of_run(d, *measured_worst_inputs(d, 1, 30))[0]
    assert (np.abs(errors) <= d.bound_at(range(31)) + 1e-9).all()
    assert errors[-1, 1] >= 0.999 * d.steady_bound[1]


@pytest.mark.parametrize("options", [{"form": "current"}, {"functional": [[0, 1, 0], [0, 1, 1]]}])
def test_an_unknown_input_is_decoupled(options):
    d = design(make(**UNKNOWN, noise=0.1), order=2, **options)
    assert d.policy.recursion.P.any() and mean_gap(d) < 0.05


@pytest.mark.parametrize("name", ["zero A", "no useful output", "zero noise", "triangles", "flat bounds"])
def test_degenerate_plants(name):
    assert mean_gap(design(AWKWARD[name](), order=2)) < 0.02


def test_units_do_not_matter():
    units = np.array([1e5, 1e-4])
    d, other = design(paper(), order=1), design(rescaled(paper(), units, [1e-6]), order=1)
    np.testing.assert_allclose(other.steady_bound / units, d.steady_bound, rtol=0.005)


def test_the_metric_of_large_plants_reaches_the_floor_too(monkeypatch):
    monkeypatch.setattr(filter_metric, "_MAX_WORK", 0)
    assert mean_gap(design(AWKWARD["integrators"](), order=3)) < 0.06


def test_a_real_plant_comes_near_the_floor_at_a_few_times_the_cost_of_kalman(data_dir):
    d = design(shared(data_dir, "aircraft_pitch"), order=6)
    assert mean_gap(d) < 0.05 and multiplications_per_step(d) <= 5 * (3 * 3 + 2 * 3)


@pytest.mark.parametrize("name", ["one exact sensor", "triangles"])
def test_the_gradient_agrees_with_differences(name):
    model, rng = Model.of(AWKWARD[name](), None, "current"), np.random.default_rng(1)
    H, P, direct = (0.1 * rng.normal(size=shape) for shape in ((3, 2), (2, 3), (2, 2)))
    f = ModalFilter(model.kalman.gain, (2, 1), np.array([0.5, 0.4, 0.9]), H, P, direct)
    goal = Objective(model, np.array([0.002, 0.3]), np.full(2, 1e-6), 1.0, impatience=0.1, focus=3.0)
    steps = 1e-7 * np.eye(len(f.vector))
    up, down = (
        [goal.evaluate(f.at(f.vector + s)).value_and_gradient()[0] for s in m] for m in (steps, -steps)
    )
    np.testing.assert_allclose(
        goal.evaluate(f).value_and_gradient()[1], np.subtract(up, down) / 2e-7, rtol=1e-3, atol=1e-5
    )


def test_the_search_foresees_what_the_proof_adds_for_very_slow_poles():
    problem, poles = make([[0.5]], [[1]]), 1 - np.array([2e-6, 2.2e-6])
    f = ModalFilter(
        np.zeros((1, 1)), (1, 1), poles, np.ones((2, 1)), np.array([[1e-5, -1e-5]]), np.zeros((1, 1))
    )
    model = Model.of(problem, None, "predictor")
    system, proved = ErrorModel.of(model, f), analyze(problem, f.policy(2, False, None)).steady_bound
    exact = system.ranges(model)[1]
    assert proved > 1.5 * exact
    assert exact + system.proof_slack(model) == pytest.approx(proved, rel=0.2)


def test_only_a_gap_that_was_asked_for_is_warned_of():
    with pytest.warns(GapWarning, match="order = 0 may be the cause"):
        design(AWKWARD["integrators"](), order=0, gap=0.01)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"order": -1}, InputError, "order"),
        ({"order": 1.5}, InputError, "order"),
        ({"order": 101}, LimitError, "limit of 100"),
        ({"order": 2, "memory": 3}, InputError, "memory needs taps"),
        ({"order": 2, "objective": "peak"}, InputError, "needs taps"),
        ({"order": 2, "method": "linear"}, InputError, "cannot honour order"),
    ],
)
def test_refusals(options, error, text):
    with pytest.raises(error, match=text):
        design(paper(), **options)


def test_a_large_plant_is_refused_at_once():
    with pytest.raises(LimitError, match="memory in place of order"):
        design(make(0.5 * np.eye(60), np.eye(60)), order=60)


def test_the_call_overrides_the_problems_own_choice_between_taps_and_poles():
    assert design(make(TURN, [[1, 0]], design={"memory": 2}), order=1).policy.lags == 1
    assert design(make(TURN, [[1, 0]], design={"order": 1}), objective="peak").policy.recursion is None


def test_the_commands(capsys, tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(
        "A = [[1.5, 1], [0, 1.2]]\nC = [[1, 0]]\n"
        "disturbance = 0.1\nnoise = 0.2\ninitial_error = 1\n[design]\norder = 3\n"
    )
    saved = str(tmp_path / "d.json")
    assert main(["design", str(path), "-o", saved]) == 0
    assert "filter order 3" in capsys.readouterr().out
    assert main(["export", saved, "-o", str(tmp_path / "d.c"), "--json"]) == 0
    exported = json.loads(capsys.readouterr().out)
    assert main(["compare", str(path), "--order", "3", "--form", "predictor", "-o", saved]) == 0
    assert "multiplications per step" in capsys.readouterr().out
    costs = json.loads((tmp_path / "d.json").read_text())["costs"]
    assert costs["order 3"]["multiplications"] == exported["multiplications"]
    assert costs["order 3"]["mean_gap"] < 0.01 < costs["kalman"]["mean_gap"]


def test_a_bare_gain_costs_no_more_than_a_filter():
    found = compare(make(np.diag([0.9, 0.8, 0.7]) + 0.05, [[1, 0.5, 0.2]]), orders=[0, 1])
    assert multiplications_per_step(found["order 0"]) <= multiplications_per_step(found["order 1"])
