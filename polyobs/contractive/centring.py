"""Taking the known part out of a disturbance or a noise whose range is away from 0.

A constant in either changes no set of errors, because the injection cancels it. Left in the arithmetic, it
would set the size of every rounding error and every relative tolerance.
"""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Centring:
    """A `problem` whose noise is the stated one less `bias`, and whose E d is the stated one less `drift`.

    If u(z) is an injection for it, then ``drift + u(z − bias)`` does the same for the stated problem.
    """

    problem: Problem
    bias: Array
    drift: Array

    @classmethod
    def of(cls, stated: Problem) -> "Centring":
        constant, bias = _known_part(stated._bounds[0]), _known_part(stated._bounds[1])
        return cls(shifted(stated, constant, bias), bias, stated.E @ constant)


def shifted(problem: Problem, constant: Array, bias: Array) -> Problem:
    """The errors' problem with `constant` taken from the disturbance, and `bias` from the noise."""
    if not constant.any() and not bias.any():
        return problem
    return Problem(
        A=problem.A,
        C=problem.C,
        E=problem.E,
        disturbance=problem.disturbance - constant,
        noise=problem.noise - bias,
        initial_error=problem.initial_error,
        states=problem.states,
    )


def _known_part(bound: Bound) -> Array:
    """The middle of each entry's range, where that range does not hold 0."""
    return np.where((bound.lower > 0) | (bound.upper < 0), (bound.lower + bound.upper) / 2, 0.0)
