"""Both conversions against brute force in fractions, for every kind of set in every disguise."""

from dataclasses import replace
from fractions import Fraction
from math import comb
from types import SimpleNamespace

import cdd
import numpy as np
import pytest
import scipy.spatial
from hypothesis import given, settings
from hypothesis import strategies as st

from polyobs import LimitError, NumericalError, Polyhedron
from polyobs.common.arrays import EPS
from polyobs.geometry import conversion
from polyobs.geometry.lp import LinearProgram
from tests.geometry.kinds import DISGUISES, Disguise, assert_same, random_set
from tests.geometry.oracle import Exact, whole

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("name", DISGUISES)
@settings(max_examples=15)
@given(seed=seeds)
def test_a_set_is_the_exact_set_there_and_back(name, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    disguise = Disguise.random(name, n, rng)
    P, exact = random_set(n, disguise, rng)
    assert_same(P, exact, disguise, rng)
    by_points = Polyhedron.from_vertices(P.vertices, P.rays, P.lines)
    by_rows = Polyhedron(by_points.A, by_points.b, by_points.Ae, by_points.be)
    assert by_points == P
    assert by_rows == P
    assert_same(by_rows, exact, disguise, rng)


def sphere(count, dim, rng):
    points = rng.normal(size=(count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11, 1e-14])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_rows_that_nearly_meet_at_a_corner(n, gap):
    """Supports are never below the exact ones, and hardly above."""
    rng = np.random.default_rng(n)
    tilted = rng.random((4, n))
    A, b = (
        np.vstack([np.eye(n), -np.eye(n), tilted]),
        np.append(np.ones(2 * n), tilted.sum(1) + gap * rng.normal(size=4)),
    )
    rows = np.array([whole(map(Fraction, row)) for row in np.column_stack([A, b]).tolist()], dtype=object)
    exact, P = Exact.of_rows(rows[:, :-1], rows[:, -1]), Polyhedron(A, b)
    for c in rng.integers(-3, 9, (20, n)):
        assert -4 * EPS <= (P.support(c) - float(exact.support(c))) / np.abs(c).sum() <= 1e-12
    assert gap < 1e-9 or len(P.vertices) == len(exact.vertices)


@pytest.mark.parametrize("roughness", [0, 1e-15, 1e-13, 1e-11])
@pytest.mark.parametrize("n", [3, 4])
def test_many_nearly_coplanar_points(n, roughness):
    rng = np.random.default_rng(n)
    points = rng.uniform(-3, 3, (400, n)).clip(-1, 1)
    points = np.vstack([points, Polyhedron.box(-np.ones(n), 1).vertices])
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    P = Polyhedron.from_vertices((points + roughness * rng.normal(size=points.shape)) @ turn)
    assert P.volume == pytest.approx(2**n, rel=1e-9)
    assert (points @ turn @ P.A.T <= P.b + 1e-9).all()
    assert Polyhedron(P.A, P.b).support(turn) == pytest.approx(np.ones(n), rel=1e-9)
    assert roughness > 1e-15 or (len(P.vertices), len(P.A)) == (2**n, 2 * n)


@pytest.mark.parametrize("fault", ["hole", "twice", "tilt", "error"])
def test_a_wrong_answer_from_qhull_is_caught(monkeypatch, fault):
    points, real = sphere(30, 3, np.random.default_rng(0)), scipy.spatial.ConvexHull

    def faulty(cloud, qhull_options):
        if fault == "error":
            raise scipy.spatial.QhullError("precision")
        hull = real(cloud, qhull_options=qhull_options)
        equations = hull.equations + 1e-7 * (fault == "tilt")
        kept = {"hole": slice(1, None), "twice": [0, 0, 5, 5]}.get(fault, slice(None))
        return SimpleNamespace(simplices=hull.simplices[kept], equations=equations[kept])

    monkeypatch.setattr(scipy.spatial, "ConvexHull", faulty)
    P = Polyhedron.from_vertices(points)
    assert len(P.A) == len(Polyhedron(points, np.ones(30)).vertices) == 56  # Euler's formula
    assert np.sort(P.b) == pytest.approx(np.sort(-real(points).equations[:, -1]), rel=1e-12)
    assert P.volume == pytest.approx(real(points).volume)


def test_a_fault_after_the_check_of_the_hull_is_caught(monkeypatch):
    points, real = sphere(30, 3, np.random.default_rng(0)), conversion.checked_hull
    truth = scipy.spatial.ConvexHull(points).equations

    def faulty(cloud):
        hull = real(cloud)
        return replace(hull, normals=hull.normals + 0.01)

    monkeypatch.setattr(conversion, "checked_hull", faulty)
    found = Polyhedron.from_vertices(points).b
    assert np.sort(found) == pytest.approx(np.sort(-truth[:, -1]), rel=1e-12)


@pytest.mark.parametrize("roughness", [1e-14, 1e-13, 1e-12])
def test_no_given_point_is_beyond_a_thick_facet(roughness):
    rng = np.random.default_rng(0)
    points = rng.uniform(-3, 3, (200, 3)).clip(-1, 1) + roughness * rng.normal(size=(200, 3))
    P = Polyhedron.from_vertices(points)
    assert (points @ P.A.T <= P.b + 4 * EPS).all()


@pytest.mark.parametrize(
    "spoil", [lambda found: found[1:], lambda found: [], lambda found: [{0, 1, 9}, *found]]
)
def test_a_wrong_answer_from_cdd_is_caught(monkeypatch, spoil):
    A = np.column_stack([np.random.default_rng(0).integers(-30, 30, (10, 2)), np.full(10, -7)])
    b, real, calls = (A * A).sum(axis=1), cdd.copy_incidence, []
    monkeypatch.setattr(cdd, "copy_incidence", lambda cone: calls.append(cone) or spoil(real(cone)))
    P, exact = Polyhedron(A, b), Exact.of_rows(A, b)
    assert (len(P.vertices), len(P.rays)) == (len(exact.vertices), len(exact.rays))
    assert calls


def test_exact_arithmetic_stands_in_for_highs(monkeypatch):
    def fail(self):
        raise NumericalError("no verdict")

    monkeypatch.setattr(LinearProgram, "solve", fail)
    eye = np.eye(12)
    P = Polyhedron(
        np.vstack([eye, -eye, np.ones(12), -np.ones(12), eye[0] + eye[1]]),
        [*[2] * 12, *[-1] * 12, 15, -15, 4],
    )
    assert (P.affine_dim, P.support(np.arange(12)), len(P.minimal().A)) == (11, 96, 24)


def test_an_explosion_is_refused():
    with pytest.raises(LimitError, match="16 dimensions"):
        _ = Polyhedron(sphere(60, 16, np.random.default_rng(0)), np.ones(60)).vertices


def test_a_cube_in_ten_dimensions_from_its_corners():
    assert len(Polyhedron.from_vertices(Polyhedron.box(np.zeros(10), 1).vertices).A) == 20


@pytest.mark.parametrize("n", [6, 8, 10])
def test_turned_cubes_and_cross_polytopes_in_many_dimensions(n):
    turn = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    corners = (2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1) - 1) @ turn
    cube = Polyhedron.from_vertices(np.vstack([corners, corners[::7] / 2, (corners[:9] + corners[1:10]) / 2]))
    cross = Polyhedron(corners, np.ones(2**n))
    assert len(cube.vertices) == 2**n
    for axes in (cube.A / cube.b[:, None], cross.vertices):
        assert len(axes) == 2 * n
        np.testing.assert_allclose((np.vstack([turn, -turn]) @ axes.T).max(axis=1), 1, rtol=1e-12)
    assert len(cross.minimal().A) == 2**n


@pytest.mark.parametrize(("n", "m"), [(6, 8), (7, 9), (8, 9)])
def test_zonotopes_in_many_dimensions_have_the_faces_that_theory_counts(n, m):
    G = np.random.default_rng(n).normal(size=(n, m))
    Z = G @ Polyhedron.box(-np.ones(m), 1)
    assert len(Z.A) == 2 * comb(m, n - 1)
    assert len(Z.vertices) == 2 * sum(comb(m - 1, k) for k in range(n))
    np.testing.assert_allclose(Z.b, np.abs(Z.A @ G).sum(axis=1), rtol=1e-12)
