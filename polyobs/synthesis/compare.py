"""The methods side by side on one problem."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, partial

from numpy.typing import ArrayLike

from polyobs.certify.design import Design, proved_design, restated, steady_floors_of
from polyobs.common.progress import ProgressCallback
from polyobs.errors import InputError, NumericalError, PolyobsError, VerificationError
from polyobs.model.lumped import lumped
from polyobs.model.options import SLOW_MODE_GAP, checked_order
from polyobs.model.problem import Problem
from polyobs.synthesis.lifted import LiftedResult, design_orders
from polyobs.synthesis.linear import kalman_policy
from polyobs.synthesis.methods import asked_gap, design


class Failure(str):
    """The text in place of a design whose method applies, but failed in its arithmetic or its proof."""


def compare(
    problem: Problem,
    *,
    form: str | None = None,
    functional: ArrayLike | None = None,
    gap: float | None = None,
    orders: Iterable[int] = (),
    progress: ProgressCallback = None,
) -> dict[str, Design | str]:
    """Design an estimator by each method, to put their bounds side by side.

    Parameters
    ----------
    problem : Problem
        The plant and its bounds.
    form : {"predictor", "current"}
        Whether the estimate of x(k) uses y(0) … y(k − 1), or y(k) too.
    functional : array_like, (estimates, states)
        Estimate ``functional @ x`` in place of x.
    gap : float
        How near the floor the lifted designs work to come, as a fraction. The default is 0.01.
    orders : iterable of int
        For each k, add the small filter of ``design(problem, order=k)``. One search finds them all.
    progress : callable
        Called during long work with one argument, which has `stage`, `done` and `total`.

    Returns
    -------
    dict
        The designs "kalman", "linear", "polyhedral" and "lifted", and then "order k" for each k. Where a
        method does not apply, or is past its limits, text that says why stands in its place. Where it applies
        but its arithmetic or its proof fails, the text begins with "FAILED: ".

    Examples
    --------
    >>> problem = Problem(A=[[1.0]], C=[[1.0]], disturbance=0.1, noise=0.5, initial_error=2)
    >>> designs = compare(problem, orders=[1])
    >>> bool(designs["order 1"].steady_bound[0] < designs["kalman"].steady_bound[0])
    True
    """
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise InputError(f"orders is {orders!r}: give a list of orders, such as [2, 4]")
    orders = sorted({checked_order(order) for order in orders})
    lifted = design(problem, method="lifted", form=form, functional=functional, gap=gap, progress=progress)
    form, rows = lifted.form, lifted.functional

    def kalman() -> Design:
        policy = kalman_policy(lumped(problem), rows, lifted.form)
        return proved_design(
            problem, policy, steady_floors_of(lifted), method="given", form=form, functional=rows
        )

    def other(method: str) -> Design:
        return design(problem, method=method, form=form, functional=rows, progress=progress)

    return {
        "kalman": _or_reason(kalman),
        "linear": _or_reason(lambda: other("linear")),
        "polyhedral": _or_reason(lambda: other("polyhedral")),
        "lifted": lifted,
    } | _small_filters(lifted, orders, asked_gap(problem, gap and lifted.gap), progress)


def _small_filters(
    lifted: Design, orders: list[int], asked: float | None, progress: ProgressCallback
) -> dict[str, Design | str]:
    """The designs of these orders, with the options of the lifted one."""
    problem, options = (
        lumped(lifted.problem),
        {key: getattr(lifted, key) for key in ("functional", "form", "gap")},
    )

    @cache
    def search() -> list[LiftedResult]:
        return design_orders(
            problem, orders=orders, slow_gap=asked or SLOW_MODE_GAP, progress=progress, **options
        )

    def proved(index: int) -> Design:
        found = search()[index]
        return restated(
            proved_design(problem, found.policy, found.steady, method="lifted", **options), lifted.problem
        )

    return {f"order {order}": _or_reason(partial(proved, index)) for index, order in enumerate(orders)}


def _or_reason(make: Callable[[], Design | str]) -> Design | str:
    try:
        return make()
    except (NumericalError, VerificationError) as error:
        return Failure(f"FAILED: {error}")
    except PolyobsError as error:
        return str(error)
