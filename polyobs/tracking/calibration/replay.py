"""The check of a calibration: one trajectory, replayed step by step against the bounds that are returned.

It reads only the plant's matrices, the record and the final problem, and nothing that found them.
"""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.problem import Problem
from polyobs.tracking.calibration.equations import Trajectory, Units
from polyobs.tracking.calibration.recording import Recording, applied
from polyobs.tracking.steps import Slabs, rounding

# An equation may be off by this share of the typical error, besides rounding. The bounds are at least
# `HEADROOM` wider than the trajectory needs, which leaves room for one that is exact.
_DEFECT, HEADROOM = 1e-9, 1e-4


def replay_fault(problem: Problem, record: Recording, path: Trajectory, units: Units) -> str | None:
    """What the trajectory breaks, or None if it obeys the plant and every bound, and shows the record."""
    A, b, E, C, c = record.arrays()
    x, d, noise = path
    sampled, p, share = x[record.node], len(problem.C), rounding(sum(E.shape[1:]))
    step = x[1:] - applied(A, x[:-1]) - b - applied(E, d)
    step_terms = (
        np.abs(x[1:]) + applied(np.abs(A), np.abs(x[:-1])) + np.abs(b) + applied(np.abs(E), np.abs(d))
    )
    shown = np.where(np.isnan(record.y), 0.0, record.y - applied(C, sampled) - c - noise)
    shown_terms = applied(np.abs(C), np.abs(sampled)) + np.abs(c) + np.abs(noise)
    slack = _DEFECT * units.x + share * np.abs(x).max(axis=0)
    holds = {
        "the plant's equation": (np.abs(step) <= _DEFECT * units.x + share * step_terms).all(),
        "the sensors' equation": (np.abs(shown) <= _DEFECT * units.y + share * shown_terms).all(),
        "the disturbance's bound": is_inside(problem.disturbance, d),
        "the noise's bound": is_inside(problem.noise, noise[:, :p]),
        "the references' accuracy": (np.abs(noise[:, p:]) <= record.accuracy).all(),
        "the initial error's bound": is_inside(problem.initial_error, x[:1] - problem.x0, slack),
        "the state's limits": problem.state_limits is None or is_inside(problem.state_limits, x, slack),
    }
    return next((what for what, held in holds.items() if not held), None)


def is_inside(bound: Polyhedron, points: Array, slack: Array | float = 0.0) -> bool:
    """Whether each row is in the bound, but for rounding and this slack in each entry."""
    rows, lower, upper = Slabs.of(bound)
    heights, allowed = points @ rows.T, (slack + rounding(bound.dim) * np.abs(points)) @ np.abs(rows).T
    return bool(((heights >= lower - allowed) & (heights <= upper + allowed)).all())
