"""How much the best injection can shrink a set of errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, frozen
from polyobs.contractive.centring import Centring
from polyobs.contractive.conditions import lemma_3_1
from polyobs.contractive.epsilon import Epsilon, epsilon_of, epsilon_of_pairs
from polyobs.contractive.quotient import reduced
from polyobs.contractive.vertex_pairs import middle
from polyobs.contractive.work_budget import Budget
from polyobs.errors import InputError
from polyobs.geometry.centred_polytope import Body, is_body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.geometry.rounding import in_range
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem, bounds_of, require_problem

# An exact rate is raised by this part of its terms, which covers the rounding of the vertices.
_OUTWARD = 1e-11

# The quick test's rate is lowered by this part, which covers the slack in its linear programs.
_INWARD = 1e-8


@dataclass(frozen=True, eq=False)
class Contractivity:
    """The outcome of `check_contractivity`.

    Attributes
    ----------
    rate : float
        The least λ for which the set is λ-contractive, rounded up; inf if there is none.
    witness : (outputs,)
        An innovation z at which no injection does better than `rate`.
    exact : bool
        False after the quick test: `rate` is then only a lower bound.
    """

    rate: float
    witness: Array
    exact: bool = True


def check_contractivity(problem: Problem, omega: Polyhedron, *, quick: bool = False) -> Contractivity:
    """The least λ for which, whatever z is, some injection takes every error in `omega` into λ `omega`.

    With Ω = {e : G e ≤ 1}, that is the largest over z of

        ε(z) = min over v of max over i of φ_i(z) + δ_i + G_i v,

    where φ_i(z) is the largest G_i A e over the errors that can give z, and δ_i the largest G_i E d. One
    output needs ε only at the vertices' own z (Theorem 3.1 of Dórea and Pimenta). For several, those
    points are not enough: two or three take a branch and bound over z, and more take one over the facets.

    Parameters
    ----------
    problem : Problem
        The plant and its stated bounds.
    omega : Polyhedron
        It has the origin in its relative interior. It may be flat and may have lines. The rate of a
        subspace is 0 or inf.
    quick : bool
        Look only at the middle of the noise's range. This is the necessary test of Lemma 3.1. It needs no
        vertices, and gives a **lower** bound on the rate. Sets that are flat or have lines always get the
        exact check.

    Returns
    -------
    Contractivity
        The `rate`, rounded up; a `witness`, (outputs,), which is a z at which it is reached; and `exact`,
        which is False after the quick test.

    Raises
    ------
    InputError
        If `omega` is not such a set.
    LimitError
        If the set has too many vertices and facets for an exact answer.

    Examples
    --------
    >>> A = [[0.7, 0.7], [-0.7, 0.7]]
    >>> plant = Problem(A=A, C=[1, 1], E=[1, 1], disturbance=1, noise=1, initial_error=1)
    >>> round(check_contractivity(plant, plant.initial_error).rate, 6)
    2.4
    """
    require_set(omega, "omega", len(require_problem(problem).A))
    with in_range():
        centring = Centring.of(lumped(problem))
        check = _check(centring.problem, omega, quick)
    return replace(check, witness=frozen(check.witness + centring.bias))


def _check(problem: Problem, omega: Polyhedron, quick: bool) -> Contractivity:
    if not is_body(omega):
        return _check_degenerate(problem, omega.minimal())
    if bounds_of(problem).unknown_input.size:
        return Contractivity(np.inf, frozen(middle(bounds_of(problem).noise)))
    if quick:
        return _check_lemma(problem, omega)
    return _rounded_up(epsilon_of(problem, Body.of(omega), 0.0, Budget.for_check()))


def require_set(value: Any, name: str, states: int) -> None:
    """Refuse anything but a set of errors: not empty, and unbounded along lines only."""
    if not isinstance(value, Polyhedron):
        raise InputError(f"{name} is of type {type(value).__name__}: give a Polyhedron")
    if value.dim != states:
        raise InputError(f"{name} is a set in {value.dim} dimensions but A is {states}×{states}: match them")
    if value.is_empty:
        raise InputError(f"{name} is an empty set: check the signs of its bounds")
    if not value.is_bounded and len(value.rays):
        raise InputError(f"{name} is unbounded on one side only: bound both sides, or neither")


def _rounded_up(found: Epsilon) -> Contractivity:
    rate = max(found.rate, 0.0) + _OUTWARD * float(np.abs(found.heights).max())
    return Contractivity(rate, frozen(found.z[found.levels.argmax()]))


def _check_lemma(problem: Problem, omega: Polyhedron) -> Contractivity:
    z = middle(bounds_of(problem).noise)
    heights, epsilon = lemma_3_1(problem, omega, z)
    level = epsilon - _INWARD * np.abs(heights).max()
    return Contractivity(max(float(level), 0.0), frozen(z), exact=False)


def _check_degenerate(problem: Problem, omega: Polyhedron) -> Contractivity:
    if np.zeros(omega.dim) not in omega or (omega.b <= 0).any():
        raise InputError(
            "omega does not hold the origin in its interior, so it has no multiples that shrink into it: "
            "shift or enlarge it"
        )
    reduction = reduced(problem, omega)
    if reduction is None or not len(omega.b):
        return Contractivity(np.inf if reduction is None else 0.0, frozen(middle(bounds_of(problem).noise)))
    check = _rounded_up(epsilon_of_pairs(reduction.pairs, Budget.for_check()))
    return Contractivity(check.rate, frozen(reduction.centre + check.witness @ reduction.outward))
