"""The C code of each part of an estimator: its tables, its memory and its statements.

Statements run inside `step`, where `s` is the estimator, `z` the innovation, `correction` and `next` are
being summed, and `i` is free. Every multiplication is made by `dot`.
"""

from dataclasses import dataclass, field

import numpy as np

from polyobs.codegen.c_bounds import Schedule
from polyobs.codegen.c_text import Table
from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.model.problem import Problem
from polyobs.policies.linear import LinearPolicy, Recursion
from polyobs.policies.loop import Policy
from polyobs.policies.piecewise import PiecewiseAffinePolicy

_NEVER = 2**32 - 1


@dataclass(frozen=True, eq=False)
class Part:
    """`reals` and `counters` name arrays in the estimator's struct, which start at 0, with their lengths.

    `last_step` is the step from which on the part no longer reads the clock.
    """

    statements: str
    tables: list[Table]
    multiplications: int
    reals: dict[str, int] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)
    functions: str = ""
    last_step: int = 0


def plant_part(problem: Problem, inputs: int) -> Part:
    """The innovation, and the copy's own motion."""
    tables = [Table("plant_a", problem.A, "A"), Table("plant_c", problem.C, "C")]
    if inputs:
        tables += [Table("plant_b", problem.B, "B"), Table("plant_d", problem.D, "D")]
    measured = "(y[i] - dot(plant_d[i], u, INPUTS))" if inputs else "y[i]"
    driven = " + dot(plant_b[i], u, INPUTS)" if inputs else ""
    statements = f"""\
/* The innovation, and the copy of the plant. */
for (i = 0; i < OUTPUTS; i++) z[i] = {measured} - dot(plant_c[i], s->copy, STATES);
for (i = 0; i < STATES; i++) next[i] = dot(plant_a[i], s->copy, STATES){driven};
"""
    return Part(statements, tables, sum(table.values.size for table in tables))


def policy_parts(policy: Policy) -> list[Part]:
    """The injection, then whatever corrects the estimate."""
    if isinstance(policy, PiecewiseAffinePolicy):
        return [_piecewise(policy)]
    if not isinstance(policy, LinearPolicy):
        raise InputError(
            "this design solves a linear program at every step, which C without a solver cannot do: "
            'design with method "lifted" or "linear" (the polyhedral method gives a table for one output)'
        )
    parts = [_gain(policy.gain)]
    if policy.taps is not None and any(
        t.any() for t in (policy.taps, *(s.taps[: s.stop] for s in policy.startup))
    ):
        parts.append(_filters(policy, policy.taps))
    if policy.recursion is not None:
        parts.append(_recursion(policy.recursion))
    if policy.offsets is not None:
        parts.append(_offsets(policy.offsets))
    return parts


def _gain(gain: Array) -> Part:
    statements = """\
/* The injection. */
for (i = 0; i < STATES; i++) next[i] += dot(gain[i], z, OUTPUTS);
"""
    return Part(statements, [Table("gain", gain, "The gain L")], gain.size)


def _piecewise(policy: PiecewiseAffinePolicy) -> Part:
    origins, bases, slopes = policy._pieces
    tables = [
        Table("origins", origins, "Where each piece of the law starts; the first lies left of its origin"),
        Table("bases", bases, "The injection there"),
        Table("slopes", slopes, "Its slope"),
    ]
    statements = f"""\
/* The injection: find the piece that holds z by bisection. */
{{
    size_t piece = 0, beyond = {len(origins)};
    double along;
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


def _recursion(recursion: Recursion) -> Part:
    order = len(recursion.F)
    tables = [Table(f"filter_{key.lower()}", getattr(recursion, key), f"The filter's {key}") for key in "FHP"]
    statements = f"""\
/* The recursive filter; the second half of its array is room for the next state. */
for (i = 0; i < ESTIMATES; i++) correction[i] += dot(filter_p[i], s->inner, {order});
for (i = 0; i < {order}; i++)
    s->inner[{order} + i] = dot(filter_f[i], s->inner, {order}) + dot(filter_h[i], z, OUTPUTS);
for (i = 0; i < {order}; i++) s->inner[i] = s->inner[{order} + i];
"""
    return Part(statements, tables, sum(table.values.size for table in tables), {"inner": 2 * order})


def _offsets(offsets: Array) -> Part:
    last = len(offsets) - 1
    row = f"s->clock < {last}u ? s->clock : {last}u" if last else "0"
    statements = f"""\
/* Centre the error. */
for (i = 0; i < ESTIMATES; i++) correction[i] += offsets[{row}][i];
"""
    return Part(statements, [Table("offsets", offsets, "Offsets, by step")], 0, last_step=last)


def estimate_part(functional: Array | None) -> Part:
    """The estimate that is reported."""
    copy = "s->copy[i]" if functional is None else "dot(functional[i], s->copy, STATES)"
    tables = [] if functional is None else [Table("functional", functional, "What is estimated: L x")]
    statements = f"""\
/* The estimate. */
for (i = 0; i < ESTIMATES; i++) {{
    x[i] = {copy} + correction[i];
    if (!isfinite(x[i])) s->lost = 1;
}}
"""
    return Part(statements, tables, 0 if functional is None else functional.size)


def schedule_part(schedule: Schedule) -> Part:
    """The function `reach`, and the row of the bounds that is in force."""
    last = len(schedule.starts) - 1
    tables = [
        Table("reaches", schedule.bases, "How far the errors and the checks can be from 0"),
        Table("columns", schedule.columns, "The column of each lower side, then of each upper side"),
    ]
    advance = f"if (s->clock <= {last}u) s->row[0] = s->clock;" if last else ""
    body = "return reaches[s->row[0]][columns[side]];"
    if schedule.slopes is not None:
        tables.append(Table("reach_slopes", schedule.slopes, "Their change per step"))
        tables.append(Table("reach_starts", schedule.starts, "The step at which each row takes over"))
        advance = f"if (s->row[0] < {last}u && s->clock >= reach_starts[s->row[0] + 1]) s->row[0]++;"
        body = (
            "const size_t row = s->row[0], column = columns[side];\n    "
            "const double since = (double)(s->clock - reach_starts[row]);\n    "
            "return reaches[row][column] + dot(&reach_slopes[row][column], &since, 1);"
        )
    functions = f"static double reach(const $state *s, size_t side)\n{{\n    {body}\n}}\n"
    statements = advance and f"/* The bounds of this step. */\n{advance}\n"
    multiplications = 0 if schedule.slopes is None else len(schedule.columns)
    return Part(statements, tables, multiplications, {}, {"row": 1}, functions, int(schedule.starts[-1]))


def interval_part(checks: Array, rounding: Array, headroom: Array) -> Part:
    """The intervals and the consistency flag, each widened by the allowance for rounding."""
    tables = [
        Table("checks", checks, "What is watched, as rows on the innovation and the correction"),
        Table("rounding", rounding, "The allowance for rounding, per unit of the largest values so far"),
        Table(
            "headroom", headroom, "The allowance holds while these weights of those values sum to 1 or less"
        ),
    ]
    statements = f"""\
/* The intervals, and whether the stated bounds can explain this sample. */
bounded = !s->lost && dot(headroom, s->largest, SIZES) <= 1.0;
for (i = 0; i < {len(rounding)}; i++) {{
    double slack = dot(rounding[i], s->largest, SIZES), below, above;
    if (!bounded || isnan(slack)) slack = INFINITY;
    below = -reach(s, i) - slack;
    above = reach(s, {len(rounding)} + i) + slack;
    if (i >= ESTIMATES) {{
        const double seen = dot(checks[i - ESTIMATES], z, OUTPUTS + ESTIMATES);
        if (!(seen >= below && seen <= above)) consistent = 0;
    }} else {{
        lower[i] = s->lost ? -INFINITY : nextafter(x[i] + below, -INFINITY);
        upper[i] = s->lost ? INFINITY : nextafter(x[i] + above, INFINITY);
        if (s->lost) x[i] = NAN;
    }}
}}
"""
    return Part(statements, tables, sum(table.values.size for table in tables))
