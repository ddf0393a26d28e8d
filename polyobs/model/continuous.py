"""Continuous models, and their sampling by zero-order hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.model.arguments import as_sample_time, as_vector
from polyobs.model.matrices import plant_matrices
from polyobs.model.parameters import Parameter

# Relative to an entry, and to the matrix's largest. They only catch an edited file.
_SAME_ENTRY, _SAME_MATRIX = 1e-8, 1e-11


@dataclass(frozen=True, eq=False)
class ContinuousModel:
    """ẋ = A x + B u + E d + offset, where each parameter adds its value times its own A and B.

    u, d and the parameters are constant between samples. The outputs are those of the sampled problem.
    """

    A: Array
    B: Array
    E: Array
    offset: Array
    parameters: tuple[Parameter, ...]


def sampled(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`Problem`'s arguments for ẋ = A x + B u + E d + offset, with u and d held between samples `dt` apart.

    The sampled matrices are e^(A dt), Γ B, Γ E and Γ offset, where Γ is the integral of e^(A t) over one
    sample.
    """
    from scipy.linalg import expm, matrix_balance

    if arguments.get("dt") is None:
        raise InputError("the model is continuous but dt is missing: give the sample time")
    dt = as_sample_time(arguments["dt"])
    given = plant_matrices(*(arguments.get(key) for key in "ACEBD"))
    n = len(given["A"])
    with np.errstate(all="ignore"):
        step = given["A"] * dt
        _require_finite(dt, step)
        # Balanced, so that the states' units do not cost accuracy.
        balanced, (scale, _) = matrix_balance(step, permute=False, separate=True)
        both = expm(np.block([[balanced, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
        A, hold = (part * scale[:, None] / scale for part in (both[:, :n], both[:, n:] * dt))
        result = {**arguments, "A": A, "B": hold @ given["B"], "E": hold @ given["E"]}
        result["offset"] = hold @ as_vector(arguments.get("offset"), "offset", n, "states")
    _require_finite(dt, result["A"], result["B"], result["E"], result["offset"])
    if arguments.get("E") is None and arguments.get("disturbance") is None:
        del result["E"]
    return result


def is_same_sampling(first: Array, second: Array) -> bool:
    """Whether two sampled matrices differ by no more than two libraries' exponentials may."""
    allowed = _SAME_ENTRY * np.abs(first) + _SAME_MATRIX * np.abs(first).max(initial=0)
    return first.shape == second.shape and bool((np.abs(first - second) <= allowed).all())


def _require_finite(dt: float, *matrices: Array) -> None:
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError(f"the model overflows within one sample of dt = {dt:g}: sample it faster")
