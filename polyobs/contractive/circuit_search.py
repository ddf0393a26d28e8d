"""The exact rate for many outputs, at a cost that does not depend on their number.

By duality ε(z) is the largest Σ μ_i (φ_i(z) + δ_i) over the circuits: weights μ ≥ 0 on n + 1 facets, with
sum 1 and μ G = 0. For one circuit the worst z is one linear program. Its dual is a gain L, and what any
gain does to the facets bounds every circuit from above, so few programs are ever solved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.contractive.vertex_pairs import noise_rows, output_radius, padded_noise
from polyobs.contractive.work_budget import Budget
from polyobs.errors import NumericalError
from polyobs.geometry.centred_polytope import Body
from polyobs.geometry.lp import LinearProgram
from polyobs.geometry.rounding import highest
from polyobs.model.problem import Problem, bounds_of

# Facets of a round set whose normals are this near to losing a rank are no circuit, but a mixture of
# others.
_DEGENERATE = 1e-10

# A bound from the circuits is raised by this part of its terms, which covers those that were left out.
_OUTWARD = 100 * _DEGENERATE

# The search ends when its upper bound is this near the worst value met.
_TOLERANCE = 1e-8

_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class Circuits:
    """A row of facets, and a row of their weights, for each circuit."""

    rows: Any
    weights: Array

    @classmethod
    def of(cls, G: Array, budget: Budget) -> "Circuits":
        budget.spend(listing_work(*G.shape))
        normals = np.linalg.qr(G)[0]
        lengths = np.linalg.norm(normals, axis=1)
        found = [_positive(normals / lengths[:, None], rows) for rows in _subsets(len(G), G.shape[1] + 1)]
        rows, weights = (np.vstack(parts) for parts in zip(*found, strict=True))
        weights /= lengths[rows]
        return cls(rows, weights / weights.sum(axis=1, keepdims=True))

    def bounds(self, levels: Array, among: Any) -> Array:
        """The bound that a gain's `levels`, one for each facet, put on some circuits."""
        mean = np.einsum("ij,ij->i", self.weights[among], levels[self.rows[among]])
        return mean + _OUTWARD * np.abs(levels).max()


class GainSearch:
    """Solves the circuit with the highest bound, again and again. `rate` bounds all of them."""

    def __init__(self, problem: Problem, body: Body, pad: Array, budget: Budget) -> None:
        self._problem, self._body, self._budget = problem, body, budget
        self._noise, (self._H, h) = padded_noise(problem, pad), noise_rows(problem, pad)
        radius, (g, n) = output_radius(problem, body.vertices), body.facets.shape
        self._widths, self._radius = body.half_widths, np.where(radius > 0, radius, 1.0)
        self.circuits = Circuits.of(body.facets, budget)
        self._bounds = np.full(len(self.circuits.rows), np.inf)
        self._gain = np.zeros((n, len(pad)))
        # An error for each facet of the circuit, and then the z that they all can give.
        own = np.vstack([body.facets, -self._H @ problem.C]) * self._widths
        shared = np.vstack([np.zeros((g, len(pad))), self._H * self._radius])
        M = np.hstack([np.kron(np.eye(n + 1), own), np.tile(shared, (n + 1, 1))])
        self._program = LinearProgram(np.zeros(M.shape[1]), M, np.tile(np.append(np.ones(g), h), n + 1))

    @property
    def rate(self) -> float:
        return float(self._bounds.max())

    def steps(self, enough: float = -np.inf) -> Iterator[tuple[Array, float, Array]]:
        """The worst z, its value and the gain of each circuit solved, until no bound passes `enough`."""
        live = np.arange(len(self._bounds))
        while len(live):
            self._budget.spend(600 + 3 * len(self._body.facets) + len(live) / 20)
            top = int(live[self._bounds[live].argmax()])
            z, value = self._solve(self.circuits.rows[top], self.circuits.weights[top])
            bounds = self.circuits.bounds(self._levels(self._gain), live)
            self._bounds[live] = np.minimum(self._bounds[live], bounds)
            enough = max(enough, self._bounds[top] + _TOLERANCE * abs(value))
            live = live[self._bounds[live] > enough]
            yield z, value, self._gain

    def _solve(self, rows: Any, weights: Array) -> tuple[Array, float]:
        problem, p = self._problem, len(self._radius)
        weighted = weights[:, None] * self._body.facets[rows]
        self._program.set_cost(-np.append(weighted @ problem.A * self._widths, np.zeros(p)))
        solution = self._program.solve()
        if not solution.optimal:
            raise NumericalError(
                f"the program for the worst innovation is {solution.status}: rescale the plant"
            )
        wanted = -solution.duals.reshape(len(rows), -1)[:, len(self._body.facets) :] @ self._H
        # Where the circuit leaves the gain free, the last gain serves the other facets better than 0.
        change = np.linalg.lstsq(weighted * self._widths, wanted - weighted @ self._gain, rcond=_DEGENERATE)[
            0
        ]
        self._gain = self._gain + self._widths[:, None] * change
        pushes = bounds_of(problem).disturbance.span(weighted @ problem.E)[1]
        return solution.x[-p:] * self._radius, float(pushes.sum() - solution.value)

    def _levels(self, gain: Array) -> Array:
        """How far the injection ``gain @ z`` lets the next error go along each facet."""
        problem, G = self._problem, self._body.facets
        moved = highest(G @ (problem.A - gain @ problem.C), self._body.vertices)
        return moved + self._noise.span(-G @ gain)[1] + bounds_of(problem).disturbance.span(G @ problem.E)[1]


def listing_work(facets: int, states: int) -> float:
    """The work of listing the circuits of a set, in the units of `Budget`."""
    return comb(facets, states + 1) * states**2 / 6


def _subsets(count: int, size: int) -> Iterator[Any]:
    """All increasing rows of `size` indices below `count`, some at a time."""
    if size == 1:
        yield np.arange(count)[:, None]
        return
    for shorter in _subsets(count, size - 1):
        for part in np.array_split(shorter, 1 + len(shorter) * count // _CHUNK):
            which, last = np.nonzero(part[:, -1:] < np.arange(count))
            yield np.column_stack([part[which], last])


def _positive(normals: Array, rows: Any) -> tuple[Any, Array]:
    """Those `rows` whose normals have one dependence, with weights of one sign; and the weights."""
    size = rows.shape[1]
    minors = [(-1) ** k * np.linalg.det(normals[np.delete(rows, k, axis=1)]) for k in range(size)]
    # Rounding cannot turn a minor of unit rows by this much, so no circuit is lost here.
    maybe = (np.min(minors, axis=0) > -_DEGENERATE) | (np.max(minors, axis=0) < _DEGENERATE)
    left, values, _ = np.linalg.svd(normals[rows[maybe]])
    weights = left[:, :, -1] * np.sign(left[:, :, -1].sum(axis=1, keepdims=True))
    kept = (values[:, -1] > _DEGENERATE) & (weights.min(axis=1) > -_DEGENERATE) & weights.any(axis=1)
    return rows[maybe][kept], np.maximum(weights[kept], 0.0)
