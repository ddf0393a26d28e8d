from itertools import product

import numpy as np
import pytest
from flint import arb, arb_mat, ctx

from polyobs import NumericalError
from polyobs.model.sampled_parameters import enclose_hold


def misses(constant, terms, hold, p, dt):
    """|exp(M(p) dt) − the affine part|, from Arb at 200 bits."""
    with ctx.workprec(200):
        M, affine = arb_mat(constant.tolist()), arb_mat(hold.value.tolist())
        for value, centre, term, slope in zip(p, hold.centre, terms, hold.slopes, strict=True):
            M += arb(value) * arb_mat(term.tolist())
            affine += (arb(value) - arb(centre)) * arb_mat(slope.tolist())
        return np.abs(np.array(((M * arb(dt)).exp() - affine).tolist(), dtype=float))


@pytest.mark.parametrize("seed", range(12))
def test_the_remainder_holds_at_corners_and_inside_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, q, dt = rng.integers(2, 6), rng.integers(1, 4), 10 ** rng.uniform(-3, 0.5)
    units = 10 ** rng.uniform(-6, 6, n) if seed % 2 else np.ones(n)
    matrices = rng.normal(size=(q + 1, n, n)) * (rng.random((q + 1, n, n)) < 0.6) * units[:, None] / units
    matrices[:, -1] = 0
    lower = rng.normal(size=q)
    upper = lower + (0.2 if seed % 3 else 0.0) * rng.random(q)
    hold = enclose_hold(matrices[0], matrices[1:], lower, upper, dt)
    for p in [*product(*zip(lower, upper, strict=True)), *rng.uniform(lower, upper, (3, q))]:
        assert (misses(matrices[0], matrices[1:], hold, p, dt) <= hold.remainder + 1e-45).all()
    if not seed % 3:
        assert (hold.remainder * units / units[:, None]).max() < 1e-9


def test_the_remainder_is_near_the_true_one_for_a_stiff_lag():
    constant, terms = np.zeros((2, 2)), np.array([[[-1.0, 1.0], [0, 0]]])
    hold = enclose_hold(constant, terms, np.array([45.0]), np.array([55.0]), 0.1)
    true = misses(constant, terms, hold, [45.0], 0.1)[0, 0]
    assert true <= hold.remainder[0, 0] <= 1.2 * true


def test_an_overflow_is_refused():
    with pytest.raises(NumericalError, match="smaller dt"):
        enclose_hold(np.zeros((1, 1)), np.ones((1, 1, 1)), np.array([-1e4]), np.array([1e4]), 1.0)
