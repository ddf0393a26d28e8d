"""Writing a problem as TOML or JSON, anew or into the text of an existing file."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from polyobs.common.atomic import FilePath, as_path, atomic_write
from polyobs.errors import InputError, LimitError, PolyobsError
from polyobs.files.documents import json_text, parse_toml, require_modest
from polyobs.files.problem_file import MAX_PROBLEM_BYTES, problem_path
from polyobs.files.problem_table import problem_of, table_of
from polyobs.files.text import encoding_of, folded, read_bytes, repaired
from polyobs.model.problem import Problem, require_problem

# A matrix that is longer than this on one line gets a line for each row.
_LINE = 80


def save_problem(problem: Problem, path: FilePath) -> None:
    """Write a problem to a file that `load_problem` reads back exactly: whole, or not at all.

    The file's keys are `Problem`'s arguments, less those that have their default. A sampled problem is
    written as its continuous model, with ``continuous = true``.

    Parameters
    ----------
    problem : Problem
    path : str or path
        A name that ends in ``.toml`` or ``.json``, which chooses the format.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.
    LimitError
        If the file would be too large for `load_problem`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from polyobs import load_problem
    >>> with TemporaryDirectory() as folder:
    ...     save_problem(Problem(A=[[0.9]], C=[[1]], noise=0.1, initial_error=1, x0=[20]), f"{folder}/p.toml")
    ...     load_problem(f"{folder}/p.toml").x0
    array([20.])
    """
    import tomlkit

    table = _brief_table(require_problem(problem))
    if is_toml(path):
        # In TOML every key below a [table] belongs to it, so these two come last.
        parameters, options = table.pop("parameters", None), table.pop("design", None)
        document = _toml_values(table)
        document |= {"parameters": list(map(_toml_values, parameters))} if parameters else {}
        document |= {"design": _toml_values(options)} if options else {}
        # The reader takes a no-break space for a slip of the editor, unless it is escaped.
        _write(tomlkit.dumps(document).replace("\xa0", "\\u00a0"), path)
    else:
        _write(json_text(table) + "\n", path)


def rewrite_problem(problem: Problem, path: FilePath, source: FilePath, keys: Collection[str]) -> None:
    """Save a problem that differs from the file `source` in `keys` alone, and keep that file's comments.

    Where either file is not TOML, or the edited text would not state this problem, it is `save_problem`.
    """
    import tomlkit

    table = _brief_table(problem)
    try:
        data = read_bytes(problem_path(source), MAX_PROBLEM_BYTES)
        document = tomlkit.parse(repaired(data.decode(*encoding_of(data))).lstrip("\ufeff"))
        spelling = {folded(key): key for key in document}
        for key in keys:
            if key in table:
                document[spelling.get(folded(key), key)] = _toml_value(table[key])
            elif folded(key) in spelling:
                del document[spelling[folded(key)]]
        text = tomlkit.dumps(document)
        is_right = json_text(_brief_table(problem_of(parse_toml(text)))) == json_text(table)
    except (PolyobsError, OSError, UnicodeError, tomlkit.exceptions.TOMLKitError):
        is_right = False
    if is_right and is_toml(path):
        _write(text, path)
    else:
        save_problem(problem, path)


def is_toml(path: FilePath) -> bool:
    """Whether a problem of this name is written as TOML, and not as JSON. Any other name is refused."""
    suffix = as_path(path).suffix.lower()
    if suffix not in (".toml", ".json"):
        raise InputError(f"cannot tell the format of {as_path(path)}: end its name in .toml or .json")
    return suffix == ".toml"


def _write(text: str, path: FilePath) -> None:
    data = text.encode()
    if len(data) > MAX_PROBLEM_BYTES:
        raise LimitError(
            f"the problem takes {len(data) / 2**20:.0f} MiB, past the limit of "
            f"{MAX_PROBLEM_BYTES // 2**20} MiB for a file: reduce the model"
        )
    require_modest(text, toml=is_toml(path))
    with atomic_write(path, binary=True) as stream:
        stream.write(data)


def _brief_table(problem: Problem) -> dict[str, Any]:
    """The problem's table as one would type it: symmetric boxes as half-widths, and no default names or D."""
    table = table_of(problem)
    for key, value in table.items():
        if isinstance(value, dict) and "lower" in value and (value["lower"] == -value["upper"]).all():
            table[key] = value["upper"] + 0.0
    for key, letter in (("states", "x"), ("inputs", "u"), ("outputs", "y")):
        if all(name == f"{letter}{i + 1}" for i, name in enumerate(table.get(key, ()))):
            table.pop(key, None)
    if not problem.D.any():
        table.pop("D", None)
    return table


def _toml_values(table: dict[str, Any]) -> dict[str, Any]:
    return {key: _toml_value(value) for key, value in table.items()}


def _toml_value(value: Any) -> Any:
    """The value as it stands after ``key =``."""
    import tomlkit

    if isinstance(value, dict):
        inline = tomlkit.inline_table()
        inline.update({key: part.tolist() for key, part in value.items()})
        return inline
    if isinstance(value, np.ndarray) and value.ndim > 1:
        rows = tomlkit.array()
        rows.extend(value.tolist())
        return rows.multiline(len(str(value.tolist())) > _LINE)
    return value.tolist() if isinstance(value, np.ndarray) else value
