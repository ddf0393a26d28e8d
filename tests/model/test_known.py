from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

from polyobs import InputError, Polyhedron, Problem, analyze, design, export_c, monte_carlo
from polyobs.model.known import known_modes

pytestmark = pytest.mark.filterwarnings("error")

MODES = {
    "constant": [[1.0]],
    "two constants": np.eye(2),
    "alternating": [[-1.0]],
    "ramp": [[1, 0.1], [0, 1]],
    "sinusoid": [[0.6, 0.8], [-0.8, 0.6]],
}


def driven(modes, basis=None, **changes):
    """x₁⁺ = 0.9 x₁ + d, driven by known modes. Its floor is 0.9 × 0.1 + 0.1. Also gives the inverse basis."""
    A = block_diag(0.9, modes)
    n = len(A)
    A[0, 1] = 0.1
    S = np.eye(n) if basis is None else np.random.default_rng(basis).normal(size=(n, n))
    inverse = np.linalg.inv(S)
    start = np.eye(n)[0] if basis is None else Polyhedron.from_vertices([S[:, 0], -S[:, 0]])
    arguments = {"disturbance": 0.1, "noise": 0.1, "initial_error": start} | changes
    C = np.delete(np.eye(n), 1, axis=0)
    return Problem(A=S @ A @ inverse, C=C @ inverse, E=S[:, :1], **arguments), inverse


@pytest.mark.parametrize("name", MODES)
@pytest.mark.parametrize("basis", [None, 1])
@pytest.mark.parametrize("options", [{}, {"objective": "peak"}, {"method": "linear"}])
def test_known_modes_stay_known(name, basis, options):
    problem, inverse = driven(MODES[name], basis)
    d = design(problem, functional=inverse, **options)
    d.verify()
    assert 0.19 <= d.steady_bound[0] <= 0.192
    assert (d.peak_bound[1:] <= (0 if basis is None else 1e-11)).all()
    assert d.floor_witness(0).x[-1] @ inverse[0] >= 0.188


def test_with_an_unknown_input():
    A, C = [[0.9, 0, 0.1], [0.2, 0.7, 0], [0, 0, 1]], [[1, 0, 0]]
    problem = Problem(A=A, C=C, disturbance=[np.inf, 0.01, 0], noise=0.1, initial_error=[1, 1, 0])
    np.testing.assert_allclose(design(problem, form="current").steady_bound, [0.1, 0.1, 0], rtol=1e-6)


@pytest.mark.parametrize(
    "changes", [{"initial_error": [1, 1e-30]}, {"disturbance": [1, 1e-30]}, {"disturbance": [1, np.inf]}]
)
def test_the_least_doubt_is_not_taken_for_none(changes):
    arguments = {"disturbance": [1, 0], "noise": 1, "initial_error": [1, 0]} | changes
    assert known_modes(Problem(A=[[0.9, 0.1], [0, 1]], C=[[1, 0]], **arguments)) is None


def test_a_gain_on_a_known_state_lets_noise_in():
    problem = driven(MODES["constant"])[0]
    assert analyze(problem, [0.9, 0]).steady_bound == pytest.approx([0.19, 0])
    assert analyze(problem, [0.9, 0.1]).steady_bound[1] > 1


def test_a_known_constant_does_not_drift(tmp_path):
    d = design(driven(MODES["constant"])[0])
    run = d.estimator(x0=[0.3, 0.3]).run(np.full(5000, 0.3))
    assert (run.x[:, 1] == 0.3).all() and (run.upper - run.lower)[:, 1].max() < 1e-13
    export_c(d, tmp_path / "known.c")


def test_the_interval_covers_the_rounding_that_builds_up(tmp_path):
    d, steps = design(driven(MODES["ramp"])[0]), 20_000
    x = [np.array([0.0, 1000, 0.1])]
    for _ in range(steps - 1):
        x.append(d.problem.A @ x[-1])
    run = d.estimator(x0=x[0]).run(x @ d.problem.C.T)
    truth = 1000 + (steps - 1) * Fraction(0.1) ** 2
    assert abs(truth - Fraction(run.x[-1, 1])) > 100 * np.spacing(1000)
    assert run.lower[-1, 1] <= truth <= run.upper[-1, 1] < truth + Fraction(1, 10**4)
    assert run.consistent.all()
    with pytest.raises(InputError, match="small initial error"):
        export_c(d, tmp_path / "known.c")


def test_simulations_keep_to_the_bounds_in_any_basis():
    problem, inverse = driven(MODES["sinusoid"], 2)
    assert monte_carlo(design(problem, functional=inverse), runs=20, steps=2000).violations == 0
