"""Subspaces in any units: the axes are balanced, and then orthogonal factorisations compare angles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry import subspace
from polyobs.geometry.elimination import column_scales, echelon, orthonormal
from polyobs.geometry.rounding import ROUNDING, flushed, product
from polyobs.geometry.subspace import RANK_TOLERANCE

# An entry below this part of its row, and of 1, may be what rounding left of a zero. It is then no evidence
# of a small unit, which errs towards comparing angles in the units given.
_SPECK = 1e-12

# Axes whose units are within this factor of each other are left as they are.
_ALIKE = 1e3

# An image is judged against the norm of its map if its terms are within this factor of each other, and else
# entry by entry, which errs towards a larger image.
_MAPPED_ALIKE = 1e7


@dataclass(frozen=True, eq=False)
class Span:
    """The span of independent `rows`. `evidence` is the same, without entries that may be rounding."""

    rows: Array
    evidence: Array

    @classmethod
    def of(cls, basis: Array, units: Any = 1.0) -> "Span":
        """From rows that are orthonormal in the coordinates x / units."""
        rows = subspace.echelon(basis)
        return cls(rows * units, flushed(rows, np.ones(1), RANK_TOLERANCE) * units)

    @classmethod
    def spanned(cls, rows: Array, evidence: Array | None = None) -> "Span":
        """From any rows."""
        units = _units(without_specks(rows) if evidence is None else evidence)
        return cls.of(subspace.span(rows / units), units)

    @cached_property
    def complement(self) -> "Span":
        """The orthogonal complement."""
        units = _units(self.evidence)
        return Span.of(subspace.complement(self._within(units)), 1 / units)

    def add(self, other: "Span") -> "Span":
        """The sum."""
        return self._combined(subspace.add, other)

    def intersect(self, other: "Span") -> "Span":
        """The intersection."""
        return self._combined(subspace.intersect, other)

    def contains(self, other: "Span") -> bool:
        """Whether `other` is part of this subspace."""
        units = _units(self.evidence, other.evidence)
        return subspace.contains(self._within(units), other._within(units))

    def image(self, M: Array) -> "Span":
        """{M x : x in this subspace}."""
        own, clean = _range(_units(self.evidence)), without_specks(M.reshape(1, -1)).reshape(M.shape)
        if own * _range(clean) <= _MAPPED_ALIKE:
            return Span.of(subspace.image(M, orthonormal(self.rows)))
        rows = product(self.rows, M.T, RANK_TOLERANCE)
        if own <= _MAPPED_ALIKE and (size := np.abs(M).max()) <= _ALIKE:
            # Such a map may be computed, a projector say, with the same rounding on its small entries.
            noise = ROUNDING * size * np.abs(self.rows).sum(axis=1, keepdims=True)
            terms = np.abs(self.rows) @ np.abs(clean.T)
            rows = flushed(rows, np.where(terms > 0, np.minimum(noise, terms / _ALIKE), noise), 1.0)
        return Span.spanned(rows, rows)

    def preimage(self, M: Array) -> "Span":
        """{x : M x in this subspace}."""
        return self.complement.image(M.T).complement

    def is_normal(self, directions: Array) -> Any:
        """Which directions are at right angles to the subspace."""
        given, clean = (
            product(c, self.evidence.T, RANK_TOLERANCE).any(axis=1)
            for c in (directions, without_specks(directions))
        )
        return ~(given & clean)

    def _within(self, units: Array) -> Array:
        return orthonormal(self.rows / units)

    def _combined(self, operation: Callable[[Array, Array], Array], other: "Span") -> "Span":
        units = _units(self.evidence, other.evidence)
        return Span.of(operation(self._within(units), other._within(units)), units)


def solutions(Ae: Array, lines: Array) -> Span:
    """The subspace Ae x = 0, given independent rows that span it."""
    return Span(lines, echelon(without_specks(Ae)).kernel.T)


def without_specks(rows: Array) -> Array:
    """The rows, with zero for each entry that may be only rounding."""
    return flushed(rows, np.minimum(np.abs(rows).max(axis=1, keepdims=True, initial=0.0), 1.0), _SPECK)


def _units(*parts: Array) -> Array:
    scales = column_scales(np.vstack(parts))
    return 1 / scales if _range(scales) > _ALIKE else np.ones(len(scales))


def _range(entries: Array) -> float:
    """The largest size over the least that is not zero."""
    sizes = np.abs(entries[entries != 0])
    return float(sizes.max()) / float(sizes.min()) if len(sizes) else 1.0
