"""The sources of error: the parts of a problem's bounds that calibration scales, each by one factor."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.model.bounds import Bound
from polyobs.model.options import suggestion
from polyobs.model.problem import Problem
from polyobs.tracking.steps import Slabs

BOUND_KEYS = ("disturbance", "noise", "initial_error")

# A polytope that is thinner than this share of its width is flat. The replay checks the true one.
_FLAT = 1e-12
# Bounds are rounded up to so many digits.
_DIGITS = Context(4, ROUND_CEILING)


@dataclass(frozen=True, eq=False)
class Layout:
    """A bound as pivot + basis @ v + lines @ f, where f is free and v lies in `slabs`.

    The first rows of `slabs` are those of the identity. Each row belongs to a source, `owner`, whose factor
    scales both of its sides. A box has a source for each entry, and any other polytope is one source. v is
    in units in which it has a variance of about 1/3 if it fills its range evenly.
    """

    given: Polyhedron
    pivot: Array
    basis: Array
    lines: Array
    slabs: Slabs
    owner: NDArray[np.intp]
    entries: tuple[NDArray[np.intp], ...]  # of each source

    @classmethod
    def of(cls, bound: Polyhedron) -> "Layout":
        """A bound is scaled about zero if it holds zero, and else about its middle."""
        finite, box = Bound.of(bound), box_bounds(bound)
        if box is not None:
            wide, axes = np.flatnonzero(finite.radius), np.eye(bound.dim)
            pivot = np.where((finite.lower <= 0) & (finite.upper >= 0), 0.0, finite.lower + finite.radius)
            sides = ((side - pivot)[wide] / finite.radius[wide] for side in (finite.lower, finite.upper))
            basis, lines = (axes * finite.radius)[:, wide], axes[:, np.isinf(box[1])]
            slabs = Slabs(np.eye(len(wide)), *sides)
            return cls(bound, pivot, basis, lines, slabs, np.arange(len(wide)), tuple(wide[:, None]))
        assert finite.vertices is not None
        middle, unit = finite.vertices.mean(axis=0), np.where(finite.radius > 0, finite.radius, 1.0)
        _, spread, turn = np.linalg.svd((finite.vertices - middle) / unit, full_matrices=False)
        turn, spread = turn[spread > _FLAT], spread[spread > _FLAT] / np.sqrt(len(finite.vertices))
        zero = np.zeros(bound.dim)
        pivot = zero if zero in Polyhedron.from_vertices(finite.vertices) else middle
        points = (finite.vertices - pivot) / unit @ turn.T / spread
        rows = np.eye(len(spread))
        if len(spread) > 1:
            rows = np.vstack([rows, Slabs.of(Polyhedron.from_vertices(points)).rows])
        heights = points @ rows.T
        slabs = Slabs(rows, np.minimum(heights.min(axis=0), 0), np.maximum(heights.max(axis=0), 0))
        entries = (np.flatnonzero(finite.radius),) if len(spread) else ()
        owner = np.zeros(len(rows), dtype=np.intp)
        return cls(bound, pivot, unit[:, None] * turn.T * spread, bound.lines.T, slabs, owner, entries)

    def scaled(self, factors: Array) -> Polyhedron:
        """The bound with each source times its factor, rounded outward. A factor of 1 changes nothing."""
        if (factors == 1).all():
            return self.given
        box = box_bounds(self.given)
        if box is None:
            return (self.given - self.pivot) * float(rounded_up(factors)[0]) + self.pivot
        lower, upper = np.array(box)
        for i, factor in zip(self.entries, factors, strict=True):
            if factor != 1:
                lower[i] = self.pivot[i] - rounded_up(factor * (self.pivot[i] - lower[i]))
                upper[i] = self.pivot[i] + rounded_up(factor * (upper[i] - self.pivot[i]))
        return Polyhedron.box(lower, upper)


@dataclass(frozen=True, eq=False)
class Sources:
    """The sources of a record, in the order of `layouts`: disturbance, noise, the references' accuracy."""

    layouts: tuple[Layout, Layout, Layout]
    initial: Layout
    names: tuple[str, ...]
    kept: NDArray[np.bool_]
    keeps_initial: bool

    @classmethod
    def of(cls, problem: Problem, references: Iterable[str], accuracy: Array, keep: Any) -> "Sources":
        """The sources of a problem and of some references, of which `keep` names those that stay."""
        disturbance, noise, initial = (Layout.of(getattr(problem, key)) for key in BOUND_KEYS)
        layouts = disturbance, noise, _accuracy_layout(accuracy)
        entry_names = (disturbance_names(problem), problem.outputs, tuple(references))
        words = _checked_keep(keep, [*BOUND_KEYS, *entry_names[0], *entry_names[1]])
        names, kept = [], []
        for key, layout, own in zip((*BOUND_KEYS[:2], None), layouts, entry_names, strict=True):
            for entries in layout.entries:
                named = [own[i] in words for i in entries]
                if key not in (None, *words) and any(named) != all(named):
                    raise InputError(f"the {key} is not a box, so it is scaled as a whole: keep all or none")
                names.append(str(key) if len(entries) > 1 else own[entries[0]])
                kept.append(key is None or key in words or any(named))
        return cls(layouts, initial, tuple(names), np.array(kept, dtype=bool), "initial_error" in words)

    @property
    def kinds(self) -> NDArray[np.intp]:
        """For each source, the index of its layout."""
        return np.repeat(np.arange(3), [len(layout.entries) for layout in self.layouts])

    def split(self, values: Array) -> list[Array]:
        """One value for each source, as an array for each layout."""
        return [values[self.kinds == kind] for kind in range(3)]

    def label(self, source: int) -> str:
        """A source in a sentence."""
        name, kind = self.names[source], self.kinds[source]
        if name in BOUND_KEYS:
            return f"the {name}"
        return f"the {('disturbance', 'noise of', 'reference for')[kind]} {name}"

    def columns(self, E: Array, factors: Array) -> tuple[Array, Array, NDArray[np.intp]]:
        """G and H of x⁺ = A x + G v, (y, references) = C x + H v, and the source of each column."""
        from scipy.linalg import block_diag

        first = np.searchsorted(self.kinds, np.arange(3))
        owners = np.concatenate(
            [at + part.owner[: part.basis.shape[1]] for at, part in zip(first, self.layouts, strict=True)]
        )
        d, *sensors = (layout.basis for layout in self.layouts)
        both = block_diag(E @ d, *sensors) * factors[owners]
        return both[: len(E)], both[len(E) :], owners


def disturbance_names(problem: Problem) -> tuple[str, ...]:
    """d1, d2, … for the columns of E."""
    return tuple(f"d{i + 1}" for i in range(problem.E.shape[1]))


def rounded_up(values: Array) -> Array:
    """Each value in a few digits, and no less than it is."""
    return np.array([float(_DIGITS.create_decimal(repr(value))) for value in values.tolist()])


def _accuracy_layout(accuracy: Array) -> Layout:
    if len(accuracy):
        return Layout.of(Polyhedron.box(-accuracy, accuracy))
    nothing, none = np.zeros((0, 0)), np.zeros(0)
    slabs = Slabs(nothing, none, none)
    return Layout(Polyhedron.universe(1), none, nothing, nothing, slabs, np.zeros(0, dtype=np.intp), ())


def _checked_keep(keep: Any, known: list[str]) -> list[str]:
    words = [] if keep is None else [keep] if isinstance(keep, str) else keep
    if not isinstance(words, Iterable) or isinstance(words, dict):
        raise InputError('keep must name bounds, as in ["noise"]: their values come from the problem')
    words = list(words)
    for word in words:
        if not isinstance(word, str) or word not in known:
            raise InputError(f"keep names the unknown bound {word!r}: {suggestion(word, known)}")
    return words
