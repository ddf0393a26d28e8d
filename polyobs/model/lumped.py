"""A plant with parameters, as a fixed plant with more disturbance and more noise. Designs work on that.

With the signals v = [x, u, d, 1], the plant is [x⁺, y − η] = M(p) v. About the centre of the ranges,
M(p) = M + Σ δᵢ Mᵢ ± R, where R covers rounding, and the curvature of a sampled model. The limits bound v,
so each δᵢ Mᵢ v lies in a zonotope. Its generators become further columns of E, and its box widens the noise.
"""

from itertools import product
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InfeasibleError, InputError, NumericalError
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.model.bounds import Bound
from polyobs.model.continuous import ContinuousModel
from polyobs.model.parameters import stacked_terms
from polyobs.model.problem import Problem, arguments_of, bounds_of, continuous_model
from polyobs.model.sampled_parameters import AffineMatrix, enclose_hold, moved_entries

# Covers the rounding of a sum of a few thousand terms, relative to their sizes. It errs towards a wider
# bound.
_OUTWARD = 1e-12
# A generator that leans off an axis by less than this share of the whole effect joins the box, which is
# wider.
_MINOR = 1e-3
# The box also takes the generators beyond this many for each state.
_GENERATORS_PER_STATE = 3
# A bound that is no box gives way to its bounding box, if it would have more vertices than this once widened.
_MOST_VERTICES = 256

_OVERFLOW = "the parameters' effect overflows floating point: rescale the problem"


def exact_model(problem: Problem) -> Problem:
    """The problem with each parameter fixed at the centre of its range; itself if it has none."""
    if not problem.parameters:
        return problem
    if "_exact" not in vars(problem):
        n, m = problem.B.shape
        state, output = np.split(_matrices(problem).value, [n])
        A, B, E, offset = np.split(state, [n, n + m, -1], axis=1)
        inputs = {"B": B, "D": output[:, n : n + m]} if m else {}
        try:
            vars(problem)["_exact"] = _fixed(problem, A=A, E=E, offset=offset, C=output[:, :n], **inputs)
        except InfeasibleError as error:
            raise InfeasibleError(f"with each parameter at the centre of its range, {error}") from None
    return vars(problem)["_exact"]


def lumped(problem: Problem) -> Problem:
    """The exact model, with bounds that also cover all that the parameters, if any, can do.

    Every trajectory of `problem` that keeps to its limits is one of the result, however the parameters jump.
    The first columns of E, and the first entries of the disturbance, are the problem's own.

    Raises
    ------
    InputError
        If a limit is missing. The message names the states and the inputs that need one.
    """
    if not problem.parameters:
        return problem
    if "_lumped" not in vars(problem):
        matrices, signals, n = _matrices(problem), _Signals(problem), len(problem.A)
        varied = [(r, slope) for r, slope in zip(matrices.radius, matrices.slopes, strict=True) if r]
        with np.errstate(over="ignore"):
            box = signals.weighted(matrices.remainder)
            reaches = [radius * signals.reach(slope) for radius, slope in varied]
            extent = (box + sum(reaches)) * (1 + _OUTWARD)
        if not np.isfinite(extent).all():
            rows = [slope[np.isinf(reach)] for (_, slope), reach in zip(varied, reaches, strict=True)]
            raise signals.refusal(np.vstack([*rows, matrices.remainder]))
        generators = [radius * _generators(slope[:n], signals) for radius, slope in varied]
        columns, widths = _reduced(np.hstack([np.diag(box[:n]), *generators]))
        exact = exact_model(problem)
        E, disturbance = _with_columns(exact, columns, widths * (1 + _OUTWARD))
        noise = _widened(problem, extent[n:])
        vars(problem)["_lumped"] = _fixed(exact, E=E, disturbance=disturbance, noise=noise)
    return vars(problem)["_lumped"]


def _fixed(problem: Problem, **changes: Any) -> Problem:
    changes["parameters"] = ()
    return Problem(**arguments_of(problem, as_sampled=True) | changes)


def _matrices(problem: Problem) -> AffineMatrix:
    """M(p), with a row for each state and each output.

    An entry that no uncertain parameter moves is exact as it is stored, like those of any other plant. It
    has no remainder, and so needs no limit.
    """
    parameters, (n, r) = problem.parameters, problem.E.shape
    lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in parameters]).T
    A, B, C, D = (stacked_terms(parameters, key, getattr(problem, key).shape) for key in "ABCD")
    terms, stated = np.pad(np.block([[A, B], [C, D]]), ((0, 0), (0, 0), (0, r + 1))), plant_rows(problem)
    with np.errstate(over="ignore", invalid="ignore"):
        M = AffineMatrix.of(stated, terms, lower, upper)
    if not np.isfinite(M.remainder).all():
        raise NumericalError(_OVERFLOW)
    value, slopes, remainder = M.value.copy(), M.slopes.copy(), M.remainder.copy()
    uncertain = np.sign(np.abs(terms[lower < upper]).sum(axis=0))
    if (model := continuous_model(problem)) is not None and problem.dt is not None:
        constant, rates = _state_rows(model), terms[:, :n]
        hold = enclose_hold(constant, rates, lower, upper, problem.dt)
        moved = moved_entries(constant, rates, np.sign(np.abs(rates).sum(axis=0)))
        value[:n], slopes[:, :n], remainder[:n] = (
            np.where(moved, hold.value, stated[:n]),
            hold.slopes,
            hold.remainder,
        )
        uncertain[:n] = moved_entries(constant, rates, uncertain[:n])
    return AffineMatrix(M.centre, M.radius, value, slopes * uncertain, remainder * uncertain)


def plant_rows(problem: Problem) -> Array:
    """M, the matrices side by side: [x⁺, y − η − output_offset] = M [x, u, d, 1] where parameters are 0."""
    outputs = np.pad(np.hstack([problem.C, problem.D]), ((0, 0), (0, problem.E.shape[1] + 1)))
    return np.vstack([_state_rows(problem), outputs])


def _state_rows(plant: Problem | ContinuousModel) -> Array:
    return np.column_stack([plant.A, plant.B, plant.E, plant.offset])


class _Signals:
    """The set that v = [x, u, d, 1] keeps to. `size` is the largest |v|, entry by entry, and may be inf."""

    def __init__(self, problem: Problem) -> None:
        (n, m), r = problem.B.shape, problem.E.shape[1]
        self._problem, self._cuts = problem, np.cumsum([n, m, r])
        self._sets = problem.state_limits, problem.input_limits, problem.disturbance, Polyhedron.box([1], [1])
        self.size = self._largest(np.eye(n + m + r + 1)) * (1 + _OUTWARD)

    def reach(self, rows: Array) -> Array:
        """A bound on |row · v| for each row."""
        terms = np.abs(rows) @ np.where(np.isfinite(self.size), self.size, 0.0)
        return self._largest(rows) * (1 + _OUTWARD) + _OUTWARD * terms

    def weighted(self, sizes: Array) -> Array:
        """A bound on |M v| for every M whose entries are at most `sizes` in magnitude."""
        return (sizes * np.where(sizes > 0, self.size, 0.0)).sum(axis=1)

    def _largest(self, rows: Array) -> Array:
        both, total = np.vstack([rows, -rows]), np.zeros(2 * len(rows))
        for limits, part in zip(self._sets, np.split(both, self._cuts, axis=1), strict=True):
            if (used := part.any(axis=1)).any():
                total[used] += np.inf if limits is None else limits.support(part[used])
        return np.maximum(*np.split(total, 2))

    def refusal(self, rows: Array) -> Exception:
        """The error that names the signals without a limit on which these rows depend."""
        states, inputs, disturbances, _ = np.split(rows.any(axis=0) & np.isinf(self.size), self._cuts)
        if disturbances.any():
            return InputError(
                "between samples the parameters act on a disturbance that has no bound, so no design has "
                "one: bound the disturbance, or give a discrete model"
            )
        problem = self._problem
        needs = [
            f"{key} for {', '.join(np.array(names)[needed])}"
            for key, names, needed in (
                ("state_limits", problem.states, states),
                ("input_limits", problem.inputs, inputs),
            )
            if needed.any()
        ]
        if not needs:
            return NumericalError(_OVERFLOW)
        return InputError(
            f"the parameters' effect grows with the signals that they multiply, so a design needs "
            f"{' and '.join(needs)}: give finite limits, or use a Tracker, which needs none"
        )


def _generators(M: Array, signals: _Signals) -> Array:
    """Columns that generate a zonotope which holds δ M v for every |δ| ≤ 1.

    M's own columns give the exact set where the limits are a box about 0. Elimination gives it where M has
    rank one, as for a spring between two masses, whatever the limits. The rows give its bounding box.
    """
    reach = signals.reach(M)
    if not reach.any():
        return M[:, :0]
    if np.isinf(signals.weighted(np.abs(M))).any():
        return np.diag(reach)
    M, units = M * (signals.size > 0), np.where(reach > 0, reach, np.inf)[:, None]
    size = np.where(M.any(axis=0), signals.size, 0.0)
    rest, spent, found = M, np.abs(M), []
    for _ in range(min(M.shape)):
        shares = np.abs(rest) * size / units
        if shares.max() < _MINOR:
            break
        i, j = np.unravel_index(shares.argmax(), shares.shape)
        column, row = rest[:, j] / rest[i, j], rest[i]
        found.append(column * signals.reach(row[None]))
        rest, spent = rest - np.outer(column, row), spent + np.abs(np.outer(column, row))
    eliminated = np.column_stack([*found, np.diag(signals.reach(rest) + _OUTWARD * signals.weighted(spent))])
    # A later way must be clearly narrower to be chosen. The box is charged for having lost the shape.
    ways = ((eliminated, 1.0), (M * size, 1 + _MINOR), (np.diag(reach), 2.0))
    return min(ways, key=lambda way: way[1] * (np.abs(way[0]) / units).sum(axis=1).max())[0]


def _reduced(generators: Array) -> tuple[Array, Array]:
    """Fewer columns, and a half-width for each, that hold the same zonotope. This is Girard's reduction."""
    extent = np.abs(generators).sum(axis=1, keepdims=True)
    shares = np.abs(generators) / np.where(extent > 0, extent, 1.0)
    lean = shares.sum(axis=0) - shares.max(axis=0)
    kept = lean > _MINOR
    kept[np.argsort(-lean, kind="stable")[_GENERATORS_PER_STATE * len(generators) :]] = False
    box = np.abs(generators[:, ~kept]).sum(axis=1)
    columns = np.hstack([generators[:, kept], np.eye(len(box))[:, box > 0]])
    return columns, np.r_[np.ones(kept.sum()), box[box > 0]]


def _with_columns(problem: Problem, columns: Array, widths: Array) -> tuple[Array, Polyhedron]:
    """E and the disturbance, with further entries that are independent of the problem's own."""
    if (box := box_bounds(problem.disturbance)) is not None:
        return np.hstack([problem.E, columns]), Polyhedron.box(np.r_[box[0], -widths], np.r_[box[1], widths])
    bounds = bounds_of(problem)
    own, free = bounds.disturbance, np.full(bounds.unknown_input.shape[1], np.inf)
    if not len(free) and (pairs := _paired(own, widths)) is not None:
        return np.hstack([problem.E, columns]), Polyhedron.from_vertices(np.hstack(pairs))
    lower, upper = _bounding_box(own)
    E, widths = np.hstack([problem.E, columns, bounds.unknown_input]), np.r_[widths, free]
    return E, Polyhedron.box(np.r_[lower, -widths], np.r_[upper, widths])


def _widened(problem: Problem, widths: Array) -> Polyhedron:
    """The noise plus a box."""
    if not widths.any():
        return problem.noise
    noise = bounds_of(problem).noise
    widths = widths + _OUTWARD * noise.size * (widths > 0)
    if (pairs := _paired(noise, widths)) is not None:
        return Polyhedron.from_vertices(pairs[0] + pairs[1])
    lower, upper = _bounding_box(noise)
    return Polyhedron.box(lower - widths, upper + widths)


def _paired(bound: Bound, widths: Array) -> tuple[Array, Array] | None:
    """Each vertex of the bound beside each corner of a box; None if the bound is a box, or they are many."""
    if bound.vertices is None or len(bound.vertices) * 2 ** int(np.count_nonzero(widths)) > _MOST_VERTICES:
        return None
    corners = np.array(list(product(*((-width, width) if width else (0.0,) for width in widths))))
    return np.repeat(bound.vertices, len(corners), axis=0), np.tile(corners, (len(bound.vertices), 1))


def _bounding_box(bound: Bound) -> tuple[Array, Array]:
    rounding = 0.0 if bound.vertices is None else _OUTWARD * bound.size
    return bound.lower - rounding, bound.upper + rounding
