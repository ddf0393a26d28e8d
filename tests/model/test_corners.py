from itertools import product

import numpy as np
import pytest
import scipy
from scipy.spatial import ConvexHull

from polyobs import Polyhedron, Problem, VerificationError, analyze, load_design, save_design
from polyobs.geometry.polyhedron import from_lifted
from polyobs.model import bounds
from polyobs.model.bounds import Bound

# |xᵢ| + |xⱼ| ≤ 1, whose corner (½, ½, ½) alone reaches 1.5 along (1, 1, 1).
ROWS = np.array([row for row in product([-1, 0, 1], repeat=3) if np.abs(row).sum() == 2])
POINTS = np.vstack([np.eye(3), -np.eye(3), list(product([-0.5, 0.5], repeat=3))])
SETS = {"rows": lambda: Polyhedron(ROWS, np.ones(12)), "points": lambda: Polyhedron.from_vertices(POINTS)}


@pytest.fixture
def lossy(monkeypatch):
    """Conversions lose the corners ±(½, ½, ½)."""
    whole = Polyhedron.vertices.func
    lossy = property(lambda P: whole(P)[np.abs(whole(P).sum(axis=1)) < 1.4])
    monkeypatch.setattr(Polyhedron, "vertices", lossy)


def summing(bound, role):
    """An observer whose peak error is the support of one bound along (1, 1, 1)."""
    sizes = {"disturbance": 0, "noise": 0, "initial_error": 0} | {role: bound}
    problem = Problem(A=np.zeros((3, 3)), C=np.zeros((3, 3)), **sizes)
    return analyze(problem, np.eye(3), functional=[1, 1, 1])


@pytest.mark.parametrize("given", SETS)
@pytest.mark.parametrize("role", ["disturbance", "noise", "initial_error"])
def test_a_lost_vertex_cannot_give_a_verified_wrong_bound(lossy, monkeypatch, tmp_path, given, role):
    assert len(SETS[given]().vertices) == 12
    d = summing(SETS[given](), role)
    assert 1.5 <= d.peak_bound[0] <= 1.5 + 1e-9
    save_design(d, tmp_path / "right.json")
    load_design(tmp_path / "right.json").verify()

    with monkeypatch.context() as trusting:
        trusting.setattr(bounds, "proved_corners", lambda P: P.vertices)
        wrong = summing(SETS[given](), role)
    assert wrong.peak_bound[0] < 1.1
    save_design(wrong, tmp_path / "wrong.json")
    with pytest.raises(VerificationError):
        load_design(tmp_path / "wrong.json").verify()


def test_inner_and_repeated_points_are_left_out():
    rng = np.random.default_rng(0)
    cloud = np.vstack([rng.dirichlet(np.ones(14), 300) @ POINTS, POINTS, POINTS])
    bound = Bound.of(Polyhedron.from_vertices(cloud))
    assert sorted(map(tuple, bound.vertices)) == sorted(map(tuple, POINTS))
    assert bound.is_symmetric


@pytest.mark.parametrize("seed", range(5))
def test_a_turned_set_whose_corners_split_by_rounding(seed):
    rng = np.random.default_rng(seed)
    turn, c = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(200, 3))
    bound = Bound.of(Polyhedron(ROWS @ turn, np.ones(12)))
    np.testing.assert_allclose(bound.span(c)[1], (c @ (POINTS @ turn).T).max(axis=1), rtol=1e-14)


def test_rows_that_miss_each_other_by_rounding_still_meet():
    A, b = [[1, 1], [-1, -1], [1, -1], [-1, 1]], [0.3, -(0.1 + 0.2), 1, 1]
    bound = Bound.of(Polyhedron(A, b))
    np.testing.assert_allclose([bound.lower, bound.upper], [[-0.35, -0.35], [0.65, 0.65]], rtol=1e-12)


def test_the_bounded_part_of_a_strip():
    low, high = Bound.of(Polyhedron([[1, 3], [-1, -3]], [2, 1])).span(np.array([1.0, 3.0]))
    assert (low, high) == pytest.approx((-1, 2))


SPINDLE = np.array([[1, 1, 1], [1, -1, 0], [0, 1, -1], [1, 0, -1]]).T / 2  # reaches 1.5 along (1, 1, 1) too
IMAGES = {
    "zonotope": lambda: Polyhedron.zonotope(SPINDLE),
    "sum": lambda: 0.5 * SETS["rows"]() + 0.5 * SETS["points"](),
    "lifted": lambda: from_lifted(
        np.eye(3, 4), np.zeros(3), lower=-1, upper=1, A=ROWS @ np.eye(3, 4), b=[1] * 12
    ),
}


@pytest.mark.parametrize("given", IMAGES)
def test_an_image_is_proved_and_saved_from_what_it_was_made_of(lossy, tmp_path, given):
    assert np.abs(IMAGES[given]().vertices.sum(axis=1)).max(initial=0) < 1.4
    d = summing(IMAGES[given](), "noise")
    save_design(d, tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json")
    loaded.verify()
    assert 1.5 <= d.peak_bound[0] <= 1.5 + 1e-9
    assert loaded.problem.noise.support([1, 1, 1]) == pytest.approx(1.5)


def test_a_zonotope_of_many_generators_keeps_its_supports():
    rng = np.random.default_rng(0)
    G, centre, c = rng.normal(size=(2, 40)), rng.normal(size=2), rng.normal(size=(500, 2))
    bound = Bound.of(Polyhedron.zonotope(G, centre))
    # A point that cannot be shown to lie between others is kept, and scipy 1.13 shows that of fewer.
    assert len(ConvexHull(bound.vertices).vertices) == 80 and len(bound.vertices) < 160
    assert len(bound.vertices) == 80 or scipy.__version__.startswith("1.13.")
    np.testing.assert_allclose(bound.span(c)[1], c @ centre + np.abs(c @ G).sum(axis=1), rtol=1e-13)
