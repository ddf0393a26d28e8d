"""Reading problem files."""

import json
import tomllib
from pathlib import Path

from polyobs.errors import InputError
from polyobs.io.atomic import FilePath, as_path
from polyobs.model.problem import Problem

_EXAMPLES = Path(__file__).parent.parent / "examples"


def load_problem(path: FilePath) -> Problem:
    """Read a problem from a file, or the shipped example of that name."""
    file = as_path(path)
    if not file.is_file():
        file = _EXAMPLES / f"{file}.toml"
    try:
        text = file.read_text(encoding="utf-8")
        table = json.loads(text) if file.suffix == ".json" else tomllib.loads(text)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    return Problem(**table)
