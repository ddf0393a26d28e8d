"""Redundancy removal without vertices, against one literal linear program for each row."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from polyobs import Polyhedron
from polyobs.geometry import redundancy
from polyobs.geometry.lp import LinearProgram


def literally(A, b):
    kept = np.ones(len(A), bool)
    for i in reversed(range(len(A))):
        eased = b + (np.arange(len(A)) == i)
        kept[i] = -linprog(-A[i], A[kept], eased[kept], bounds=(None, None)).fun > b[i] + 1e-7
    return kept


def rows_of(kind, n, rng):
    box, more = np.vstack([np.eye(n), -np.eye(n)]), rng.integers(-1, 2, (40, n))
    more = more[more.any(axis=1)]
    if kind == "scattered":
        return np.vstack([box, rng.normal(size=(50, n))]), rng.uniform(1, 6, 2 * n + 50)
    if kind == "touching":
        cuts = (rng.random(len(more)) < 0.2) / 2
        return np.vstack([box, more]), np.append(np.ones(2 * n), np.abs(more).sum(axis=1) - cuts)
    if kind == "repeated":
        sizes = rng.uniform(0.1, 10, 4 * n + 30)
        return np.vstack([box, more[:15]] * 2) * sizes[:, None], sizes
    A = np.column_stack([rng.normal(size=(20, n - 1)), -np.ones(20)])  # unbounded, with sums of its rows
    weights, b = rng.random((30, 20)) * (rng.random((30, 20)) < 0.3), rng.uniform(1, 2, 20)
    weights = weights[weights.any(axis=1)]
    return np.vstack([A, weights @ A]), np.append(b, weights @ b + rng.integers(2, size=len(weights)))


KINDS = ["scattered", "touching", "repeated", "unbounded"]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_just_the_facets_are_kept_in_any_units(kind, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 9))
    A, b = rows_of(kind, n, rng)
    order = rng.permutation(len(A))
    A, b = A[order], b[order] + A[order] @ rng.integers(-3, 4, n)
    units, kept = 10 ** rng.uniform(-6, 6, n), literally(A, b)
    np.testing.assert_array_equal(Polyhedron(A * units, b).minimal().A, (A * units)[kept])


@pytest.mark.parametrize("kind", KINDS[:3])
def test_ordinary_rows_need_no_program_of_their_own(monkeypatch, kind):
    A, b = rows_of(kind, 7, np.random.default_rng(0))
    monkeypatch.delattr(LinearProgram, "solve")
    assert len(Polyhedron(A, b).minimal().A) == literally(A, b).sum()


@pytest.mark.parametrize("gap", [1e-15, 1e-14, 1e-13, 1e-12, 1e-10])
def test_facets_that_vouch_for_each_other_are_not_all_dropped(gap):
    rng = np.random.default_rng(0)
    box = np.vstack([np.eye(7), -np.eye(7)])
    A = np.vstack([box + gap * rng.normal(size=box.shape) for _ in range(4)])
    assert Polyhedron(A, np.ones(len(A))).minimal().support(box) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("fault", ["light", "circular"])
def test_wrong_weights_drop_no_row(monkeypatch, fault):
    A, b = rows_of("scattered", 7, np.random.default_rng(1))
    real = redundancy._simplex

    def faulty(rows, own, radius, lead):
        needed, bases, weights = real(rows, own, radius, lead)
        if fault == "light":
            return needed & False, bases, weights / (1 + weights.sum(axis=1, keepdims=True))
        return needed & False, 0 * bases + own[:, None], 0 * weights + np.eye(7)[0]

    monkeypatch.setattr(redundancy, "_simplex", faulty)
    np.testing.assert_array_equal(Polyhedron(A, b).minimal().A, A[literally(A, b)])
