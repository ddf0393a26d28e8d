"""The trajectories that explain a record, as sparse equations T x + G v = b.

x holds what is free: the states and any unknown inputs. v holds what is bounded, each entry by a range of
its own. The facet of a polytope, and a limit on the state, are one more equation with one more such entry.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polyobs.common.arrays import Array
from polyobs.model.scaling import signal_units
from polyobs.tracking.calibration.banded_system import BandedSystem
from polyobs.tracking.calibration.recording import Recording
from polyobs.tracking.calibration.sources import Layout, Sources
from polyobs.tracking.steps import Slabs

Index = NDArray[np.intp]

# The owners of the entries of v that belong to no source: the initial error within its guess, what it needs
# beyond that, and the slack of a limit on the state.
INITIAL, GROWTH, LIMIT = -1, -2, -3


class Units(NamedTuple):
    """Typical errors of the states, and of the outputs and references."""

    x: Array
    y: Array

    @classmethod
    def of(cls, record: Recording, sources: Sources, factors: Array) -> "Units":
        A, E, C = record.typical()
        # A reference may be far better than its accuracy, which would make its unit that of rounding.
        G, H, _ = sources.columns(E, np.where(sources.kinds == 2, 1.0, factors))
        return cls(*signal_units(A, G, C, H, np.linalg.norm(sources.initial.basis, axis=1)))


class Trajectory(NamedTuple):
    """The state at each node, the disturbance of each step, and the error of each output and reference."""

    x: Array
    disturbance: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Equations:
    """T x + G v = b and lower ≤ v ≤ upper, where a source's factor scales the range of each entry it owns.

    Equations and states are in `units`. `entries` has the indices in v of each layout, with a row for each
    step or sample. `measured` has the equation of each output and reference, or −1 where it is missing.
    """

    record: Recording
    sources: Sources
    units: Units
    T: Any
    G: Any
    b: Array
    owner: Index
    lower: Array
    upper: Array
    states: Index
    unknown_inputs: Index
    unknown_columns: Array
    entries: tuple[Index, ...]
    measured: Index
    system: BandedSystem

    @classmethod
    def of(cls, record: Recording, sources: Sources, units: Units, *, whole: bool) -> "Equations":
        """The equations of a record. Only the `whole` ones have facets, limits and a growing first error."""
        A, b, E, C, c = record.arrays()
        problem, parts, x = record.problem, _Assembly(whole), units.x
        nodes, n = np.arange(len(A) + 1), len(x)
        first = np.searchsorted(sources.kinds, np.arange(3))

        # Along the band, a node's measurements come before its state, and its step after.
        states = parts.free(nodes, n)
        disturbance = sources.layouts[0]
        steps = parts.equations(nodes[:-1] + 0.4, (b + E @ disturbance.pivot) / x)
        parts.add("T", steps, states[1:], np.eye(n))
        parts.add("T", steps, states[:-1], -A * x / x[:, None])
        entries = [parts.bounded(disturbance, nodes[:-1] + 0.2, first[0])]
        parts.add("G", steps, entries[0], -E @ disturbance.basis / x[:, None])
        lines = _in_state_units(disturbance.lines, problem.E, x)
        unknown = parts.free(nodes[:-1] + 0.6, lines.shape[1])
        parts.add("T", steps, unknown, -E @ lines / x[:, None])

        pivot = np.concatenate([layout.pivot for layout in sources.layouts[1:]])
        measured = parts.equations(record.node - 0.1, (record.y - c - pivot) / units.y)
        parts.add("T", measured, states[record.node], C * x / units.y[:, None])
        p = len(problem.C)
        for layout, at, own in zip(sources.layouts[1:], first[1:], (np.s_[:p], np.s_[p:]), strict=True):
            entries.append(parts.bounded(layout, record.node - 0.2, at))
            parts.add("G", measured[:, own], entries[-1], layout.basis / units.y[own, None])

        start = parts.equations(np.array([-0.3]), ((problem.x0 + sources.initial.pivot) / x)[None])
        parts.add("T", start, states[:1], np.eye(n))
        if whole:
            error = parts.bounded(sources.initial, np.array([-0.4]), None)
            parts.add("G", start, error, -sources.initial.basis / x[:, None])
        if not whole or not sources.keeps_initial:
            size = np.maximum(np.linalg.norm(sources.initial.basis, axis=1) / x, 1.0)
            growth = parts.entries(1, np.full(2 * n, GROWTH), np.zeros(2 * n), np.full(2 * n, np.inf))
            parts.add("G", start, growth, np.hstack([np.diag(size), -np.diag(size)]))
        if whole and problem.state_limits is not None:
            rows, lower, upper = Slabs.of(problem.state_limits)
            size = np.abs(rows) @ x
            slabs = Slabs(rows * x / size[:, None], lower / size, upper / size)
            parts.confine("T", states, slabs, nodes + 0.1, np.full(len(rows), LIMIT))

        T, G = parts.matrix("T"), parts.matrix("G")
        rhs, lower, upper = map(np.concatenate, (parts.b, parts.lower, parts.upper))
        owner = np.concatenate(parts.owner)
        level = np.nanmax(np.abs(record.y) / units.y, initial=0.0)
        system = BandedSystem(T, G, np.concatenate([*parts.rows, *parts.columns]), unknown.ravel(), level)
        located = states, unknown, lines, tuple(entries), measured
        return cls(record, sources, units, T, G, rhs, owner, lower, upper, *located, system)

    def residual(self, x: Array, v: Array) -> Array:
        """By how much x and v miss each equation."""
        return self.b - self.T @ x - self.G @ v

    def widths(self, factors: Array) -> Array:
        """The factor of each entry of v. It is 1 for those of no source."""
        return np.r_[factors, 1.0, 1.0, 1.0][self.owner]

    def acting(self, entries: Index, values: Array | float) -> Array:
        """G v, where these entries of v have the values and all others are 0."""
        v = np.zeros(len(self.owner))
        v[entries] = values
        return self.G @ v

    def trajectory(self, x: Array, v: Array) -> Trajectory:
        """A solution in the plant's own terms."""
        d, *errors = (
            layout.pivot + v[index] @ layout.basis.T
            for layout, index in zip(self.sources.layouts, self.entries, strict=True)
        )
        d += x[self.unknown_inputs] @ self.unknown_columns.T
        return Trajectory(x[self.states] * self.units.x, d, np.hstack(errors))


def _in_state_units(lines: Array, E: Array, x: Array) -> Array:
    """The lines, each so long that it moves the state by about one unit."""
    effect = np.abs(E @ lines / x[:, None]).max(axis=0, initial=0.0)
    return lines / np.where(effect > 0, effect, 1.0)


class _Assembly:
    """Gathers equations and unknowns by the block. Each has a place in time, which orders the band."""

    def __init__(self, whole: bool) -> None:
        self.whole = whole
        self.rows: list[Array] = []
        self.columns: list[Array] = []
        self.b: list[Array] = []
        self.owner: list[Index] = []
        self.lower: list[Array] = []
        self.upper: list[Array] = []
        self._terms: dict[str, list[tuple[Array, Index, Index]]] = {"T": [], "G": []}

    def equations(self, places: Any, b: Array) -> Index:
        """An equation for each entry of b that is not NaN, whose row has one place."""
        present, index = ~np.isnan(b), np.full(b.shape, -1)
        index[present] = sum(map(len, self.b)) + np.arange(present.sum())
        self.rows.append(np.repeat(places, present.sum(axis=1)))
        self.b.append(b[present])
        return index

    def free(self, places: Any, width: int) -> Index:
        first = sum(map(len, self.columns))
        self.columns.append(np.repeat(places, width))
        return first + np.arange(len(places) * width).reshape(len(places), width)

    def entries(self, count: int, owner: Index, lower: Array, upper: Array) -> Index:
        first = sum(map(len, self.owner))
        self.owner.append(np.tile(owner, count))
        self.lower.append(np.tile(lower, count))
        self.upper.append(np.tile(upper, count))
        return first + np.arange(count * len(owner)).reshape(count, len(owner))

    def bounded(self, layout: Layout, places: Any, first: int | None) -> Index:
        """A point of the layout for each place. Its sources are counted from `first`."""
        size, (rows, lower, upper) = layout.basis.shape[1], layout.slabs
        owner = np.full(len(rows), INITIAL) if first is None else first + layout.owner
        index = self.entries(len(places), owner[:size], lower[:size], upper[:size])
        if self.whole:
            self.confine("G", index, Slabs(rows[size:], lower[size:], upper[size:]), places, owner[size:])
        return index

    def confine(self, key: str, index: Index, slabs: Slabs, places: Any, owner: Index) -> None:
        """Keep each row of unknowns in the slabs."""
        rows = self.equations(places, np.zeros((len(places), len(owner))))
        self.add(key, rows, index, slabs.rows)
        slack = self.entries(len(places), owner, slabs.lower, slabs.upper)
        self.add("G", rows.reshape(-1, 1), slack.reshape(-1, 1), -np.ones((1, 1)))

    def add(self, key: str, rows: Index, columns: Index, blocks: Array) -> None:
        """Put a block, or one for each row of the indices, into the matrix T or G."""
        blocks = np.broadcast_to(blocks, (*rows.shape, columns.shape[1]))
        k, i, j = np.nonzero((blocks != 0) & (rows >= 0)[:, :, None])
        self._terms[key].append((blocks[k, i, j], rows[k, i], columns[k, j]))

    def matrix(self, key: str) -> Any:
        values, rows, columns = map(np.concatenate, zip(*self._terms.pop(key), strict=True))
        shape = sum(map(len, self.b)), sum(map(len, self.columns if key == "T" else self.owner))
        return sparse.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)
