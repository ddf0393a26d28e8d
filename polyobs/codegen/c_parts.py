"""The C code of the plant's copy and of each kind of policy.

Statements run inside `step`, where `s` is the estimator, `z` the innovation, `correction` and `next` are
being summed, and `i` is free. Every multiplication is made by `dot`, and `$real` stands for the type.
"""

from dataclasses import replace

import numpy as np

from polyobs.codegen.c_sums import Part, sums
from polyobs.codegen.c_text import Table
from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.model.problem import Problem
from polyobs.policies.linear import LinearPolicy, Recursion
from polyobs.policies.loop import Policy
from polyobs.policies.piecewise import PiecewiseAffinePolicy, pieces_of

_NEVER = 2**32 - 1


def plant_parts(problem: Problem) -> list[Part]:
    """The innovation, and the copy's own motion."""
    measured = {"y": np.eye(len(problem.C)), "input": -problem.D, "s->copy": -problem.C}
    motion = {"s->copy": problem.A, "input": problem.B}
    return [
        sums("output", "The innovation", "z", measured, -problem.output_offset),
        Part("watch(s, STATES, z, OUTPUTS);\n", [], 0),
        sums("plant", "The copy of the plant", "next", motion, problem.offset),
    ]


def policy_parts(policy: Policy) -> list[Part]:
    """The injection, then whatever corrects the estimate."""
    if isinstance(policy, PiecewiseAffinePolicy):
        return [_piecewise(policy)]
    if not isinstance(policy, LinearPolicy):
        raise InputError(
            "this design solves a linear program at every step, which C without a solver cannot do: "
            'design with method "lifted" or "linear" (the polyhedral method gives a table for one output)'
        )
    parts = [sums("gain", "The injection", "next", {"next": np.eye(len(policy.gain)), "z": policy.gain})]
    if policy.taps is not None and policy.lags == 1 and not policy.startup:
        present = {"z": policy.taps[0]}
        parts += [sums("taps", "The present sample's correction", "correction", present)] * policy.is_current
    elif policy.taps is not None and any(
        t.any() for t in (policy.taps, *(s.taps[: s.stop] for s in policy.startup))
    ):
        parts.append(_filters(policy, policy.taps))
    if policy.recursion is not None:
        parts += _recursion(policy.recursion)
    if policy.offsets is not None:
        parts.append(_offsets(policy.offsets))
    return parts


def _piecewise(policy: PiecewiseAffinePolicy) -> Part:
    origins, bases, slopes = pieces_of(policy)
    tables = [
        Table("origins", origins, "Where each piece of the law starts; the first lies left of its origin"),
        Table("bases", bases, "The injection there"),
        Table("slopes", slopes, "Its slope"),
    ]
    statements = f"""\
/* The injection: find the piece that holds z by bisection. */
{{
    size_t piece = 0, beyond = {len(origins)};
    $real along;
    while (beyond - piece > 1) {{
        size_t middle = piece + (beyond - piece) / 2;
        if (z[0] < origins[middle]) beyond = middle;
        else piece = middle;
    }}
    along = z[0] - origins[piece];
    for (i = 0; i < STATES; i++) next[i] += bases[piece][i] + dot(&slopes[piece][i], &along, 1);
}}
"""
    return Part(statements, tables, bases.shape[1])


def _filters(policy: LinearPolicy, steady: Array) -> Part:
    """The steady and the start-up taps, as a timetable of filters for each estimate."""
    outputs, last = steady.shape[2], max((part.stop for part in policy.startup), default=0)
    pool: list[Array] = []
    used = 0

    def stored(taps: Array) -> tuple[int, int]:
        nonlocal used
        pool.append(np.trim_zeros(taps.ravel(), "b"))
        used += len(pool[-1])
        return used - len(pool[-1]), len(pool[-1])

    timetable: list[tuple[int, int, int]] = []
    firsts, load = [], np.zeros(last + 1, dtype=int)
    for row in range(steady.shape[1]):
        firsts.append(len(timetable))
        usual, now = stored(steady[:, row]), 0
        load += usual[1]
        for part in (part for part in policy.startup if part.row == row):
            timetable += [(part.start, *usual)] * (now < part.start)
            timetable.append((part.stop, *stored(part.taps[: part.stop])))
            load[part.start : part.stop] += timetable[-1][2] - usual[1]
            now = part.stop
        timetable.append((_NEVER, *usual))
    history = -(-max(map(len, pool)) // outputs) * outputs
    tables = [
        Table("taps", np.concatenate(pool), "The taps of every filter, by lag and then by output"),
        Table("filters", np.array(timetable), "Each filter's first step out of force, first tap, and length"),
        Table("first_filter", np.array(firsts), "The first filter of each estimate"),
    ]
    statements = f"""\
/* The filters on past innovations, which are kept in a ring with the newest first. */
s->newest[0] = (s->newest[0] ? s->newest[0] : {history}u) - OUTPUTS;
for (i = 0; i < OUTPUTS; i++) s->past[s->newest[0] + i] = z[i];
for (i = 0; i < ESTIMATES; i++) {{
    const uint32_t *filter;
    size_t unwrapped = {history}u - s->newest[0];
    if (s->clock >= filters[first_filter[i] + s->phase[i]][0]) s->phase[i]++;
    filter = filters[first_filter[i] + s->phase[i]];
    if (unwrapped > filter[2]) unwrapped = filter[2];
    correction[i] += dot(taps + filter[1], s->past + s->newest[0], unwrapped)
        + dot(taps + filter[1] + unwrapped, s->past, filter[2] - unwrapped);
}}
"""
    counters = {"newest": 1, "phase": steady.shape[1]}
    return Part(statements, tables, int(load.max()), {"past": history}, counters, last_step=last)


def _recursion(recursion: Recursion) -> list[Part]:
    order, so_far = len(recursion.F), np.eye(len(recursion.P))
    output = sums("filter_output", "The recursive filter's output", "correction",
                  {"correction": so_far, "s->inner": recursion.P})  # fmt: skip
    motion = sums(
        "filter_motion", "Its next state", "s->inner_next", {"s->inner": recursion.F, "z": recursion.H}
    )
    statements = f"{motion.statements}for (i = 0; i < {order}; i++) s->inner[i] = s->inner_next[i];\n"
    return [output, replace(motion, statements=statements, reals={"inner": order, "inner_next": order})]


def watched_filter(order: int) -> list[Part]:
    """Keeps the largest size of the recursive filter's states, if the allowance for rounding reads any."""
    return [Part(f"watch(s, STATES + OUTPUTS + INPUTS, s->inner, {order});\n", [], 0)] if order else []


def _offsets(offsets: Array) -> Part:
    last = len(offsets) - 1
    row = f"s->clock < {last}u ? s->clock : {last}u" if last else "0"
    statements = f"""\
/* Centre the error. */
for (i = 0; i < ESTIMATES; i++) correction[i] += offsets[{row}][i];
"""
    return Part(statements, [Table("offsets", offsets, "Offsets, by step")], 0, last_step=last)


def estimate_parts(rows: Array) -> list[Part]:
    """The estimate that is reported: of ``rows @ x``."""
    return [
        sums("functional", "The estimate", "x", {"s->copy": rows, "correction": np.eye(len(rows))}),
        Part("for (i = 0; i < ESTIMATES; i++)\n    if (!isfinite(x[i])) s->lost = 1;\n", [], 0),
    ]
