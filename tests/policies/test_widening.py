"""The widening after missing samples, against the plain convolution."""

import numpy as np
import pytest

from polyobs.policies.gaps import Widening


def widened(pulse, errors, steps):
    """The widening at each step, after an error of some size at some steps; and the plain sum."""
    widening, rows = Widening(np.concatenate([pulse, 0 * pulse[:1]])), []
    exact = np.zeros((steps + len(pulse), pulse.shape[1]))
    for (step, size), end in zip(errors.items(), [*list(errors)[1:], steps], strict=True):
        widening.add(np.array(size))
        exact[step : step + len(pulse)] += pulse @ size
        now = widening.now().copy()
        rows.append(widening.take(end - step))
        np.testing.assert_array_equal(now, rows[-1][0])
    return np.vstack(rows), exact[:steps]


ERRORS = {0: [1.0, 0], 1: [0, 2.0], 2047: [3.0, 1], 2048: [1.0, 1], 7000: [0.5, 0]}


@pytest.mark.parametrize("lag", [0, 2047, 2048, 2049, 4095, 4096, 8999])
def test_every_lag_of_a_long_response_is_covered(lag):
    pulse = np.zeros((9000, 1, 2))
    pulse[lag] = 1, 2
    ours, exact = widened(pulse, ERRORS, 25_000)
    assert (ours >= exact).all() and not ours[-1].any()


def test_a_short_response_is_followed_exactly():
    ours, exact = widened(np.random.default_rng(0).random((300, 3, 2)), ERRORS, 8000)
    np.testing.assert_allclose(ours, exact, rtol=1e-8)


def test_a_slow_response_is_followed_closely():
    pulse = np.exp(-np.arange(100_000) / 30_000)[:, None, None] * np.ones((1, 1, 2))
    ours, exact = widened(pulse, ERRORS, 90_000)
    assert (exact <= ours).all() and (ours <= 2.01 * exact).all() and (ours <= 1.2 * exact)[10_000:].all()
