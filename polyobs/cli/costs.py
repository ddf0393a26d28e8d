"""The table of error against cost that `polyobs compare` prints."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polyobs.certify.design import Design
from polyobs.cli import common
from polyobs.cli.terminal import say, say_table
from polyobs.codegen.c_export import multiplications_per_step
from polyobs.common.arrays import Array
from polyobs.errors import PolyobsError

# Beyond this many states, filters as large as the plant take long, so only smaller ones are tried unasked.
_FEW_STATES = 12


def usual_orders(states: int) -> list[int]:
    """The orders of the small filters that are compared unless the user names some."""
    return sorted({1, states, 2 * states}) if states <= _FEW_STATES else [1, 2]


def costs(designs: Mapping[str, Design | str], floor: Array) -> dict[str, dict[str, Any]]:
    """Each design's multiplications per step, and its mean and largest steady gap; the cheapest first."""
    rows = {}
    for name, d in designs.items():
        if isinstance(d, Design):
            gaps = common.gaps(d, d.steady_bound, floor)
            mean = float(np.expm1(np.log1p(gaps).mean()))
            rows[name] = {"multiplications": _multiplications(d), "mean_gap": mean, "largest_gap": gaps.max()}
    return dict(sorted(rows.items(), key=lambda item: item[1]["multiplications"] or np.inf))


def print_costs(rows: Mapping[str, Mapping[str, Any]]) -> None:
    def cells(name: str, row: Mapping[str, Any]) -> list[str]:
        count = "-" if row["multiplications"] is None else f"{row['multiplications']:,}"
        return [name, count, common.percent(row["mean_gap"]), common.percent(row["largest_gap"])]

    say("Steady error against cost:")
    header = ["estimator", "multiplications per step", "mean gap", "largest gap"]
    say_table(header, [cells(name, row) for name, row in rows.items()])
    say("The multiplications are those of the exported C code. A gap is how far a bound is above its floor.")
    say('"order K" is the small filter of polyobs design --order K, which has K states beyond the plant\'s.')


def _multiplications(d: Design) -> int | None:
    """None for a design that has no C code."""
    try:
        return multiplications_per_step(d)
    except PolyobsError:
        return None
