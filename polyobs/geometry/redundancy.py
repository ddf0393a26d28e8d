"""Which inequalities are facets, found without listing any vertex.

In coordinates z about an inner point, the rows read r·z ≤ 1. A row is needed if some ray from that point
meets it before any other. It is redundant if it is a combination of other rows whose weights are not negative
and sum to at most 1. One linear program finds the ray or the weights, and all rows' programs run together.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from polyobs.common.arrays import EPS, Array
from polyobs.errors import NumericalError
from polyobs.geometry.affine_hull import refined_duals
from polyobs.geometry.exact import exact_maximum
from polyobs.geometry.lp import LinearProgram
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, blocks, flushed
from polyobs.geometry.support_lps import GAP, Maximizer

# A ray proves a facet if it meets it this much sooner than any other row. Closer calls go the long way.
_CLEAR_LEAD = 1e-9

# Rays are reflected for as long as the rows that they leave open dwindle by this factor a round.
_PROGRESS = 0.85

# However blurred by rounding, a row that cuts off this much is kept.
_MOST_NOISE = 1e-4

# Among more rows than this, one that cuts by about HiGHS's tolerance is kept, not decided exactly.
_EXACT_ROWS = 100

# HiGHS's tolerance on optimality is divided by this.
_SHARPNESS = 2.0**8

# The simplex method starts from a box that holds the set, or from one of this size if none does.
_FAR = 1e4

# A weight counts as at least this in the ratio test, so that ties go to the larger pivot.
_LEAST_WEIGHT = 1e-14

# The most redundant rows through which a proof may pass on its way to the rows that are kept.
_LONGEST_CHAIN = 30


def sift(polar: Maximizer, grain: Array) -> tuple[Any, Any]:
    """Masks of the rows that are proved to be needed, and of those that are proved redundant all together.

    Rows in neither are too close to call, and `settle` takes them.
    """
    needed, redundant = np.zeros(len(polar.rows), bool), np.ones(len(polar.rows), bool)
    if not len(polar.rows):
        return needed, redundant
    distinct = _without_twins(polar.rows)
    rows, lead = polar.rows[distinct], 1 + _lead(polar, grain)
    is_bounded = polar.chart.frame is not None
    radius = polar.radius if is_bounded else _FAR
    is_facet, bases, weights = np.ones(len(rows), bool), np.zeros(rows.shape, int), np.zeros(rows.shape)
    for part in blocks(len(rows), len(rows) // 2):
        if len(own := _hidden(rows, np.arange(len(rows))[part], lead)):
            is_facet[own], bases[own], weights[own] = _simplex(rows, own, radius, lead)
    needed[distinct] = is_facet
    redundant[distinct] = not is_facet.all() and _implied(rows, bases, weights, ~is_facet, is_bounded, radius)
    return needed, redundant


def _without_twins(rows: Array) -> Any:
    """The indices of the rows that do not repeat an earlier one but for rounding."""
    order = np.argsort(rows @ np.sin(np.arange(1.0, rows.shape[1] + 1)))
    ranked = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.abs(ranked[1:] - ranked[:-1]).max(axis=1) > ROUNDING * np.abs(ranked[1:]).sum(axis=1)
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(is_new)))


def _lead(polar: Maximizer, grain: Array) -> float:
    """The part by which a ray must meet a row sooner than others, for that to be more than rounding."""
    chart = polar.chart
    noise = np.abs(chart.binding.A) @ (grain + ROUNDING * np.abs(chart.points(chart.centre))) / polar.slacks
    terms = (np.abs(chart.A) @ np.abs(polar.frame)).max(axis=1) / polar.slacks
    return (
        _CLEAR_LEAD + 4 * noise.max() + ROUNDING * terms.max() * (_FAR if chart.frame is None else len(terms))
    )


def _hidden(rows: Array, own: Any, lead: float) -> Any:
    """The rows in `own` that a few rays fail to meet first. Where most rows are facets, none are left.

    Each ray starts along its row's normal, and is reflected off the row that blocks it (Motzkin and
    Schoenberg's relaxation).
    """
    rays, allowed = rows[own], float(len(own))
    while True:
        heights, each = rays @ rows.T, np.arange(len(own))
        values, heights[each, own] = heights[each, own], 0.0
        blocking = heights.argmax(axis=1)
        tops = heights[each, blocking]
        waiting = values <= lead * tops
        own, allowed = own[waiting], allowed * _PROGRESS
        if not 0 < len(own) <= allowed:
            return own
        apart = rows[own] - rows[blocking[waiting]]
        strides = 2 * (tops - values)[waiting] / ((apart * apart).sum(axis=1) + EPS)
        rays = rays[waiting] + apart * strides[:, None]


def _simplex(rows: Array, own: Any, radius: float, lead: float) -> tuple[Any, Any, Array]:
    """Maximise each row in `own` over the others by the dual simplex method, until it is seen to be needed
    or redundant. Give the mask of the first kind, and for the second kind the other rows and their weights.

    The last axis of `table` runs over the programs. Its row j belongs to the j-th row of the basis, and holds
    a column of the inverse and a weight. So the sum of the rows is the present vertex and the value there.
    """
    count, dim = len(own), rows.shape[1]
    columns, each = np.ascontiguousarray(rows.T), np.arange(count)
    needed, bases, weights = np.zeros(count, bool), np.full((count, dim), -1), np.zeros((count, dim))
    table, costs, live = np.zeros((dim, dim + 1, count)), columns[:, own], each
    axes = np.arange(dim)
    table[axes, axes], table[:, dim] = np.copysign(radius, costs), radius * np.abs(costs)
    starts = each * len(rows)  # of each program in the flattened heights
    mine = starts + own
    with np.errstate(all="ignore"):  # a program that goes astray proves nothing, and no more
        for _ in range(40 + 10 * dim):
            heights = table.sum(axis=0)[:dim].T @ columns
            values = heights.take(mine)
            heights.put(mine, 0.0)
            entering = heights.argmax(axis=1)
            tops = heights.take(starts + entering)
            is_facet = values > lead * tops
            going = (np.minimum(values, tops) > 1 + RESOLUTION) & ~is_facet
            if np.count_nonzero(going) < len(live):
                needed[live], weights[live] = is_facet, table[:, dim].T
                live, entering, table = live[going], entering[going], table.compress(going, axis=2)
                if not len(live):
                    break
                each, starts = each[: len(live)], starts[: len(live)]
                mine = starts + own[live]
            pivots = np.einsum("jck,ck->jk", table[:, :dim], columns.take(entering, axis=1))
            leaving = (pivots / (np.abs(table[:, dim]) + _LEAST_WEIGHT)).argmax(axis=0)
            step = table[leaving, :, each] / pivots[leaving, each, None]
            table -= pivots[:, None] * np.ascontiguousarray(step.T)
            table[leaving, :, each], bases[live, leaving] = step, entering
    return needed, bases, np.where((bases >= 0) & (weights > 0) & (weights < 2), weights, 0.0)


def _implied(rows: Array, bases: Any, weights: Array, suspects: Any, is_bounded: bool, radius: float) -> Any:
    """The suspects that can all be dropped at once, judged from the weights alone.

    If dropping them let the set grow by more than GAP, some point would keep to the other rows and have
    1 + GAP as its greatest height in these. The weights bound each height there, and show it to be lower. Two
    rows that only vouch for each other never get below that start, so neither is dropped.
    """
    used = rows[bases]
    residuals = np.abs(rows - np.einsum("kj,kjc->kc", weights, used))
    if is_bounded:
        errors = (1 + GAP) * radius * np.linalg.norm(residuals, axis=1)
    else:
        terms = np.einsum("kj,kjc->kc", weights, np.abs(used))
        errors = np.where(
            flushed(residuals, terms.max(axis=1, keepdims=True), ROUNDING).any(axis=1), np.inf, 0.0
        )
    suspects = (
        suspects & (weights.sum(axis=1) <= 1 + RESOLUTION) & (weights.sum(axis=1) + errors <= 1 + GAP / 2)
    )
    heights = 1 + GAP * suspects
    for _ in range(_LONGEST_CHAIN):
        heights = np.where(
            suspects, np.minimum(heights, (weights * heights[bases]).sum(axis=1) + errors), 1.0
        )
        if (heights <= 1 + GAP / 2).all():
            break
    return suspects & (heights <= 1 + GAP / 2)


def settle(polar: Maximizer, needed: Any, redundant: Any, grain: Array) -> Any:
    """The mask of all needed rows. Those that `sift` left open are tried one by one, the last first."""
    present = ~redundant
    program = LinearProgram(np.zeros(len(polar.frame)), polar.rows, np.where(present, 1.0, np.inf))
    for i in np.flatnonzero(present & ~needed)[::-1].tolist():
        program.set_rhs(2.0, rows=i)
        program.set_cost(-polar.rows[i], sharpness=_SHARPNESS)
        present[i] = _cuts(polar, i, program, present, grain)
        program.set_rhs(1.0 if present[i] else np.inf, rows=i)
    return present


def _cuts(polar: Maximizer, i: int, program: LinearProgram, present: Any, grain: Array) -> bool:
    """Whether row i cuts: shown by a point that only it excludes, or denied by multipliers."""
    with suppress(NumericalError):
        if (solution := program.solve()).optimal:
            least = _least_cut(polar, i, polar.frame @ solution.x, grain)
            heights = np.where(present, polar.rows @ solution.x, 0.0)
            if heights[i] > least * np.delete(heights, i).max(initial=1.0):
                return True
            duals = refined_duals(polar.rows[i], polar.rows, solution.duals * (np.arange(len(present)) != i))
            residual = np.abs(polar.rows[i] - duals @ polar.rows).max()
            if duals.sum() <= least and residual <= RESOLUTION * np.abs(polar.rows[i]).max():
                return False
            if len(present) > _EXACT_ROWS:
                return True
    A, b = polar.chart.A, polar.slacks * (1 + (np.arange(len(present)) == i))
    best = exact_maximum(A[i], A[present], b[present], 0 * A[i])
    return bool(best.value > _least_cut(polar, i, best.x, grain) * polar.slacks[i])


def _least_cut(polar: Maximizer, i: int, step: Array, grain: Array) -> float:
    """How high row i must get, in slacks, at this step from the centre, to be more than rounding."""
    chart = polar.chart
    # The centre of an unbounded set may be far from where its facets meet, and the step endless.
    gap, step = (RESOLUTION, 0 * step) if chart.frame is None else (GAP, step)
    size = np.abs(chart.origin) + np.abs(chart.basis) @ (np.abs(chart.centre) + np.abs(step))
    noise = np.abs(chart.binding.A[i]) @ (grain + ROUNDING * size) / polar.slacks[i]
    return float(1 + gap + min(noise, _MOST_NOISE))
