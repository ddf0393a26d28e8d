"""How much wider the exported intervals are for their rounding, at the usual sizes of the signals."""

import numpy as np

from polyobs.certify.design import Design, filter_peak_of
from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.guarantee import Guarantee

# Without limits, a state is taken to be this many times its largest error bound away from the first guess.
_ERROR_BOUNDS_AWAY = 10
# A half-width below this share of the peak's counts as that share.
_SMALLEST_WIDTH = 1e-3


def usual_sizes(d: Design, guarantee: Guarantee, table: Array) -> Array:
    """A size above 0 for each signal that the allowance `table` reads, at which to report and tune it."""
    problem, p = lumped(d.problem), len(d.problem.C)
    states, inputs = _stated_sizes(problem, d.peak_bound if d.functional is None else None)
    reach = np.maximum(-guarantee.check_lower[:, :p], guarantee.check_upper[:, :p]).max(axis=0)
    sizes = np.concatenate([states, np.where(np.isfinite(reach), reach, np.abs(problem.C) @ states), inputs])
    sizes = np.append(sizes, filter_peak_of(d))[: table.shape[1] - 1]
    # A signal of which nothing is known gets the size at which it costs some estimate as much as the rest do.
    rates = table[: len(d.names), :-1]
    others = (rates @ sizes)[:, None]
    with np.errstate(all="ignore"):
        even = np.where((rates > 0) & (others > 0), others / rates, np.inf).min(axis=0)
    return np.where(sizes > 0, sizes, np.where(np.isfinite(even), even, 1.0))


def _stated_sizes(problem: Problem, errors: Array | None) -> tuple[Array, Array]:
    disturbance, _, initial = bounds_of(problem).sources
    errors = initial.size + np.abs(problem.E) @ disturbance.size if errors is None else errors
    guessed = np.abs(problem.x0) + _ERROR_BOUNDS_AWAY * errors
    unknown = np.zeros(len(problem.inputs))
    return _sizes_in(problem.state_limits, guessed), _sizes_in(problem.input_limits, unknown)


def _sizes_in(limits: Polyhedron | None, otherwise: Array) -> Array:
    if limits is None:
        return otherwise
    axes = np.eye(limits.dim)
    sizes = np.maximum(limits.support(axes), limits.support(-axes))
    return np.where(np.isfinite(sizes), sizes, otherwise)


def share_of_width(slack: Array, half_widths: Array, d: Design) -> float:
    """The largest slack of an estimate over its half-width. An estimate with no error has no share."""
    widths = np.maximum(half_widths, _SMALLEST_WIDTH * d.peak_bound)
    return float(np.max(slack[: len(widths)][widths > 0] / widths[widths > 0], initial=0.0))
