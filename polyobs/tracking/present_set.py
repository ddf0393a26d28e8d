"""The engine's set of states as a `Polyhedron`: the image of the window's program, which lists no facet."""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron, from_lifted
from polyobs.tracking.engine import Belief
from polyobs.tracking.program import as_slabs
from polyobs.tracking.steps import Slabs, rounding
from polyobs.tracking.window import chained


def present_set(belief: Belief, limits: Slabs | None, n: int) -> Polyhedron:
    """A polyhedron that holds the first n entries of the state.

    Its variables are those of the window (or of the filter), then the slack's, then the free directions'.
    """
    (filtered, window, free, _), box = belief.states, belief.box & belief.states.rough_bounds(None)
    state, program = filtered, Slabs(np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    first = 0
    if window is not None:
        blocks = chained((*window.closed, window.open))[0]
        state, program, first = window.state, as_slabs(blocks), window.open.block.column - blocks[0].column
    size, slack = len(state.centre), state.slack + rounding(0) * state.size
    bounded = np.hstack([np.zeros((size, first)), state.generators, np.diag(slack)])
    G = bounded if free is None else _beside(bounded, free.lines())
    parts = [program._replace(rows=np.pad(program.rows, ((0, 0), (0, G.shape[1] - program.rows.shape[1]))))]
    for rows, lower, upper in filter(None, (Slabs(np.eye(size), *box), limits)):
        middle, margin = rows @ state.centre, rounding(size) * np.abs(rows) @ state.size
        parts.append(Slabs(rows @ G, lower - middle - margin, upper - middle + margin))
    rows, lower, upper = map(np.concatenate, zip(*parts, strict=True))
    A, b = np.vstack([rows, -rows]), np.r_[upper, -lower]
    reach = np.where(np.arange(G.shape[1]) < bounded.shape[1], 1.0, np.inf)
    cutting = b < np.where(A[:, reach > 1].any(axis=1), np.inf, np.abs(A).sum(axis=1))
    return from_lifted(G[:n], state.centre[:n], lower=-reach, upper=reach, A=A[cutting], b=b[cutting])


def _beside(bounded: Array, lines: Array) -> Array:
    """Both kinds of column. A state that is free by itself drops the rest, which would only set its scale."""
    alone = lines[:, np.count_nonzero(lines, axis=0) == 1].any(axis=1, keepdims=True)
    return np.hstack([np.where(alone, 0.0, bounded), lines])
