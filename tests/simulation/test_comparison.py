import pytest

from polyobs import InputError, Problem, analyze
from polyobs.simulation.comparison import compare_online
from tests.simulation.cases import lopsided, made, paper, unknown_input, unstable


def test_the_exact_set_is_the_narrowest():
    designs = {"lifted": made("lifted"), "other": "it does not apply"}
    results = compare_online(paper(), designs, steps=50)
    assert list(results) == ["lifted", "other", "shamma", "zonotopic", "tracker"]
    assert results["tracker"].widths == pytest.approx(results["shamma"].widths, rel=1e-3)
    assert results.pop("other") == "it does not apply"
    assert results["lifted"].width == pytest.approx([3.4, 5.2667], rel=0.011)
    for result in results.values():
        assert result.misses == 0 and result.seconds_per_step > 0
        assert (results["shamma"].widths <= result.widths + 1e-5).all()


def test_an_unstable_plant_does_not_overflow():
    d = analyze(unstable(), [[2.2], [1.0]])
    results = compare_online(unstable(), {"gain": d}, steps=120)
    assert results["gain"].width == pytest.approx(2 * d.steady_bound)
    assert all(
        result.misses == 0 and (result.width <= 2.5 * d.steady_bound).all() for result in results.values()
    )


def test_the_baselines_follow_the_functional():
    results = compare_online(lopsided(), {"mine": made("every-feature")}, steps=4)
    assert [(result.widths.shape, result.misses) for result in results.values()] == [((4, 2), 0)] * 4


def test_a_baseline_that_does_not_apply_gives_its_reason():
    results = compare_online(unknown_input(), {"lifted": made("unknown-input")}, steps=10)
    assert results["lifted"].misses == 0 and "bound on every disturbance" in results["shamma"]
    assert results["tracker"].misses == 0 and (results["tracker"].width <= results["lifted"].width).all()


def test_designs_must_be_for_the_problem():
    other = Problem(paper().A, paper().C, paper().E, disturbance=1, noise=2, initial_error=1)
    with pytest.raises(InputError, match="another plant or other bounds"):
        compare_online(other, {"gain": made("gain")})
    with pytest.raises(InputError, match="name 'shamma'"):
        compare_online(paper(), {"shamma": made("gain")})


def test_a_design_may_be_named_tracker():
    results = compare_online(paper(), {"tracker": made("gain"), "same": made("gain")}, steps=10)
    assert list(results) == ["tracker", "same", "shamma", "zonotopic"]
    assert (results["tracker"].widths == results["same"].widths).all()
