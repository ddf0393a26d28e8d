"""Observers of L x alone, of the least order that is found."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_count, frozen
from polyobs.errors import InfeasibleError, InputError, NumericalError
from polyobs.geometry import subspace
from polyobs.lifted.general_form import base_gain
from polyobs.model.detectability import MARGINAL, format_pole
from polyobs.model.lumped import lumped
from polyobs.model.matrices import rows_on_state
from polyobs.model.problem import Problem, bounds_of, require_problem
from polyobs.model.scaling import in_units, natural_units, plant_in_units
from polyobs.policies.functional import FunctionalObserver
from polyobs.policies.linear import Recursion
from polyobs.synthesis.direct import MAX_DIRECT_ORDER, DirectApproach
from polyobs.synthesis.luenberger import Dynamics, ScaledPlant, closure, count_poles, observe_rows

# The share of its size by which L may miss P T + V C. Errs towards refusing.
_OUTPUT_RESIDUAL = 1e-7

# How far F's poles may lie from those asked for, as the coefficients of their polynomial.
_PLACEMENT = 1e-6

Found = tuple[Dynamics, Array]


def functional_observer(
    problem: Problem, L: ArrayLike, poles: ArrayLike | None = None, *, order: int | None = None
) -> FunctionalObserver:
    """The observer z⁺ = F z + G u + H y, w = P z + V y, of the least order found for which w tends to L x.

    For one row this is the direct approach of Rotella and Zambettakis, in discrete time. The order starts
    at the least q for which L A^q depends on Σ_q = [C; L; C A; L A; …; C A^q], and rises until a stable F
    is found. Free poles that are not asked for are chosen for a small error under the problem's bounds.

    For several rows it is the smallest of three sound observers, which need not be the least possible: one
    for their joint span, one per row, and the reduced observer of the whole state.

    ``analyze(problem, observer)`` gives its guaranteed error, and an estimator that runs it.

    Parameters
    ----------
    problem : Problem
    L : array_like, (estimates, states)
        One row per estimate.
    poles : array_like, (poles,), optional
        Poles that F must have: inside the unit circle, in conjugate pairs, repeated if you like. The order
        rises until they can be placed. A list longer than the least order is read as all the poles of F.
    order : int, optional
        This order and no other.

    Returns
    -------
    FunctionalObserver
        It has the matrices `F`, `G`, `H`, `P`, `V` and `T`, its `order` and `poles`, and the number of poles
        that were `free`.

    Raises
    ------
    InfeasibleError
        If fewer poles are free than were asked for (the message says how many), or `order` has no stable
        observer.

    Examples
    --------
    >>> problem = Problem(A=[[1, 1], [0, 1]], C=[[1, 0]], noise=0.1, initial_error=1)
    >>> observer = functional_observer(problem, [0, 1], poles=[0.5])
    >>> observer.order, observer.V.round(9).tolist()
    (1, [[0.5]])
    """
    problem = lumped(require_problem(problem))
    L = rows_on_state(L, "L", len(problem.A))
    if not len(L):
        raise InputError("L is empty: give one row per estimate")
    wanted, order = _poles(poles), None if order is None else as_count(order, "order")
    if bounds_of(problem).unknown_input.size:
        raise InputError(
            "the disturbance has no bound, and a functional observer does not decouple it: "
            "give it a bound, or use design(problem, functional=L)"
        )
    # L takes part in the units: left to A alone, they could shrink some of its entries out of sight.
    gain, (x, y) = base_gain(problem), natural_units(problem.A, np.vstack([problem.C, L]))
    y = y[: len(problem.C)]
    plant, scaled = _scaled(problem, gain, x, y), L * x
    rows = _new_rows(plant, scaled)
    with np.errstate(all="ignore"):
        dynamics, P = _choose(plant, rows, wanted, order)
    if len(rows) < len(L):
        unmeasured, lengths = subspace.complement(plant.measured).T, np.linalg.norm(rows, axis=1)
        P = subspace.solve_rows(rows @ unmeasured / lengths[:, None], scaled @ unmeasured) / lengths @ P
    V = subspace.solve_rows(plant.C, scaled - P @ dynamics.T)
    miss = np.linalg.norm(scaled - P @ dynamics.T - V @ plant.C, axis=1)
    if (miss > _OUTPUT_RESIDUAL * np.linalg.norm(scaled, axis=1)).any():
        raise _ill_conditioned()
    return _policy(problem, L, gain, dynamics, dynamics.H / y, P, V / y, dynamics.T / x)


def _choose(plant: ScaledPlant, rows: Array, poles: list[complex], order: int | None) -> Found:
    """The dynamics, and the P that estimates `rows`."""
    if not len(rows):
        if poles or order:
            raise InfeasibleError(
                "L x is a combination of the outputs, so its observer has order 0 and 0 poles are free: "
                "leave out poles and order"
            )
        return Dynamics(np.zeros((0, 0)), plant.C[:, :0].T, rows, np.zeros(0), 0), np.zeros((0, 0))
    if order is not None and not len(rows) <= order <= plant.greatest_order:
        raise InfeasibleError(
            f"order is {order}, but this functional needs at least {len(rows)} and never more than "
            f"{plant.greatest_order}: give one of those, or leave it out"
        )
    if len(rows) == 1 and (found := _single(DirectApproach(plant, rows[0]), poles, order)):
        return found
    return _several(plant, rows, poles, order)


def _single(direct: DirectApproach, poles: list[complex], order: int | None) -> Found | None:
    """The direct approach, or None where it is out of its depth."""
    asked, top = count_poles(poles), min(direct.plant.greatest_order, MAX_DIRECT_ORDER)
    free = {q: count for q in range(1, top + 1) if (count := direct.free(q)) is not None}
    if not free or (order or asked) > top:
        return None
    if order is None and asked > min(free):
        order = asked
    for q in free if order is None else [order]:
        if found := direct.observer(q, poles):
            return found
    if order is None or order == direct.plant.greatest_order:
        return None
    if order not in free:
        raise InfeasibleError(f"the rank test fails at order {order}: give an order of at least {min(free)}")
    if asked > free[order]:
        enough = next((q for q in free if free[q] >= asked), direct.plant.greatest_order)
        raise _too_many(asked, free[order], order, f", or pass order={enough}")
    raise InfeasibleError(
        f"no stable observer of order {order} was found{' with these poles' if poles else ''} "
        f"({free[order]} of its poles are free): give a higher order, or other poles"
    )


def _several(plant: ScaledPlant, rows: Array, poles: list[complex], order: int | None) -> Found:
    joint, whole = closure(plant, rows), subspace.complement(plant.measured)
    spans = [R for R in ([joint, whole] if len(joint) < len(whole) else [whole]) if order in (None, len(R))]
    if not spans:
        raise InfeasibleError(
            f"order is {order}, but the orders on offer are {sorted({len(joint), len(whole)})}: "
            f"give one of those, or leave it out"
        )
    for R in spans:
        dynamics = observe_rows(plant, R, poles)
        if dynamics.free >= count_poles(poles) and dynamics.is_sound(plant) and _has_poles(dynamics, poles):
            stack = len(rows) > 1 and not poles and order is None
            return (stack and _stacked(plant, rows, len(R) - 1)) or (dynamics, rows @ R.T)
    if dynamics.free < count_poles(poles):
        raise _too_many(count_poles(poles), dynamics.free, len(dynamics.F), "")
    if order is not None and order < len(whole):
        raise InfeasibleError(f"no stable observer of order {order} was found: give order={len(whole)}")
    raise _ill_conditioned()


def _stacked(plant: ScaledPlant, rows: Array, budget: int) -> Found | None:
    """One observer per row, if their orders sum to no more than `budget`."""
    parts = []
    for i, row in enumerate(rows):
        direct, most = DirectApproach(plant, row), min(budget - (len(rows) - 1 - i), MAX_DIRECT_ORDER)
        found = next(filter(None, (direct.observer(q, []) for q in range(1, most + 1))), None)
        if found is None:
            return None
        parts.append(found)
        budget -= len(found[0].F)
    each = [dynamics for dynamics, _ in parts]
    H, T, poles = (np.concatenate([getattr(d, key) for d in each]) for key in ("H", "T", "poles"))
    F, P = scipy.linalg.block_diag(*(d.F for d in each)), scipy.linalg.block_diag(*(P for _, P in parts))
    return Dynamics(F, H, T, poles, sum(d.free for d in each)), P


def _has_poles(dynamics: Dynamics, poles: list[complex]) -> bool:
    """Compared as polynomials, because rounding scatters a repeated pole but keeps its polynomial."""
    wanted = [*poles, *(pole.conjugate() for pole in poles if pole.imag)]
    left, nearest = list(dynamics.poles), []
    for pole in wanted:
        nearest.append(left.pop(int(np.argmin(np.abs(np.array(left) - pole)))))
    target = np.atleast_1d(np.poly(wanted))
    return bool(np.abs(np.poly(nearest) - target).max() <= _PLACEMENT * np.abs(target).max())


def _new_rows(plant: ScaledPlant, L: Array) -> Array:
    """Rows of L that span it modulo C."""
    known, chosen = plant.measured, []
    for i, row in enumerate(L):
        grown = subspace.add(known, subspace.unit_rows(row[None]))
        chosen += [i] * (len(grown) - len(known))
        known = grown
    return L[chosen]


def _scaled(problem: Problem, gain: Array, x: Array, y: Array) -> ScaledPlant:
    disturbance, noise, initial = (bound.radius for bound in bounds_of(problem).sources)
    A, C = plant_in_units(problem.A, problem.C, x, y)
    poles = np.linalg.eigvals(A - in_units(gain, x, y) @ C)
    return ScaledPlant(
        A, C, in_units(problem.E, x, disturbance), np.diag(noise / y), np.diag(initial / x), poles
    )


def _policy(
    problem: Problem, L: Array, gain: Array, dynamics: Dynamics, H: Array, P: Array, V: Array, T: Array
) -> FunctionalObserver:
    F, poles = dynamics.F, dynamics.poles[np.argsort(-np.abs(dynamics.poles), kind="stable")]
    poles.flags.writeable = False
    matrices = {"F": F, "G": T @ problem.B, "H": H, "P": P, "V": V, "T": T, "functional": L}
    fields: dict[str, Any] = {key: frozen(matrix) for key, matrix in matrices.items()}
    return FunctionalObserver(
        gain,
        taps=V[None],
        recursion=Recursion(F, H - T @ gain, P) if len(F) else None,
        poles=poles,
        free=dynamics.free,
        **fields,
    )


def _poles(value: Any) -> list[complex]:
    """The poles, checked, with each conjugate pair once."""
    try:
        poles = np.asarray([] if value is None else value).astype(complex, casting="same_kind").ravel()
    except (TypeError, ValueError):
        raise InputError("poles must hold numbers only: give a list of them") from None
    for pole in poles:
        if not abs(pole) < 1 - MARGINAL:
            raise InputError(f"the pole {format_pole(pole)} is not inside the unit circle: give stable poles")
    poles = np.where(np.abs(poles.imag) < 1e-12, poles.real, poles)
    upper, lower = list(poles[poles.imag > 0]), list(poles[poles.imag < 0].conj())
    for pole in upper:
        distances = np.abs(np.array(lower) - pole)
        if distances.min(initial=1.0) > 1e-9:
            lower = [pole]
            break
        lower.pop(int(np.argmin(distances)))
    if lower:
        raise InputError(f"poles has only one of the pair {format_pole(lower[0])}: give its conjugate too")
    return [complex(pole) for pole in poles if pole.imag >= 0]


def _too_many(asked: int, free: int, order: int, remedy: str) -> InfeasibleError:
    return InfeasibleError(
        f"{asked} poles were asked for, but only {free} are free in the observer of order {order}: "
        f"give at most {free}{remedy}"
    )


def _ill_conditioned() -> NumericalError:
    return NumericalError(
        "the observer's gains are so large that its equations do not hold in double precision: ask for "
        "fewer or slower poles, or use design(problem, functional=L)"
    )
