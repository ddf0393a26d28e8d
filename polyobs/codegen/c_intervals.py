"""The C code of the intervals and of the test of consistency, with their allowance for rounding."""

from dataclasses import dataclass, replace

import numpy as np

from polyobs.codegen.c_bounds import Schedule
from polyobs.codegen.c_sums import Part, sums
from polyobs.codegen.c_text import Table
from polyobs.common.arrays import EPS, Array
from polyobs.policies.limits import LimitChecks
from polyobs.policies.precision import Precision


@dataclass(frozen=True, eq=False)
class Allowance:
    """The allowance for rounding, ``spread @ (weights @ sizes) + constant``, for the largest signals so far.

    It holds while ``headroom @ [sizes, 1] ≤ 1``. `weights` is None where `spread` acts on the sizes
    themselves.
    """

    spread: Array
    weights: Array | None
    constant: Array
    headroom: Array

    @classmethod
    def whole(cls, table: Array, headroom: Array, precision: Precision) -> "Allowance":
        """The proof's table as it is: a multiplication for each of its entries."""
        table = precision.above(table)
        return cls(table[:, :-1], None, table[:, -1], precision.above(headroom))

    @classmethod
    def factored(cls, table: Array, headroom: Array, precision: Precision, usual: Array) -> "Allowance":
        """A product of a column and a row that lies above the table, and closest for the `usual` sizes.

        It takes a multiplication for each row and each column, not for each entry.
        """
        spread = table[:, :-1] @ usual
        spread = precision.above(spread / spread.max())
        shares = table[spread > 0, :-1] / spread[spread > 0, None]
        weights = precision.above(shares.max(axis=0) * (1 + 2 * EPS))
        # The weighted sum may underflow.
        constant = precision.above(table[:, -1] + spread * (len(weights) * precision.least))
        return cls(spread[:, None], weights[None], constant, precision.above(headroom))

    def at(self, sizes: Array) -> Array:
        if self.headroom @ np.append(sizes, 1.0) > 1:
            return np.full(len(self.constant), np.inf)
        return self.spread @ (sizes if self.weights is None else self.weights @ sizes) + self.constant


def schedule_part(schedule: Schedule) -> Part:
    """The bounds of this step, in ``s->reach``."""
    rows, width = schedule.bases.shape
    tables = [Table("reaches", schedule.bases, "How far the errors and the checks can be from 0")]
    due, between = "", ""
    if schedule.slopes is not None:
        tables.append(Table("reach_slopes", schedule.slopes, "Their change per step"))
        tables.append(Table("reach_starts", schedule.starts, "The step at which each row takes over"))
        due = " && s->clock >= reach_starts[s->row[0]]"
        between = (
            f" else {{\n    for (i = 0; i < {width}; i++) s->reach[i] += reach_slopes[s->row[0] - 1][i];\n}}"
        )
    statements = f"""\
/* The bounds of this step. */
if (s->row[0] < {rows}u{due}) {{
    for (i = 0; i < {width}; i++) s->reach[i] = reaches[s->row[0]][i];
    s->row[0]++;
}}{between}
"""
    return Part(statements, tables, 0, {"reach": width}, {"row": 1}, last_step=int(schedule.starts[-1]))


def interval_parts(checks: Array, outputs: int, allowance: Allowance, schedule: Schedule) -> list[Part]:
    """The intervals and the consistency flag."""
    rows, sizes = len(allowance.constant), "s->largest"
    watched = {"z": checks[:, :outputs], "correction": checks[:, outputs:]}
    parts = [
        sums("checks", "What is watched", "seen", watched),
        sums("headroom", "The allowance for rounding holds while this is 1 or less", "level",
             {sizes: allowance.headroom[None, :-1]}, allowance.headroom[-1:]),
        Part("bounded = !s->lost && level[0] <= 1;\n", [], 0),
    ]  # fmt: skip
    if allowance.weights is not None:
        parts.append(
            sums("weights", "The largest signals so far, as one size", "level", {sizes: allowance.weights})
        )
        # All checks share this size, so its overflow would let any sample pass.
        parts.append(Part("if (!isfinite(level[0])) s->lost = 1;\n", [], 0))
        sizes = "level"
    parts.append(
        sums("rounding", "The allowance for rounding", "slack", {sizes: allowance.spread}, allowance.constant)
    )
    statements = f"""\
/* The intervals, and whether the stated bounds can explain this sample. */
for (i = 0; i < {rows}; i++) {{
    $real below, above;
    if (!bounded || isnan(slack[i])) slack[i] = INFINITY;
    below = -s->reach[columns[i]] - slack[i];
    above = s->reach[columns[{rows} + i]] + slack[i];
    if (i >= ESTIMATES) {{
        if (!(seen[i - ESTIMATES] >= below && seen[i - ESTIMATES] <= above)) consistent = 0;
    }} else {{
        lower[i] = s->lost ? -($real)INFINITY : nextafter$f(x[i] + below, -INFINITY);
        upper[i] = s->lost ? ($real)INFINITY : nextafter$f(x[i] + above, INFINITY);
        if (s->lost) x[i] = NAN;
    }}
}}
"""
    columns = Table("columns", schedule.columns, "The column of each lower side, then of each upper side")
    return [*parts, schedule_part(schedule), Part(statements, [columns], 0)]


def limit_parts(limits: LimitChecks, input_sizes: Array | None, precision: Precision) -> list[Part]:
    """The flags for an input past its limits, and for an interval that lies outside those of the state."""
    parts = []
    if input_sizes is not None and (count := len(limits.rows)):
        margin = precision.gamma(len(input_sizes)) * (np.abs(limits.rows) @ input_sizes)
        levels = Table("input_levels", precision.above(limits.levels + margin), "The limits of the inputs")
        sides = sums(
            "input_limits", "The inputs, along each of their limits", "along", {"input": limits.rows}
        )
        test = f"for (i = 0; i < {count}; i++)\n    if (along[i] > input_levels[i]) consistent = 0;\n"
        statements = f"$real along[{count}];\n{sides.statements}{test}"
        parts.append(replace(sides, statements=statements, tables=[*sides.tables, levels]))
    if np.isfinite([limits.lower, limits.upper]).any():
        reach = precision.above(np.column_stack([-limits.lower, limits.upper]))
        statements = """\
for (i = 0; i < ESTIMATES; i++)
    if (upper[i] < -state_limits[i][0] || lower[i] > state_limits[i][1]) consistent = 0;
"""
        parts.append(
            Part(statements, [Table("state_limits", reach, "How far each estimate may be from 0")], 0)
        )
    return parts
