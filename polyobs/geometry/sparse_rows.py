"""Polyhedra in many dimensions with few entries in each row, of which only linear programs are asked."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from polyobs.common.arrays import Array
from polyobs.errors import NumericalError
from polyobs.geometry.exact import ProvedMaximum
from polyobs.geometry.lp import LP_TOLERANCE, LinearProgram, LPSolution
from polyobs.geometry.rounding import flushed, power_of_two

# Rows that miss each other by less than this part of their terms still meet, and a point this near is
# inside. It errs towards a larger set.
NEAR_MISS = 10 * LP_TOLERANCE

# HiGHS's tolerance on optimality is divided by these in turn, until its value and the proved one meet.
_SHARPNESSES = (1.0, 2.0**10)

# A variable takes no unit from a row that ties it this much more weakly than the best row ties any, and a
# row's bound is preferred to a tie that is fainter than the second figure. Both bear on accuracy alone.
_WEAKER, _FAINT = 1e-2, 1e-12

# Each round of balancing halves the logarithm of what is left to do.
_BALANCINGS = 8


def sparse(rows: Any, width: int) -> Any:
    """Rows, or None for none, as a sparse matrix."""
    return scipy.sparse.csr_array((0, width) if rows is None else rows, dtype=float)


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The set {ξ : lower ≤ ξ ≤ upper, A ξ ≤ b, Ae ξ = be}. Its programs expect variables of size near 1."""

    lower: Array
    upper: Array
    A: Any
    b: Array
    Ae: Any
    be: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "SparseRows":
        """Bounds alone."""
        none = sparse(None, len(lower))
        return cls(lower, upper, none, np.zeros(0), none, np.zeros(0))

    @classmethod
    def product(cls, *parts: "SparseRows") -> "SparseRows":
        """The Cartesian product."""
        if len(parts) == 1:
            return parts[0]
        joined = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("lower", "upper", "b", "be")
        }
        A, Ae = (scipy.sparse.block_diag([getattr(p, name) for p in parts], "csr") for name in ("A", "Ae"))
        return cls(A=A, Ae=Ae, **joined)

    def cut(self, A: Any = None, b: Any = (), Ae: Any = None, be: Any = ()) -> "SparseRows":
        """The part that also keeps to these rows."""
        A, Ae = (
            scipy.sparse.vstack([old, sparse(new, self.dim)], "csr")
            for old, new in ((self.A, A), (self.Ae, Ae))
        )
        return replace(self, A=A, b=np.append(self.b, b), Ae=Ae, be=np.append(self.be, be))

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def is_boxed(self) -> bool:
        """Whether each variable has two finite bounds."""
        return bool(np.isfinite(self.upper - self.lower).all())

    def normalised(self, G: Array) -> tuple[Array, Array, "SparseRows"]:
        """Shifts and units such that ξ = shift + unit η makes each η of size near 1, and the set of η.

        A variable without two bounds takes its unit from the rows that it shares with others, G's included.
        """
        boxed = np.isfinite(self.lower) & np.isfinite(self.upper)
        low, high = np.where(boxed, self.lower, 0.0), np.where(boxed, self.upper, 0.0)
        shift = (low + high) / 2
        b, be = (flushed(h - M @ shift, abs(M) @ np.abs(shift)) for M, h in self._systems)
        rows = abs(scipy.sparse.vstack([self.A, self.Ae, sparse(G, self.dim)], "coo"))
        known = np.where(boxed, np.abs(high - low) / 2, np.nan)
        units = _units(rows, np.abs(np.concatenate([b, be, np.zeros(len(G))])), known)
        A, Ae = (sparse(M * units, self.dim) for M, _ in self._systems)
        lower, upper = ((end - shift) / np.where(units > 0, units, 1.0) for end in (self.lower, self.upper))
        return shift, units, SparseRows(lower, upper, A, b, Ae, be)

    @cached_property
    def is_empty(self) -> bool:
        return self.eased is None

    @cached_property
    def eased(self) -> "SparseRows | None":
        """The set, widened if its rows only just miss each other; None if multipliers prove it empty."""
        if (self.lower > self.upper).any():
            return None
        if self._solve(np.zeros(self.dim)).optimal:
            return self
        A, b = scipy.sparse.vstack([self.A, self.Ae, -self.Ae]), np.concatenate([self.b, self.be, -self.be])
        sizes = abs(A) @ np.ones(self.dim) + np.abs(b)
        gap = SparseRows.box(np.append(self.lower, 0.0), np.append(self.upper, 2.0))
        gap = gap.cut(scipy.sparse.hstack([A, sparse(-sizes[:, None], 1)]), b)
        if -gap.maximum(-np.eye(1, gap.dim, self.dim)[0]).value > NEAR_MISS:
            return None
        return SparseRows.box(self.lower, self.upper).cut(A, b + 2 * NEAR_MISS * sizes)

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        """For each direction c, on a set that is not empty, the support and its point; or inf and a ray."""
        assert self.eased is not None
        found = [self.eased.maximum(c) for c in directions]
        return np.array([best.value for best in found]), np.reshape(
            [best.x for best in found], directions.shape
        )

    def maximum(self, c: Array, be: Array | None = None) -> ProvedMaximum:
        """A bound on c·ξ, a point that all but reaches it, and the multipliers of Ae ξ = `be`."""
        be = self.be if be is None else be
        for sharpness in _SHARPNESSES:
            solution = self._solve(c, be, sharpness)
            if solution.status == "unbounded":
                return ProvedMaximum(np.inf, self._ray(c), 0 * be)
            if not solution.optimal:
                raise NumericalError("rounding hides whether a set is empty: widen it a little")
            bound = self._proved(c, be, solution)
            if bound - c @ solution.x <= LP_TOLERANCE * np.abs(c).sum() / 4:
                break
        return ProvedMaximum(bound, solution.x, solution.equality_duals)

    def _proved(self, c: Array, be: Array, solution: LPSolution) -> float:
        """Weak duality. What the multipliers leave of c is bounded on the box, or else near the solution."""
        rest = c - solution.duals @ self.A - solution.equality_duals @ self.Ae
        ends = np.where(rest > 0, self.upper, self.lower)
        ends = np.where(np.isfinite(ends), ends, solution.x + np.sign(rest) * (1 + np.abs(solution.x)))
        return float(solution.duals @ self.b + solution.equality_duals @ be + rest @ ends)

    def _ray(self, c: Array) -> Array:
        lower, upper = (np.where(np.isfinite(end), 0.0, np.sign(end)) for end in (self.lower, self.upper))
        ray = SparseRows(lower, upper, self.A, 0 * self.b, self.Ae, 0 * self.be).maximum(c).x
        if c @ ray <= 0:
            raise NumericalError("rounding hides whether a set is bounded: intersect it with a box")
        return flushed(ray, np.ones(1))

    def _solve(self, c: Array, be: Array | None = None, sharpness: float = 1.0) -> LPSolution:
        program, lock = self._program
        with lock:
            program.set_cost(-c, sharpness=sharpness)
            if be is not None and be is not self.be:
                program.set_rhs(be=be)
            return program.solve()

    @cached_property
    def _program(self) -> tuple[LinearProgram, threading.Lock]:
        rows = self.A, self.b, self.Ae, self.be
        return LinearProgram(np.zeros(self.dim), *rows, lower=self.lower, upper=self.upper), threading.Lock()

    @property
    def _systems(self) -> tuple[tuple[Any, Array], ...]:
        return (self.A, self.b), (self.Ae, self.be)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_program"}  # it holds HiGHS


def _units(rows: Any, bounds: Array, units: Array) -> Array:
    """`units` with each NaN filled in: the median size at which the variable matches a row's other terms.

    The most trusted links to what is known come first. Trust is lost through a faint entry, which may be a
    speck of rounding, and through a row with several unknowns, whose errors would pile up along a chain.
    """
    if not (unknown := np.isnan(units)).any():
        return units
    kept = (rows.data > 0) & (units[rows.col] != 0)
    i, j, entries = rows.row[kept], rows.col[kept], rows.data[kept]
    units = np.where(unknown & ~np.isin(np.arange(len(units)), j), 1.0, units)
    strengths, trust = _balanced(i, j, entries), 1.0 * ~unknown
    while (waiting := np.isnan(units)).any():
        own = waiting[j] * strengths
        shares = own * own / np.maximum(np.bincount(i, own, len(bounds))[i], strengths)
        sizes = _largest(i, entries * np.nan_to_num(units)[j], len(bounds))
        links = shares * _largest(i, strengths * trust[j], len(bounds))[i]
        by_bounds = shares * (bounds[i] > 0)  # a bound tells less: it may be loose, or only rounding
        if links.max(initial=0.0) <= _FAINT * by_bounds.max(initial=0.0):
            sizes, links = bounds, by_bounds
        told = (links > _WEAKER * links.max(initial=0.0)) & (sizes[i] > 0)
        if not told.any():
            units[waiting.argmax()], trust[waiting.argmax()] = 1.0, 1.0
            continue
        ratios = sizes[i[told]] / entries[told]
        columns, first, count = np.unique(np.sort(j[told]), return_index=True, return_counts=True)
        units[columns] = ratios[np.lexsort((ratios, j[told]))][first + count // 2]
        trust[columns] = np.maximum(_largest(j, links, len(units))[columns], _FAINT**2)
    return np.where(unknown, power_of_two(units), units)


def _balanced(i: Any, j: Any, entries: Array) -> Array:
    """The entries, scaled so that the largest of each row and of each column is near 1 (Ruiz)."""
    for _ in range(_BALANCINGS):
        in_row, in_column = (_largest(k, entries, k.max(initial=0) + 1)[k] for k in (i, j))
        entries = entries / np.sqrt(in_row) / np.sqrt(in_column)
    return np.maximum(entries, _FAINT**2)


def _largest(groups: Any, values: Array, count: int) -> Array:
    """The largest value in each of `count` groups, or 0."""
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result
