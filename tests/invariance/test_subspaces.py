import numpy as np
import pytest
from flint import fmpz_mat

from polyobs import InfeasibleError, InputError, Polyhedron
from polyobs.invariance.subspaces import (
    conditioned_basis,
    conditioned_friend,
    controlled_friend,
    maximal_controlled_subspace,
    minimal_conditioned_subspace,
)


def sparse_plant(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(2, 7), *rng.integers(1, 3, 2)
    return [rng.integers(-2, 3, shape) * (rng.random(shape) < 0.45) for shape in [(n, n), (n, m), (p, n)]]


def silent_states(A, B, C):
    """The first states for which some inputs keep n outputs at 0, by exact elimination."""
    n, m = B.shape
    state, rows = np.eye(n, n + n * m, dtype=int), []
    for k in range(n):
        rows += (C @ state).tolist()
        state = A @ state
        state[:, n + k * m : n + (k + 1) * m] += B
    kernel, count = fmpz_mat(rows).nullspace()
    reduced, scale, rank = fmpz_mat([row[:n] for row in kernel.transpose().tolist()[: count + 1]]).rref()
    return np.array([[int(entry) / int(scale) for entry in row] for row in reduced.tolist()[:rank]]).reshape(
        -1, n
    )


def projector(rows):
    return np.linalg.pinv(rows) @ rows


@pytest.mark.parametrize("seed", range(40))
def test_both_subspaces_agree_with_exact_elimination_and_have_friends(seed):
    A, B, C = sparse_plant(seed)
    V, S = maximal_controlled_subspace(A, B, C), minimal_conditioned_subspace(A, C, B)
    identity = np.eye(len(A))
    on_V, on_S = projector(silent_states(A, B, C)), identity - projector(silent_states(A.T, C.T, B.T))
    np.testing.assert_allclose(projector(V.lines), on_V, atol=1e-10)
    np.testing.assert_allclose(projector(S.lines), on_S, atol=1e-10)
    np.testing.assert_allclose((identity - on_V) @ (A + B @ controlled_friend(A, B, V)) @ on_V, 0, atol=1e-9)
    np.testing.assert_allclose((identity - on_S) @ (A - conditioned_friend(A, C, S) @ C) @ on_S, 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_units_do_not_matter(seed):
    A, E, C = sparse_plant(seed)
    x = 10 ** np.random.default_rng(seed).uniform(-4, 4, len(A))
    scaled = A * x[:, None] / x, 1e7 * C / x, 1e-7 * E * x[:, None]
    expected = np.eye(len(A)) - projector(silent_states(A.T, C.T, E.T))
    rows = conditioned_basis(*scaled)
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-12)
    np.testing.assert_allclose(projector(rows / x), expected, atol=1e-6)
    L = conditioned_friend(*scaled[:2], minimal_conditioned_subspace(*scaled)) * 1e7 / x[:, None]
    np.testing.assert_allclose((np.eye(len(A)) - expected) @ (A - L @ C) @ expected, 0, atol=1e-6)


def test_a_subspace_that_is_not_invariant_has_no_friend():
    A = np.eye(3, k=1)
    with pytest.raises(InfeasibleError, match="not conditioned invariant"):
        conditioned_friend(A, [1, 0, 0], [0, 0, 1])
    with pytest.raises(InfeasibleError, match="not controlled invariant"):
        controlled_friend(A, [0, 0, 1], [0, 1, 0])


def test_bad_input():
    with pytest.raises(InputError, match="S is not a subspace"):
        conditioned_friend(np.eye(2), [1, 0], Polyhedron.box([-1, -1], [1, 1]))
    with pytest.raises(InputError, match="E has 3 rows"):
        minimal_conditioned_subspace(np.eye(2), [1, 0], [1, 0, 0])


def test_friends_on_a_weakly_coupled_chain():
    rng, n = np.random.default_rng(0), 12
    A, C, S = 0.99 * np.eye(n) + 0.004 * np.eye(n, k=-1), np.eye(n)[::2], rng.normal(size=(3, n))
    outside, on = np.eye(n) - projector(S), projector(S)
    np.testing.assert_allclose(outside @ (A - conditioned_friend(A, C, S) @ C) @ on, 0, atol=1e-10)
    np.testing.assert_allclose(on @ (A + C.T @ controlled_friend(A, C.T, outside)) @ outside, 0, atol=1e-10)
