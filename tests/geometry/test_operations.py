"""The algebra against brute force in fractions, for every kind of set in every disguise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyobs import Polyhedron
from tests.geometry.kinds import DISGUISES, Disguise, assert_same, random_set
from tests.geometry.oracle import Exact

seeds = st.integers(0, 2**32)
some = settings(max_examples=8)
disguised = pytest.mark.parametrize("name", DISGUISES)


def pair(name, seed, *, second_is_centred=False):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 4))
    disguise = Disguise.random(name, n, rng)
    P, p = random_set(n, disguise, rng)
    Q, q = random_set(n, disguise.linear() if second_is_centred else disguise, rng)
    return P, p, Q, q, disguise, rng


def rows_of(exact):
    return exact.rows() if exact.generators else (np.zeros((1, exact.n), int), np.array([-1]))


@disguised
@some
@given(seed=seeds)
def test_intersection_hull_and_inclusion(name, seed):
    P, p, Q, q, disguise, rng = pair(name, seed)
    (A, b), (G, h) = rows_of(p), rows_of(q)
    assert_same(P & Q, Exact.of_rows([*A, *G], [*b, *h]), disguise, rng)
    assert (P <= Q) == all(p.support(row) <= bound for row, bound in zip(G, h, strict=True))
    assert P & Q <= P <= P.hull(Q)
    if p.generators or q.generators:
        assert_same(
            P.hull(Q), Exact.of_points(p.vertices + q.vertices, p.directions + q.directions), disguise, rng
        )


@disguised
@some
@given(seed=seeds)
def test_sum_and_difference(name, seed):
    P, p, Q, q, disguise, rng = pair(name, seed, second_is_centred=True)
    if not p.generators or not q.generators:
        assert (P + Q).is_empty
        assert (P if q.generators else Polyhedron.universe(p.n)) == P - Q
        return
    total, directions = P + Q, rng.integers(-3, 4, (10, p.n))
    found = total.support(directions @ disguise.inverse) - directions @ disguise.inverse @ disguise.shift
    assert found == pytest.approx(
        [float(p.support(c) + q.support(c)) for c in directions], abs=100 * disguise.blur
    )
    if Q.is_bounded:
        assert total - Q == P
        assert_same(total - Q, p, disguise, rng)
    A, b = p.rows()
    reach = [q.support(row) for row in A]
    if np.inf in reach:
        assert (P - Q).is_empty
    else:
        rows = [
            (row * h.denominator, (bound - h) * h.denominator)
            for row, bound, h in zip(A, b, reach, strict=True)
        ]
        assert_same(P - Q, Exact.of_rows(*zip(*rows, strict=True)), disguise, rng)


@disguised
@some
@given(seed=seeds)
def test_image_and_preimage(name, seed):
    rng = np.random.default_rng(seed)
    n, m = (int(k) for k in rng.integers(1, 4, 2))
    here, there = (Disguise.random(name.replace("thin", "turned"), k, rng) for k in (n, m))
    M = rng.integers(-1, 2, (m, n))
    mapped, shift = there.M @ M @ here.inverse, there.shift - there.M @ M @ here.inverse @ here.shift
    (P, p), (Q, q) = random_set(n, here, rng), random_set(m, there, rng)
    if p.generators:
        exact = Exact.of_points([M @ v for v in p.vertices], [M @ np.array(r, object) for r in p.directions])
        assert_same(mapped @ P + shift, exact, there, rng)
    else:
        assert (mapped @ P).is_empty
    G, h = rows_of(q)
    assert_same((Q - shift).preimage(mapped), Exact.of_rows(G @ M, h), here, rng)


@pytest.mark.parametrize("name", ["plain", "axes", "turned"])
@some
@given(seed=seeds)
def test_scaling_and_shifting_move_the_set_and_nothing_else(name, seed):
    P, p, _, _, disguise, rng = pair(name, seed)
    factor, shift = rng.choice([-1e10, -0.3, 7.0, 1e-10]), disguise.M @ rng.normal(size=p.n) * 1e6
    moved = Disguise(factor * disguise.M, disguise.inverse / factor, factor * shift, 0, 1e-7)
    assert_same(factor * (P + shift), p, moved, rng)
    assert (P + shift) - shift == P


@pytest.mark.parametrize("seed", range(5))
def test_large_polygons_add_edge_by_edge(seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, (2, 300)) if seed else np.tile(np.arange(40) * np.pi / 20, (2, 1))
    X, Y = (
        np.column_stack([np.cos(t), np.sin(t)]) @ (rng.normal(size=(2, 2)) if seed else np.eye(2)) * [1e9, 1]
        for t in angles
    )
    c = rng.normal(size=(500, 2)) / [1e9, 1]
    total = Polyhedron.from_vertices(X) + Polyhedron.from_vertices(Y)
    assert total.support(c) == pytest.approx((c @ X.T).max(axis=1) + (c @ Y.T).max(axis=1), rel=1e-12)


@pytest.mark.parametrize("n", [3, 5])
def test_rows_plus_a_segment(n):
    rng = np.random.default_rng(n)
    P, ends = Polyhedron(rng.normal(size=(8 * n, n)), np.ones(8 * n)), rng.normal(size=(2, n))
    c = rng.normal(size=(200, n))
    assert (P + Polyhedron.from_vertices(ends)).support(c) == pytest.approx(
        P.support(c) + (c @ ends.T).max(axis=1), rel=1e-10
    )


@pytest.mark.parametrize(
    ("name", "seed"),
    [("thin", seed) for seed in (1014, 1017, 1026, 1036, 1064, 1103, 1349, 1406, 1461)]
    + [("everything", seed) for seed in (1091, 1107, 1181, 1348)],
)
def test_a_flat_set_survives_a_sum_and_a_difference_that_rounding_tilts(name, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    disguise = Disguise.random(name, n, rng)
    P, exact = random_set(n, disguise, rng)
    assert_same(P, exact, disguise, rng)
    Q = disguise.linear().of_points(rng.integers(-2, 3, (rng.integers(1, 5), n)), [])
    back = (P + Q) - Q
    assert (back.affine_dim, len(back.rays)) == (exact.affine_dim, len(exact.rays))
    assert back == P
