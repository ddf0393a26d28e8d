from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from polyobs import InfeasibleError, InputError, LimitError, Polyhedron, VerificationError, analyze, design
from polyobs.certify.linear import LinearCertificate
from polyobs.lifted.general_form import base_gain
from polyobs.policies.linear import LinearPolicy, Startup
from tests.oracles import errors_of_run, measured_worst_inputs
from tests.plants import AWKWARD, make, paper


def test_the_kalman_gain_on_the_papers_example():
    problem = paper()
    assert analyze(problem, base_gain(problem)).steady_bound == pytest.approx([2.1333, 2.6559], abs=5e-5)


@pytest.mark.parametrize("gain", [0.5, 1e-3, 2e-5, 1.9, 1.0])
def test_a_scalar_bound_is_outside_the_exact_one(gain):
    problem = make([[1.0]], [[1.0]], disturbance=0.1, noise=0.3, initial_error=7)
    d = analyze(problem, [[gain]])
    pole, push = abs(1 - Fraction(gain)), Fraction(0.1) + Fraction(gain) * Fraction(0.3)
    exact = push / (1 - pole)
    assert exact <= Fraction(d.steady_bound[0]) <= exact * (1 + Fraction(1, 10**7))
    for k in (0, 1, 40):
        exact = 7 * pole**k + push * sum(pole**j for j in range(k))
        assert exact <= Fraction(d.bound_at(k)[0]) <= exact + Fraction(d.peak_bound[0]) / 10**7
    assert d.steady_bound[0] <= d.bound_at(10**12)[0] <= d.steady_bound[0] * (1 + 1e-7)


def test_a_tail_too_long_to_sum_is_bounded():
    pole = 1 - 2e-7
    d = analyze(make([[pole]], [[0.0]], disturbance=1e-7), [[0.0]])
    assert 1e-7 / (1 - pole) <= d.steady_bound[0] <= 0.5001
    assert 1 <= d.peak_bound[0] <= 1.001


def test_a_pole_too_slow_to_bound_is_refused():
    turn = (1 - 1e-9) * np.array([[0.6, 0.8], [-0.8, 0.6]])
    with pytest.raises(LimitError, match="too slow"):
        analyze(make(turn, [[1, 0]]), [[0], [0]])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("integrators", {"objective": "peak"}),
        ("unstable", {"objective": "peak", "form": "current"}),
        ("triangles", {"objective": "peak"}),
        ("offset boxes", {"functional": [[1, -2]], "form": "current"}),
        ("offset boxes", {"method": "linear"}),
        ("inputs and feedthrough", {"method": "deadbeat"}),
    ],
)
def test_the_interval_at_each_step_is_reached_and_never_passed(name, options):
    d = design(AWKWARD[name](), **options)
    for step in (0, 2, 9):
        for row in range(len(d.names)):
            reached = []
            for sign in (1, -1):
                errors, truth, run = errors_of_run(d, *measured_worst_inputs(d, row, step, sign))
                assert (run.lower <= truth).all() and (truth <= run.upper).all() and run.consistent.all()
                assert all((np.abs(errors[k]) <= d.bound_at(k)).all() for k in range(step + 1))
                assert all(error in d.error_set for error in errors)
                edge = run.upper if sign == 1 else run.lower
                assert truth[step, row] == pytest.approx(edge[step, row], abs=1e-8)
                reached.append(abs(errors[step, row]))
            assert max(reached) == pytest.approx(d.bound_at(step)[row], abs=1e-8)


def test_support_is_the_peak_of_that_functional():
    problem = AWKWARD["integrators"]()
    gain, c = base_gain(problem), np.array([1, -0.5, 2])
    assert analyze(problem, gain).support(c) == pytest.approx(
        analyze(problem, gain, functional=c).peak_bound[0]
    )


def test_support_follows_the_start_up_filters():
    d = design(AWKWARD["unstable"](), objective="peak")
    assert d.policy.startup
    c = np.array([1.0, -0.4])
    worst = 0.0
    for step in range(10):
        # The slopes of c·error are the same mix of each state's, so probe them through a stand-in design.
        class Mixed:
            problem, functional = d.problem, c[None]

            def estimator(self):
                return self

            def run(self, y, u):
                run = d.estimator().run(y, u)
                return replace(run, x=run.x @ c[:, None])

        worst = max(worst, errors_of_run(Mixed(), *measured_worst_inputs(Mixed(), 0, step))[0][step, 0])
    assert worst <= d.support(c) <= 1.01 * worst


def test_a_large_plants_error_set_is_its_box():
    d = analyze(make(0.5 * np.eye(40), np.eye(40)[:1]), np.zeros((40, 1)))
    assert d.error_set.support(np.eye(40)) == pytest.approx(np.ones(40))


@pytest.mark.parametrize("key", ["steady_bound", "peak_bound"])
def test_a_claim_that_is_slightly_too_small_fails(key):
    d = design(paper())
    d.verify()
    with pytest.raises(VerificationError, match=f"{key} of x2"):
        replace(d, **{key: getattr(d, key) * [1, 1 - 1e-6]}).verify()


def test_other_edits_fail():
    d = design(paper(), form="current")
    with pytest.raises(VerificationError, match="can be proved"):
        replace(d, problem=paper(noise=1.001)).verify()
    with pytest.raises(VerificationError, match="current sample"):
        replace(d, form="predictor").verify()
    with pytest.raises(VerificationError, match="contraction"):
        replace(d, contraction=0.5).verify()
    with pytest.raises(VerificationError, match="unstable"):
        replace(d, policy=replace(d.policy, gain=10 * d.policy.gain)).verify()


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_the_cross_check_notices_wrong_tables(factor):
    proof = LinearCertificate(paper(), LinearPolicy(base_gain(paper())), None)
    proof._errors.upper[:] *= factor
    with pytest.raises(VerificationError, match="disagrees"):
        proof.cross_check()


def test_analyze_refuses_clearly():
    with pytest.raises(InfeasibleError, match=r"pole 1\.2"):
        analyze(make([[1.5]], [[1]]), [[0.3]])
    with pytest.raises(InputError, match=r"1×2 but .* give 2×1"):
        analyze(paper(), [[1, 1]])
    with pytest.raises(InputError, match="NaN"):
        analyze(paper(), [np.nan, 1])
    with pytest.raises(InputError, match="expected a Problem"):
        analyze("plant.toml", [1, 1])
    with pytest.raises(InfeasibleError, match="unknown input reaches the error of x1, x2"):
        analyze(paper(disturbance=np.inf), [0.5, 0])


def test_an_uncentred_gain_has_an_interval_on_one_side():
    d = analyze(make([[0.5]], [[1]], disturbance=Polyhedron.box([1], [2]), initial_error=0), [[0]])
    run = d.estimator().run(np.full(80, 3.0))
    assert (run.lower[-1, 0], run.upper[-1, 0], d.steady_bound[0]) == pytest.approx((2, 4, 4))


def test_a_start_up_filter_whose_error_is_negative_verifies():
    problem = make([[0.5]], [[1]], disturbance=0, noise=0, initial_error=Polyhedron.box([-1001], [-1000]))
    policy = LinearPolicy(
        [[0.0]], np.zeros((1, 1, 1)), (Startup(0, 0, 1, [[0.0]]),), offsets=[[-1000.5], [-500], [0]]
    )
    d = analyze(problem, policy)
    d.verify()
    assert d.bound_at(0) == pytest.approx([0.5])


def test_a_functional_may_have_a_row_of_zeros():
    problem = make(
        [[1.5]], [[1]], disturbance=Polyhedron.box([-0.02], [0.12]), noise=Polyhedron.box([-0.06], [0.1])
    )
    d = design(problem, method="linear", form="current", functional=[[1], [0]])
    assert d.peak_bound[1] == 0 == d.error_set.support([0, 1])
