import numpy as np
import pytest

from polyobs import NumericalError, Polyhedron
from polyobs.geometry.cells import Cell
from polyobs.geometry.centred_polytope import hull, pruned, upper_planes, upper_slopes, volume


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_hull(n):
    points = np.random.default_rng(n).standard_normal((40, n)) * np.geomspace(1e-8, 1e8, n)
    assert hull(points).polyhedron() == Polyhedron.from_vertices(points)


def test_a_flat_hull_is_refused():
    with pytest.raises(NumericalError, match="thin"):
        hull(np.array([[1.0, 1], [-1, -1], [2, 2]]))


@pytest.mark.parametrize("mirrored", [False, True])
def test_pruning_is_outer_and_keeps_the_box(mirrored):
    points = np.random.default_rng(0).standard_normal((300, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    ball = hull(np.vstack([points, -points]))
    coarse = pruned(ball, 0.05, mirrored=mirrored)
    assert len(coarse.facets) < len(ball.facets) / 5
    assert ball.polyhedron() <= coarse.polyhedron() <= 1.05 * ball.polyhedron()
    assert coarse.half_widths == pytest.approx(ball.half_widths)
    assert not mirrored or coarse.polyhedron() == -coarse.polyhedron()


def test_the_planes_over_a_pyramid():
    cloud, heights = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1], [0, 0]]), np.array([0.0, 0, 0, 0, 2])
    planes = upper_planes(cloud, heights, upper_slopes(cloud, heights))
    z = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    assert (z @ planes[:, :2].T + planes[:, 2]).min(axis=1) == pytest.approx(2 - 2 * np.abs(z).max(axis=1))


@pytest.mark.parametrize("n", [1, 2, 3])
def test_cuts_lose_nothing_even_through_corners(n):
    rng, cells = np.random.default_rng(n), [Cell.box(-np.ones(n), np.ones(n))]
    for normal, offset in zip(rng.integers(-2, 3, (9, n)), rng.integers(-2, 3, 9) / 2, strict=True):
        cells = [part for cell in cells for part in cell.cut(cell.corners @ normal - offset) if part]
    assert len(cells) > 2
    assert sum(volume(cell.corners) for cell in cells) == pytest.approx(2**n)
