"""`design`: from a problem and options to a proved estimator."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.certify.design import (
    Design,
    proved_design,
    relative_gaps,
    restated,
    settling_steps,
    steady_floors_of,
)
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import GapWarning, InfeasibleError, InputError, NumericalError, VerificationError
from polyobs.model.lumped import lumped
from polyobs.model.options import DEFAULTS, METHODS, SLOW_MODE_GAP, checked_options
from polyobs.model.problem import Problem, bounds_of, require_problem
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.loop import Policy
from polyobs.synthesis.deadbeat import deadbeat_gain
from polyobs.synthesis.decouple import decouple
from polyobs.synthesis.lifted import design_lifted
from polyobs.synthesis.linear import design_linear
from polyobs.synthesis.polyhedral import design_polyhedral


def design(
    problem: Problem,
    *,
    method: str | None = None,
    objective: str | None = None,
    gap: float | None = None,
    memory: int | None = None,
    order: int | None = None,
    contraction: float | None = None,
    form: str | None = None,
    functional: ArrayLike | None = None,
    progress: ProgressCallback = None,
) -> Design:
    """Design an estimator with fixed coefficients, and prove bounds on its error.

    An option left at None comes from the problem's own ``design`` table, or else has its default. An option
    that the chosen method does not have is an error. A floor is a worst-case error that no estimator can
    improve on.

    If the problem has parameters, the error bounds hold for all their values, even if they jump at every
    sample. That needs `state_limits` and `input_limits` on the signals that they multiply. The floors are
    then those of the exact model, and the gap to them raises no warning.

    Parameters
    ----------
    problem : Problem
        The plant and its stated bounds.
    method : {"lifted", "polyhedral", "linear", "deadbeat"}, optional
        "lifted", the default, is the ℓ1-optimal filter: a Kalman predictor plus an FIR filter on its
        innovations. "polyhedral" is Dórea and Pimenta's set-invariant observer. "linear" is one constant
        gain. "deadbeat" is the gain that removes the initial error in the fewest steps.
    objective : {"steady", "peak"}, optional
        For the lifted method. "steady", the default, minimises the error in the limit. "peak" also uses
        other taps in the first steps, to minimise the largest error at any step.
    gap : float, optional
        The lifted method stops when each error bound is at most (1 + gap) times its floor. The default is
        0.01, or 0.05 for a plant with a constant or slowly drifting mode.
    memory : int, optional
        The most past samples that the lifted method's filter may use. By default there is no cap.
    order : int, optional
        For the lifted method: use a recursive filter with this many states in place of the taps. It
        minimises the geometric mean of the steady bounds, which a higher order never raises. States that
        are not needed to meet `gap` are left unused.
    contraction : float, optional
        For the polyhedral method: one step must take the error set into this multiple of itself. The
        default is 1.
    form : {"predictor", "current"}, optional
        Whether the estimate of x(k) uses y(0) … y(k − 1), which is the default, or y(k) too.
    functional : array_like, (estimates, states), optional
        Estimate ``functional @ x`` in place of x.
    progress : callable, optional
        Called during long work with one argument, which has `stage`, `done` and `total`.

    Returns
    -------
    Design
        `steady_bound` and `peak_bound`, (estimates,), are its error bounds, and ``estimator()`` runs it.

    Raises
    ------
    InputError, InfeasibleError, LimitError
        If an option is wrong, no such estimator exists, or the work is past a limit.

    Warns
    -----
    GapWarning
        If a lifted design misses the gap, or never settles near its steady bound. It is sound all the same.

    Examples
    --------
    >>> problem = Problem(A=[[1.0]], C=[[1.0]], disturbance=0.1, noise=0.5, initial_error=2)
    >>> d = design(problem)
    >>> bool(d.steady_floor[0] <= 0.6 <= d.steady_bound[0] <= 1.01 * d.steady_floor[0])
    True
    >>> design(problem, order=0).policy.gain.round(2)
    array([[1.]])
    """
    given: dict[str, Any] = {"method": method, "objective": objective, "gap": gap, "memory": memory}
    given |= {"order": order, "contraction": contraction, "form": form, "functional": functional}
    options = _resolve(require_problem(problem), given)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of one argument, or None")
    asked = asked_gap(problem, None if gap is None else options["gap"])
    stated, problem = problem, lumped(problem)
    if options["method"] == "lifted":
        own = {key: options[key] for key in METHODS["lifted"]}
        found = design_lifted(problem, slow_gap=asked or SLOW_MODE_GAP, progress=progress, **own)
        policy: Policy = found.policy
        steady, peak = found.steady, found.peak
    else:
        policy, steady, peak = _policy(problem, options, progress), None, None
    report(progress, "proof", 0, 1)
    recorded = {key: value for key, value in options.items() if key not in ("memory", "order")}
    if options["method"] != "polyhedral":
        recorded["contraction"] = None
    try:
        result = proved_design(problem, policy, steady, peak, **recorded)
    except VerificationError as error:
        raise NumericalError(f"the {options['method']} design failed its own proof: {error}") from None
    report(progress, "proof", 1, 1)
    if options["method"] == "lifted" and (options["order"] is None or asked):
        slow = steady_floors_of(result).has_slow_modes
        _warn_of_gap(result, asked or (SLOW_MODE_GAP if slow else result.gap), options)
    if steady is not None and not steady.search.follows_slowest_pole:
        _warn_if_unsettled(result)
    return restated(result, stated)


def asked_gap(problem: Problem, gap: float | None) -> float | None:
    """The gap of the call, or else of the problem's own table; None if it is left at its default."""
    return problem.design.get("gap") if gap is None else gap


def _resolve(problem: Problem, given: dict[str, Any]) -> dict[str, Any]:
    """Every option's value: the call's, else the problem's own, else the default.

    The problem's own method gives way to the default one where the call needs that, and its options for
    another method than the one that runs lapse. So do its options for taps if the call gives an order, and
    the reverse.
    """
    given, stored = checked_options(given, len(problem.A)), dict(problem.design)
    own = stored.get("method", DEFAULTS["method"])
    method = given.get("method", own)
    if "method" not in given and _unhonoured(own, given) and not _unhonoured(DEFAULTS["method"], given):
        method = DEFAULTS["method"]
    if method != own:
        stored = {key: value for key, value in stored.items() if key in METHODS[method]}
    if "order" in given:
        stored = {key: value for key, value in stored.items() if key not in ("memory", "objective")}
    elif "memory" in given or given.get("objective") == "peak":
        stored.pop("order", None)
    options = DEFAULTS | stored | given | {"method": method}
    if key := _unhonoured(method, options):
        able = " or ".join(f'"{name}"' for name, keys in METHODS.items() if key in keys)
        raise InputError(
            f"the {method} method cannot honour {key} = {options[key]!r}: leave it out, "
            f"or use the method {able}"
        )
    if options["order"] is not None and (options["memory"] is not None or options["objective"] == "peak"):
        other = "memory" if options["memory"] is not None else 'objective = "peak"'
        raise InputError(f"order makes a filter with no taps, and {other} needs taps: give one of the two")
    return options


def _unhonoured(method: str, options: dict[str, Any]) -> str | None:
    """The first option that is set to something that the method cannot honour."""
    others = (key for key in options if key != "method" and key not in METHODS[method])
    return next((key for key in others if options[key] != DEFAULTS[key]), None)


def _policy(problem: Problem, options: dict[str, Any], progress: ProgressCallback) -> Policy:
    method, functional = options["method"], options["functional"]
    if method == "linear":
        return design_linear(problem, functional, options["form"], progress)
    if method == "polyhedral":
        return design_polyhedral(problem, options["contraction"], progress)
    if not bounds_of(problem).unknown_input.size:
        return LinearPolicy(deadbeat_gain(problem.A, problem.C))
    reduced = decouple(problem, functional, "predictor")
    try:
        return LinearPolicy(reduced.gain(deadbeat_gain(reduced.model.A, reduced.model.C)))
    except InfeasibleError:
        raise InfeasibleError(
            "there is no deadbeat observer: decoupling the unknown input fixes a pole that is not "
            "0; use the lifted or the linear method"
        ) from None


def _warn_of_gap(result: Design, allowed: float, options: dict[str, Any]) -> None:
    kinds = [("steady", result.steady_bound, result.steady_floor)]
    if result.objective == "peak":
        kinds.append(("peak", result.peak_bound, result.peak_floor))
    for kind, bound, floor in kinds:
        gaps = relative_gaps(result, bound, floor)
        worst = int(np.argmax(gaps))
        if gaps[worst] <= allowed:
            continue
        cause = _cause_of_gap(result, kind, worst, options)
        size = f"{100 * gaps[worst]:.3g} %" if np.isfinite(gaps[worst]) else "infinite"
        warnings.warn(
            f"the {kind} gap of {result.names[worst]} is {size} (bound {bound[worst]:.6g}, floor "
            f"{floor[worst]:.6g}), above the {100 * allowed:g} % asked for: {cause}. "
            "The bounds hold all the same",
            GapWarning,
            stacklevel=3,
        )


def _warn_if_unsettled(result: Design) -> None:
    if len(stuck := np.flatnonzero(np.isinf(settling_steps(result)))):
        row = stuck[0]
        warnings.warn(
            f"the error of {result.names[row]} fades so slowly that its running bound stays at "
            f"{result.bound_at(sys.maxsize)[row]:.6g}, although its steady bound is "
            f"{result.steady_bound[row]:.6g}: state a pole that is all but 1 as 1, give that mode a larger "
            "disturbance, or use a Tracker. The bounds hold all the same",
            GapWarning,
            stacklevel=3,
        )


def _cause_of_gap(result: Design, kind: str, row: int, options: dict[str, Any]) -> str:
    floors = steady_floors_of(result)
    if floors.without_start[row] > floors.values[row]:
        return (
            "the initial error of a constant mode is smaller than any data can make it, and the estimator "
            "forgets that; if the mode is known so well, count its effect as disturbance or noise"
        )
    for key in ("memory", "order"):
        if options[key] is not None:
            return f"{key} = {options[key]} may be the cause, so allow more"
    if kind == "peak" and bounds_of(result.problem).unknown_input.size:
        return "with an unknown input, the start-up filters ignore the initial bound on what it moves"
    if floors.has_slow_modes and result.objective == "peak":
        return 'taps are too short for a pole or zero on the unit circle; objective="steady" uses a slow pole'
    if floors.has_undisturbed_modes:
        return "the floor or the filter falls short on an undisturbed pole or zero on the unit circle"
    return "the search reached its limits of length or precision"
