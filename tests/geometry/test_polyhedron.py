"""The public face: arguments, boxes, subspaces, pickling, plots and cvxpy."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

from polyobs import InputError, LimitError, NumericalError, Polyhedron
from polyobs.geometry.polyhedron import given_arrays

inf = np.inf
SQUARE = Polyhedron.box([-1, -1], [1, 1])
TRIANGLE = Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 2])
WEDGE = Polyhedron([[1, -1, 0], [0, 1, -1]], [1, 2])


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Polyhedron([[1, 0]], [1, 2]), "A has 1 rows but b has 2"),
        (lambda: Polyhedron([[1, np.nan]], [1]), "NaN"),
        (lambda: Polyhedron([[1, 0]], [1], [[1, 0, 0]], [0]), "Ae has 3 columns"),
        (lambda: Polyhedron([[1, 0]], [1], [[1, 0]]), "be has 0"),
        (lambda: Polyhedron([], []), "dimension"),
        (lambda: Polyhedron.from_vertices([[0, inf]]), "infinite"),
        (lambda: Polyhedron.box([0, 0], [1, 1, 1]), "upper has 3"),
        (lambda: Polyhedron.empty(0), "at least 1"),
        (lambda: SQUARE & WEDGE, "2 and 3 dimensions"),
        (lambda: SQUARE.hull([[0, 0]]), "expected a Polyhedron"),
        (lambda: SQUARE.support([1, 2, 3]), "rows of 2"),
        (lambda: [[0, 0], [1, 1]] in SQUARE, "give 2 numbers"),
        (lambda: TRIANGLE in SQUARE, "P <= Q"),
        (lambda: np.eye(3) @ SQUARE, "2 columns"),
        (lambda: np.eye(2) * SQUARE, "M @ P"),
        (lambda: SQUARE.project([2]), "from 0 to 1"),
        (lambda: WEDGE.sample(1), "unbounded"),
        (lambda: Polyhedron.empty(2).sample(1), "empty"),
        (lambda: SQUARE.sample(1, "seed"), "rng"),
        (lambda: Polyhedron.universe(4).plot(), "project"),
        (lambda: SQUARE.constraints(cp.Variable(3)), "rows of 2"),
    ],
)
def test_bad_input_is_named(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt()


def test_overflow_is_an_error():
    with pytest.raises(NumericalError, match="range"):
        1e300 * (1e300 * TRIANGLE)


def test_a_set_never_changes():
    A = np.array([[-1.0, 0], [0, -1], [1, 1]])
    P = Polyhedron(A, [0, 0, 2])
    A[:] = 0
    assert P == TRIANGLE
    assert not any(
        getattr(P, name).flags.writeable for name in ("A", "b", "Ae", "be", "vertices", "rays", "lines")
    )
    with pytest.raises(AttributeError):
        P.vertices = A


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, np.float32])
def test_narrow_types_do_not_wrap(dtype):
    P = Polyhedron.from_vertices(np.array([[0, 0], [100, 0], [0, 120]], dtype))
    assert (P + P).volume == pytest.approx(24_000)


def test_infinite_bounds_drop_a_row_or_empty_the_set():
    assert Polyhedron([[1, 1], [1, 0]], [inf, 1]) == Polyhedron.box(-inf, [1, inf])
    assert Polyhedron([[1, 1]], [-inf]).is_empty


def test_the_empty_set_and_the_whole_space():
    nothing, everything = Polyhedron.empty(2), Polyhedron.universe(2)
    assert (nothing.affine_dim, nothing.volume, nothing.support([1, 0]), nothing.is_bounded) == (
        -1,
        0,
        -inf,
        True,
    )
    assert (everything.volume, everything.support([0, 0]), len(everything.lines)) == (inf, 0, 2)
    assert nothing < TRIANGLE < everything
    assert Polyhedron.box([1, 0], [0, 0]) == nothing == Polyhedron.from_vertices(np.zeros((0, 2)))
    assert everything - everything == everything == TRIANGLE - nothing
    assert (TRIANGLE - everything).is_empty
    assert (0 * everything).vertices.tolist() == [[0, 0]]


def test_exact_data_give_exact_vertices():
    P = Polyhedron([[1, 1], [-1, 0], [0, -1], [-1, -1]], [1e10, 0, 0, -1])
    assert sorted(P.vertices.tolist()) == [[0, 1], [0, 1e10], [1, 0], [1e10, 0]]


def test_a_speck_in_an_equality_is_not_a_pivot():
    cube = Polyhedron.box([-1] * 3, 1)
    P = Polyhedron(cube.A, cube.b, [[np.cos(np.pi / 2), 1, 1]], [0])
    assert Polyhedron.from_vertices([[x, y, -y] for x in (-1, 1) for y in (-1, 1)]) == P


def test_two_roundings_of_one_plane_meet_in_the_plane():
    rng = np.random.default_rng(0)
    M, shift = rng.normal(size=(3, 2)), rng.normal(size=3) * 1e8
    common = (M @ SQUARE + shift) & (M @ TRIANGLE + shift)
    assert (common.affine_dim, len(common.vertices)) == (2, 4)


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_box_in_1000_dimensions_lists_no_vertex(by_rows):
    rng = np.random.default_rng(0)
    lower, upper = -rng.random(1000), rng.random(1000)
    P = Polyhedron.box(lower, upper)
    P = Polyhedron(3 * P.A, 3 * P.b) if by_rows else P
    c = rng.normal(size=(50, 1000))
    assert P.support(c) == pytest.approx(np.maximum(c * lower, c * upper).sum(axis=1))
    assert all(x in P for x in P.sample(3, rng))
    assert (P.affine_dim, P.is_bounded, len(P.lines)) == (1000, True, 0)
    assert P.volume == pytest.approx(np.exp(np.log(upper - lower).sum()))
    assert P + P == 2 * P
    assert (P + P) - P == P == -1 * -P
    with pytest.raises(LimitError):
        _ = P.vertices


def test_the_image_of_a_large_box_is_its_zonotope():
    M = np.random.default_rng(0).normal(size=(2, 30))
    Z = M @ Polyhedron.box(-np.ones(30), 1)
    assert len(Z.vertices) == 60
    assert Z.volume == pytest.approx(2 * np.abs(np.outer(M[0], M[1]) - np.outer(M[1], M[0])).sum())


def test_subspaces_share_one_rank_tolerance():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    S, T = Polyhedron.span(turn[:3]), Polyhedron.span(turn[2:4] + 1e-13)
    assert Polyhedron.span(turn[2]) == S & T
    assert S + T == S.hull(T) == Polyhedron(None, None, turn[4], [0])
    assert turn[1:] @ S == Polyhedron.span(np.eye(4)[:2])
    assert S.preimage(turn.T) == Polyhedron.span(np.eye(5)[:3])
    assert S.support(turn).tolist() == [inf, inf, inf, 0, 0]
    assert S.lines @ S.lines.T == pytest.approx(np.eye(3))
    assert turn[0] in S
    assert turn[0] + 1e-8 * turn[4] not in S
    assert Polyhedron.span([[1, 0], [1, 1e-12]]).affine_dim == 1


@pytest.mark.parametrize(
    "P",
    [SQUARE, TRIANGLE, WEDGE, SQUARE + TRIANGLE, Polyhedron.span([[1, 2]]), Polyhedron.empty(3)],
    ids=repr,
)
def test_round_trips(P):
    P.support(np.ones(P.dim))
    assert pickle.loads(pickle.dumps(P)) == P
    given = given_arrays(P)
    again = Polyhedron(**given) if "A" in given else Polyhedron.from_vertices(*given.values())
    assert again == P
    assert all(np.array_equal(given_arrays(again)[key], given[key]) for key in given)


def test_constraints_for_cvxpy():
    cloud = np.random.default_rng(0).normal(size=(60, 20))
    segment = Polyhedron.from_vertices([[0, 1], [2, 2]])
    for P, best in [
        (TRIANGLE, 2),
        (segment, 4),
        (Polyhedron.empty(2), -inf),
        (Polyhedron.from_vertices(cloud), cloud.sum(1).max()),
    ]:
        for shape, count in (((P.dim,), 1), ((3, P.dim), 3)):
            x = cp.Variable(shape)
            assert cp.Problem(cp.Maximize(cp.sum(x)), P.constraints(x)).solve() == pytest.approx(
                count * best, rel=1e-6
            )


@pytest.fixture
def figures():
    plt.close("all")
    yield
    plt.close("all")


def test_flat_plots(figures):
    ax = (SQUARE + TRIANGLE).plot(label="sum")
    x, y = ax.patches[0].get_xy().T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(14)  # the corners are in order
    assert Polyhedron([[1, 1]], [0]).plot(color="red") is ax
    assert [patch.get_linestyle() == "--" for patch in ax.patches] == [False, True]
    assert (ax.patches[1].get_xy().sum(axis=1) <= 1e-12).all()
    for P in (
        Polyhedron.span([[1, 2]]),
        Polyhedron.box([1, 1], [1, 1]),
        Polyhedron.box([0], [3]),
        Polyhedron.empty(2),
    ):
        P.plot(ax)
    assert [len(line.get_xdata()) for line in ax.lines] == [2, 1, 2]
    ax.figure.canvas.draw()


def test_solid_plots(figures):
    ax = Polyhedron.box([0, 0, 0], [1e9, 1, 1]).plot()
    for P in (WEDGE, np.eye(3, 2) @ TRIANGLE, Polyhedron.span([[1, 1, 1]])):
        P.plot(ax)
    ax.figure.canvas.draw()
    assert [len(ax.collections[k].get_paths()) for k in (0, 2)] == [6, 1]
    with pytest.raises(InputError, match="flat"):
        SQUARE.plot(ax)


def test_the_rounding_of_a_huge_set_does_not_blur_a_tiny_one():
    huge = Polyhedron.from_vertices(1e10 * np.array([[0, 0], [0, 1], [1, 0]]))
    for tiny in (
        1e-10 * SQUARE,
        1e-10 * (SQUARE + 0 * TRIANGLE).hull(SQUARE),
        1e-10 * (TRIANGLE - [0.5, 0.5]),
    ):
        assert 1e10 * (huge & tiny) == 1e10 * tiny & Polyhedron.box([0, 0], inf)


def test_a_point_minus_a_set_mirrors_it():
    assert np.array([2, 2]) - TRIANGLE == Polyhedron.from_vertices([[2, 2], [0, 2], [2, 0]])


def test_the_origin_and_the_whole_space_in_any_units():
    M = np.array([[1e10, 1e10], [1e-10, -1e-10]])
    assert (M @ Polyhedron.universe(2)).affine_dim == 2
    assert Polyhedron.box([0, 0], [0, 0]).preimage(M).affine_dim == 0
    assert Polyhedron.from_vertices([[0, 0]]).preimage(M).affine_dim == 0
