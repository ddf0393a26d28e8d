from functools import reduce
from itertools import product

import numpy as np
import pytest

from polyobs.invariance.families import (
    common_left_kernel,
    maximal_robust_subspace,
    nilpotency_class,
    quotient,
)

PAPER = np.array([[[-4, 1, 0], [-16, 4, 0], [-18, 4, -1]], [[0, 0, 0], [0, 0, 0], [-1, 0, 0]]]) / 25


def products(family, length):
    return np.array([reduce(np.matmul, word, np.eye(4)) for word in product(family, repeat=length)])


def test_the_example_of_the_paper():
    J = maximal_robust_subspace(PAPER, np.eye(3)[1:])
    np.testing.assert_allclose(np.abs(J), [[0, 0, 1]], atol=1e-14)
    assert nilpotency_class(quotient(PAPER, J)) == 2
    assert len(maximal_robust_subspace(PAPER, np.eye(3)[:2])) == 0
    assert nilpotency_class(PAPER) is None
    np.testing.assert_allclose(np.abs(common_left_kernel(PAPER)), [[4, 1, 0]] / np.sqrt(17), atol=1e-14)


def test_nilpotent_members_need_not_make_a_nilpotent_semigroup():
    assert nilpotency_class(np.array([np.eye(2, k=1), np.eye(2, k=-1)])) is None


@pytest.mark.parametrize("seed", range(30))
def test_against_every_product(seed):
    rng = np.random.default_rng(seed)
    family = rng.integers(-1, 2, (1 + seed % 3, 4, 4)) * (rng.random((4, 4)) < 0.6)
    family = np.triu(family, 1) if seed % 2 else family
    S = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    expected = next((t for t in range(1, 5) if not products(family, t).any()), None)
    assert nilpotency_class(S @ family @ S.T / 4) == expected
    seen = np.vstack([products(family, t)[:, 0] for t in range(4)])
    J = maximal_robust_subspace(S @ family @ S.T / 4, S.T[1:])
    assert len(J) == 4 - np.linalg.matrix_rank(seen)
    np.testing.assert_allclose(seen @ S.T @ J.T, 0, atol=1e-12)


def test_a_family_with_too_many_products_to_list():
    family = np.eye(30, k=1) + 0.1 * np.triu(np.random.default_rng(0).normal(size=(20, 30, 30)), 1)
    assert nilpotency_class(family) == 30
