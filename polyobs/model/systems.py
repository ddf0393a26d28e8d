"""Other people's models: python-control and scipy.signal systems, and sampling continuous ones."""

import inspect
import re
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from polyobs.errors import InputError
from polyobs.geometry.arrays import Array
from polyobs.model.matrices import plant_matrices
from polyobs.model.options import suggestion
from polyobs.model.problem import Problem, as_sample_time

PROBLEM_KEYS = tuple(inspect.signature(Problem).parameters)

# Two sample times this near each other are the same one, typed differently.
_SAME_TIME = 1e-9

_DEFAULT_LABEL = re.compile(r"(x|u|y|sys)\[\d+\](\$.*)?")


def system_arguments(system: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`Problem`'s arguments for a python-control or scipy.signal model, and the user's other arguments."""
    for key in arguments:
        if key in ("A", "B", "C", "D"):
            raise InputError(f"{key} comes from the system: leave it out, or call Problem itself")
        if key not in PROBLEM_KEYS:
            raise InputError(f"unknown argument {key!r}: {suggestion(key, PROBLEM_KEYS)}")
    packages = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    read = _from_control if "control" in packages else _from_scipy
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # scipy warns of a numerator's leading zeros.
            model, dt = read(system)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the system has no state-space form ({error}): give a proper one") from None
    merged = model | {key: value for key, value in arguments.items() if value is not None}
    if dt is True:
        return merged
    if dt == 0:
        return sampled(merged)
    if abs(as_sample_time(merged.setdefault("dt", dt)) - dt) > _SAME_TIME * dt:
        raise InputError(f"dt is {merged['dt']} but the system is already sampled at {dt:g}: leave dt out")
    return merged


def sampled(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`Problem`'s arguments for ẋ = A x + B u + E d, with u and d held between samples `dt` apart.

    The sampled matrices are e^(A dt), Γ B and Γ E, where Γ is the integral of e^(A t) over one sample.
    """
    from scipy.linalg import expm, matrix_balance

    if arguments.get("dt") is None:
        raise InputError("the model is continuous but dt is missing: give the sample time")
    dt = as_sample_time(arguments["dt"])
    given = plant_matrices(*(arguments.get(key) for key in "ACEBD"))
    n = len(given["A"])
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        step = given["A"] * dt
        _require_finite(dt, step)
        # Balanced, so that the states' units do not cost accuracy.
        balanced, (scale, _) = matrix_balance(step, permute=False, separate=True)
        both = expm(np.block([[balanced, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
        A, hold = (part * scale[:, None] / scale for part in (both[:, :n], both[:, n:] * dt))
        result = {**arguments, "A": A, "B": hold @ given["B"], "E": hold @ given["E"]}
    _require_finite(dt, result["A"], result["B"], result["E"])
    if arguments.get("E") is None and arguments.get("disturbance") is None:
        del result["E"]
    return result


def _require_finite(dt: float, *matrices: Array) -> None:
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError(f"the model overflows within one sample of dt = {dt:g}: sample it faster")


def _from_scipy(system: Any) -> tuple[dict[str, Any], Any]:
    from scipy import signal

    if isinstance(system, tuple) and len(system) in (4, 5):
        # (A, B, C, D) is scipy's continuous model, and (A, B, C, D, dt) its discrete one.
        return dict(zip("ABCD", system, strict=False)), 0 if len(system) == 4 else system[4]
    if not isinstance(system, signal.lti | signal.dlti):
        raise _not_a_model(system)
    model = system.to_ss()
    return {key: getattr(model, key) for key in "ABCD"}, 0 if system.dt is None else system.dt


def _from_control(system: Any) -> tuple[dict[str, Any], Any]:
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise _not_a_model(system)
    if system.dt is None:
        raise InputError("the system's dt is None: set it to 0 if it is continuous, else to its sample time")
    try:
        model = control.ss(system)
        result = {key: getattr(model, key) for key in "ABCD"}
    except NotImplementedError:  # Without Slycot, for several inputs or outputs.
        result = _observable_form(system.num, system.den)
    labels = {"inputs": system.input_labels, "outputs": system.output_labels}
    if isinstance(system, control.StateSpace):
        labels["states"] = system.state_labels
    result |= {key: names for key, names in labels.items() if not all(map(_DEFAULT_LABEL.fullmatch, names))}
    if not _DEFAULT_LABEL.fullmatch(system.name):
        result["name"] = system.name
    return result, system.dt


def _observable_form(numerators: Any, denominators: Any) -> dict[str, Any]:
    """A transfer matrix with each output in observable canonical form, over its row's common denominator."""
    from scipy.linalg import block_diag

    blocks = []
    for tops, bottoms in zip(numerators, denominators, strict=True):
        monic = [tuple(bottom / bottom[0]) for bottom in bottoms]
        factors = list(dict.fromkeys(monic))
        common = reduce(np.convolve, factors, np.ones(1))
        rows = np.zeros((len(common), len(tops)))
        for j, top in enumerate(tops):
            widened = reduce(np.convolve, [f for f in factors if f != monic[j]], top / bottoms[j][0])
            if len(widened) > len(common):
                raise ValueError("a numerator has a higher degree than its denominator")
            rows[len(common) - len(widened) :, j] = widened
        n = len(common) - 1
        A = np.eye(n, k=1) - np.outer(common[1:], np.eye(1, n))
        blocks.append((A, rows[1:] - np.outer(common[1:], rows[0]), np.eye(1, n), rows[:1]))
    As, Bs, Cs, Ds = zip(*blocks, strict=True)
    return {"A": block_diag(*As), "B": np.vstack(Bs), "C": block_diag(*Cs), "D": np.vstack(Ds)}


def _not_a_model(system: Any) -> InputError:
    return InputError(
        f"expected a linear state-space or transfer-function model of python-control or scipy.signal, but "
        f"got {type(system).__name__}: make one, or pass the matrices to Problem"
    )
