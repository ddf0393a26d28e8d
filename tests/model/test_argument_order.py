import numpy as np
import pytest

from polyobs import InputError, Problem

BOUNDS = {"disturbance": 0.1, "noise": 0.1, "initial_error": 1}
A, I, O = np.eye(2) / 2, np.eye(2), np.zeros((2, 2))


@pytest.mark.parametrize("matrices", [(A, [[1, 2], [0, 1]], I, O), (0.9, 2, 1, 0)])
def test_the_customary_order_gets_a_warning_at_the_call(matrices):
    with pytest.warns(UserWarning, match="order is A, C, E, B, D") as caught:
        Problem(*matrices, **BOUNDS)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("D", [(), (0,), ([[0.5]],)])
def test_shapes_that_fit_only_the_customary_order_are_explained(D):
    with pytest.raises(InputError, match="customary order"):
        Problem(A, [[0], [1]], [[1, 0]], *D, **BOUNDS)


@pytest.mark.filterwarnings("error")
def test_ordinary_calls_get_no_warning():
    for matrices in ((A, I, I), (A, I, I, A), (0.9, 1, 1, 2), (A, I, I, O, I), (A, [[1, 0]], I, O)):
        assert Problem(*matrices, **BOUNDS).A.tolist() == np.atleast_2d(matrices[0]).tolist()
    assert not Problem(A, I, I, B=O, **BOUNDS).B.any()
