"""Sets whose vertices are too many to list, against scipy's linprog."""

import pickle
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from polyobs import LimitError, Polyhedron
from polyobs.geometry.representations import Intersection
from tests.geometry.kinds import DISGUISES, Disguise, random_set


def unit(rng, *shape):
    A = rng.normal(size=shape)
    return A / np.linalg.norm(A, axis=1, keepdims=True)


def maximum(c, A, b, Ae=None, be=None):
    result = linprog(-c, A, b, Ae, be, bounds=(None, None), options={"presolve": False})
    return -result.fun if result.status == 0 else np.inf


@pytest.mark.parametrize("spread", [0, 8])
def test_48_dimensions_in_any_units(spread):
    rng = np.random.default_rng(0)
    A, units, factors = unit(rng, 200, 48), *(10.0 ** rng.uniform(-spread, spread, k) for k in (48, 220))
    b = 1 + A @ rng.normal(size=48) * 10
    A, b = np.vstack([A, A[:10] + A[10:20], A[:10]]), np.concatenate([b, b[:10] + b[10:20], b[:10]])
    P, c = Polyhedron(A / units * factors[:, None], b * factors), rng.normal(size=(4, 48))
    assert (P.is_empty, P.is_bounded, P.affine_dim, len(P.minimal().A)) == (False, True, 48, 200)
    assert P.support(c / units) == pytest.approx([maximum(row, A, b) for row in c], rel=1e-8)
    assert pickle.loads(pickle.dumps(P)).support(c[0] / units) == pytest.approx(maximum(c[0], A, b))
    small = Polyhedron.box(-units / 100, units / 100)
    assert (P - small).support(c[0] / units) == pytest.approx(maximum(c[0], A, b - np.abs(A).sum(1) / 100))
    assert (P & Polyhedron(-A[:1] / units, -b[:1] - 1e-6)).is_empty
    with pytest.raises(LimitError, match="48 dimensions"):
        _ = P.vertices


def test_flat_and_unbounded_in_12_dimensions():
    rng = np.random.default_rng(1)
    A, Ae = unit(rng, 60, 12), unit(rng, 3, 12)
    A[:, 0], Ae[:, 0], A[:, 1], Ae[:, 1] = -np.abs(A[:, 0]), 0, 0, 0
    P = Polyhedron(np.vstack([A, Ae, -Ae.sum(axis=0)]), np.append(np.ones(60), np.zeros(4)))
    assert (P.affine_dim, P.is_bounded, len(P.lines), len(P.minimal().Ae)) == (9, False, 1, 3)
    c = np.vstack([A[:5] + A[5:10], np.eye(12)[:3]])
    assert P.support(c) == pytest.approx([maximum(row, A, np.ones(60), Ae, np.zeros(3)) for row in c])
    assert P.minimal() == P
    assert P < 2 * P


@pytest.mark.parametrize("bounded", [True, False])
def test_a_shadow_by_linear_programs(bounded):
    rng = np.random.default_rng(2)
    A = unit(rng, 50, 10)
    A[:, 0] = A[:, 0] if bounded else -np.abs(A[:, 0])
    shadow, c = Polyhedron(A, np.ones(50)).project([0, 3]), rng.normal(size=(10, 2))
    assert shadow.support(c) == pytest.approx(
        [maximum(row @ np.eye(10)[[0, 3]], A, np.ones(50)) for row in c]
    )


def test_membership_of_a_hull_with_too_many_facets():
    points = np.random.default_rng(3).normal(size=(200, 30))
    P = Polyhedron.from_vertices(points)
    assert points[:5].mean(axis=0) in P
    assert points[0] in P
    assert 1.001 * points[0] not in P
    assert Polyhedron.from_vertices(points[:3]) <= P


# Not "thin": there, in doubt, the programs keep a row or call a direction unbounded.
@pytest.mark.parametrize("name", sorted(set(DISGUISES) - {"thin"}))
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_programs_alone_answer_for_every_kind_of_set(name, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    disguise = Disguise.random(name, n, rng)
    _, exact = random_set(n, disguise, rng)
    if not exact.generators or not len(exact.polar()[0] + exact.polar()[1]):
        return
    A, b = exact.rows()
    with patch.object(Intersection, "lists_vertices", False):
        P = disguise.of_rows(
            [*A, *(A[:-1] + A[1:])], [*b, *(b[:-1] + b[1:] + rng.integers(2, size=len(b) - 1))], rng
        )
        assert (P.is_bounded, P.affine_dim) == (not exact.directions, exact.affine_dim)
        assert len(P.minimal().A) == exact.facet_count
        assert P.minimal() == P
        for c in [*rng.integers(-2, 3, (4, n)), *A]:
            direction = np.array(c, float) @ disguise.inverse
            found = P.support(direction) - direction @ disguise.shift
            assert found == pytest.approx(
                float(exact.support(c)), abs=100 * disguise.blur * float(np.abs(c).sum())
            )


def test_an_invertible_image_in_any_units():
    rng = np.random.default_rng(4)
    A, M, c = unit(rng, 60, 10), rng.normal(size=(10, 10)), rng.normal(size=10)
    before, after = 10.0 ** rng.uniform(-10, 10, (2, 10))
    image = (after[:, None] * M / before) @ Polyhedron(A / before, np.ones(60))
    assert image.support(c / after) == pytest.approx(maximum(c @ M, A, np.ones(60)), rel=1e-9)
