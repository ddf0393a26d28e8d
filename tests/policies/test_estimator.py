from fractions import Fraction

import numpy as np
import pytest

from polyobs import InputError, NumericalError, Policy, analyze, design
from polyobs.policies.linear import LinearPolicy, Recursion, Startup
from tests.oracles import errors_of_run
from tests.plants import AWKWARD, INTEGRATOR, make, paper


def signals(problem, steps, seed=0):
    """An admissible run of the plant at the corners of its bounds: states, outputs and inputs."""
    rng = np.random.default_rng(seed)
    x = [rng.choice(problem.initial_error.vertices)]
    u = rng.normal(size=(steps, problem.B.shape[1]))
    for k in range(steps - 1):
        x.append(problem.A @ x[-1] + problem.B @ u[k] + problem.E @ rng.choice(problem.disturbance.vertices))
    return (
        np.array(x),
        np.array(x) @ problem.C.T + u @ problem.D.T + rng.choice(problem.noise.vertices, steps),
        u,
    )


def test_the_correction_is_what_its_formula_says_however_the_samples_arrive():
    rng = np.random.default_rng(0)
    taps, early, offsets = rng.normal(size=(4, 3, 2)), rng.normal(size=(6, 2)), rng.normal(size=(5, 3))
    recursion = Recursion(0.5 * np.eye(1), rng.normal(size=(1, 2)), rng.normal(size=(3, 1)))
    policy = LinearPolicy(np.zeros((3, 2)), taps, (Startup(1, 2, 9, early),), recursion, offsets)
    assert isinstance(policy, Policy)
    z = rng.normal(size=(30, 7, 2))
    expected = np.zeros((30, 7, 3))
    for k in range(30):
        expected[k] = sum(z[k - j] @ taps[j].T for j in range(min(4, k + 1)))
        if 2 <= k < 9:
            expected[k, :, 1] = sum(z[k - j] @ early[j] for j in range(min(6, k + 1)))
        expected[k] += offsets[min(k, 4)] + sum(
            0.5 ** (k - 1 - j) * z[j] @ (recursion.P @ recursion.H).T for j in range(k)
        )
    for cuts in ([], range(1, 30), [1, 2, 2, 11, 12, 25]):
        memory = policy.start((7,))
        found = np.concatenate([policy.correct(part, memory) for part in np.split(z, list(cuts))])
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_gain_is_the_textbook_observer():
    problem, gain = AWKWARD["inputs and feedthrough"](), np.array([[0.8], [0.1]])
    _, y, u = signals(problem, 20)
    estimate, expected = np.array([0.5, -1]), []
    for k in range(20):
        expected.append(estimate)
        estimate = (
            problem.A @ estimate + problem.B @ u[k] + gain @ (y[k] - problem.C @ estimate - problem.D @ u[k])
        )
    np.testing.assert_allclose(analyze(problem, gain).estimator([0.5, -1]).run(y, u).x, expected, atol=1e-12)


@pytest.mark.parametrize("form", ["predictor", "current"])
def test_step_gives_the_rows_of_run_and_uses_only_the_samples_allowed(form):
    d = design(AWKWARD["inputs and feedthrough"](), form=form, objective="peak")
    _, y, u = signals(d.problem, 40)
    run, live = d.estimator().run(y, u), d.estimator()
    for k in range(40):
        row = live.step(y[k], u[k])
        np.testing.assert_allclose(
            [row.x, row.lower, row.upper], [run.x[k], run.lower[k], run.upper[k]], atol=1e-12
        )
        assert row.consistent
    y[20] += 1
    changed = (d.estimator().run(y, u).x != run.x).any(axis=1)
    assert np.argmax(changed) == (20 if form == "current" else 21)


@pytest.mark.parametrize("method", ["lifted", "linear", "deadbeat", "polyhedral"])
def test_a_fault_is_flagged_and_nothing_before_it(method):
    d = design(paper(), method=method)
    _, y, _ = signals(d.problem, 5000)
    y[4500] += 30
    assert np.argmin(d.estimator().run(y).consistent) == 4500


def test_sensors_that_disagree_are_flagged_while_the_error_is_still_large():
    d = design(make(INTEGRATOR, [[1, 0], [1, 0]], initial_error=100))
    assert d.estimator().step([5, 5.39]).consistent
    assert not d.estimator().step([5, 5.41]).consistent


def test_the_interval_covers_rounding_far_from_the_origin():
    d = analyze(make([[1.0]], [[1.0]], B=[[0.1]], disturbance=0, noise=0.0625, initial_error=0), [[0.001]])
    u = np.full(3000, 0.7)
    truth = [2**48 + k * Fraction(0.1) * Fraction(0.7) for k in range(3000)]
    run = d.estimator([2.0**48]).run([float(x) for x in truth], u)
    assert (
        max(abs(x - Fraction(found)) for x, found in zip(truth, run.x[:, 0], strict=True)) > d.peak_bound[0]
    )
    assert all(low <= x <= high for low, x, high in zip(run.lower[:, 0], truth, run.upper[:, 0], strict=True))
    assert run.consistent.all()


@pytest.mark.parametrize("form", ["predictor", "current"])
def test_missing_samples_widen_the_interval_soundly_and_for_a_while(form):
    d = design(make(INTEGRATOR, [[1, 0], [1, 1]]), form=form)
    steady = 2 * d.steady_bound
    for seed in range(5):
        x, y, _ = signals(d.problem, 700, seed)
        y[50:60], y[100:130:3, 1] = np.nan, np.nan
        run = d.estimator(allow_missing=True).run(y)
        assert (run.lower <= x).all() and (x <= run.upper).all() and run.consistent.all()
        assert (run.upper - run.lower)[59, 1] > 2 * steady[1]
        assert (run.upper - run.lower)[-1] == pytest.approx(steady, rel=1e-3)


def test_a_missing_sample_under_a_steady_push():
    d = analyze(make([[1.0]], [[1.0]], disturbance=1, noise=0, initial_error=0), [[1.0]])
    y = np.arange(12.0)
    y[3:8] = np.nan
    run = d.estimator(allow_missing=True).run(y)
    assert run.x[8, 0] == 2
    assert run.upper[8, 0] == pytest.approx(8, abs=1e-5) and run.upper[8, 0] >= 8


def test_bad_samples_are_named():
    estimator = design(AWKWARD["inputs and feedthrough"]()).estimator()
    u = np.zeros((3, 2))
    for arguments, message in [
        (([0, np.nan, 0], u), "sample 1.*allow_missing"),
        ((np.zeros((1, 3)), u), "time as the first axis"),
        ((np.zeros(3),), "u is missing"),
        ((np.zeros(4), u), "u has 3 samples but y has 4"),
        ((["a", "b", "c"], u), "real numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator.run(*arguments)
    with pytest.raises(InputError, match="x0 has 3 entries"):
        design(paper()).estimator([1, 2, 3])
    with pytest.raises(InputError, match="no guarantee for a missing sample"):
        design(paper(), method="polyhedral").estimator(allow_missing=True).run([0, np.nan])
    with pytest.raises(NumericalError, match="overflows"):
        analyze(paper(), [0.7, 0]).estimator().run([1.7e308, -1.7e308, 1.7e308, 0])


def test_no_samples_give_no_rows():
    assert design(paper()).estimator().run([]).x.shape == (0, 2)


def test_an_unstable_plant_stays_inside_until_it_is_huge():
    d = design(AWKWARD["unstable"]())
    _, truth, run = errors_of_run(d, [1, 1], np.full((150, 2), 0.1), np.full((150, 1), 0.2))
    assert truth[-1, 0] > 1e25
    assert (run.lower <= truth).all() and (truth <= run.upper).all() and run.consistent.all()


def test_the_interval_recovers_from_a_long_gap():
    d = design(paper())
    y = np.zeros(3000)
    y[50:150] = np.nan
    assert d.estimator(allow_missing=True).run(y).upper[-1] == pytest.approx(d.steady_bound, rel=1e-6)
