import json
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from polyobs import (
    InputError,
    LimitError,
    Polyhedron,
    PolyobsError,
    Problem,
    analyze,
    load_design,
    monte_carlo,
    save_design,
)
from polyobs.simulation.sampling import Sampler
from tests.simulation.cases import KINDS, TRIANGLE, lopsided, made, paper, unknown_input, unstable

SAMPLINGS = ["uniform", "vertices", "worst"]


def size(kind):
    return {"runs": 8, "steps": 8} if kind == "online-lp" else {"runs": 60, "steps": 60}


def scalar():
    """e⁺ = e / 2 + d − η / 2, so the bound at step k is 0.7 + 1.3 / 2^k."""
    return analyze(Problem([[1.0]], [[1.0]], disturbance=0.1, noise=0.5, initial_error=2), [[0.5]])


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_no_design_is_violated(kind, sampling):
    d = made(kind)
    result = monte_carlo(d, sampling=sampling, **size(kind))
    assert (result.violations, result.false_alarms, result.first_violation) == (0, 0, None)
    assert (result.worst > 0).all() and (result.worst <= d.peak_bound).all()
    assert (result.lowest <= result.example).all() and (result.example <= result.highest).all()


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_shrunk_by_a_tenth_are_caught(kind):
    d = made(kind)
    shrunk = replace(d, steady_bound=0.9 * d.steady_bound, peak_bound=0.9 * d.peak_bound)
    assert monte_carlo(shrunk, sampling="worst", **size(kind)).violations > 0


@pytest.mark.parametrize("kind", ["lifted", "contractive"])
def test_bounds_shrunk_in_the_file_are_caught(kind, tmp_path):
    path = tmp_path / "design.json"
    save_design(made(kind), path)

    def shrink(table):
        return {
            key: [0.9 * b for b in value] if key.endswith("_bound") else value for key, value in table.items()
        }

    path.write_text(json.dumps(json.loads(path.read_text(), object_hook=shrink)))
    result = monte_carlo(load_design(path), sampling="worst", runs=8, steps=30)
    assert (result.highest[-1] > result.upper[-1]).any() and result.violations > 0


def test_one_part_in_a_million_is_caught():
    d = made("lifted")
    shrunk = replace(d, peak_bound=d.peak_bound * [1, 1 - 1e-6])
    assert monte_carlo(shrunk, sampling="worst", runs=2, steps=100).violations > 0


def test_worst_case_meets_the_closed_form():
    result = monte_carlo(scalar(), sampling="worst", runs=4, steps=9)
    assert result.worst == pytest.approx([2])
    assert result.highest[-1] == pytest.approx(0.7 + 1.3 / 2**8)
    assert result.lowest[-1] == pytest.approx(-0.7 - 1.3 / 2**8)


@pytest.mark.parametrize("kind", ["every-feature", "peak", "current"])
def test_worst_case_reaches_both_sides_of_a_linear_bound(kind):
    result = monte_carlo(made(kind), sampling="worst", runs=12, steps=40)
    assert result.highest[-1] == pytest.approx(result.upper[-1], rel=1e-6)
    assert result.lowest[-1] == pytest.approx(result.lower[-1], rel=1e-6)


def test_search_reaches_what_no_estimator_can_avoid():
    result = monte_carlo(made("contractive"), sampling="worst", runs=8, steps=40)
    late = np.maximum(result.highest, -result.lowest)[19:].max(axis=0)
    assert (late >= 0.995 * np.array([1.7, 2.6333])).all()


@pytest.mark.parametrize("state", [1, "x2"])
def test_one_run_suffices_for_a_chosen_state(state):
    d = made("gain")
    result = monte_carlo(d, sampling="worst", state=state, runs=1, steps=150)
    assert result.worst[1] == pytest.approx(d.peak_bound[1], rel=1e-6)


def test_violations_are_counted_by_sample():
    # The error is 2, 1 and 0.5 in size, in every run.
    problem = Problem([[0.5]], [[1.0]], noise=0, initial_error=2)
    d = replace(analyze(problem, [[0.0]]), peak_bound=[0.75])
    result = monte_carlo(d, sampling="vertices", runs=2500, steps=3)
    assert (result.violations, result.first_violation, result.runs) == (5000, 0, 2500)


def test_false_alarms_are_counted():
    d = scalar()
    d.__dict__["_guarantee"] = replace(d._guarantee, check_lower=np.full((1, 1), 9.0))
    assert monte_carlo(d, runs=7, steps=5).false_alarms == 35


def test_errors_are_those_of_the_estimator_on_the_plant():
    # With one admissible input of each kind, the run is known.
    e0, d, noise = np.array([1, -2, 0.5]), np.array([0.3, -0.1]), np.array([0.2, 0.1])
    bounds = {"disturbance": d, "noise": noise, "initial_error": e0}
    A, C, E = lopsided().A, lopsided().C, lopsided().E
    problem = Problem(A, C, E, **{key: Polyhedron.box(point, point) for key, point in bounds.items()})
    design = replace(made("every-feature"), problem=problem)
    states = [e0]
    for _ in range(29):
        states.append(A @ states[-1] + E @ d)
    errors = states @ design.functional.T - design.estimator().run(states @ C.T + noise).x
    result = monte_carlo(design, runs=1024, steps=30)
    assert result.lowest == pytest.approx(errors) and result.highest == pytest.approx(errors)


def test_an_unstable_plant_does_not_overflow():
    result = monte_carlo(analyze(unstable(), [[2.2], [1.0]]), runs=3, steps=4000, sampling="vertices")
    assert result.violations == 0 and np.isfinite(result.worst).all()


def test_an_unknown_input_that_leaks_is_caught():
    # The same policy and claims, but the unknown input now enters a little to one side.
    d, problem = replace(made("unknown-input")), unknown_input()
    E = problem.E + np.array([[0, 0], [0, 0], [1e-3, 0]])
    d.__dict__["_guarantee"] = made("unknown-input")._guarantee
    d.__dict__["problem"] = Problem(
        problem.A, problem.C, E, disturbance=[np.inf, 0.1], noise=0.05, initial_error=1
    )
    assert monte_carlo(d, runs=20, steps=20).violations > 0


def test_samples_fill_a_polytope_or_sit_on_its_vertices():
    rng = np.random.default_rng(0)
    inside = Sampler.of(lopsided(), uniform=True).disturbance.draw(rng, 200, 100).reshape(-1, 2)
    weights = np.linalg.solve(np.c_[TRIANGLE, np.ones(3)].T, np.c_[inside, np.ones(len(inside))].T)
    assert weights.min() > -1e-12
    assert (weights > 0.5).mean(axis=1) == pytest.approx([0.25] * 3, abs=0.015)
    extreme = Sampler.of(lopsided(), uniform=False).disturbance.draw(rng, 100)
    assert np.unique(extreme, axis=0) == pytest.approx(np.unique(TRIANGLE, axis=0))


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_units_change_nothing_else(sampling):
    unit, p = np.array([2.0**27, 2.0**-27]), paper()
    A, C, E = p.A * unit[:, None] / unit, p.C / unit, p.E * unit[:, None]
    scaled = analyze(Problem(A, C, E, disturbance=1, noise=1, initial_error=unit), [0.6, 0.1] * unit)
    first, second = (monte_carlo(d, runs=50, steps=30, sampling=sampling) for d in (made("gain"), scaled))
    assert second.violations == 0 and second.worst / unit == pytest.approx(first.worst)


def test_seeds():
    first, again, other, fresh = (monte_carlo(scalar(), runs=5, steps=5, seed=s) for s in (1, 1, 2, None))
    assert np.array_equal(first.highest, again.highest) and not np.array_equal(first.highest, other.highest)
    assert np.array_equal(fresh.highest, monte_carlo(scalar(), runs=5, steps=5, seed=fresh.seed).highest)


def test_later_batches_bring_new_runs():
    few, many = (monte_carlo(scalar(), runs=runs, steps=20) for runs in (1024, 4096))
    assert (many.highest >= few.highest).all() and (many.highest > few.highest).any()


def test_memory_does_not_grow_with_the_runs():
    d, peaks = made("gain"), []
    for runs in (1, 2_000, 40_000):
        tracemalloc.start()
        monte_carlo(d, runs=runs, steps=40)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_progress_counts_the_runs():
    seen = []
    monte_carlo(scalar(), runs=2100, steps=2, progress=seen.append)
    assert [(p.done, p.total) for p in seen] == [(0, 2100), (1024, 2100), (2048, 2100), (2100, 2100)]


def test_workers_get_no_proof():
    sent = []

    class Recorder:
        def submit(self, task, *arguments):
            sent.append(pickle.dumps(arguments))
            raise RuntimeError("closed")

    with pytest.raises(PolyobsError, match="closed"):
        monte_carlo(made("lifted"), executor=Recorder())
    assert b"polyobs.certify" not in sent[0]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"runs": 0}, InputError, "runs"),
        ({"steps": 2.5}, InputError, "steps"),
        ({"runs": 10**10}, LimitError, "runs"),
        ({"steps": 10**9}, LimitError, "steps"),
        ({"sampling": "vertex"}, InputError, "did you mean 'vertices'"),
        ({"state": 0}, InputError, "worst"),
        ({"sampling": "worst", "state": 1}, InputError, "from 0 to 0"),
        ({"sampling": "worst", "state": "speed"}, InputError, "speed"),
        ({"seed": -1}, InputError, "seed"),
        ({"executor": 4}, InputError, "executor"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        monte_carlo(scalar(), **arguments)


def test_a_problem_is_not_a_design():
    with pytest.raises(InputError, match="expected a Design"):
        monte_carlo(paper())
