"""A problem as a table of keys and values, whatever file holds it."""

from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_matrix
from polyobs.errors import InputError, PolyobsError
from polyobs.files.documents import known_keys, require_keys
from polyobs.files.matrices import numbers, vector
from polyobs.files.text import folded
from polyobs.geometry.polyhedron import Polyhedron, box_bounds, given_arrays, given_terms, zonotope_parts
from polyobs.model.corners import proved_corners
from polyobs.model.matlab_syntax import quoted
from polyobs.model.matrices import plant_matrices
from polyobs.model.options import DEFAULTS
from polyobs.model.parameters import Parameter, terms_of
from polyobs.model.problem import PROBLEM_KEYS, Problem, arguments_of, continuous_model, sampled_problem

_KEYS = (*PROBLEM_KEYS, "continuous")
_BOUNDS = ("disturbance", "noise", "initial_error")
_LIMITS = ("state_limits", "input_limits")
_VECTORS = ("x0", "offset", "output_offset")
_PARAMETER_KEYS = ("name", "lower", "upper", "kind", *"ABCD")
_SET_FORMS = (
    ("lower", "upper"),
    ("A", "b", "Ae", "be"),
    ("vertices", "rays", "lines"),
    ("generators", "center"),
)
_SET_KEYS = tuple(key for form in _SET_FORMS for key in form)
_OTHER_NAMES = {"ts": "dt", "sample_time": "dt", "sampling_time": "dt"}


def problem_of(table: Any, name: str = "") -> Problem:
    """The problem that a table states. `name` is the table's own key, if it is inside another."""
    if isinstance(table, dict):
        _refuse_misleading_keys(table)
    values = known_keys(table, _KEYS, name)
    require_keys(values, "AC", name)
    try:
        with np.errstate(over="raise"):
            is_continuous = _flag(values.pop("continuous", False), "continuous")
            arguments = _arguments(values)
            if not is_continuous and "dt" in arguments and not arguments["dt"].any():
                raise InputError(
                    "dt is 0: for a continuous model, give continuous = true and the sample time as dt"
                )
            return sampled_problem(arguments) if is_continuous else Problem(**arguments)
    except FloatingPointError:
        raise InputError("the problem's numbers overflow floating point: rescale it, or write inf") from None


def _arguments(values: dict[str, Any]) -> dict[str, Any]:
    values |= {key: numbers(values[key], key) for key in (*"ACEBD", *_VECTORS, "dt") if key in values}
    matrices = plant_matrices(*(values.get(key) for key in "ACEBD"))
    (p, n), r, m = matrices["C"].shape, matrices["E"].shape[1], matrices["B"].shape[1]
    if not m and "input_limits" in values:
        raise InputError("input_limits is given but the plant has no inputs: leave it out")
    sizes = dict(zip((*_BOUNDS, *_LIMITS), (r, p, n, n, m), strict=True))
    values |= {key: _bound(values[key], key, size) for key, size in sizes.items() if key in values}
    if "design" in values:
        values["design"] = options_of(values["design"])
    if "parameters" in values:
        values["parameters"] = list(map(_parameter, _parameter_tables(values["parameters"])))
    return values


def _parameter_tables(value: Any) -> list[Any]:
    """A table for each parameter, from a list of them, from one, or from a table of them by name."""
    if isinstance(value, dict) and all(isinstance(part, dict) for part in value.values()):
        return [{"name": name} | part for name, part in value.items()]
    return value if isinstance(value, list) else [value]


def _parameter(table: Any) -> Parameter:
    if isinstance(table, dict):
        _refuse_stray_keys(table, "[parameters]", _PARAMETER_KEYS)
    parts = known_keys(table, _PARAMETER_KEYS, "a parameter")
    require_keys(parts, ["name"], "a parameter")
    own = f"the parameter {quoted(parts['name'])}"
    require_keys(parts, ("lower", "upper"), own)
    parts |= {
        key: numbers(parts[key], f"{key} of {own}") for key in ("lower", "upper", *"ABCD") if key in parts
    }
    if isinstance(parts.get("kind"), str):
        parts["kind"] = folded(parts["kind"])
    return Parameter(**parts)


def table_of(problem: Problem, *, as_sampled: bool = False) -> dict[str, Any]:
    """The table, of arrays and text, from which `problem_of` makes exactly this problem again.

    `as_sampled` gives the sampled matrices in place of a continuous model, which suits no parameter.
    """
    is_continuous = not as_sampled and continuous_model(problem) is not None
    table: dict[str, Any] = {"name": None, "source": None, "continuous": is_continuous or None}
    table |= arguments_of(problem, as_sampled=as_sampled)
    table |= {key: set_table(table[key]) for key in (*_BOUNDS, *_LIMITS) if table[key] is not None}
    table |= {key: None for key in _VECTORS if not table[key].any()}
    table["design"] = dict(problem.design) or None
    table["parameters"] = [
        {key: getattr(parameter, key) for key in _PARAMETER_KEYS[:4]} | terms_of(parameter)
        for parameter in problem.parameters
    ] or None
    return {key: value for key, value in table.items() if value is not None}


def options_of(table: Any) -> dict[str, Any]:
    """Options of `design` from a file, as the types that a caller would pass."""
    options = known_keys(table, DEFAULTS, "design")
    for key, value in options.items():
        if isinstance(DEFAULTS[key], str):
            options[key] = folded(value) if isinstance(value, str) else quoted(value)
        elif key in ("memory", "order"):
            count = vector(value, key).tolist()
            options[key] = int(count[0]) if len(count) == 1 and count[0].is_integer() else value
        else:
            options[key] = numbers(value, key)
    return options


def set_table(bound: Polyhedron) -> dict[str, Array]:
    """A polyhedron as it was given. One that no form holds is written by the corners that the proofs use."""
    if (box := box_bounds(bound)) is not None:
        return dict(zip(_SET_FORMS[0], box, strict=True))
    if (zonotope := zonotope_parts(bound)) is not None:
        return {"generators": zonotope[1], "center": zonotope[0]}
    if given_terms(bound) is None:
        arrays = given_arrays(bound)
    else:
        arrays = {"vertices": proved_corners(bound), "rays": bound.rays, "lines": bound.lines}
    return {key: array for key, array in arrays.items() if len(array)} or {"A": bound.A, "b": bound.b}


def set_of(table: Any, name: str, size: int) -> Polyhedron:
    """The polyhedron in `size` dimensions that the table called `name` states."""
    parts = known_keys(table, _SET_KEYS, name)
    forms = [form for form in _SET_FORMS if parts.keys() & set(form)]
    if len(forms) != 1:
        given = " and ".join(parts) or "nothing"
        raise InputError(f"{name} gives {given}: give lower and upper, A and b, vertices, or generators")
    if "lower" in forms[0]:
        return _box(parts, name, size)
    if "generators" in forms[0]:
        return _zonotope(parts, name, size)
    for group in (("A", "b"), ("Ae", "be"), ("vertices",)):
        if parts.keys() & set(group) or group[0] == forms[0][0] == "vertices":
            require_keys(parts, group, name)
    arrays = [
        vector(parts.get(key, []), f"{name}.{key}")
        if key in ("b", "be")
        else _rows(parts.get(key, []), f"{name}.{key}", size)
        for key in forms[0]
    ]
    try:
        if "vertices" in parts:
            return Polyhedron.from_vertices(arrays[0], rays=arrays[1], lines=arrays[2])
        return Polyhedron(arrays[0], arrays[1], Ae=arrays[2], be=arrays[3])
    except PolyobsError as error:
        raise type(error)(f"in {name}, {error}") from None


def _bound(value: Any, name: str, size: int) -> Array | Polyhedron:
    return set_of(value, name, size) if isinstance(value, dict) else numbers(value, name)


def _box(parts: dict[str, Any], name: str, size: int) -> Polyhedron:
    require_keys(parts, ("lower", "upper"), name)
    sides = {key: vector(parts[key], f"{name}.{key}") for key in ("lower", "upper")}
    for key, side in sides.items():
        if len(side) not in (1, size):
            raise InputError(f"{name}.{key} has {len(side)} entries: give {size}, or just one")
    lower, upper = (np.broadcast_to(side, size) for side in sides.values())
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise InputError(f"{name} runs from {lower[i]:g} to {upper[i]:g} in entry {i}: put lower below upper")
    return Polyhedron.box(lower, upper)


def _zonotope(parts: dict[str, Any], name: str, size: int) -> Polyhedron:
    require_keys(parts, ("generators",), name)
    key = f"{name}.generators"
    G = as_matrix(numbers(parts["generators"], key), key, vector="row" if size == 1 else "column")
    if len(G) != size:
        raise InputError(f"{key} has {len(G)} rows: give {size}, and one column for each generator")
    center = vector(parts.get("center", [0]), f"{name}.center")
    if len(center) not in (1, size) or not np.isfinite(center).all():
        raise InputError(f"{name}.center must hold {size} finite numbers, or just one")
    return Polyhedron.zonotope(G, np.broadcast_to(center, size))


def _rows(value: Any, name: str, size: int) -> Array:
    rows = as_matrix(numbers(value, name), name, vector="column" if size == 1 else "row")
    if rows.size and rows.shape[1] != size:
        raise InputError(
            f"{name} has {rows.shape[1]} columns but the bound has {size} entries: give rows of {size}"
        )
    return rows.reshape(-1, size)


def _flag(value: Any, name: str) -> bool:
    word = folded(str(value)) if isinstance(value, str | int | float) else ""
    if word not in ("true", "1", "1.0", "false", "0", "0.0"):
        raise InputError(f"{name} is {quoted(value)}: give true or false")
    return word in ("true", "1", "1.0")


def _refuse_misleading_keys(table: dict[str, Any]) -> None:
    """Name the mistakes for which "unknown key" would mislead, or which would pass unseen."""
    keys = {folded(key) for key in table}
    for key, value in table.items():
        word = folded(key)
        if word in _OTHER_NAMES:
            raise InputError(f"unknown key {quoted(key)}: did you mean {_OTHER_NAMES[word]!r}?")
        if word in DEFAULTS:
            raise InputError(f"unknown key {quoted(key)}: put it in the [design] table")
        if key.strip() == "d" and "A" in table and "disturbance" not in keys:
            raise InputError("the key 'd' may mean the matrix D or the disturbance: write D or disturbance")
        if word in (*_BOUNDS, *_LIMITS, "design") and isinstance(value, dict):
            _refuse_stray_keys(value, word, () if word == "design" else _SET_KEYS)


def _refuse_stray_keys(table: dict[str, Any], name: str, own: tuple[str, ...]) -> None:
    for key in table:
        if folded(key) not in map(folded, own) and folded(key) in map(folded, _KEYS):
            raise InputError(f"{quoted(key)} is inside the table [{name}]: move it above the tables")
