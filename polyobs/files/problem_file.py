"""Problem files: finding one, telling its format, and decoding it."""

from __future__ import annotations

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from polyobs.common.atomic import FilePath, as_path
from polyobs.errors import InputError
from polyobs.files.documents import parse_json, parse_toml
from polyobs.files.examples import EXAMPLES, example_names
from polyobs.files.mat_file import parse_mat
from polyobs.files.matrices import numbers
from polyobs.files.npz_file import parse_npz
from polyobs.files.problem_table import problem_of
from polyobs.files.text import encoding_of, folded, has_stray_bytes, read_bytes, reading, repaired
from polyobs.model.matlab_syntax import quoted
from polyobs.model.options import suggestion
from polyobs.model.problem import NOT_A_MASS_MATRIX, Problem

MAX_PROBLEM_BYTES = 32 * 2**20

_TEXT_KEYS = ("name", "source", "states", "inputs", "outputs")


def load_problem(path: FilePath) -> Problem:
    """Read a problem from a TOML, JSON, .mat or .npz file, or the shipped example of that name.

    The file's keys are `Problem`'s arguments. A bound or a limit may also be a table with `lower` and
    `upper`, with `A` and `b`, or with `vertices`, and each parameter is a table of `Parameter`'s arguments.
    With ``continuous = true`` the model is sampled by zero-order hold, which assumes that the disturbance,
    like the input, is constant between samples.

    Parameters
    ----------
    path : str or path
        A file, or an example's name such as "dc-motor". Nothing in a file is evaluated or unpickled.

    Returns
    -------
    Problem

    Raises
    ------
    InputError
        If the file is missing, malformed or ambiguous. The message names the key or the line.
    LimitError
        If it is too large, or nested too deeply.

    Examples
    --------
    >>> load_problem("dc-motor").states
    ('angle', 'speed', 'current')
    """
    return load_guess(path, ())[0]


def load_guess(path: FilePath, optional: Iterable[str]) -> tuple[Problem, list[str]]:
    """A problem in which these bounds may be left out, and those that are. Each of those is 1."""
    file = problem_path(path)
    with reading(file):
        table, guessed = _table(read_bytes(file, MAX_PROBLEM_BYTES), file.suffix.lower())
        if "format" in table and "policy" in table:
            raise InputError("this is a saved design, not a problem: give the problem file that it came from")
        given = {folded(key) for key, value in table.items() if value is not None}
        left_out = [key for key in optional if key not in given]
        table = {key: value for key, value in table.items() if folded(key) not in left_out}
        problem = problem_of(table | dict.fromkeys(left_out, 1.0))
        _report_idle_mass_matrix(table, problem, file)
        if guessed:
            _report_code_page(problem, file)
        return problem, left_out


def problem_path(path: FilePath) -> Path:
    """The file that a problem argument stands for. A file comes before an example of the same name."""
    file = as_path(path)
    if os.path.exists(file) and not os.path.isdir(file):
        return file
    name = folded(os.fsdecode(path)).replace("_", "-")
    if name in example_names():
        return EXAMPLES / f"{name}.toml"
    if file.suffix or len(file.parts) > 1 or os.path.isdir(file):
        return file
    raise InputError(f"there is no file or example {quoted(file)}: {suggestion(name, example_names())}")


def _table(data: bytes, suffix: str) -> tuple[dict[str, Any], bool]:
    """The file's keys and values, and whether its code page was guessed."""
    if suffix == ".mat" or data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return parse_mat(data, MAX_PROBLEM_BYTES), False
    if suffix == ".npz":
        return parse_npz(data, MAX_PROBLEM_BYTES), False
    raw = data.decode(*encoding_of(data))
    text = repaired(raw)
    is_json = text.lstrip().startswith("{") or (suffix == ".json" and not re.match(r"\s*\w+ *=", text[:100]))
    table = parse_json(text) if is_json else parse_toml(text)
    names = {key: _composed(value) for key, value in table.items() if folded(key) in _TEXT_KEYS}
    return table | names, has_stray_bytes(raw)


def _composed(value: Any) -> Any:
    """Names with each accent joined to its letter, as keyboards type it; macOS may store them apart."""
    if isinstance(value, list):
        return list(map(_composed, value))
    # Composing takes time quadratic in a run of accents.
    return unicodedata.normalize("NFC", value) if isinstance(value, str) and len(value) < 1000 else value


def _report_idle_mass_matrix(table: dict[str, Any], problem: Problem, file: Path) -> None:
    """A square E that no disturbance drives does nothing, so it was probably meant as something else."""
    n, r = problem.E.shape
    given = [numbers(value, "E") for key, value in table.items() if folded(key) == "e" and value is not None]
    if given and n == r and not np.array_equal(given[0].ravel(), np.eye(n).ravel()):
        axes = np.vstack([np.eye(n), -np.eye(n)])
        if not np.any(problem.disturbance.support(axes)):
            warnings.warn(f"{file} has a square E but a disturbance of 0. {NOT_A_MASS_MATRIX}", stacklevel=4)


def _report_code_page(problem: Problem, file: Path) -> None:
    """A file does not state its code page. The numbers are the same in all, but the names are not."""
    texts = [*problem.states, *problem.inputs, *problem.outputs, problem.name or "", problem.source or ""]
    doubtful = [text for text in texts if not text.isascii()]
    for text in doubtful:
        # No Western word has so many accented letters in a row.
        if re.search("[\x80-\xff]{4}|\ufffd", text):
            raise InputError(
                f"the file is neither UTF-8 nor in the Western code page, where a name reads {quoted(text)}: "
                f"save it as UTF-8"
            )
    if doubtful:
        warnings.warn(
            f"{file} is not UTF-8, so it was read as Windows-1252: if {quoted(doubtful[0])} is misspelt, "
            f"save the file as UTF-8",
            UnicodeWarning,
            stacklevel=4,
        )
