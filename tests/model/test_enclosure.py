import math
from functools import partial

import numpy as np
import pytest
from flint import arb, ctx
from numpy import zeros

from polyobs import InputError
from polyobs.common.arrays import EPS
from polyobs.model.curves import CURVES
from polyobs.model.enclosure import enclose

M = np.array([[0.9, -0.3], [0.2, 1.1]])
XP, FP = [-1, 0, 0.1, 2], [3, -1, 0.5, 0.7]


def filled(z):
    rate = np.zeros(2)
    rate[0], rate[1] = z[1], -np.sin(z[0])
    rate += 0.1 * np.asarray(z, dtype=float)
    return rate


def runge_kutta(z):
    a = filled(z)
    b = filled(z + 0.05 * a)
    return z + 0.1 * (a + 2 * b) / 3


def scaled(factor, z):
    result = zeros(2)
    result[:] = factor * z
    return result


def forgiving(z):
    try:
        return math.sin(z[0])
    except Exception:
        return 0


def in_place(z):
    first = z[0]
    first += 1
    z *= 2
    return [first, z[0]]


FUNCTIONS = {
    **{name: getattr(np, name) for name in CURVES},
    **{f"power {a}": lambda z, a=a: z**a for a in (0, 1, 2, 3, 4, -1, -2, 0.5, 1.5, -0.3)},
    "arithmetic": lambda z: [z[0] * z[1] - 3 / z[1], (1 - z[0]) / (2 + z[1] * z[1]), -z[0] / 3, 7],
    "exponents": lambda z: [2 ** z[0], abs(z[0]) ** z[1], np.power(z[1], 2)],
    "corners": lambda z: [np.minimum(*z), np.maximum(z[0], 0.3), z.max(), np.min(z), *np.clip(z, -1, [0, 2])],
    "open clip": lambda z: [np.clip(z[0], None, 1), np.clip(z[1], 0, np.inf), *z.clip(-1, 1)],
    "table": lambda z: [np.interp(z[0] * z[1], XP, FP), *np.interp(z, XP, FP)],
    "products": lambda z: np.concatenate([M @ z, z @ M, [z @ z], np.dot(M, z), M.dot(z), z.dot(M)]),
    "state matrix": lambda z: np.array([[np.cos(z[0]), 1], [0, z[1]]]) @ z,
    "stacks": lambda z: np.hstack([z[::-1], z[0], 1.0, np.stack([z, z**2]).T[0], np.append(z[1:], z.sum())]),
    "more stacks": lambda z: np.r_[np.vstack([z, [1, 2]]).ravel(), np.outer(z, z)[0], np.mean(z)],
    "arrays of expressions": lambda z: np.tanh(np.minimum(np.array([z[0] * z[1], 0.5]), z[0])),
    "lists": lambda z: [*np.clip([z[0], z[1]], 0, 1), *np.sin([z[0], z[1]]), np.sum([z[0], 2])],
    "lengths": lambda z: [
        np.linalg.norm(z),
        np.hypot(*z),
        np.sqrt(2 * z[0] ** 2),
        np.polyval([1, 0, 2], z[0]),
    ],
    "mass matrix": lambda z: np.linalg.solve(np.array([[2, np.cos(z[0])], [np.cos(z[0]), 3]]), np.sin(z)),
    "inverse": lambda z: np.linalg.inv(np.array([[0, 2 + np.sin(z[1])], [1, 0.5]])).ravel(),
    "imported names": lambda z: partial(scaled, 2.0)(z),
    "runge-kutta": runge_kutta,
    "in place": in_place,
}


def boxes(rng):
    for _ in range(25):
        centre, radius = rng.normal(size=2) * 10 ** rng.uniform(-2, 1.5), 10 ** rng.uniform(-9, 1, 2)
        yield centre - radius, centre + radius
    for ends in ([0, 0], [0, 1], [-1, 0], [1, 1], [-np.pi / 2, np.pi / 2], [1e-320, 1e-300], [-1e300, 1e300]):
        yield np.full(2, float(ends[0])), np.full(2, float(ends[1]))
    for ends in ([-np.inf, np.inf], [0, np.inf], [2, np.inf], [-np.inf, -30]):
        yield np.array([ends[0], 0.5]), np.array([ends[1], 1.5])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_value_is_inside(name):
    function, rng, finite = FUNCTIONS[name], np.random.default_rng(0), 0
    for lower, upper in boxes(rng):
        e = enclose(function, lower, upper)
        finite += np.isfinite(e.remainder).all()
        low, high = np.maximum(lower, -1e6), np.minimum(upper, 1e6)
        for share in [*rng.random((12, 2)), *rng.integers(2, size=(6, 2))]:
            z = np.clip(low + share * (high - low), lower, upper)
            with np.errstate(all="ignore"):
                value = np.array(function(z.copy()), dtype=float)
                miss = np.abs(value - e.slopes.astype(np.longdouble) @ z - e.offset)
            defined = np.isfinite(value)
            assert ((e.lower <= value) & (value <= e.upper))[defined].all(), (lower, upper, z)
            # Along an unbounded variable the enclosure is of the exact function, and `value` is rounded.
            own = 4 * EPS * np.abs(e.slopes) @ (np.abs(z) * np.isinf(upper - lower))
            assert (miss <= e.remainder + own)[defined].all(), (lower, upper, z)
    assert finite >= 5


def test_rounding_is_included():
    def function(z, sin=np.sin, exp=np.exp):
        return [
            (z[0] + 1e8) - 1e8,
            sin(z[0] * 1e6) / 3,
            exp(z[0]) * z[1] - z[1] ** 3,
            0.1 * z[0] + 0.7 * z[0],
        ]

    for z in np.random.default_rng(1).normal(size=(40, 2)):
        e = enclose(function, z, z)
        with ctx.workprec(300):
            point = [arb(entry) for entry in z]
            for i, value in enumerate(function(point, arb.sin, arb.exp)):
                linear = e.offset[i] + sum(arb(g) * x for g, x in zip(e.slopes[i], point, strict=True))
                assert e.lower[i] <= value <= e.upper[i] and abs(value - linear) <= e.remainder[i] < 1e-6


def test_the_remainder_of_a_smooth_function_is_near_the_least():
    e = enclose(np.sin, np.array([0.99]), np.array([1.01]))
    assert e.remainder[0] == pytest.approx(np.sin(1) * 0.01**2 / 4, rel=0.02)


@pytest.mark.parametrize(
    "function, lower, upper",
    [(np.tan, 1, 2), (np.log, 0, 1), (np.sqrt, -0.1, 1), (lambda z: 1 / z, -1, 1), (lambda z: z**0.3, -1, 1)],
)
def test_a_pole_or_the_end_of_a_domain_gives_no_bound(function, lower, upper):
    e = enclose(function, np.array([lower], float), np.array([upper], float))
    assert (e.remainder[0], e.lower[0], e.upper[0]) == (np.inf, -np.inf, np.inf)


@pytest.mark.parametrize("exponent", [(1, 3), (2.9, 3.1), (3, 3)])
def test_a_negative_base_keeps_its_sign_at_a_whole_exponent(exponent):
    e = enclose(lambda z: z[0] ** (z[1] / 3 * 3), np.array([-2.0, exponent[0]]), np.array([1.0, exponent[1]]))
    assert e.lower[0] <= (-2) ** 3


def test_an_uncertain_power_is_bounded_down_to_a_base_of_zero():
    e = enclose(lambda z: z[0] ** z[1], np.array([0, 0.4]), np.array([4, 0.5]))
    assert [*e.lower, *e.upper] == pytest.approx([0, 2])


def test_an_unbounded_variable_spoils_only_what_it_must():
    box = np.array([0, -np.inf]), np.array([1, np.inf])
    e = enclose(lambda z: [z[0] + 0.1 * z[1], np.sin(z[1]), np.clip(z[1], 0, 2), z[0] * z[1]], *box)
    assert e.slopes[0].tolist() == [1, 0.1]
    np.testing.assert_allclose(e.remainder, [0, 1, 1, np.inf], atol=1e-12)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda z: z[0] if z[0] > 0 else 0, "branches"),
        (lambda z: 1 if z[0] else 0, "branches"),
        (lambda z: 1 if z[0] == 0 else 0, "branches"),
        (lambda z: max(z[0], 0), "np.maximum"),
        (lambda z: np.where(z > 0, z, 0), "branches"),
        (lambda z: np.where(z, 1, 0), "branches"),
        (lambda z: np.sort(z), "branches"),
        (lambda z: math.sin(z[0]), "math"),
        (lambda z: z.astype(float), "plain number"),
        (lambda z: round(z[0]), "plain number"),
        (lambda z: np.array(z, dtype=int), "rounds"),
        (lambda z: np.add(z, 1, dtype=np.float32), "rounds"),
        (forgiving, "math"),
        (lambda z: np.interp(0.5, [0, 1], z), "not fixed"),
        (np.sign, "np.sign"),
        (lambda z: z % 2, "np.remainder"),
        (lambda z: z * 1j, "complex"),
        (lambda z: None, "NoneType"),
        (lambda z: np.interp(z, [1, 0], [0, 1]), "rising"),
        (lambda z: np.interp(z, [0, 1], [0, 1], left=5), "left"),
        (lambda z: z[2], "IndexError"),
    ],
)
def test_what_cannot_be_enclosed_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        enclose(function, -np.ones(2), np.ones(2))
