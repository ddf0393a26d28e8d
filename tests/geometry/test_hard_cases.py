"""Sets on which other libraries went wrong, as given and under changes that must not matter."""

import json

import numpy as np
import pytest

from polyobs import Polyhedron


@pytest.fixture(scope="module")
def cases(data_dir):
    found = {
        path.stem: json.loads(path.read_text()) for path in sorted((data_dir / "geometry").glob("*.json"))
    }
    assert found
    return found


def build(given, units, rng):
    """The set with its axes multiplied by `units`; with `rng`, its rows are shuffled and scaled too."""
    given = {key: np.array(value, given.get("dtype")) for key, value in given.items() if key != "dtype"}
    if "vertices" in given:
        parts = {key: rows * units for key, rows in given.items()}
        points = parts.pop("vertices")
        return Polyhedron.from_vertices(points if rng is None else rng.permutation(points), **parts)
    A, b = given["A"] / units, given["b"]
    if rng is not None:
        order, factors = rng.permutation(len(b)), 10.0 ** rng.uniform(-10, 10, len(b))
        A, b = (A * factors[:, None])[order], (b * factors)[order]
    return Polyhedron(A, b, given["Ae"] / units if "Ae" in given else None, given.get("be"))


def check(P, case, units):
    expect, rtol = case["expect"], case["rtol"]
    found = {
        "is_empty": P.is_empty,
        "is_bounded": P.is_bounded,
        "affine_dim": P.affine_dim,
        "n_vertices": len(P.vertices),
        "n_rays": len(P.rays),
        "n_lines": len(P.lines),
        "n_facets": len(P.minimal().A),
    }
    assert {key: found[key] for key in expect if key in found} == {k: expect[k] for k in expect if k in found}
    for vertex in expect.get("vertices", []):
        assert np.isclose(P.vertices / units, vertex, rtol=1e-12, atol=rtol).all(axis=1).any()
    if "volume" in expect:
        assert P.volume / np.prod(units) == pytest.approx(expect["volume"], rel=rtol)
    for entry in expect.get("support", []):
        assert P.support(entry["direction"] / units) == pytest.approx(
            float(entry["value"]), rel=rtol, abs=rtol
        )
    for entry in expect.get("contains", []):
        assert (entry["point"] * units in P) == entry["value"]


def dimension(case):
    return len(case["given"].get("A", case["given"].get("vertices"))[0])


@pytest.mark.parametrize("seed", [None, *range(6)])
def test_hard_cases_in_any_units_and_order(cases, seed):
    rng = None if seed is None else np.random.default_rng(seed)
    for case in cases.values():
        units = np.ones(dimension(case)) if rng is None else 10.0 ** rng.uniform(-10, 10, dimension(case))
        P = build(case["given"], units, rng)
        check(P, case, units)
        check(Polyhedron(P.A, P.b, P.Ae, P.be), case, units)
        check(Polyhedron.from_vertices(P.vertices, P.rays, P.lines), case, units)
