import math
from functools import cache

import numpy as np
import pytest

from polyobs import InfeasibleError, InputError, LimitError, Policy, deadbeat_gain, deadbeat_observer
from polyobs.reconstruction.deadbeat_observer import DeadbeatObserver
from polyobs.reconstruction.nonlinear_system import NonlinearSystem
from polyobs.reconstruction.output_classes import Classes

POSITIVE = (0, np.inf)


def first(x):
    return x[0]


def homogeneous(x):
    return np.array([x[1], np.cbrt(x[2]), x[0] ** 3 + x[1] ** 3])


def homogeneous_inverse(x):
    return np.array([np.cbrt(x[2] - x[0] ** 3), x[0], x[1] ** 3])


def driven(x, u):
    return np.array([x[0] * x[1] * x[2], x[2] / x[0], math.sqrt(x[0] * x[1] * u)])


def driven_inverse(x, u):
    return np.array([x[0] * u / (x[1] * x[2] ** 2), x[1] * x[2] ** 4 / (x[0] * u**2), x[0] * u / x[2] ** 2])


@cache
def homogeneous_observer():
    return deadbeat_observer(homogeneous, first)


def simulate(f, h, x, steps, u=None):
    states = [np.array(x, dtype=float)]
    for k in range(steps - 1):
        states.append(np.array(f(states[-1]) if u is None else f(states[-1], u[k]), dtype=float))
    return np.array(states), np.array([h(x) for x in states])


def assert_exact(result, x, steps, tolerance=1e-8):
    assert result.exact.tolist() == [k >= steps for k in range(len(x))]
    np.testing.assert_allclose(
        result.x[steps:], x[steps:], rtol=tolerance, atol=tolerance * (np.abs(x).mean() or 1)
    )


@pytest.mark.parametrize("inverse", [None, homogeneous_inverse])
def test_example_7_1_is_the_closed_form_from_the_first_step(inverse):
    observer, rng = deadbeat_observer(homogeneous, first, 3, inverse=inverse), np.random.default_rng(1)
    assert observer.steps == 3 and isinstance(observer, Policy)
    for size in (1e-3, 1, 1, 1, 100):
        dilation = np.array([size, size, size**3])
        x, y = simulate(homogeneous, first, rng.normal(size=3) * dilation, 8)
        expected = [rng.normal(size=3) * dilation]
        for sample in y[:-1]:
            a, b, c = expected[-1]
            expected.append([b, np.cbrt(c - a**3 + sample**3), b**3 + sample**3])
        result = observer.run(y, x0=expected[0])
        np.testing.assert_allclose(result.x, expected, rtol=1e-7)
        assert_exact(result, x, 3)


@pytest.mark.parametrize("start", [[0, 0, 0], [1, 2, 0], [0, 1, 1], [1, 0, 0]])
def test_cube_roots_at_zero(start):
    x, y = simulate(homogeneous, first, start, 7)
    observer = homogeneous_observer()
    for guess in ([0, 0, 0], [1, -2, 3]):
        assert_exact(observer.run(y, x0=guess), x, 3, tolerance=1e-4)


@pytest.mark.parametrize(
    "options", [{"inverse": driven_inverse, "domain": POSITIVE}, {"domain": POSITIVE}, {}]
)
def test_example_7_2_has_the_input_inside_the_root(options):
    observer, rng = (
        deadbeat_observer(driven, first, 3, input_domain=POSITIVE, **options),
        np.random.default_rng(2),
    )
    assert observer.steps == 3
    for _ in range(4):
        u = rng.uniform(0.5, 2, 10)
        x, y = simulate(driven, first, rng.uniform(0.3, 3, 3), 10, u)
        expected = [rng.uniform(0.3, 3, 3)]
        for sample, known in zip(y[:-1], u, strict=False):
            a, b, c = expected[-1]
            expected.append([b * c * sample, c / a, math.sqrt(a * b * known)])
        result = observer.run(y, u, x0=expected[0])
        np.testing.assert_allclose(result.x, expected, rtol=1e-7)
        assert_exact(result, x, 3)


OTHERS = {
    "henon": (lambda x: [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]], first, 2, 2),
    "pendulum": (lambda x: [x[0] + 0.01 * x[1], x[1] - 0.1 * np.sin(x[0])], first, 2, 2),
    "cubic sensor": (lambda x: [x[1], np.sin(x[0]) - 0.5 * x[1]], lambda x: x[0] ** 3 + x[0], 2, 2),
    "not one to one": (lambda x: [x[1], np.cos(x[0] * x[1])], first, 2, 2),
    "hidden but forgotten": (lambda x: [np.cos(x[0]), x[0] ** 2], first, 2, 1),
    "chain": (lambda x: [*(x[1:] + 0.4 * np.sin(x[:-1])), np.tanh(x[0] - x[2])], first, 5, 5),
    "two outputs": (lambda x: [x[1] + np.sin(x[2]), 0.5 * x[0], np.cos(x[1])], lambda x: x[::2], 3, 2),
    "far twin": (lambda x: [x[1] + 0.1 * x[0] ** 3, np.sin(x[0])], lambda x: x[0] + 0.2 * x[1], 2, 3),
    "sign shows late": (lambda x: [0.5 * x[0] + 1], lambda x: x[0] ** 2, 1, 2),
}


@pytest.mark.parametrize("name", OTHERS)
def test_plants_that_are_not_in_the_paper(name):
    f, h, n, steps = OTHERS[name]
    observer, rng = deadbeat_observer(f, h, n), np.random.default_rng(3)
    assert observer.steps == steps
    for guess in (None, 30 * rng.normal(size=n)):
        x, y = simulate(f, h, rng.uniform(-0.3, 0.3, n), 12)
        assert_exact(observer.run(y, x0=guess), x, steps)


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_plant_gets_the_linear_observer(seed):
    rng = np.random.default_rng(seed)
    n = seed + 2
    A, B, C = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, 2)), rng.normal(size=(1, n))
    u = rng.normal(size=(n + 3, 2))
    plant = (lambda x, u: A @ x + B @ u), (lambda x: C @ x)
    x, y = simulate(*plant, rng.normal(size=n), n + 3, u)
    L, expected = deadbeat_gain(A, C), [np.ones(n)]
    for sample, known in zip(y[:-1], u, strict=False):
        expected.append(A @ expected[-1] + B @ known + L @ (sample - C @ expected[-1]))
    result = deadbeat_observer(*plant, n, inputs=2).run(y, u, x0=np.ones(n))
    np.testing.assert_allclose(result.x, expected, atol=1e-7 * np.abs(expected).max())
    assert_exact(result, x, n)


def test_units_do_not_matter():
    units, (f, *_) = np.array([1e-8, 1e8]), OTHERS["henon"]
    x, y = simulate(f, first, [0.1, 0.2], 10)
    observer = deadbeat_observer(lambda x: f(x / units) * units, first, 2, domain=(-2 * units, 2 * units))
    np.testing.assert_allclose(observer.run(y * units[0]).x[2:] / units, x[2:], atol=1e-10)


@pytest.mark.parametrize(
    "f, h",
    [
        (lambda x: [np.sin(x[0]), 0.5 * x[1] + x[0]], first),
        (lambda x: [x[1], -0.9 * x[0]], lambda x: x[0] ** 2),
        (lambda x: [x[1] ** 2, np.sin(x[1]) * (2 + np.cos(x[0]))], first),
        (lambda x: [x[0], x[1]], lambda x: x[0] * x[1]),
        (lambda x: [np.sin(x[0]), 0.01 * x[1] + x[0]], first),
    ],
)
def test_two_states_with_the_same_outputs_are_refused(f, h):
    with pytest.raises(InfeasibleError, match=r"Assumption 1 fails.*\[.*\] and \[.*\]"):
        deadbeat_observer(f, h, 2)


def test_a_domain_rules_out_the_mirror_image():
    f, h = (lambda x: [x[1], np.sqrt(x[0] ** 2 + x[1] ** 2) / 2]), (lambda x: x[0] ** 2)
    x, y = simulate(f, h, [1, 2], 6)
    assert_exact(deadbeat_observer(f, h, 2, domain=POSITIVE).run(y), x, 2)


def test_an_input_that_hides_a_state_is_not_exact():
    def f(x, u):
        return [0.5 * x[0] + u[0] * x[1], 0.9 * x[1] + np.sin(x[0])]

    u = np.array([[0.0], [0], [0], [1], [2], [1]])
    x, y = simulate(f, first, [1, 2], 6, u)
    result = deadbeat_observer(f, first, 2).run(y, u)
    assert result.exact.tolist() == [False] * 5 + [True]
    np.testing.assert_allclose(result.x[5], x[5])


@pytest.mark.parametrize("fault", [np.nan, 5.0])
def test_a_missing_or_impossible_sample_is_marked_and_outlived(fault):
    f, h = (lambda x: [x[1], np.sin(x[0]) - 0.5 * x[1]]), (lambda x: np.tanh(x[0]))
    x, y = simulate(f, h, [0.5, 0.2], 10)
    y[4] = fault
    result = deadbeat_observer(f, h, 2).run(y)
    assert np.flatnonzero(~result.exact).tolist() == [0, 1, 5, 6]
    np.testing.assert_allclose(result.x[result.exact], x[result.exact], atol=1e-9)


def rotation(x):
    return np.array([[0.99, 0.2], [-0.2, 0.99]]) @ x


def dead_zone(value, lower, upper):
    return value - np.clip(value, lower, upper)


FLAT = {
    "saturation": (rotation, lambda x: np.clip(x[0], -6, 6)),
    "saturated sum": (rotation, lambda x: np.minimum(x[0] - 0.3 * x[1], 6)),
    "dead zone": (rotation, lambda x: dead_zone(x[0], 6, 7.5)),
    "smooth saturation": (rotation, lambda x: np.minimum(x[0] - 6, 0) ** 3),
    "saturated rate": (lambda x: [x[0] + 0.2 * np.clip(x[1], -6, 6), x[1] - 0.2 * x[0]], first),
}


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_stretch_makes_no_row_exact(name):
    f, h = FLAT[name]
    # Built directly, so that the test of Assumption 1 cannot refuse the plant first.
    classes = Classes(NonlinearSystem.of(f, h, None, 2, 0, None, None), np.ones(2), np.ones(1))
    observer = DeadbeatObserver(2, classes, np.ones(2))
    for angle in (0.7, 2.9, 5.0):
        x, y = simulate(f, h, [8 * np.cos(angle), 8 * np.sin(angle)], 25)
        result = observer.run(y)
        assert 5 < result.exact.sum() < 23
        np.testing.assert_allclose(result.x[result.exact], x[result.exact], atol=1e-6)


@pytest.mark.parametrize("quantum", [1e-2, 1e-5])
def test_a_quantised_sensor_is_never_exact(quantum):
    def h(x):
        return quantum * np.round(x[0] / quantum)

    x, y = simulate(rotation, h, [1, 2], 8)
    assert not deadbeat_observer(rotation, h, 2).run(y, x0=x[0] + quantum / 10).exact.any()


def test_a_second_sensor_covers_for_a_saturated_one():
    def h(x):
        return [np.clip(x[0], -6, 6), x[0] + x[1], x[1]]

    x, y = simulate(rotation, h, [8, 0], 6)
    assert_exact(deadbeat_observer(rotation, h, 2).run(y), x, 1)


def test_step_by_step_is_run():
    f, h, *_ = OTHERS["henon"]
    observer, y = deadbeat_observer(f, h, 2), simulate(f, h, [0.1, 0.2], 6)[1]
    live = observer.estimator([1, 1])
    np.testing.assert_array_equal([live.step(sample).x for sample in y], observer.run(y, x0=[1, 1]))
    assert observer.run([]).x.shape == (0, 2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: deadbeat_observer(homogeneous, first, 2), "f raised IndexError"),
        (lambda: deadbeat_observer(homogeneous, first, 4), "3 values in place of 4"),
        (lambda: deadbeat_observer(homogeneous, [1, 0, 0], 3), "h is of type list"),
        (lambda: deadbeat_observer(homogeneous, first, 3, inverse=homogeneous), "not the inverse"),
        (lambda: deadbeat_observer(homogeneous, first, 3, domain=(1, 0)), "lower end"),
        (lambda: homogeneous_observer().run([1], x0=[1]), "x0 has 1"),
        (lambda: deadbeat_observer(driven, first, 3, domain=POSITIVE).run([1]), "u is missing"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_limit():
    with pytest.raises(LimitError, match="limit of 20"):
        deadbeat_observer(first, first, 21)


def test_the_number_of_states_is_not_guessed():
    def shift(x):
        return np.append(x[1:], 0.5 * x[0] + np.sin(x[-1]))

    with pytest.raises(InputError, match="give states"):
        deadbeat_observer(shift, lambda x: x[0])
    assert deadbeat_observer(shift, lambda x: x[0], states=3).steps == 3
