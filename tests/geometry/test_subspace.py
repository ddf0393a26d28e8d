import numpy as np
import pytest
from flint import fmpz_mat

from polyobs import Polyhedron
from polyobs.geometry import subspace as sub


def rank(rows):
    return fmpz_mat(rows.astype(int).tolist()).rank() if rows.size else 0


def integers(rng, n):
    inner = rng.integers(0, n + 1)
    return (rng.integers(-2, 3, (n, inner)) @ rng.integers(-2, 3, (inner, n))).astype(float)


@pytest.mark.parametrize("seed", range(40))
def test_dimensions_agree_with_exact_ranks(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    P, Q, M = (integers(rng, n) for _ in range(3))
    S, T = sub.span(P * 10.0 ** rng.integers(-200, 200, (n, 1))), sub.span(Q)
    both = rank(np.vstack([P, Q]))
    for basis, dim in [
        (S, rank(P)),
        (sub.kernel(P), n - rank(P)),
        (sub.complement(S), n - rank(P)),
        (sub.add(S, T), both),
        (sub.intersect(S, T), rank(P) + rank(Q) - both),
        (sub.image(1e-30 * M, S), rank(P @ M.T)),
    ]:
        assert basis.shape == (dim, n)
        np.testing.assert_allclose(basis @ basis.T, np.eye(dim), atol=1e-13)
    assert sub.contains(S, T) == (both == rank(P))
    assert sub.contains(S, sub.intersect(S, T)) and sub.contains(T, sub.intersect(S, T))


def test_a_product_that_cancels_to_rounding_is_zero():
    M = np.outer([0.3, 0.7, 0.1], [0.1, 0.2, 0.7])
    assert len(sub.image(M, sub.kernel(M))) == 0
    assert Polyhedron.span(M.T).preimage(M).affine_dim == 3


def test_a_sum_of_nearly_equal_lines_is_orthonormal():
    a = np.array([[0.3, 0.7, 0.1]])
    both = sub.add(sub.span(a), sub.span(a + np.array([0, 0, 1e-8])))
    np.testing.assert_allclose(both @ both.T, np.eye(2), atol=1e-14)
