from types import SimpleNamespace

import numpy as np
import pytest

from polyobs import InputError, analyze, design
from polyobs.lifted import banded
from polyobs.lifted.floor_lp import Program, recurrence
from polyobs.lifted.general_form import Model, base_gain
from tests.oracles import literal_floor
from tests.plants import AWKWARD, make, paper, shared

LITERAL = [
    "unstable",
    "singular",
    "zero noise",
    "redundant sensors",
    "offset boxes",
    "triangles",
    "flat bounds",
]


@pytest.mark.parametrize("name", LITERAL)
@pytest.mark.parametrize("form", ["predictor", "current"])
@pytest.mark.parametrize("initial", [False, True])
def test_the_lp_agrees_with_a_literal_one(name, form, initial):
    problem = AWKWARD[name]()
    program = Program(Model.of(problem, None, form))
    for row, c in enumerate(np.eye(len(problem.A))):
        for horizon in (0, 1, 7):
            exact = literal_floor(problem, c, horizon, initial=initial, current=form == "current")
            floor = program.solve(row, horizon, 1e-6, initial=initial).floor
            assert exact * (1 - 1e-4) - 1e-9 <= floor <= exact + 1e-9


def test_both_smoothers_solve_the_same_lp():
    problem = make(
        [[0.95, 0.1, 0], [0, 0.9, 0.2], [0.1, 0, 0.8]], [[1, 0, 0], [0, 0, 1]], [[0, 1], [1, 0], [0, 1]]
    )
    program = Program(Model.of(problem, None, "predictor"))
    assert program._stencil is not None
    banded, blocked = (
        program._solve(1, 90, 1e-5, False, None, stencil) for stencil in (program._stencil, None)
    )
    banded_cost, blocked_cost = (program._forced_cost(1, found.taps) for found in (banded, blocked))
    assert banded.floor == pytest.approx(blocked.floor, rel=2e-5)
    assert banded_cost == pytest.approx(blocked_cost, rel=2e-5)
    assert banded.floor <= blocked_cost and blocked.floor <= banded_cost


@pytest.mark.parametrize("capsules", [{}, {"dpbtrf": None, "dpbtrs": None}])
def test_the_banded_solver_needs_no_private_part_of_scipy(monkeypatch, capsules):
    problem = AWKWARD["unstable"]()
    program = Program(Model.of(problem, None, "predictor"))
    monkeypatch.setattr(banded, "cython_lapack", SimpleNamespace(__pyx_capi__=capsules))
    monkeypatch.setattr(banded, "_capsules_work", banded._capsules_work.__wrapped__)
    floor = program._solve(1, 12, 1e-6, False, None, program._stencil).floor
    assert floor == pytest.approx(literal_floor(problem, np.eye(2)[1], 12), rel=1e-5)


@pytest.mark.parametrize("steps", [1, 5, 200, 1500])
def test_recurrence_matches_a_loop(steps):
    rng = np.random.default_rng(steps)
    A, drive = 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(steps, 3))
    expected = drive.copy()
    for k in range(1, steps):
        expected[k] += expected[k - 1] @ A
    np.testing.assert_allclose(recurrence(A, drive), expected, atol=1e-10)


def test_a_scalar_plant_has_the_closed_form_floor():
    # |x| can reach the noise bound unseen, and one more step adds the disturbance.
    problem = make([[1.3]], [[1]], disturbance=0.1, noise=0.5)
    assert design(problem).steady_floor == pytest.approx([1.3 * 0.5 + 0.1], rel=1e-3)
    assert design(problem, form="current").steady_floor == pytest.approx([0.5], rel=1e-3)


@pytest.mark.parametrize("name", AWKWARD)
def test_witnesses_are_admissible_and_unseen(name):
    problem = AWKWARD[name]()
    d = analyze(problem, base_gain(problem))
    halves = [0.5 * (bound + (-1) * bound) for bound in (problem.disturbance, problem.noise)]
    for i, floor in enumerate(d.steady_floor):
        w = d.floor_witness(i)
        size = np.abs(w.x).max(axis=0) + 1e-3 * d.peak_bound
        assert len(w.x) == len(w.disturbance) + 1 == len(w.noise) + 1
        assert not w.x[0].any()
        assert (np.abs(w.x[1:] - w.x[:-1] @ problem.A.T - w.disturbance @ problem.E.T) <= 1e-8 * size).all()
        assert (np.abs(w.x[:-1] @ problem.C.T + w.noise) <= 1e-9 * np.abs(problem.C) @ size + 1e-13).all()
        for half, values in zip(halves, (w.disturbance, w.noise), strict=True):
            assert (values @ half.A.T <= half.b + 1e-12 * np.abs(half.b)).all()
            assert np.allclose(values @ half.Ae.T, half.be, atol=1e-10)
        assert floor <= w.x[-1, i] <= d.steady_bound[i]


def test_the_peak_floor_is_the_largest_over_all_steps():
    problem = AWKWARD["integrators"]()
    floors = analyze(problem, base_gain(problem)).peak_floor
    for c, floor in zip(np.eye(3), floors, strict=True):
        exact = max(literal_floor(problem, c, horizon, initial=True) for horizon in range(25))
        assert exact / 1.01 <= floor <= exact * (1 + 1e-9)


@pytest.mark.parametrize("method", ["lifted", "linear", "polyhedral", "deadbeat"])
def test_every_method_has_the_same_floors(method):
    d = design(paper(), method=method)
    for floor in (d.steady_floor, d.peak_floor):
        assert floor == pytest.approx([1.7, 2.63333], rel=1e-3)
        assert (floor <= [1.7, 2.633334]).all()


def test_the_peak_floor_lies_below_the_smallest_invariant_set(data_dir):
    assert design(shared(data_dir, "alamo_2005")).peak_floor == pytest.approx([3, 4.62], rel=1e-3)


def test_a_witness_index_out_of_range_is_refused():
    with pytest.raises(InputError, match="from 0 to 1"):
        design(paper()).floor_witness(2)
