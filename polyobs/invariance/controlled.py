"""The largest set in which a controller can keep a linear system."""

from __future__ import annotations

import warnings
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_count, spectral_radius
from polyobs.errors import GapWarning, InputError, LimitError
from polyobs.geometry.elimination import column_scales
from polyobs.geometry.listing import require_few_vertices
from polyobs.geometry.lp import LinearProgram
from polyobs.geometry.polyhedron import Polyhedron, converted
from polyobs.geometry.rounding import CONTAINMENT, blocks, in_range, product
from polyobs.invariance.arguments import disturbance_set, inputs_of, relative_tolerance, set_in, single_matrix
from polyobs.invariance.maximal import (
    checked_within,
    cutting,
    not_invariant,
    refuse_runaway,
    rows_of,
    tightened,
)
from polyobs.invariance.planned import ConstrainedSystem, planned_set
from polyobs.invariance.reachable import usable_inputs

# The tolerance where none is given and the exact iteration does not end.
DEFAULT_TOLERANCE = 0.01

# The most vertices of all iterates together: where they are needed, and where plans would serve too.
MAX_CONTROLLED_VERTICES = 300_000
_QUICK_VERTICES = 5000

# An iteration whose steps cut ever more rows, and more than this, is not going to end; or not soon.
_HOPELESS_CUTS = 1000
_QUICK_CUTS = 100

# With more states than this, even the first exact step is costly.
_QUICK_STATES = 6

# The check forgives CONTAINMENT of a set's width, but of its distance from the origin only this share of
# that, which is rounding. It errs towards passing.
_FAR_SHARE = 1e-3


def maximal_controlled_invariant_set(
    A: ArrayLike,
    B: ArrayLike,
    X: Polyhedron,
    U: Polyhedron,
    W: Polyhedron | None = None,
    *,
    max_iterations: int = 500,
    tolerance: float | None = None,
) -> Polyhedron:
    """The largest set in X in which some u in U keeps x⁺ = A x + B u + w, for any w in W.

    This is the limit of Ω₀ = X, Ω₊ = Ω ∩ {x : A x ∈ (Ω ⊖ W) ⊕ (−B U)} (Bertsekas). The input is chosen
    knowing x but not w. Where the iterates have too many vertices, the result is the set of states that
    have a safe plan to come to rest. That set is controlled invariant itself, and lists no facets.

    Parameters
    ----------
    A : array_like, shape (n, n)
    B : array_like, shape (n, m)
    X, U : Polyhedron
        The constraints on the state and on the input. Either may be unbounded.
    W : Polyhedron, optional
        The disturbances; none by default.
    max_iterations : int, optional
        The most steps to look ahead.
    tolerance : float, optional
        Relative: the largest set lies within the result enlarged by 1 + tolerance about a central
        equilibrium. This is judged by supports, against a set that holds the largest, in some dozens of
        directions and by a local search from them. By default the result is exact where that is
        affordable, and otherwise within 0.01.

    Returns
    -------
    Polyhedron
        It is empty if no state can be kept in X. An exact result has no redundant row.

    Warns
    -----
    GapWarning
        If no tolerance was given and the result is not exact, or if the tolerance could not be shown to
        hold. The result is still controlled invariant.

    Raises
    ------
    LimitError
        If the iteration does not end, and no linear feedback keeps W within the constraints either.

    Examples
    --------
    >>> unit = Polyhedron.box([-1], [1])
    >>> maximal_controlled_invariant_set(2, 1, 5 * unit, unit, 0.25 * unit) == 0.75 * unit
    True
    """
    A = single_matrix(A)
    n, steps = len(A), as_count(max_iterations, "max_iterations", least=1)
    B, X = inputs_of(B, U, n), set_in(X, "X", n, f"A is {n}×{n}")
    wanted = DEFAULT_TOLERANCE if tolerance is None else relative_tolerance(tolerance)
    W = disturbance_set(W, n)
    with in_range():
        if X.is_empty or U.is_empty or (U := usable_inputs(A, B, U, X, W, [X])).is_empty:
            return Polyhedron.empty(n)
        system = ConstrainedSystem(A, B, X, U, W)
        iteration = _Iteration(system, steps)
        is_small = n <= _QUICK_STATES
        if (tolerance is None or is_small) and (exact := iteration.run(tolerance is None)) is not None:
            return exact
        try:
            S, gap = planned_set(system, wanted, steps)
        except (LimitError, InputError):  # limits that would swamp a plan do no harm to the exact steps
            if (exact := iteration.run(True, hopeless_too=True)) is not None:
                return exact
            raise
        if gap and is_small and (exact := iteration.run(True)) is not None:
            return exact
    if gap:
        remedy = "raise the tolerance" + ("" if system.W.affine_dim else ", or max_iterations")
        warnings.warn(
            f"the set is controlled invariant, but is only shown to be within {gap:.2g} of the largest, and "
            f"not within {wanted:g}: {remedy}",
            GapWarning,
            stacklevel=2,
        )
    elif tolerance is None and not S.is_empty:
        warnings.warn(
            "the exact set is out of reach. This one is controlled invariant, lists no facets, and is "
            f"within {wanted:g} of the largest: pass tolerance={wanted:g} to ask for it at once",
            GapWarning,
            stacklevel=2,
        )
    return S


class _Iteration:
    """The exact iteration, which can be taken up again with a larger budget."""

    def __init__(self, system: ConstrainedSystem, most_steps: int) -> None:
        self.system, self.most_steps, self.omega = system, most_steps, system.X
        self.vertices, self.cuts, self.listed, self.is_stuck = 0, list[int](), 0, False

    def run(self, patient: bool, *, hopeless_too: bool = False) -> Polyhedron | None:
        """The largest set, or None if it is past the budget."""
        budget, most = (
            (MAX_CONTROLLED_VERTICES, _HOPELESS_CUTS) if patient else (_QUICK_VERTICES, _QUICK_CUTS)
        )
        with suppress(LimitError):
            while not self.is_stuck and len(self.cuts) <= self.most_steps:
                is_hopeless = max(self.cuts, default=0) > most and self.cuts[-1] == max(self.cuts)
                if self.vertices > budget or (is_hopeless and not hopeless_too):
                    return None
                if len(self.cuts) > self.listed:
                    self._list()
                elif self._step():
                    return self.omega
        self.is_stuck = True
        return None

    def _step(self) -> bool:
        """Shrink Ω by one step, and say whether it is final."""
        s, omega = self.system, self.omega if self.cuts else self.omega.minimal()
        before = converted(omega - s.W + -s.B @ s.U).preimage(s.A)
        if omega.is_empty or before.is_empty:
            self.omega = Polyhedron.empty(omega.dim)
            return True
        cuts = cutting(omega, rows_of(before))
        if not len(cuts):
            _check_controlled(s.A, s.B, omega, s.U, s.W)
            self.omega = checked_within(omega, s.X)
            return True
        self.omega = omega & Polyhedron(cuts[:, :-1], cuts[:, -1])
        self.cuts.append(len(cuts))
        return False

    def _list(self) -> None:
        """List the vertices and facets of Ω. This costs most, so it waits until Ω is worth going on from."""
        require_few_vertices(len(self.omega.A), self.omega.dim)
        self.vertices += len(self.omega.vertices)
        self.omega, self.listed = self.omega.minimal(), len(self.cuts)
        refuse_runaway(self.omega, spectral_radius(self.system.A), len(self.cuts))


def _check_controlled(A: Array, B: Array, omega: Polyhedron, U: Polyhedron, W: Polyhedron) -> None:
    """Raise NumericalError unless each vertex has an input that keeps it in Ω, and so has each ray."""
    rows, limits = rows_of(omega), rows_of(U)
    G, directions = rows[:, :-1], np.vstack([omega.rays, omega.lines, -omega.lines])
    effect = np.vstack([product(G, B), limits[:, :-1]])
    bounds = np.append(tightened(rows, W.support), limits[:, -1])
    for points, weight in ((omega.vertices, 1.0), (directions, 0.0)):
        if not len(points) or not len(rows):
            continue
        after = points @ A.T
        # Each row may be broken by a small part of its terms; those of U by rounding alone.
        size = weight * np.ptp(points, axis=0) + np.abs(points).max(axis=0) * (_FAR_SHARE if weight else 1.0)
        terms = np.append(np.abs(G) @ (size + np.abs(A) @ size), _FAR_SHARE * np.abs(limits[:, -1]))
        drift = np.vstack([G, np.zeros((len(limits), len(A)))])
        if not _has_inputs(effect, weight * bounds + CONTAINMENT * terms, drift, after, terms):
            raise not_invariant()


def _has_inputs(effect: Array, bounds: Array, drift: Array, after: Array, terms: Array) -> bool:
    """Whether effect u ≤ bounds − drift x has a solution for each row x of `after`."""
    if effect.shape[1] == 1:
        rates = effect[:, 0]
        for part in blocks(len(after), len(bounds)):
            room = bounds - after[part] @ drift.T
            most = (room[:, rates > 0] / rates[rates > 0]).min(axis=1, initial=np.inf)
            least = (room[:, rates < 0] / rates[rates < 0]).max(axis=1, initial=-np.inf)
            if (least > most).any() or (room[:, rates == 0] < 0).any():
                return False
        return True
    scales = column_scales(np.column_stack([effect, terms]))
    effect = effect * scales[:-1] / scales[-1]
    program = LinearProgram(np.zeros(effect.shape[1]), effect, bounds)
    for x in after:
        program.set_rhs(bounds - drift @ x)
        if not program.solve().optimal:
            return False
    return True
