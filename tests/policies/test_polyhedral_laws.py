import pickle
from functools import cache

import numpy as np
import pytest

from polyobs import InputError, LimitError, NumericalError, Polyhedron, design
from polyobs.geometry.small_lp import Minimax, minimax
from polyobs.policies import online_lp
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.policies.piecewise import PiecewiseAffinePolicy
from tests.contractive.theorem import epsilon, paper_example, random_plant, random_set

BOX = Polyhedron.box([-1, -1], [1, 1])
TABLE = {"breakpoints": [-1, 0, 2], "injections": [[1, 0], [0, 0], [2, 4]], "gain": [[10], [0]]}


def inject(policy, z):
    z = np.asarray(z, dtype=float)
    x = np.zeros((*z.shape[:-1], policy.region.dim))
    return policy.inject(z, x, x, policy.start(z.shape[:-1]))


@cache
def designed(outputs):
    return design(random_plant(12, 2, outputs), method="polyhedral", contraction=0.8)


def test_the_table_interpolates_and_extends():
    policy = PiecewiseAffinePolicy(BOX, **TABLE)
    z = np.array([[-2], [-1], [-0.5], [1], [2], [3]])
    expected = [[-9, 0], [1, 0], [0.5, 0], [1, 2], [2, 4], [12, 4]]
    assert inject(policy, z).tolist() == expected
    assert [inject(policy, row).tolist() for row in z] == expected
    assert inject(policy, z.reshape(2, 3, 1)).shape == (2, 3, 2)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"breakpoints": [0, 0, 1]}, InputError),
        ({"breakpoints": [0, 1]}, InputError),
        ({"breakpoints": [0, np.nan, 1]}, InputError),
        ({"breakpoints": [0, 5e-324, 1]}, InputError),
        ({"breakpoints": "text"}, InputError),
        ({"gain": 1.0}, InputError),
        ({"injections": np.zeros((3, 3)), "gain": np.zeros((3, 1))}, InputError),
        ({"region_b": [1, 1, 1, 0]}, InputError),
        ({"region_b": 1.0}, InputError),
        ({"region_A": np.ones((4, 2))}, InputError),
        ({"extra": 1.0}, InputError),
        ({"breakpoints": np.arange(30_000), "injections": np.zeros((30_000, 2))}, LimitError),
        ({"region_A": np.ones((6000, 2)), "region_b": np.ones(6000)}, LimitError),
    ],
)
def test_a_damaged_table_is_refused(change, error):
    stored = PiecewiseAffinePolicy(BOX, **TABLE)._stored()
    with pytest.raises(error):
        PiecewiseAffinePolicy._restore(paper_example(), stored | change)


@pytest.mark.parametrize(("outputs", "skew"), [(1, False), (2, True), (3, False), (4, False), (5, True)])
def test_the_online_law_reaches_the_papers_optimum(outputs, skew):
    problem, omega = random_plant(3, 2, outputs, skew), random_set(3, 2, 2)
    errors, G = omega.sample(6, 0), omega.A / omega.b[:, None]
    z = errors @ problem.C.T + problem.noise.sample(6, 1)
    policy = OnlineLpPolicy(problem, omega)
    injections = inject(policy, z)
    for k, best in enumerate(epsilon(problem, omega, row) for row in z):
        explained = omega & (problem.noise - z[k]).preimage(-problem.C)
        image = problem.A @ explained + problem.E @ problem.disturbance - injections[k]
        assert image.support(G).max() == pytest.approx(best, abs=1e-4)
    assert inject(policy, z[0]).shape == (2,)


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_copies_run_the_same_law(outputs):
    problem, policy = designed(outputs).problem, designed(outputs).policy
    z = np.random.default_rng(0).standard_normal((20, outputs))
    expected = inject(policy, z)
    for copy in (pickle.loads(pickle.dumps(policy)), type(policy)._restore(problem, policy._stored())):
        assert np.array_equal(inject(copy, z), expected)


@pytest.mark.parametrize("outputs", [1, 2, 4])
def test_the_estimate_recovers_from_a_fault(outputs):
    d, rng = designed(outputs), np.random.default_rng(0)
    y = np.zeros((120, outputs))
    y[10] = 1e4 * rng.standard_normal(outputs)
    result = d.estimator().run(y)
    assert np.flatnonzero(~result.consistent)[0] == 10
    assert np.abs(result.x[11]).max() > 100
    assert result.consistent[-20:].all()
    assert all(-x in d.error_set for x in result.x[-20:])
    assert np.isfinite(inject(d.policy, np.full(outputs, 1e200))).all()


def test_a_poor_solution_is_never_used(monkeypatch):
    def careless(G, heights):
        best = minimax(G, heights)
        shifts = best.shifts + 1e-3
        return Minimax(shifts, (heights - shifts @ G.T).max(axis=1), best.rows, best.weights)

    monkeypatch.setattr(online_lp, "minimax", careless)
    with pytest.raises(NumericalError, match="optimum"):
        inject(OnlineLpPolicy(paper_example(), BOX), [0.5])


def test_the_online_law_needs_bounds():
    with pytest.raises(InputError, match="unbounded"):
        OnlineLpPolicy(paper_example(disturbance=np.inf), BOX)
    with pytest.raises(InputError, match="bounded"):
        OnlineLpPolicy(paper_example(), Polyhedron.span([[1, 0]]))
