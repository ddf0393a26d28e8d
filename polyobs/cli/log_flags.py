"""What the commands that take a log share: its flags as options, and its rows in words."""

from argparse import Namespace
from typing import Any

from polyobs.cli import common
from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.logs.options import LogOptions
from polyobs.logs.samples import LogRow
from polyobs.model.matlab_syntax import quoted


def log_options(arguments: Namespace, problem: Any) -> LogOptions:
    """The options that the flags of a log give."""
    flags = vars(arguments)
    outputs = _names(arguments.outputs, len(problem.outputs))
    held = flags.get("held")
    return LogOptions(
        outputs=outputs,
        inputs=_names(arguments.inputs, len(problem.inputs)),
        check_time=not arguments.no_time_check,
        held=held if held and set(held) <= set(outputs or problem.outputs) else _names(held, 0),
        time_unit=flags.get("time_unit"),
        reference=_reference(flags.get("reference") or []),
        **common.given(arguments, "time", "decimal", "blank_rows"),
    )


def first_guess(arguments: Namespace) -> Array | None:
    """The value of --x0."""
    return None if arguments.x0 is None else common.matrix_flag(" ".join(arguments.x0), "--x0")


def place(row: LogRow) -> str:
    """Where a row is, in words."""
    return f"sample {row.sample} (line {row.line}{'' if row.time is None else f', time {row.time}'})"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "3 rows"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _names(typed: list[str] | None, count: int) -> list[str] | None:
    """Names apart by spaces or by commas. If there are enough already, a comma is part of a name."""
    if typed is None or len(typed) == count:
        return typed
    return [name for part in typed for name in part.split(",") if name.strip()]


def _reference(typed: list[str]) -> dict[str, str]:
    """Pairs NAME=COLUMN apart by spaces or by commas. A NAME alone is its own column."""
    reference: dict[str, str] = {}
    for part in typed:
        for pair in [part] if part.count("=") == 1 else part.split(","):
            name, _, column = (side.strip() for side in pair.partition("="))
            if name in reference:
                raise InputError(f"--reference gives {quoted(name)} twice: keep one")
            reference[name] = column or name
    return reference
