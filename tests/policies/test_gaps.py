import numpy as np
import pytest

from polyobs import Problem, Tracker, design, load_problem
from tests.simulation.cases import lopsided, plant_run


def cart():
    bounds = {"disturbance": 0.5, "noise": 0.02, "initial_error": 0.2}
    return Problem(A=[[1, 0.1], [0, 1]], C=[[1, 0]], E=[[0.005], [0.1]], **bounds)


def hidden_load():
    """The second state is stable and never seen, and the functional reads it."""
    return Problem(A=[[1, 0], [0.3, 0.9]], C=[[1, 0]], disturbance=0.1, noise=0.2, initial_error=1)


CASES = {
    "cart": lambda: design(cart()),
    "current": lambda: design(cart(), form="current"),
    "gain": lambda: design(load_problem("dorea-pimenta"), method="linear"),
    "functional": lambda: design(hidden_load(), functional=[[1, 1]]),
    "lopsided": lambda: design(lopsided()),
    "tanks": lambda: design(load_problem("three-tanks")),
}
PATTERNS = {
    "every fifth": lambda k, rng: (k % 5 > 0)[:, None],
    "every second, late": lambda k, rng: ((k % 2 > 0) & (k > 150))[:, None],
    "random": lambda k, rng: rng.random((len(k), 2)) < 0.6,
    "dead": lambda k, rng: (k > 100)[:, None],
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("case", CASES)
def test_gaps_keep_the_truth_and_cost_no_more_than_in_the_zonotopic_tracker(case, pattern):
    d = CASES[case]()
    x, y, u = plant_run(d.problem, 400, seed=1)
    y = np.where(PATTERNS[pattern](np.arange(400), np.random.default_rng(0))[:, : y.shape[1]], np.nan, y)
    truth = x if d.functional is None else x @ d.functional.T
    run = d.estimator(allow_missing=True).run(y, u)
    assert run.consistent.all()
    assert ((run.lower <= truth) & (truth <= run.upper) & (run.lower <= run.x) & (run.x <= run.upper)).all()
    peer = Tracker(d.problem, method="zonotope", form=d.form, functional=d.functional).run(y, u)
    assert ((run.upper - run.lower) <= 1.5 * (peer.upper - peer.lower))[-100:].all()


def test_the_result_does_not_depend_on_how_the_samples_are_split():
    d = design(cart())
    _, y, _ = plant_run(d.problem, 900, seed=2)
    y[[0, 3, 90, 91, 92, 700]] = np.nan
    whole, estimator = d.estimator(allow_missing=True).run(y), d.estimator(allow_missing=True)
    rows = [estimator.step(sample) for sample in y]
    assert np.allclose([row.upper for row in rows], whole.upper, rtol=1e-9, atol=1e-9)
    assert (whole.upper - whole.lower)[650] == pytest.approx(2 * d.steady_bound, rel=2e-3)


def test_an_unstable_plant_recovers_from_a_gap_in_which_its_bound_overflows():
    d = design(Problem(A=[[3, 1], [0, 0.5]], C=[[1, 0]], disturbance=0.1, noise=0.1, initial_error=1))
    y = np.zeros(1000)
    y[100:900] = np.nan
    run = d.estimator(allow_missing=True).run(y)
    assert run.consistent.all() and np.isinf(run.upper[899]).any()
    assert (run.lower <= 0).all() and (run.upper >= 0).all() and (run.upper[-1] < 5 * d.steady_bound).all()


def test_an_outlier_between_gaps_is_flagged():
    y = np.where(np.arange(300) % 5, np.nan, 0.0)
    y[200] = 3
    run = design(cart()).estimator(allow_missing=True).run(y)
    assert run.guaranteed[:200].all() and not run.consistent[200] and not run.guaranteed[200:].any()
