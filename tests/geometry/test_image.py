"""Sets that list nothing, against exact fractions, closed forms and scipy's linprog."""

import pickle
from itertools import product
from math import comb
from unittest.mock import patch

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from polyobs import LimitError, Polyhedron
from polyobs.geometry.image import Image
from polyobs.geometry.polyhedron import from_lifted
from tests.geometry.kinds import Disguise, random_set
from tests.geometry.oracle import Exact


def cube(n, radius=1.0):
    return Polyhedron.box(np.full(n, -radius), radius)


@pytest.mark.parametrize("name", ["plain", "rows", "axes", "tiny", "turned", "everything"])
@pytest.mark.parametrize("seed", range(8))
def test_programs_alone_answer_for_a_sum_cut_by_a_set(name, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 4))
    disguise = Disguise.random(name, n, rng)
    (P, p), (Q, q), (R, r) = (random_set(n, d, rng) for d in (disguise, disguise.linear(), disguise))
    with patch.object(Image, "lists_facets", False):
        found = (P + Q) & R
        if not (p.generators and q.generators and r.generators):
            assert found.is_empty
            return
        points = [np.add(u, v) for u in p.vertices for v in q.vertices]
        (A, b), (G, h) = Exact.of_points(points, p.directions + q.directions).rows(), r.rows()
        exact = Exact.of_rows([*A, *G], [*b, *h])
        assert (found.is_empty, found.is_bounded) == (not exact.generators, not exact.directions)
        assert found.affine_dim == exact.affine_dim
        for c in rng.integers(-2, 3, (4, n)) if exact.generators else ():
            direction = c @ disguise.inverse
            reach = found.support(direction) - direction @ disguise.shift
            assert reach == pytest.approx(float(exact.support(c)), abs=1e-6)
        for x in rng.integers(-2, 3, (6, n)):
            assert (disguise.points(x) in found) == ((A @ x <= b).all() and (G @ x <= h).all())


@pytest.mark.parametrize("name", ["plain", "axes", "turned"])
@pytest.mark.parametrize(("n", "count", "rank"), [(2, 5, 2), (3, 5, 3), (4, 6, 4), (5, 6, 4), (4, 4, 2)])
def test_degenerate_zonotopes_have_their_exact_faces(name, n, count, rank):
    rng = np.random.default_rng(n + count)
    G = np.hstack([np.eye(rank), rng.integers(-1, 2, (rank, count - rank)), -2 * np.eye(rank, 1)])
    hull = ConvexHull(np.unique(np.array(list(product([-1, 1], repeat=count + 1))) @ G.T, axis=0))
    planes = np.unique(hull.equations.round(9) + 0.0, axis=0)
    touched = np.abs(hull.points @ planes[:, :-1].T + planes[:, -1]) < 1e-7
    corners = hull.points[
        [row.any() and np.linalg.matrix_rank(planes[row, :-1], 1e-6) == rank for row in touched]
    ]
    M = Disguise.random(name, n, rng).M @ np.vstack([np.eye(rank), rng.integers(-1, 2, (n - rank, rank))])
    Z = Polyhedron.zonotope(M @ G)
    assert (len(Z.vertices), len(Z.A), len(Z.Ae)) == (len(corners), len(planes), n - rank)
    assert Z.contains(corners @ M.T).all() and not Z.contains(1.000001 * corners @ M.T).any()
    assert Z == Polyhedron.from_vertices(corners @ M.T) == Polyhedron.from_vertices(Z.vertices)
    assert Z.volume == pytest.approx(hull.volume * abs(np.linalg.det(M)) if rank == n else 0)


def test_a_box_plus_its_image_has_the_faces_that_counting_gives():
    M = np.random.default_rng(0).normal(size=(6, 6))
    Z = M @ cube(6) + cube(6)
    assert (len(Z.A), len(Z.vertices)) == (2 * comb(12, 5), 2 * sum(comb(11, k) for k in range(6)))
    assert (Z.A @ Z.vertices.T).max(axis=1) == pytest.approx(Z.b)
    assert Z - cube(6) == M @ cube(6)


def test_many_generators_in_a_plane_and_in_space():
    rng = np.random.default_rng(1)
    for n, count, vertices in ((2, 500, 1000), (3, 20, 382)):
        Z = Polyhedron.zonotope(rng.normal(size=(n, count)), rng.normal(size=n))
        assert len(Z.vertices) == vertices
        assert Z.volume == pytest.approx(ConvexHull(Z.vertices).volume)


@pytest.fixture(scope="module")
def large():
    """A zonotope plus a simplex, cut by rows, in 20 dimensions; and its support by a literal LP."""
    rng = np.random.default_rng(2)
    G, V, A = rng.normal(size=(20, 60)), rng.normal(size=(5, 20)), rng.normal(size=(30, 20))
    P = (Polyhedron.zonotope(G) + Polyhedron.from_vertices(V)) & Polyhedron(A, np.full(30, 40))
    both, weights = np.hstack([G, V.T]), [[0] * 60 + [1] * 5]

    def support(c):
        return -linprog(-c @ both, A @ both, np.full(30, 40), weights, [1], [(-1, 1)] * 60 + [(0, 1)] * 5).fun

    return P, support, rng.normal(size=(3, 20))


def test_twenty_dimensions(large):
    P, support, directions = large
    assert (P.is_empty, P.is_bounded, P.affine_dim) == (False, True, 20)
    for c in directions:
        x = P.support_point(c)
        assert P.support(c) == pytest.approx(support(c), rel=1e-9) == c @ x
        assert P.contains([x, x + 1e-6 * c]).tolist() == [True, False]
        assert (cube(20, 1e3) - P).support(c) == pytest.approx(
            Polyhedron.box(-1e3 - P.bounding_box()[0], 1e3 - P.bounding_box()[1]).support(c)
        )
    assert (P & (P + 1e3 * directions[0])).is_empty
    assert pickle.loads(pickle.dumps(P)).support(c) == pytest.approx(support(c))
    with pytest.raises(LimitError):
        _ = P.A


def test_preimages_products_and_slices_list_nothing(large):
    P, support, (c, d, shift) = large
    M = np.random.default_rng(3).normal(size=(20, 20))
    assert (P + 1e6 * shift).preimage(M).support(c @ M) == pytest.approx(support(c) + 1e6 * shift @ c)
    assert P.product(-P).support([*c, *d]) == pytest.approx(support(c) + support(-d))
    assert not P.preimage(np.eye(20, 21)).is_bounded
    x = P.support_point(c)
    assert P.slice({0: x[0], 19: x[19]}).support(c[1:19]) == pytest.approx(c[1:19] @ x[1:19])


def test_cvxpy_and_matplotlib_take_it_as_it_is(large):
    P, support, directions = large
    x = cp.Variable((3, 20))
    best = cp.Problem(cp.Maximize(cp.sum(cp.multiply(directions, x))), P.constraints(x)).solve()
    assert best == pytest.approx(sum(map(support, directions)), rel=1e-6)
    figure, ax = plt.subplots()
    outline = P.project([0, 1]).plot(ax).patches[0].get_xy()
    plt.close(figure)
    for c in directions[:, :2]:
        assert (outline @ c).max() == pytest.approx(support(np.pad(c, (0, 18))), rel=2e-3)


def test_a_lifted_set_converts_to_its_closed_form():
    """|x|₁ ≤ 1 by a variable for each |xᵢ|, moved and in other units."""
    eye, units = np.eye(3), np.array([1e6, 1, 1e-6])
    A = np.block([[eye, -eye], [-eye, -eye], [np.zeros(3), np.ones(3)]])
    P = from_lifted(units[:, None] * np.eye(3, 6), 5 * units, A=A, b=np.eye(7)[-1])
    assert (len(P.vertices), len(P.A), P.volume) == (6, 8, pytest.approx(4 / 3))
    assert Polyhedron.from_vertices((5 + np.vstack([eye, -eye])) * units) == P
    cone = from_lifted(np.eye(2, 3), np.zeros(2), A=[[1, 0, -1], [-1, 0, -1], [0, -1, 1]], b=np.zeros(3))
    assert cone == Polyhedron.from_vertices(None, [[1, 1], [-1, 1]])


def test_specks_in_the_axes_of_a_round_set_do_not_scale_its_variables():
    """A cube that is cut by a row with zeros has axes with zeros, but for rounding."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        row, M = rng.integers(-2, 3, 7) * (rng.random(7) < 0.6), rng.integers(-1, 2, (6, 7))
        A, b = np.vstack([row, np.eye(7), -np.eye(7)]), np.append(1, np.full(14, 2))
        c = rng.normal(size=6)
        x = M @ linprog(-c @ M, A, b, bounds=(None, None)).x
        assert (M @ Polyhedron(A, b)).contains([0.99 * x, 1.01 * x]).tolist() == [True, False]
