"""Subspaces on axes of very unequal units, against exact ranks."""

import numpy as np
import pytest

from polyobs import Polyhedron
from tests.geometry.oracle import kernel, rank


def integers(rng, n):
    inner = rng.integers(0, n + 1)
    return rng.integers(-2, 3, (n, inner)) @ rng.integers(-2, 3, (inner, n))


def normals(rows, n):
    return np.reshape(kernel(rows, n), (-1, n)).astype(int)


def in_some_form(rows, units, rng):
    n = len(units)
    form = rng.integers(3)
    if form == 2 and len(Ae := normals(rows, n)):
        return Polyhedron(None, None, Ae / units, np.zeros(len(Ae)))
    return (
        Polyhedron.from_vertices(np.zeros((1, n)), lines=rows * units)
        if form
        else Polyhedron.span(rows * units)
    )


def assert_spans(P, rows, units, rng):
    n = len(units)
    assert P.affine_dim == rank(rows, n)
    for vector in [*rng.integers(-1, 2, (4, n)), *normals(rows, n), *rows]:
        assert P.support(vector / units) == (np.inf if (rows @ vector).any() else 0)
        assert (vector * units in P) == (rank([*rows, vector], n) == P.affine_dim)
    assert Polyhedron.span(rows * units) == P
    assert Polyhedron.from_vertices(P.vertices, P.rays, P.lines) == P
    assert Polyhedron(P.A, P.b, P.Ae, P.be) == P


@pytest.mark.parametrize("decades", [0, 10])
@pytest.mark.parametrize("seed", range(20))
def test_the_algebra_of_subspaces_ignores_units(seed, decades):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    U, V, M = (integers(rng, n) for _ in range(3))
    units = 10.0 ** rng.uniform(-decades, decades, n)
    S, T, scaled = in_some_form(U, units, rng), in_some_form(V, units, rng), units[:, None] * M / units
    assert_spans(S, U, units, rng)
    assert_spans(S + T, np.vstack([U, V]), units, rng)
    assert_spans(S & T, normals(np.vstack([normals(U, n), normals(V, n)]), n), units, rng)
    assert_spans(scaled @ S, U @ M.T, units, rng)
    assert_spans(S.preimage(scaled), normals(normals(U, n) @ M, n), units, rng)
    assert (T <= S) == (rank([*U, *V], n) == rank(U, n))


def test_specks_of_rounding_are_not_taken_for_units():
    axis, specked = Polyhedron.span([[1, 0, 0]]), [1, 3e-17, -2e-16]
    assert Polyhedron.span([specked, [1, 0, 0]]) == axis
    assert Polyhedron.from_vertices([[0, 0, 0]], lines=[specked]) == axis
    assert specked in axis and axis.support([1e-16, 1, 0]) == 0
    assert (np.array([[1e-17, 1, 0], [0, 0, 1], [2e-16, 0, 0]]) @ axis).affine_dim == 0


def test_a_computed_projector_removes_a_line_that_is_nearly_an_axis():
    plane = Polyhedron.span([[1, 0, 0], [0, 1, 1e-5]])
    projector = np.eye(3) - plane.lines.T @ plane.lines + 1e-17
    assert (projector @ plane).affine_dim == 0
