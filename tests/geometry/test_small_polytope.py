"""The route for small polygons and solids: it is right whenever it answers, and it answers on plain sets."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyobs import Polyhedron
from polyobs.common.arrays import EPS
from polyobs.geometry import small_polytope
from polyobs.geometry.hv_arrays import Halfspaces
from polyobs.geometry.small_polytope import small_description
from tests.geometry.oracle import Exact, whole

seeds = st.integers(0, 2**32)


def described(A, b):
    return small_description(Halfspaces.of(np.array(A, float), np.array(b, float)), np.zeros(len(A[0])))


def exactly(A, b):
    rows = np.array([whole(map(Fraction, row)) for row in np.column_stack([A, b]).tolist()], dtype=object)
    return Exact.of_rows(rows[:, :-1], rows[:, -1])


@settings(max_examples=60)
@given(seed=seeds)
def test_it_answers_just_for_integer_polytopes_with_an_interior_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    A = rng.integers(-2, 3, (rng.integers(n + 1, 4 * n), n))
    A[~A.any(axis=1), 0] = 1
    b = rng.integers(-rng.integers(2), 4, len(A)) + A @ rng.integers(-9, 9, n)
    units, sizes = 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9, len(A))
    exact, plain = Exact.of_rows(A, b), described(A, b)
    assert (plain is not None) == (exact.affine_dim == n and not exact.directions)
    if plain is not None:
        assert sorted(plain.generators.vertices.tolist()) == sorted(np.array(exact.vertices, float).tolist())
    if found := described(A * units * sizes[:, None], b * sizes):
        assert (len(found.generators.vertices), len(found.halfspaces.A)) == (
            len(exact.vertices),
            exact.facet_count,
        )
        for c in rng.integers(-5, 6, (5, n)):
            assert (found.generators.vertices @ (c * units)).max() == pytest.approx(
                exact.support(c), abs=1e-10
            )


@settings(max_examples=60)
@given(seed=seeds)
def test_rows_that_nearly_coincide_or_nearly_meet_never_shrink_a_support(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    A = np.vstack([np.eye(n), -np.eye(n), rng.integers(-1, 2, (n + 1, n))])
    A = A[A.any(axis=1)]
    b = np.abs(A).sum(axis=1) - rng.integers(2, size=len(A)) * (np.abs(A).sum(axis=1) > 1)
    A = (A + 10 ** rng.uniform(-17, -6) * rng.normal(size=A.shape)) @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    P, exact = Polyhedron(A, b), exactly(A, b)
    for c in rng.integers(-9, 10, (8, n)):
        assert (
            -16 * EPS * np.abs(c).sum() <= P.support(c) - float(exact.support(c)) <= 1e-10 * np.abs(c).sum()
        )


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("width", [1e-2, 1e-4, 1e-6, 1e-8])
def test_the_tips_of_thin_slanted_sets_are_reached(n, width):
    rng = np.random.default_rng(0)
    for _ in range(8):
        first, second = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
        A = np.vstack([np.eye(n), -np.ones(n), rng.normal(size=(2, n))])
        A = A @ first / rng.permutation([width, 1, rng.choice([width, 1])][:n]) @ second
        A *= 10 ** rng.uniform(-6, 6, (len(A), 1))
        b = np.abs(A).sum(axis=1) * width + A @ rng.normal(size=n) * rng.choice([0, 100])
        P, exact = Polyhedron(A, b), exactly(A, b)
        extent = np.abs(P.vertices).max(axis=0)
        for c in rng.integers(-9, 10, (8, n)):
            assert float(exact.support(c)) - P.support(c) <= 4 * EPS * np.abs(c) @ extent


@pytest.mark.parametrize("size", [1e-120, 1e120])
def test_products_out_of_range_leave_the_set_to_the_general_route(size):
    A = size * np.array([[1, 1, 1], [-1, 0, 0], [0, -1, 0], [0, 0, -1]])
    b = size * np.array([1, 0, 0, 0])
    assert described(A, b) is None
    assert Polyhedron(A, b).volume == pytest.approx(1 / 6)


@pytest.mark.parametrize("n", [2, 3])
def test_a_lost_vertex_fails_eulers_formula(monkeypatch, n):
    A, real = np.vstack([np.eye(n), -np.eye(n), np.ones(n)]), small_polytope._crossings
    b = np.append(np.ones(2 * n), n - 1)
    count = len(described(A, b).generators.vertices)
    for lost in range(count):
        monkeypatch.setattr(
            small_polytope, "_crossings", lambda A, b, k=lost: [np.delete(x, k, axis=0) for x in real(A, b)]
        )
        assert described(A, b) is None
        assert len(Polyhedron(A, b).vertices) == count == {2: 5, 3: 10}[n]
