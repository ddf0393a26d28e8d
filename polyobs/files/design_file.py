"""Saved designs: one versioned JSON file with the claims, the options, the problem and the policy."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import numpy as np

from polyobs.certify.design import Design, require_design
from polyobs.common.arrays import Array, as_count
from polyobs.common.atomic import FilePath, as_path, atomic_write
from polyobs.errors import InputError, LimitError
from polyobs.files.documents import json_text, known_keys, parse_json, require_keys, require_modest
from polyobs.files.matrices import numbers
from polyobs.files.problem_file import problem_path
from polyobs.files.problem_table import options_of, problem_of, table_of
from polyobs.files.text import encoding_of, folded, read_bytes, reading, repaired
from polyobs.model.lumped import lumped
from polyobs.model.matlab_syntax import quoted
from polyobs.model.options import suggestion
from polyobs.model.problem import Problem, continuous_model, pin_sampled_matrices
from polyobs.policies.linear import LinearPolicy, Recursion, Startup
from polyobs.policies.loop import Policy
from polyobs.policies.online_lp import ONLINE_LP_FORM
from polyobs.policies.piecewise import PIECEWISE_FORM

FORMAT = "polyobs-design"
VERSION = 2
MAX_DESIGN_BYTES = 256 * 2**20

# A policy's larger arrays are packed, which is half the size of their digits and many times quicker.
_PLAIN_NUMBERS = 64

_CLAIMS = ("steady_bound", "peak_bound")
_KEYS = ("format", "version", *_CLAIMS, "options", "problem", "policy")
# A problem with no other keys than these is saved in version 1, which every release reads.
_FIRST_PROBLEM_KEYS = {*"ABCDE", "disturbance", "noise", "initial_error", "dt", "design"}
_FIRST_PROBLEM_KEYS |= {"name", "source", "states", "inputs", "outputs"}
_FIRST_DESIGN_KEYS = {"method", "objective", "gap", "memory", "contraction", "form", "functional"}
_SAMPLED = ("A", "B", "E", "offset")
_OPTIONS = ("method", "objective", "form", "gap", "contraction", "functional")
_ON_SETS = {"piecewise-affine": PIECEWISE_FORM, "online-lp": ONLINE_LP_FORM}
_STARTUP = ("row", "start", "stop", "taps")


def save_design(d: Design, path: FilePath) -> None:
    """Write a design, with its problem, to one JSON file: whole, or not at all. No number is rounded.

    The file is of format version 1, unless the problem has a first guess, offsets, limits, parameters or a
    zonotope. It is then of version 2, which also keeps a continuous model.

    Parameters
    ----------
    d : Design
    path : str or path

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the file cannot be written, or the policy is of a kind that has no saved form.
    LimitError
        If the file would be too large for `load_design`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from polyobs import design, load_problem
    >>> with TemporaryDirectory() as folder:
    ...     save_design(design(load_problem("dc-motor")), f"{folder}/motor.json")
    """
    options = {key: getattr(require_design(d), key) for key in _OPTIONS}
    version, problem = _problem_tables(d.problem)
    document = {
        "format": FORMAT,
        "version": version,
        **{key: getattr(d, key) for key in _CLAIMS},
        "options": options,
        **problem,
        "policy": _packed(_policy_table(d.policy)),
    }
    text = json_text(document) + "\n"
    if len(text) > MAX_DESIGN_BYTES:
        raise LimitError(
            f"the design takes {len(text) / 2**20:.0f} MiB, past the limit of "
            f"{MAX_DESIGN_BYTES // 2**20} MiB for a file: give memory, or a larger gap"
        )
    require_modest(text)
    with atomic_write(path) as stream:
        stream.write(text)


def load_design(path: FilePath) -> Design:
    """Read a design that `save_design` wrote. Its claims are taken as they stand: `verify` checks them.

    Parameters
    ----------
    path : str or path
        A file of any format version up to this release's. Nothing in it is evaluated or unpickled.

    Returns
    -------
    Design
        With its problem and its policy. The floors are computed on first use.

    Raises
    ------
    InputError
        If the file is missing, malformed, or of a newer version.
    LimitError
        If it is too large, or nested too deeply.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from polyobs import design, load_problem
    >>> with TemporaryDirectory() as folder:
    ...     save_design(design(load_problem("dc-motor")), f"{folder}/motor.json")
    ...     d = load_design(f"{folder}/motor.json")
    >>> d.verify()
    >>> d.names
    ('angle', 'speed', 'current')
    """
    file = as_path(path)
    with reading(file):
        table = known_keys(_document(file), (*_KEYS, "sampled"))
        require_keys(table, _KEYS)
        problem = _problem(table)
        options = options_of(known_keys(table["options"], _OPTIONS, "options"))
        require_keys(options, ["method"], "options")
        claims: dict[str, Any] = {key: numbers(table[key], key) for key in _CLAIMS}
        design = Design(problem=problem, policy=_policy(table["policy"], problem), **claims, **options)
        _require_fit(design)
        return design


def _document(file: Path) -> dict[str, Any]:
    """The file's table, if it is a design of a version that can be read."""
    is_problem = InputError(
        f"this is a problem, not a saved design: make one first, with polyobs design {file} -o design.json"
    )
    if file.suffix.lower() in (".toml", ".mat", ".npz") and file.exists() and not _opens_as_json(file):
        raise is_problem
    if not file.exists() and problem_path(file) != file:
        raise is_problem
    data = read_bytes(file, MAX_DESIGN_BYTES)
    text = repaired(data.decode(*encoding_of(data)))
    del data
    table = parse_json(text)
    if table.get("format") != FORMAT:
        if "a" in map(folded, table):
            raise is_problem
        raise InputError(f'"format" is not "{FORMAT}": give a file that polyobs design or save_design wrote')
    version = as_count(table.get("version"), "version", least=1)
    if version > VERSION:
        raise InputError(
            f"the file is of format version {quoted(version)}, and this polyobs reads up to version "
            f"{VERSION}: install a newer polyobs"
        )
    return table


def _problem_tables(problem: Problem) -> tuple[int, dict[str, Any]]:
    """The lowest version that can hold the problem, and its part of the file.

    A continuous model comes with its sampled matrices, because another library may round them differently.
    """
    table = table_of(problem, as_sampled=True)
    has_zonotope = any(isinstance(part, dict) and "generators" in part for part in table.values())
    if (
        not has_zonotope
        and table.keys() <= _FIRST_PROBLEM_KEYS
        and problem.design.keys() <= _FIRST_DESIGN_KEYS
    ):
        return 1, {"problem": table}
    sampled = continuous_model(problem) and {key: table.get(key) for key in _SAMPLED}
    return 2, {"problem": table_of(problem), "sampled": sampled}


def _problem(table: dict[str, Any]) -> Problem:
    problem = problem_of(table["problem"], "problem")
    if "sampled" in table:
        matrices = known_keys(table["sampled"], _SAMPLED, "sampled")
        pin_sampled_matrices(
            problem, {key: numbers(value, f"sampled.{key}") for key, value in matrices.items()}
        )
    return problem


def _opens_as_json(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(1) == b"{"


def _policy_table(policy: Policy) -> dict[str, Any]:
    if isinstance(policy, LinearPolicy):
        return {
            "kind": "linear",
            "gain": policy.gain,
            "taps": policy.taps,
            "startup": [{key: getattr(part, key) for key in _STARTUP} for part in policy.startup] or None,
            "recursion": policy.recursion and {key: getattr(policy.recursion, key) for key in "FHP"},
            "offsets": policy.offsets,
        }
    for kind, known in _ON_SETS.items():
        if isinstance(policy, known.policy):
            return {"kind": kind, **known.entries(policy)}
    raise InputError(
        f"a policy of type {type(policy).__name__} has no saved form: use one of polyobs's kinds"
    )


def _policy(table: Any, problem: Problem) -> Policy:
    kinds = ["linear", *_ON_SETS]
    kind = table.get("kind") if isinstance(table, dict) else None
    if kind not in kinds:
        raise InputError(f"the policy is of the unknown kind {quoted(kind)}: {suggestion(kind, kinds)}")
    parts = {key: value for key, value in table.items() if key != "kind"}
    if kind in _ON_SETS:
        stored = {key: _unpacked(value, key) for key, value in parts.items()}
        return _ON_SETS[kind].restore(
            lumped(problem), {k: v if v.ndim else v.item() for k, v in stored.items()}
        )
    parts = known_keys(parts, ("gain", "taps", "startup", "recursion", "offsets"), "policy")
    require_keys(parts, ["gain"], "policy")
    parts |= {key: _unpacked(parts[key], key) for key in ("gain", "taps", "offsets") if key in parts}
    if "recursion" in parts:
        parts["recursion"] = Recursion(
            *map(_unpacked, _fields(parts["recursion"], "FHP", "recursion"), "FHP")
        )
    if not isinstance(parts.setdefault("startup", []), list):
        raise InputError("startup must be a list of filters: save the design again")
    filters = (_fields(part, _STARTUP, "a start-up filter") for part in parts["startup"])
    parts["startup"] = tuple(Startup(i, a, b, _unpacked(taps, "taps")) for i, a, b, taps in filters)
    return LinearPolicy(**parts)


def _fields(table: Any, keys: Any, name: str) -> list[Any]:
    table = known_keys(table, tuple(keys), name)
    require_keys(table, keys, name)
    return [table[key] for key in keys]


def _require_fit(design: Design) -> None:
    policy, shape = design.policy, design.problem.C.shape[::-1]
    if isinstance(policy, LinearPolicy):
        if policy.gain.shape != shape:
            raise InputError(
                f"gain has the shape {policy.gain.shape} but the plant needs {shape}: design it again"
            )
        if policy.estimate_counts - {len(design.names)}:
            raise InputError(
                f"the policy's filters are not for {len(design.names)} estimates: design it again"
            )


def _packed(value: Any) -> Any:
    """A policy's table, with each large array as its shape and its bytes."""
    if isinstance(value, dict):
        return {key: _packed(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_packed, value))
    if isinstance(value, np.ndarray) and not 0 < value.size <= _PLAIN_NUMBERS:
        data = base64.b64encode(value.astype("<f8", copy=False).tobytes())
        return {"shape": np.array(value.shape), "float64": data.decode("ascii")}
    return value


def _unpacked(value: Any, name: str) -> Array:
    if not isinstance(value, dict):
        return numbers(value, name)
    shape, data = _fields(value, ("shape", "float64"), name)
    try:
        sizes = [as_count(size, name) for size in shape]
        return np.frombuffer(base64.b64decode(data, validate=True), "<f8").reshape(sizes)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"the packed array {name} is damaged: save the design again") from None
