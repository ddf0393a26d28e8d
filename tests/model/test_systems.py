import numpy as np
import pytest
from scipy import signal

from polyobs import InputError, Problem

control = pytest.importorskip("control")

BOUNDS = {"disturbance": 0.1, "noise": 0.1, "initial_error": 1}
A, B, C, D = np.array([[0, 1.0], [-2, -3]]), np.array([[0], [1.0]]), np.array([[1.0, 0]]), np.array([[0.5]])


def response(problem, z):
    return problem.C @ np.linalg.solve(z * np.eye(len(problem.A)) - problem.A, problem.B) + problem.D


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_a_continuous_model_is_held_between_samples(make):
    E = np.array([[1.0], [2.0]])
    problem = Problem.from_system(make(A, B, C, D), dt=0.3, E=E, **BOUNDS)
    expected = signal.cont2discrete((A, np.hstack([B, E]), C, np.zeros((1, 2))), 0.3)
    np.testing.assert_allclose(problem.A, expected[0], rtol=1e-13)
    np.testing.assert_allclose(np.hstack([problem.B, problem.E]), expected[1], rtol=1e-13)
    assert problem.D.tolist() == [[0.5]] and problem.dt == 0.3 and problem.states == ("x1", "x2")


def test_the_default_disturbance_enters_the_derivative():
    problem = Problem.from_system(control.ss(-2, 1, 1, 0), dt=0.5, **BOUNDS)
    assert problem.E.item() == pytest.approx((1 - np.exp(-1)) / 2, rel=1e-14)
    quiet = Problem.from_system(control.ss(-2, 1, 1, 0), dt=0.5, noise=1, initial_error=1)
    assert quiet.disturbance.support([1]) == 0


def test_units_do_not_change_the_sampled_model():
    T = np.diag([1e8, 1e-4])
    inverse = np.linalg.inv(T)
    scaled = Problem.from_system(control.ss(T @ A @ inverse, T @ B, C @ inverse, D), dt=0.3, **BOUNDS)
    plain = Problem.from_system(control.ss(A, B, C, D), dt=0.3, **BOUNDS)
    np.testing.assert_allclose(inverse @ scaled.A @ T, plain.A, rtol=1e-12)
    np.testing.assert_allclose(inverse @ scaled.B, plain.B, rtol=1e-12)


def test_a_discrete_model_keeps_its_matrices_names_and_sample_time():
    system = control.ss(A / 4, B, C, D, 0.2, states=["h", "v"], inputs="force", outputs="gauge", name="cart")
    problem = Problem.from_system(system, outputs=["eye"], **BOUNDS)
    assert problem.A.tolist() == (A / 4).tolist() and (problem.dt, problem.name) == (0.2, "cart")
    assert (problem.states, problem.inputs, problem.outputs) == (("h", "v"), ("force",), ("eye",))
    assert Problem.from_system(signal.dlti(A / 4, B, C, D), **BOUNDS).dt is None
    assert Problem.from_system(control.ss(A / 4, B, C, D, True), dt=3, **BOUNDS).dt == 3


@pytest.mark.parametrize(
    "system",
    [control.tf([2, 1], [2, -3, 1], 1), signal.dlti([2, 1], [2, -3, 1]), signal.dlti([-0.5], [1, 0.5], 1)],
)
def test_transfer_functions(system):
    assert response(Problem.from_system(system, **BOUNDS), 2.0).item() == pytest.approx(5 / 3)


def test_a_transfer_matrix_with_a_shared_integrator_stays_detectable():
    tops, bottoms = [[[1], [3]], [[1, 2], [4]]], [[[1, -1], [2, -2]], [[1, -0.5], [1, 0.2, 0.1]]]
    system = control.tf(tops, bottoms, 1, inputs=["a", "b"])
    problem = Problem.from_system(system, **BOUNDS)
    np.testing.assert_allclose(response(problem, 2 + 1j), system(2 + 1j))
    assert problem.inputs == ("a", "b")


@pytest.mark.parametrize(
    "system, arguments, cause",
    [
        (control.ss(A, B, C, D), {}, "continuous but dt is missing"),
        (control.ss(A, B, C, D, 0.1), {"dt": 0.2}, "already sampled at 0.1"),
        (control.ss(A, B, C, D, None), {"dt": 0.2}, "dt is None"),
        (control.ss(-A, B, C, D), {"dt": 1e4}, "overflows"),
        (control.ss(A, B, C, D), {"nois": 1}, "did you mean 'noise'"),
        (control.ss(A, B, C, D), {"C": C}, "comes from the system"),
        (control.tf([1, 0, 0], [1, 1]), {"dt": 1}, "proper"),
        (signal.lti([1, 0, 0], [1, 1]), {"dt": 1}, "proper"),
        (([1], [1, 2]), {}, "got tuple"),
    ],
)
def test_refusals(system, arguments, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_system(system, **BOUNDS, **arguments)
