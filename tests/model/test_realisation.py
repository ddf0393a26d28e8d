import numpy as np
import pytest
from scipy import signal

from polyobs import InputError, Problem
from polyobs.model import realisation
from polyobs.model.transfer import Ratio, controller_form, observer_form

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = {"noise": 0.1, "initial_error": 1}


def transfer_matrix(model):
    """Entry by entry, since python-control 0.10.0 needs Slycot to convert a whole matrix."""
    entries = [[control.tf(model[i, j]) for j in range(model.ninputs)] for i in range(model.noutputs)]
    tops, bottoms = ([[getattr(g, part)[0][0] for g in row] for row in entries] for part in ("num", "den"))
    return control.tf(tops, bottoms, model.dt)


def response(model, z):
    return model.C @ np.linalg.solve(z * np.eye(len(model.A)) - model.A, model.B) + model.D


def realised(tops, bottoms, discrete=False):
    G = [list(map(Ratio.of_coefficients, *row)) for row in zip(tops, bottoms, strict=True)]
    return realisation.minimal_realisation(G, observer_form(G), discrete=discrete)


@pytest.mark.parametrize("gain", [1e-40, 1e-15, 1, 1e20])
def test_a_gain_of_any_size_is_kept_in_the_canonical_form(gain):
    top, bottom = gain * np.array([1, 4, 1]), [1, -3, 3, -1]
    zpk = np.roots(top), [1, 1, 1], gain
    for system in (control.tf(top, bottom, 1), signal.dlti(*zpk), (*zpk, 0.1), (top[None], bottom, 0.1)):
        problem = Problem.from_system(system, **BOUNDS)
        np.testing.assert_allclose(problem.C, [top], rtol=1e-12)
        assert problem.A.tolist() == [[3, -3, 1], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    "form", [([1, 1], [1, 2]), ([-1], [-2], 1), tuple(np.reshape([-2.0, 1, 1, 0], (4, 1, 1)))]
)
def test_what_scipy_has_sampled_is_not_sampled_again(form):
    held = signal.cont2discrete(form, 0.1)
    for system in (held, signal.dlti(*held[:-1], dt=None), signal.lti(*form)):
        assert Problem.from_system(system, dt=0.1, **BOUNDS).A.item() == pytest.approx(np.exp(-0.2))


@pytest.mark.parametrize("speed", [1e-6, 1, 1e6])
@pytest.mark.parametrize("units", [1, 1e-12])
def test_shared_and_repeated_poles_at_any_scale(speed, units):
    tops = [[[-20, 900], [-20 * units, 900 * units], [-20, 900, 0]]]
    bottoms = [[[1, 45, 0], [1, 45, 0, 0], [0.01, 1.45, 45]]]
    faster = [[[p / speed ** np.arange(len(p))[::-1] for p in m[0]]] for m in (tops, bottoms)]
    model = realised(*faster)
    assert len(model.A) == 4
    for s in (0.1j, 3j, 200j):
        np.testing.assert_allclose(response(model, s * speed), control.tf(tops, bottoms)(s), rtol=1e-8)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_a_transfer_matrix_has_the_order_of_the_model_that_it_came_from(seed, discrete):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(2, 7), *rng.integers(2, 4, 2)
    A, B, C = rng.normal(size=(n, n)) / 2, rng.normal(size=(n, m)), rng.normal(size=(p, n))
    if seed % 3 == 0:
        A = np.triu(A, 1) + np.diag(rng.choice([0, 1, -0.5], n))
    G, units = (
        transfer_matrix(control.ss(A, B, C, 0)),
        np.outer(*(10.0 ** rng.integers(-9, 9, k) for k in (p, m))),
    )
    model = realised([[G.num[i][j] * units[i, j] for j in range(m)] for i in range(p)], G.den, discrete)
    assert len(model.A) == n
    np.testing.assert_allclose(response(model, 0.3 + 1j) / units, G(0.3 + 1j), rtol=1e-7)


@pytest.mark.parametrize("dt", [0.1, 1e-3])
def test_a_sampled_column_with_a_double_integrator(dt):
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -3.0]]), np.eye(3)[:, 2:]
    held = control.ss(A, B / dt**2, np.eye(2, 3), 0).sample(dt)
    problem = Problem.from_system(transfer_matrix(held), **BOUNDS)
    assert len(problem.A) == 3
    np.testing.assert_allclose(response(problem, np.exp(5j * dt)), held(np.exp(5j * dt)), rtol=1e-5)


def test_a_cancelled_pole_goes_and_a_nearly_cancelled_one_stays():
    for zero, order in ((1.1, 1), (1.1 + 1e-6, 2)):
        system = control.tf([1, -zero], np.poly([1.1, 0.3]), 1)
        assert len(Problem.from_system(system, **BOUNDS).A) == order
    assert len(realised([[[1, 1e-11]]], [[[1, 1, 0]]]).A) == 2


def test_a_state_space_model_keeps_its_idle_states():
    system = control.ss(np.diag([0.5, 0.2]), [[1], [0]], [[1, 0]], 0, 1)
    assert Problem.from_system(system, **BOUNDS).A.tolist() == system.A.tolist()


def test_poles_that_no_polynomial_can_hold():
    zeros, poles, gain = signal.butter(10, 0.002, output="zpk")
    problem = Problem.from_system(signal.dlti(zeros, poles, gain), **BOUNDS)
    angles, expected = signal.freqz_zpk(zeros, poles, gain, [0, 0.003, 0.006, 0.01])
    np.testing.assert_allclose(
        [response(problem, np.exp(1j * w)).item() for w in angles], expected, rtol=1e-7
    )


def test_crowded_poles_that_no_zero_cancels_all_stay():
    top, bottom = signal.butter(8, 0.01)
    assert realised([[top]], [[bottom]], discrete=True).A[:, 0].tolist() == (-bottom[1:]).tolist()


def test_a_form_with_another_response_is_never_returned():
    entry = Ratio.of_coefficients([1e-20], [1, 3, 2])
    wrong = controller_form([[Ratio.of_coefficients([1.001e-20], [1, 3, 2])]])
    model = realisation.minimal_realisation([[entry]], wrong, discrete=False)
    np.testing.assert_allclose(response(model, 0), 0.5e-20, rtol=1e-12)


@pytest.mark.parametrize(
    "system, cause",
    [
        (([1], [1, 2], 0.1), "continuous or discrete"),
        (control.tf([2], [1], 0.1), "constant gain"),
        (control.tf([1, 2], [1, 2], 0.1), "cancel all"),
        (signal.dlti([], [0.5j], 1), "conjugate"),
    ],
)
def test_refusals(system, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_system(system, dt=0.1, **BOUNDS)
