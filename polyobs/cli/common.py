"""What the commands share: reading flags, checking outputs early, and writing results."""

import json
import math
import warnings
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from polyobs.certify.design import Design, peak_floors_of, relative_gaps, steady_floors_of
from polyobs.cli.terminal import progress_display, say
from polyobs.common.arrays import Array
from polyobs.common.atomic import FilePath, atomic_write, require_distinct, require_writable
from polyobs.common.digits import down as down
from polyobs.common.digits import up as up
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import InputError, LimitError, NumericalError
from polyobs.files.documents import parse_json
from polyobs.files.matrices import numbers

KINDS = ("steady", "peak")

# What the columns of the printed tables mean.
BOUND_LEGEND = "The error is within the peak bound at every step, and the steady bound in the long run."
FLOOR_LEGEND = "No estimator of any kind can guarantee less than the floor."


def given(arguments: Namespace, *keys: str) -> dict[str, Any]:
    """The flags among `keys` that were typed; the library has the defaults of the others."""
    values = {key: getattr(arguments, key) for key in keys if getattr(arguments, key) is not None}
    if "functional" in values:
        values["functional"] = matrix_flag(values["functional"], "--functional")
    return values


def matrix_flag(text: str, name: str) -> Array:
    """A matrix typed as in MATLAB, with or without its brackets, or as a JSON list of rows."""
    if text.replace(" ", "").startswith("[["):
        return numbers(parse_json(f'{{"rows": {text}}}')["rows"], name)
    return numbers(text if "[" in text else f"[{text}]", name)


def check_outputs(inputs: Iterable[FilePath], *outputs: FilePath | None, plot: str | None = None) -> None:
    """Refuse, before any long work, outputs that cannot be written or would overwrite another file."""
    taken = list(inputs)
    for output in (*outputs, plot):
        if output == "-":
            raise InputError(
                "- is not a file name: leave the flag out, and the result goes to standard output"
            )
        if output is not None:
            require_distinct(output, taken)
            require_writable(output)
            taken.append(output)
    if plot is not None:
        from polyobs.plot.files import figure_format

        figure_format(plot)


def draw(path: str | None, function: str, *values: Any, **options: Any) -> None:
    """Save the figure that a function of `polyobs.plot` makes, if one was asked for."""
    if path is not None:
        from polyobs import plot

        plot.save_figure(getattr(plot, function)(*values, **options), path)


def publish(result: Mapping[str, Any], arguments: Namespace, *, to_file: bool = True) -> bool:
    """Write the result as JSON where the flags ask for it. True if it is still to be printed for people."""
    text = json.dumps(_strict(result), indent=1, allow_nan=False)
    if to_file and arguments.output is not None:
        with atomic_write(arguments.output) as stream:
            stream.write(text + "\n")
    if arguments.json:
        print(text)
    return not arguments.json


def verify(design: Design) -> None:
    """Prove a design's claims again, with a sign of life meanwhile."""
    with progress_display() as progress:
        report(progress, "verifying", 0)
        design.verify()


def floors_of(design: Design, progress: ProgressCallback) -> dict[str, Array]:
    """The floors by their keys. One that cannot be computed is NaN, with a warning: the bounds still hold."""
    floors = {}
    for key, solved in (("steady_floor", steady_floors_of), ("peak_floor", peak_floors_of)):
        try:
            floors[key] = solved(design, progress).values
        except (LimitError, NumericalError) as error:
            warnings.warn(f"no {key.replace('_', ' ')} is shown: {error}", stacklevel=1)
            floors[key] = np.full(len(design.names), np.nan)
    return floors


def gaps(design: Design, bound: Array, floor: Array) -> Array:
    """bound / floor − 1, or NaN where there is no floor."""
    return np.where(np.isnan(floor), np.nan, relative_gaps(design, bound, floor))


def description(design: Design) -> dict[str, Any]:
    """A design's options and claims."""
    keys = ("method", "objective", "form", "gap", "contraction", "names", "steady_bound", "peak_bound")
    parameters = [parameter.name for parameter in design.problem.parameters]
    return {"problem": design.problem.name, "parameters": parameters} | {
        key: getattr(design, key) for key in keys
    }


def title(design: Design) -> str:
    """A line that says which design this is."""
    parts = [
        "given estimator" if design.method == "given" else f"{design.method} estimator",
        f"{design.form} form",
    ]
    if design.method == "lifted":
        parts.append(f"{design.objective} objective")
    if design.contraction is not None:
        parts.append(f"contraction {design.contraction:g}")
    return (f"{design.problem.name}: " if design.problem.name else "") + ", ".join(parts)


def say_scope(design: Design) -> None:
    """Say what the bounds and the floors mean for a plant with parameters or limits."""
    if names := [parameter.name for parameter in design.problem.parameters]:
        say(
            f"The error bounds hold for every value of {', '.join(names)}, while the state and the input "
            f"keep to their limits. The floors are those of the exact model, with each parameter known "
            f"and at the centre of its range, so the gap to them is mostly the price of not knowing these."
        )
    elif design.problem.state_limits is not None:
        say("The error bounds and floors do not use state_limits. polyobs track does, and may gain by it.")


def percent(gap: float) -> str:
    """A gap for printing, rounded up."""
    if not math.isfinite(gap * 1e4):
        return "-" if math.isnan(gap) else "inf"
    return f"{math.ceil(gap * 1e4) / 100:.2f} %" if gap < 10 else f"{up(math.ceil(gap * 100))} %"


def _strict(value: Any) -> Any:
    """The value in JSON's types; a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
