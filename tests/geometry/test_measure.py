from math import factorial

import numpy as np
import pytest
from scipy.stats import kstest

from polyobs import Polyhedron


@pytest.mark.parametrize("n", [2, 3, 5, 7, 9])
def test_volumes_in_closed_form(n):
    M = np.random.default_rng(n).normal(size=(n, n))
    scale = abs(np.linalg.det(M))
    assert (M @ Polyhedron.box(np.zeros(n), 1)).volume == pytest.approx(scale, rel=1e-9)
    assert Polyhedron.from_vertices(np.vstack([M, -M])).volume == pytest.approx(scale * 2**n / factorial(n))


def test_a_simplex_in_30_dimensions():
    P = Polyhedron(np.vstack([-np.eye(30), np.ones(30)]), np.append(np.zeros(30), 1))
    assert P.volume * factorial(30) == pytest.approx(1)


@pytest.mark.parametrize(("dim", "n"), [(1, 3), (2, 2), (2, 4), (3, 3), (7, 7)])
def test_samples_of_a_skewed_cube_are_uniform_in_each_of_its_coordinates(dim, n):
    rng = np.random.default_rng(dim)
    M = rng.normal(size=(n, dim))
    points = (M @ Polyhedron.box(np.zeros(dim), 1) + np.full(n, 1e3)).sample(4000, rng) - 1e3
    inside = np.linalg.lstsq(M, points.T, rcond=None)[0]
    assert pytest.approx(points, abs=1e-9) == (M @ inside).T
    assert min(kstest(row, "uniform").pvalue for row in inside) > 1e-3


def test_unequal_parts_are_drawn_by_their_area():
    P = Polyhedron.from_vertices([[0, 0], [10, 0], [1, 1], [0, 1]])
    points = P.sample(20_000, 0)
    assert (points[:, 0] < 1).mean() == pytest.approx(1 / 5.5, abs=0.01)
    assert np.array_equal(points, P.sample(20_000, 0))
    assert Polyhedron.from_vertices([[1, 2]]).sample(2).tolist() == [[1, 2], [1, 2]]
    assert P.sample(0).shape == (0, 2)


@pytest.mark.parametrize("distance", [1e5, 3e8, 1e12])
def test_a_far_volume_keeps_the_digits_that_its_vertices_lose(distance):
    A = np.vstack([np.eye(3), -np.eye(3), [3, 3, 3]])
    b = np.array([1, 1, 1, 1, 1, 1, 7]) + A @ (distance * np.array([1, -2, 3]))
    assert Polyhedron(A, b).volume == pytest.approx(8 - (2 / 3) ** 3 / 6, rel=1e-12)
