"""What the policies that rest on an invariant set share."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_array
from polyobs.errors import InputError, LimitError
from polyobs.geometry.centred_polytope import is_body
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.problem import Problem
from polyobs.model.scaling import from_units, plant_in_units

MAX_REGION_STATES = 8
MAX_REGION_FACETS = 5000


@dataclass(frozen=True)
class StoredForm:
    """How the policies of one class become the entries of a design file, and come back from them."""

    policy: type
    entries: Callable[[Any], dict[str, Array | float]]
    restore: Callable[[Problem, Mapping[str, Any]], Any]


def require_region(region: Any, states: int) -> None:
    """Refuse anything but a polytope of `states` dimensions with the origin in its interior."""
    if not isinstance(region, Polyhedron):
        raise InputError(f"region is of type {type(region).__name__}: give a Polyhedron")
    if region.dim != states:
        raise InputError(f"region is a set in {region.dim} dimensions: give one in {states}, the states")
    if states > MAX_REGION_STATES or len(region.b) > MAX_REGION_FACETS:
        raise LimitError(
            f"region has {len(region.b)} facets in {states} dimensions, past the limit of "
            f'{MAX_REGION_FACETS} in {MAX_REGION_STATES}: use method="lifted"'
        )
    if not is_body(region):
        raise InputError("region must be bounded and hold the origin in its interior: give such a set")


def stored_region(region: Polyhedron) -> dict[str, Array | float]:
    """The entries of a design file that describe the region."""
    return {"region_A": region.A, "region_b": region.b}


def restored_region(problem: Problem, stored: Mapping[str, Any], others: tuple[str, ...] = ()) -> Polyhedron:
    """The region of a design file, whose other entries must be `others`."""
    keys = ("region_A", "region_b", *others)
    if not isinstance(stored, Mapping) or set(stored) != set(keys):
        raise InputError(f"the policy must have exactly the entries {', '.join(keys)}: save the design again")
    A, b = as_array(stored["region_A"], "region_A"), as_array(stored["region_b"], "region_b")
    if b.ndim != 1 or A.shape != (len(b), len(problem.A)):
        raise InputError(
            f"region_A has the shape {A.shape} and region_b {b.shape}, but the plant has "
            f"{len(problem.A)} states: save the design again"
        )
    return Polyhedron(A, b)


def recovery_gain(problem: Problem, errors: Array, outputs: Array) -> Array:
    """A gain that makes A − gain C stable: Kalman's, in the units of the given sizes of errors and outputs.

    It acts only on the part of an innovation that the bounds cannot explain, so no guarantee rests on it.
    """
    from scipy.linalg import LinAlgWarning, solve_discrete_are

    outputs = np.where(outputs > 0, outputs, 1.0)
    A, C = plant_in_units(problem.A, problem.C, errors, outputs)
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning), np.errstate(all="ignore"):
        try:
            P = solve_discrete_are(A.T, C.T, np.eye(len(A)), np.eye(len(C)))
            gain = np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P @ A.T).T
        except ValueError:
            gain = A @ np.linalg.pinv(C)
    return from_units(gain, errors, outputs)
