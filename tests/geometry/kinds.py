"""Random small integer polyhedra of every kind, and the disguises under which they must stay the same."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest

from polyobs import Polyhedron
from tests.geometry.oracle import Exact, volume

DISGUISES = ["plain", "rows", "axes", "tiny", "far", "turned", "thin", "everything"]


@dataclass
class Disguise:
    """The change of coordinates x → M x + shift, which rounding makes uncertain by `blur`."""

    M: np.ndarray
    inverse: np.ndarray
    shift: np.ndarray
    rows: float
    blur: float

    @classmethod
    def random(cls, name, n, rng):
        M, inverse, shift = np.eye(n), np.eye(n), np.zeros(n)
        if name in ("turned", "thin", "everything"):
            M = np.linalg.qr(rng.normal(size=(n, n)))[0]
            inverse = M.T
        if name == "thin":
            widths, turn = np.logspace(0, -6, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
            M, inverse = turn * widths @ M, inverse / widths @ turn.T
        if name in ("far", "everything"):
            shift = np.round(rng.normal(size=n) * (1e9 if name == "far" else 1e4))
        units = {
            "axes": rng.uniform(-10, 10, n),
            "everything": rng.uniform(-10, 10, n),
            "tiny": np.full(n, -30),
        }
        units = 10.0 ** units.get(name, np.zeros(n))
        blur = {"far": 1e-4, "everything": 1e-8, "thin": 1e-6}.get(name, 1e-11)
        return cls(
            units[:, None] * M, inverse / units, units * shift, 10 * (name in ("rows", "everything")), blur
        )

    def of_rows(self, A, b, rng):
        factors = 10.0 ** rng.uniform(-self.rows, self.rows, len(b))
        A = np.array(A, float) @ self.inverse
        return Polyhedron(A * factors[:, None], (np.array(b, float) + A @ self.shift) * factors)

    def of_points(self, points, directions):
        return Polyhedron.from_vertices(
            self.points(points), np.reshape(directions, (-1, len(self.M))) @ self.M.T
        )

    def points(self, points):
        return np.array(points, float) @ self.M.T + self.shift

    def linear(self):
        return Disguise(self.M, self.inverse, 0 * self.shift, self.rows, self.blur)


def random_set(n, disguise, rng):
    """A Polyhedron in disguise, and the exact set. Small integers make every degeneracy common."""
    if rng.random() < 0.5:
        A = rng.integers(-2, 3, (rng.integers(1, 2 * n + 3), n))
        b = A @ rng.integers(-1, 2, n) + rng.integers(-(rng.random() < 0.2), 4, len(A))
        if rng.random() < 0.4:
            A, b = np.vstack([A, np.eye(n, dtype=int), -np.ones(n, int)]), np.append(b, [2] * (n + 1))
        if rng.random() < 0.3:
            A, b = np.vstack([A, -3 * A[0]]), np.append(b, -3 * b[0])
        return disguise.of_rows(A, b, rng), Exact.of_rows(A.tolist(), b.tolist())
    basis = rng.integers(-1, 2, (rng.integers(1, n + 1), n)) if rng.random() < 0.3 else np.eye(n, dtype=int)
    points = rng.integers(-2, 3, (rng.integers(1, n + 5), len(basis))) @ basis + rng.integers(-1, 2, n)
    directions = rng.integers(-1, 2, (rng.integers(1, 4) * (rng.random() < 0.4), len(basis))) @ basis
    return disguise.of_points(points, directions), Exact.of_points(points.tolist(), directions.tolist())


def assert_same(P, exact, disguise, rng):
    """Everything that can be asked of P agrees with the exact set."""
    n, blur = exact.n, disguise.blur
    assert P.is_empty == (not exact.generators)
    assert P.affine_dim == exact.affine_dim
    assert P.is_bounded == (not exact.directions)
    assert (len(P.vertices), len(P.rays), len(P.lines)) == (
        len(exact.vertices),
        len(exact.rays),
        len(exact.lines),
    )
    if P.is_empty:
        return
    assert (len(P.minimal().A), len(P.minimal().Ae)) == (exact.facet_count, n - exact.affine_dim)
    A, b = exact.rows()
    size = 1 + float(np.abs(exact.vertices).max())
    for c in [*rng.integers(-2, 3, (4, n)), *A]:
        direction = np.array(c, float) @ disguise.inverse
        found = P.support(direction) - direction @ disguise.shift
        assert found == pytest.approx(float(exact.support(c)), abs=blur * size * float(np.abs(c).sum()))
    for x in [*exact.vertices, *rng.integers(-3, 4, (4, n)).tolist()]:
        assert (disguise.points(x) in P) == (A @ np.array([Fraction(entry) for entry in x]) <= b).all()
    assert all(vertex in P for vertex in P.vertices)
    if P.is_bounded and P.affine_dim == n:
        scale = 1 / abs(np.linalg.det(disguise.inverse))
        assert P.volume / scale == pytest.approx(float(volume(A.tolist(), b.tolist())), rel=100 * blur)
