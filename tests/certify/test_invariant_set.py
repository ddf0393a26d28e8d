from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from polyobs import InputError, Polyhedron, Problem, VerificationError, analyze, check_contractivity, design
from polyobs.certify import one_step
from polyobs.certify.invariant_set import InvariantSetCertificate
from polyobs.contractive.cell_search import CellSearch as Search
from polyobs.contractive.vertex_pairs import noise_corners
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.policies.piecewise import PiecewiseAffinePolicy
from tests.contractive.theorem import paper_example, random_plant


@cache
def designed(outputs):
    return design(random_plant(12, 2, outputs), method="polyhedral", contraction=0.9)


def restated(problem, **changes):
    keys = ("A", "C", "E", "disturbance", "noise", "initial_error")
    return Problem(**{key: getattr(problem, key) for key in keys} | changes)


def test_a_law_with_a_known_rate():
    # e⁺ = e + d − (e + η) / 2 reaches 2 / 2 + 0.1 + 0.25.
    problem = Problem([[1]], [[1]], disturbance=0.1, noise=0.5, initial_error=Polyhedron.box([-1], [2]))
    policy = PiecewiseAffinePolicy(Polyhedron.box([-2], [2]), [0], [[0]], [[0.5]])
    proof = InvariantSetCertificate(problem, policy, None)
    assert 0.675 <= proof.rate <= 0.675 + 1e-6
    assert proof.guarantee.lower == pytest.approx(np.array([[-1], [-1.35]]), rel=1e-6)
    assert proof.guarantee.upper == pytest.approx(np.array([[2], [1.35]]), rel=1e-6)
    assert proof.guarantee.check_lower == pytest.approx(np.array([[-1.5], [-1.85]]), rel=1e-6)
    assert (proof.peak, proof.steady) == pytest.approx((2, 1.35), rel=1e-6)


def test_a_spike_between_the_vertices_is_found():
    d = designed(1)
    points, table = d.policy.breakpoints, d.policy.injections
    k = int(np.diff(points).argmax())
    shares = 0.4 + 1e-9 * np.arange(3)
    spike = table[k] + shares[:, None] * (table[k + 1] - table[k])
    spike[1] += d.peak_bound
    points = np.insert(points, k + 1, points[k] + shares * (points[k + 1] - points[k]))
    spiked = replace(d.policy, breakpoints=points, injections=np.insert(table, k + 1, spike, axis=0))
    with pytest.raises(VerificationError, match="one step"):
        replace(d, policy=spiked).verify()


def test_a_table_cut_short_is_judged_by_its_gain():
    d = designed(1)
    stub = replace(d.policy, breakpoints=[0.0], injections=[[0, 0]], gain=[[5.0], [5.0]])
    with pytest.raises(VerificationError, match="one step"):
        replace(d, policy=stub).verify()


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_the_rate_is_the_exact_one_rounded_up(outputs):
    d = designed(outputs)
    rate = check_contractivity(d.problem, d.error_set).rate
    proved = InvariantSetCertificate(d.problem, d.policy, None).rate
    assert rate <= proved <= min(rate + 1e-5, 0.9)
    assert d.error_set is d.policy.region
    assert d.peak_bound == pytest.approx(d.error_set.support(np.eye(2)))
    assert d.steady_bound == pytest.approx(proved * d.peak_bound)
    assert d.bound_at(0) == pytest.approx(d.problem.initial_error.support(np.eye(2)))
    assert d.bound_at(1) == pytest.approx(d.steady_bound)


@pytest.mark.parametrize("outputs", [1, 2, 4])
@pytest.mark.parametrize("key", ["noise", "disturbance", "initial_error", "A", "region"])
def test_tampering_fails(outputs, key):
    d = designed(outputs)
    if key == "region":
        forged = replace(d, policy=replace(d.policy, region=0.9 * d.error_set))
    else:
        factor = 20 if key == "initial_error" else 1.2
        forged = replace(d, problem=restated(d.problem, **{key: factor * getattr(d.problem, key)}))
    with pytest.raises(VerificationError):
        forged.verify()


def test_a_search_that_loses_a_cell_proves_nothing(monkeypatch):
    passes, d = Search.passes, designed(2)
    monkeypatch.setattr(Search, "passes", lambda search: (leaves[1:] for leaves in passes(search)))
    with pytest.raises(VerificationError, match="cover"):
        d.verify()


def test_a_conversion_that_loses_a_vertex_does_not_change_the_proof(monkeypatch):
    d, vertices = designed(1), Polyhedron.vertices.func
    directions = d.error_set.vertices
    expected = d.support(directions)
    monkeypatch.setattr(Polyhedron, "vertices", property(lambda region: vertices(region)[1:]))
    proof = InvariantSetCertificate(d.problem, d.policy, None)
    assert proof.rate == pytest.approx(d.rate, rel=1e-10)
    assert proof.support(directions) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_lost_corner_of_the_noise_proves_nothing(monkeypatch, outputs):
    d = designed(outputs)
    monkeypatch.setattr(one_step, "noise_corners", lambda *given: noise_corners(*given)[1:])
    with pytest.raises(VerificationError, match="noise do not cover"):
        d.verify()


def test_the_trial_step_runs_the_real_policy(monkeypatch):
    d = designed(1)
    monkeypatch.setattr(PiecewiseAffinePolicy, "inject", lambda self, z, x, u, memory: x)
    with pytest.raises(VerificationError, match="trial step"):
        d.verify()


def test_the_online_law_on_a_one_output_design():
    d = design(paper_example(), method="polyhedral", contraction=0.9)
    online = analyze(d.problem, OnlineLpPolicy(d.problem, d.error_set))
    assert online.steady_bound == pytest.approx(d.steady_bound, rel=1e-5)


def test_a_functional():
    d, rows = designed(1), np.array([[1.0, -2]])
    proof = InvariantSetCertificate(d.problem, d.policy, rows)
    assert proof.error_set() == rows @ d.error_set
    assert proof.peak == pytest.approx(d.error_set.support(rows))


def test_policies_that_do_not_suit():
    class Other(PiecewiseAffinePolicy):
        pass

    table = designed(1).policy
    other = Other(table.region, table.breakpoints, table.injections, table.gain)
    for outputs, policy in ((1, other), (1, object()), (2, table), (1, designed(2).policy)):
        with pytest.raises(InputError):
            InvariantSetCertificate(designed(outputs).problem, policy, None)


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_the_checks_describe_exactly_the_first_innovations(outputs):
    d = designed(outputs)
    reachable = d.problem.C @ d.problem.initial_error + d.problem.noise
    guarantee = d._certificate.guarantee
    rows = guarantee.checks[:, :outputs]
    limits = np.append(guarantee.check_upper[0], -guarantee.check_lower[0])
    assert reachable <= Polyhedron(np.vstack([rows, -rows]), limits) <= (1 + 1e-8) * reachable


def test_intervals_cover_the_rounding_of_a_large_state():
    problem = Problem([[1, 0.1], [0, 1]], [[1, 0]], disturbance=0.01, noise=0, initial_error=0.01)
    d, rng = design(problem, method="polyhedral"), np.random.default_rng(0)
    exact = np.vectorize(Fraction)
    for start, guaranteed in ((1e5, True), (1e15, False)):
        states = [exact([start, 1.0])]
        for push in rng.choice([-0.01, 0.01], (200, 2)):
            states.append(exact(problem.A) @ states[-1] + exact(push))
        states = np.array(states)
        result = d.estimator([start, 1]).run(states[:, 0].astype(float))
        assert (result.lower <= states).all()
        assert (states <= result.upper).all()
        assert result.consistent.all()
        assert np.isfinite(result.upper).all() == guaranteed
