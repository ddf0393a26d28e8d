"""Symmetric and degenerate integer polytopes, in any order of rows and points, against exact arithmetic."""

from collections import Counter
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyobs import Polyhedron
from polyobs.geometry import degenerate_hull
from tests.geometry.oracle import polar_vertices


def orbit(point, signed=True):
    """All images of a point when its coordinates are permuted, and change sign."""
    signs = list(product((1, -1) if signed else (1,), repeat=len(point)))
    images = np.array(list(set(permutations(point))))[:, None] * signs
    return np.unique(images.reshape(-1, len(point)), axis=0)


def symmetric_cloud(n, rng):
    """Integer points about the origin: one or two orbits of a group of signed permutations."""
    kind = rng.integers(4)
    if kind == 0:  # the full group, as with |x_i| + |x_j| ≤ 1
        points = np.vstack([orbit(np.where(np.arange(n) <= rng.integers(min(n, 2)), k, 0)) for k in (2, 3)])
    elif kind == 1:  # a cube, with a cross-polytope inside it, on it or through it
        points = np.vstack([orbit([2] * n), orbit([rng.integers(1, 2 * n + 2)] + [0] * (n - 1))])
    elif kind == 2:  # permutations and a reflection in the origin
        points = orbit([*rng.integers(-2, 3, 2), *[rng.integers(2)] * (n - 2)], signed=False)
        points = np.vstack([points, -points, orbit([1] + [0] * (n - 1))])
    else:  # points of a lattice, with cyclic shifts and a reflection
        points = np.vstack([rng.integers(-1, 2, (2, n)), np.eye(n, dtype=int)[:1]])
        points = np.vstack([sign * np.roll(points, k, axis=1) for k in range(n) for sign in (1, -1)])
    return points[points.any(axis=1)]


def assert_same_rows(found, expected):
    assert found.shape == expected.shape
    assert np.abs(found[:, None] - expected).max(axis=2).min(axis=0).max() < 1e-12


def assert_converts(points, rng, orders):
    """The hull of the points and its polar set, each in several orders and about another integer point."""
    n = points.shape[1]
    polar, incidence = polar_vertices(points)
    polar = np.array(polar, dtype=float)
    distinct, first = np.unique(points, axis=0, return_index=True)
    faces = [{k for k, rows in enumerate(incidence) if i in rows} for i in first]
    corners = distinct[[not any(face < other for other in faces) for face in faces]]
    for _ in range(orders):
        order, shift = rng.permutation(points), rng.integers(-3, 4, n) * rng.integers(2)
        by_rows, by_points = Polyhedron(order, 1 + order @ shift), Polyhedron.from_vertices(order + shift)
        assert_same_rows(by_rows.vertices - shift, polar)
        assert_same_rows(by_points.A / (by_points.b - by_points.A @ shift)[:, None], polar)
        assert_same_rows(by_points.vertices - shift, corners)
        for minimal in (by_rows.minimal(), Polyhedron(order, 1 + order @ shift).minimal()):
            assert_same_rows(minimal.A / (minimal.b - minimal.A @ shift)[:, None], corners)


@pytest.mark.parametrize("n", range(2, 7))
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_symmetric_polytopes(n, seed):
    rng = np.random.default_rng(seed)
    assert_converts(symmetric_cloud(n, rng), rng, orders=2)


@pytest.mark.parametrize("n", range(2, 7))
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_degenerate_polytopes_on_a_small_lattice(n, seed):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.integers(-1, 2, (3 * n, n)), orbit([1] + [0] * (n - 1))])
    assert_converts(points[points.any(axis=1)], rng, orders=2)


@pytest.mark.parametrize(("n", "orders"), [(3, 40), (4, 15), (5, 4), (6, 2)])
def test_no_order_of_the_rows_of_a_rhombic_polytope_loses_a_vertex(n, orders):
    rows, rng = orbit([1, 1] + [0] * (n - 2)), np.random.default_rng(n)
    expected = np.vstack([orbit([0.5] * n), orbit([1] + [0] * (n - 1))])
    for _ in range(orders):
        assert_same_rows(Polyhedron(rng.permutation(rows), np.ones(len(rows))).vertices, expected)
        hull = Polyhedron.from_vertices(rng.permutation(rows))
        assert_same_rows(hull.A / hull.b[:, None], expected)


def cuts(nodes):
    """The cut polytope of a complete graph: for each split of the nodes, the edges that cross it."""
    sides = np.array([(0, *side) for side in product((0, 1), repeat=nodes - 1)])
    i, j = np.triu_indices(nodes, 1)
    return (sides[:, i] != sides[:, j]).astype(float)


@pytest.mark.parametrize("turned", [False, True])
def test_the_cut_polytope_on_six_nodes(turned):
    """Its facets are the 80 triangle inequalities, the 96 pentagonal ones, and 192 simplices."""
    rng = np.random.default_rng(0)
    points = rng.permutation(cuts(6)) @ (np.linalg.qr(rng.normal(size=(15, 15)))[0] if turned else np.eye(15))
    P = Polyhedron.from_vertices(points)
    slacks = P.b - points @ P.A.T
    assert slacks.min() > -1e-14
    assert Counter((slacks < 1e-9).sum(axis=0).tolist()) == {24: 80, 20: 96, 15: 192}
    assert len(Polyhedron(points - points.mean(axis=0), np.ones(32)).vertices) == 368


@settings(max_examples=3)
@given(seed=st.integers(0, 2**32))
def test_few_points_with_crowded_facets(seed):
    """Prisms in 7-D, whose facets hold about twice the points that they need."""
    rng = np.random.default_rng(seed)
    layer = np.vstack([np.eye(6, dtype=int), -np.ones(6, int), rng.integers(2, size=(5, 6))])
    points = np.vstack([np.column_stack([layer, np.full(len(layer), side)]) for side in (1, -1)])
    assert_converts(points, rng, orders=2)


def test_a_facet_that_one_order_of_the_points_loses_is_noticed(monkeypatch):
    real, losses = degenerate_hull._incidence, iter([1, 0])
    monkeypatch.setattr(
        degenerate_hull, "_incidence", lambda points, order: real(points, order)[next(losses) :]
    )
    monkeypatch.setattr(degenerate_hull, "_PROBES", 4)
    points = cuts(6)
    assert degenerate_hull.merged_hull(points - points.mean(axis=0)) is None
    assert next(losses, None) is None


@pytest.mark.parametrize("seed", [28, 63, 106, 164])
def test_points_that_all_but_coincide_lose_no_facet(seed):
    """A cube in 6-D without four of its corners, and two points that are very near to others."""
    rng = np.random.default_rng(seed)
    corners, missing = np.split(rng.permutation(list(product((-1.0, 1.0), repeat=6))), [60])
    steps = 10 ** rng.uniform(-8, -5, (2, 1)) * (corners[2:4] - corners[:2])
    points = np.vstack([corners, corners[:2] + steps + 1e-12 * rng.normal(size=(2, 6))])
    P = Polyhedron.from_vertices(points)
    assert not (0.9 * missing @ P.A.T <= P.b).all(axis=1).any()


@pytest.mark.parametrize("seed", [16, 110, 832, 1045, 1066, 1072, 1134, 1142, 1162, 1175])
def test_a_plane_that_only_touches_a_hull_keeps_the_whole_face(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 8))
    points = rng.integers(-2, 3, (rng.integers(n + 2, 2 * n + 5), n))
    units = 10 ** rng.uniform(-6, 6, n) if seed % 2 else np.ones(n)
    P, top = Polyhedron.from_vertices(points * units), points[:, -1].max()
    c = rng.normal(size=(8, n - 1))
    expected = (c @ points[points[:, -1] == top, :-1].T).max(axis=1)
    cap = P & Polyhedron(-np.eye(n)[-1:], [-top * units[-1]])
    assert P.slice({n - 1: top * units[-1]}).support(c / units[:-1]) == pytest.approx(expected)
    assert cap.support(np.pad(c, ((0, 0), (0, 1))) / units) == pytest.approx(expected)


def test_a_section_along_a_side_that_was_turned_by_a_right_angle():
    speck = np.cos(np.pi / 2)
    square = Polyhedron([[speck, 1], [-speck, -1], [1, -speck], [-1, speck]], np.ones(4))
    assert np.ravel(square.slice({1: 1}).bounding_box()) == pytest.approx([-1, 1])


def test_a_flat_hull_lies_in_its_own_plane():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(3, 6))
        normal, units = np.append(rng.integers(-1, 2, n - 1), 1), 10 ** rng.uniform(-6, 6, n)
        points = rng.integers(-2, 3, (2 * n, n))
        points[:, -1] += 2 - points @ normal
        c = rng.normal(size=(8, n))
        part = Polyhedron.from_vertices(points * units) & Polyhedron([-normal / units], [-2])
        assert part.support(c / units) == pytest.approx((c @ points.T).max(axis=1))


def test_a_vertex_far_along_a_ray_does_not_blur_membership():
    P = Polyhedron(
        [[-1, -1, 0], [-1, -1, -1], [-2, -1, -1], [-3e-12, -1, 0], [-1, 0, 0], [1, 1e-16, 0]], np.full(6, 2)
    )
    assert np.abs(P.vertices).max() > 1e15
    assert [0, 0, 0] in P and [0, -1, -2] not in P and not Polyhedron.box([0, -1, -2], 0) <= P


@pytest.mark.parametrize("seed", range(12))
def test_specks_do_not_flatten_a_set_that_is_off_the_origin(seed):
    """The first coordinate has rows of its own, and only rounding in all others."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(10, 4)) * [1e-17, 1, 1, 1]
    A, centre = np.vstack([np.eye(4), -np.eye(4), rows, -rows]), 1e3 * rng.normal(size=4)
    b = np.append(np.ones(8), 10 ** rng.uniform(0, 3, 20))
    P = Polyhedron(A, b + A @ centre)
    assert P.affine_dim == 4 and P.support([1, 0, 0, 0]) == pytest.approx(centre[0] + 1, abs=1e-9)


def test_facets_keep_the_entries_that_only_a_line_needs():
    prism = Polyhedron.from_vertices([[0, 0, 0], [2, 0, 0], [0, 2, 0], [2, 3, 0]], lines=[[0, 1, -1]])
    assert len(prism.A) == 4 and np.abs(prism.A @ [0, 1, -1]).max() < 1e-15


def far_vertex_set(n, count):
    """A speck of rounding closes the second axis at about 1e16, and the third is a ray."""
    rng = np.random.default_rng(0)
    A = np.vstack([-np.eye(n), -rng.integers(0, 3, (count, n)), np.eye(n)[:1]]).astype(float)
    A[-1, 1] = 1e-16
    return A, np.full(len(A), 2.0)


@pytest.mark.parametrize(("n", "count"), [(4, 10), (8, 60)])
def test_a_far_vertex_blurs_neither_points_nor_inclusions(n, count):
    A, b = far_vertex_set(n, count)
    P, points = Polyhedron(A, b), np.random.default_rng(1).integers(-2, 3, (20, n))
    assert P.support(np.eye(n)[1]) > 1e15
    assert [x in P for x in points] == (points @ A.T <= b + 1e-9).all(axis=1).tolist()
    cut = Polyhedron(-np.ones((1, n)), [P.support(-np.ones(n)) - 0.5])
    assert P.minimal() == P and not cut >= P
