"""Dórea and Pimenta's observer: a contractive polytope, and a law that keeps the error in it."""

from contextlib import suppress

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback
from polyobs.contractive.algorithms import run_algorithm_i, run_algorithm_ii, run_with_gain
from polyobs.contractive.centring import Centring
from polyobs.contractive.conditions import theorem_3_1
from polyobs.contractive.margins import ATTEMPTS, MarginSchedule
from polyobs.contractive.vertex_pairs import NOISE_PAD, centred_injections, output_radius, vertex_pairs
from polyobs.errors import InfeasibleError, LimitError, PolyobsError
from polyobs.geometry.centred_polytope import Body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.invariance.subspaces import conditioned_basis
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import balance
from polyobs.policies.loop import Policy
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.policies.piecewise import PiecewiseAffinePolicy
from polyobs.policies.region import recovery_gain
from polyobs.synthesis.linear import design_linear

# Leaving out breakpoints may raise the rate by this much, and move an injection by this part of the set.
_RATE_SLACK = 1e-8
_INJECTION_SLACK = 1e-2

# The known part of a noise or a disturbance may be this many times the range of z, or the set. Past that,
# the rounding of a running estimator outgrows what the law allows for.
MAX_OFFSET = 1e7

# A refusal names no state that an unknown input moves by less than this part of the most.
_UNMOVED = 1e-9

# These many attempts have margins so fine that their set needs no rival.
_FINE = 2


def design_polyhedral(problem: Problem, contraction: float, progress: ProgressCallback = None) -> Policy:
    """A policy that maps a small polytope, which holds the initial error, into `contraction` times itself.

    It is the explicit law for one output, and the online linear program for several.
    """
    _refuse_unknown_input(problem)
    centring = Centring.of(problem)
    body = _contractive_body(centring.problem, contraction, progress)
    _refuse_huge_offsets(centring, body)
    if len(problem.C) > 1:
        return OnlineLpPolicy(problem, body.polyhedron())
    return explicit_law(problem, body.polyhedron())


def _contractive_body(problem: Problem, contraction: float, progress: ProgressCallback) -> Body:
    """The paper's procedure: Algorithm II from the initial error, and then Algorithm I where it is needed.

    Algorithm I is not known to converge, and on a slow plant it can creep outward for thousands of
    rounds. If it does not end soon, it has to beat the set that a good linear gain keeps invariant.
    """
    schedule = MarginSchedule(problem, problem.initial_error, contraction, progress)
    stages = [run_algorithm_ii, run_algorithm_i]
    with suppress(LimitError):
        return schedule.run(stages, ATTEMPTS[:_FINE]).body
    rival = _body_of_a_gain(problem, contraction, progress)
    try:
        return schedule.run(stages, ATTEMPTS[_FINE:], rival=rival).body
    except LimitError:
        if rival is None:
            raise
        return rival


def _body_of_a_gain(problem: Problem, contraction: float, progress: ProgressCallback) -> Body | None:
    """A set that a linear gain contracts; None if none is found within the budget."""
    A, C, bounds = problem.A, problem.C, ("disturbance", "noise", "initial_error")
    with suppress(PolyobsError):
        faster = Problem(
            A / contraction, C, problem.E / contraction, **{k: getattr(problem, k) for k in bounds}
        )
        gain = contraction * design_linear(faster, None, "predictor", progress).gain
        schedule = MarginSchedule(problem, problem.initial_error, contraction, progress)
        shorter = [(excess, work / 2) for excess, work in ATTEMPTS[1:]]
        poles = np.linalg.eigvals(A - gain @ C)
        return schedule.run([lambda omega: run_with_gain(omega, gain)], shorter, poles=poles).body
    return None


def explicit_law(problem: Problem, region: Polyhedron) -> PiecewiseAffinePolicy:
    """The table that reaches the rate of `region`, for one output.

    Between neighbouring breakpoints φ is linear, so the injections that serve both ends serve the points
    between them too, once interpolated.
    """
    centring, body = Centring.of(problem), Body.of(region)
    problem = centring.problem
    pairs = vertex_pairs(problem, body, NOISE_PAD)
    z, heights, epsilon = theorem_3_1(body.facets, pairs.outputs[:, 0], pairs.heights)
    needs = heights - epsilon.max()
    injections = centred_injections(problem, body, z[:, None], needs)
    kept = _needed_points(body, z, injections, needs)
    gain = recovery_gain(problem, body.half_widths, output_radius(problem, body.vertices))
    breakpoints, distinct = np.unique(z[kept] + centring.bias, return_index=True)
    return PiecewiseAffinePolicy(region, breakpoints, injections[kept][distinct] + centring.drift, gain)


def _needed_points(body: Body, z: Array, injections: Array, needs: Array) -> list[int]:
    """Few breakpoints whose interpolation still meets `needs`: split each chord where it fails most."""
    kept, chords, widths = {0, len(z) - 1}, [(0, len(z) - 1)], body.half_widths
    while chords:
        first, last = chords.pop()
        if last - first < 2:
            continue
        between = slice(first + 1, last)
        share = (z[between, None] - z[first]) / (z[last] - z[first])
        chord = injections[first] + share * (injections[last] - injections[first])
        shortfall = (needs[between] - chord @ body.facets.T).max(axis=1) / _RATE_SLACK
        drift = np.abs((chord - injections[between]) / widths).max(axis=1) / _INJECTION_SLACK
        fault = np.maximum(shortfall, drift)
        if fault.max() > 1:
            split = first + 1 + int(fault.argmax())
            kept.add(split)
            chords += [(first, split), (split, last)]
    return sorted(kept)


def _refuse_huge_offsets(centring: Centring, body: Body) -> None:
    radius = output_radius(centring.problem, body.vertices)
    bias = np.abs(centring.bias[radius > 0] / radius[radius > 0]).max(initial=0.0)
    drift = (np.abs(body.facets) @ np.abs(centring.drift)).max()
    for name, offset, remedy in (
        ("noise", bias, "subtract it from the measurements"),
        ("disturbance", drift, "make it a known input"),
    ):
        if offset > MAX_OFFSET:
            raise LimitError(
                f"the middle of the {name} is {offset:.3g} times the size of the errors, past the limit of "
                f"{MAX_OFFSET:g}, so rounding would void the guarantee: {remedy}"
            )


def _refuse_unknown_input(problem: Problem) -> None:
    unknown = bounds_of(problem).unknown_input
    if unknown.size:
        reach = (
            np.abs(conditioned_basis(problem.A, problem.C, unknown))
            / balance(problem.A, problem.C, unknown)[0]
        )
        moved = (reach > _UNMOVED * reach.max(axis=1, keepdims=True)).any(axis=0)
        names = ", ".join(name for name, hit in zip(problem.states, moved, strict=True) if hit)
        raise InfeasibleError(
            f"the disturbance has no bound, so no predictor can bound the error of {names}, and no polytope "
            f'holds it: use method="lifted" with form="current", or with a functional that leaves them out'
        )
