"""Guarantees for an observer that the user brings."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from polyobs.certify.design import Design, proved_design
from polyobs.common.arrays import as_matrix
from polyobs.errors import InfeasibleError, VerificationError
from polyobs.model.options import as_functional
from polyobs.model.problem import Problem, require_problem
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.loop import Policy
from polyobs.policies.noise_free import refuse_noise_free


def analyze(
    problem: Problem, gain_or_policy: ArrayLike | Policy, *, functional: ArrayLike | None = None
) -> Design:
    """The exact worst-case error of an observer that you already have.

    Parameters
    ----------
    problem : Problem
        If it has parameters, the observer models the plant at the centre of their ranges, and the error
        bounds hold for all their values.
    gain_or_policy : array_like, (states, outputs), or Policy
        A predictor gain L, meaning x̂⁺ = A x̂ + B u + L (y − C x̂ − D u); or a functional observer, or the
        policy of a design. For the gain M of a filter in current form, pass A M.
    functional : array_like, (estimates, states), optional
        Bound the error of ``functional @ x``. A functional observer brings its own.

    Returns
    -------
    Design
        The observer with its error bounds. Its floors show how much better another observer could be.

    Raises
    ------
    InfeasibleError
        If the observer keeps the error in no bounded set; for a gain, the message gives the pole.

    Examples
    --------
    >>> problem = Problem(A=[[1.0]], C=[[1.0]], disturbance=0.1, noise=0.5, initial_error=2)
    >>> analyze(problem, [[0.5]]).steady_bound.round(6)
    array([0.7])
    """
    refuse_noise_free(gain_or_policy)
    n = len(require_problem(problem).A)
    policy: Any = gain_or_policy
    if not isinstance(policy, Policy):
        policy = LinearPolicy(as_matrix(policy, "the gain", vector="row" if n == 1 else "column"))
    if functional is None:
        functional = getattr(policy, "functional", None)
    rows = None if functional is None else as_functional(functional, n)
    form = "current" if isinstance(policy, LinearPolicy) and policy.is_current else "predictor"
    try:
        return proved_design(problem, policy, method="given", form=form, functional=rows)
    except VerificationError as error:
        raise InfeasibleError(str(error)) from None
