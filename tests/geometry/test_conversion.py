"""Both conversions against brute force in fractions, for every kind of set in every disguise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polyobs import Polyhedron
from tests.geometry.kinds import DISGUISES, Disguise, assert_same, random_set

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("name", DISGUISES)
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
