"""How a log is to be read, and which of its columns a problem needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from polyobs.errors import InputError
from polyobs.logs.header import bare
from polyobs.logs.time_units import checked_unit
from polyobs.model.matlab_syntax import quoted
from polyobs.model.problem import Problem

DECIMAL_MARKS = {"point": ".", "comma": ","}
BLANK_ROWS = ("skip", "missing")

Column = str | int


@dataclass(frozen=True)
class LogOptions:
    """The user's words about a log. `estimate_log` describes each."""

    outputs: Sequence[Column] | None = None
    inputs: Sequence[Column] | None = None
    time: Column | None = None
    decimal: str | None = None
    blank_rows: str | None = None
    check_time: bool = True
    held: Sequence[Column] | None = None
    time_unit: str | float | None = None
    reference: Mapping[str, Column] | None = None

    def __post_init__(self) -> None:
        for key, known in (("decimal", tuple(DECIMAL_MARKS)), ("blank_rows", BLANK_ROWS)):
            if (value := getattr(self, key)) not in (None, *known):
                raise InputError(f"{key} is {quoted(value)}: give {known[0]!r} or {known[1]!r}")
        if not isinstance(self.reference, Mapping | None):
            raise InputError("reference must map estimates to their columns, as in {'speed': 'tacho'}")
        if self.time_unit is not None:
            if not self.check_time:
                raise InputError("the times have a unit but are not to be read: leave out one of the two")
            object.__setattr__(self, "time_unit", checked_unit(self.time_unit))


@dataclass(frozen=True)
class Columns:
    """The columns to read, and the places among them of those whose repeated values are no samples."""

    outputs: list[str]
    inputs: list[str]
    theta: list[str]
    reference: list[str]
    held: list[int]

    @property
    def known(self) -> slice:
        """Where the inputs and the measured parameters are among `names`."""
        return slice(len(self.outputs), len(self.outputs) + len(self.inputs) + len(self.theta))

    @property
    def names(self) -> list[str]:
        return [*self.outputs, *self.inputs, *self.theta, *self.reference]


def columns_of(
    problem: Any, theta: list[str], options: LogOptions, expand: Callable[[list[str]], list[str]] = list
) -> Columns:
    """The columns for a linear or a nonlinear problem. `expand` spells out a name for several columns."""

    def named(given: Any, default: Sequence[str], what: str) -> list[str]:
        names = list(default) if given is None else expand(_names(given, what))
        if len(names) != len(default):
            raise InputError(
                f"{what} names {len(names)} columns but the plant has {len(default)} {what}: name each"
            )
        return names

    outputs = named(options.outputs, problem.outputs, "outputs")
    idle = options.inputs is None and not _needs_inputs(problem)
    inputs = [] if idle else named(options.inputs, problem.inputs, "inputs")
    for name in set(outputs) & set(inputs) if options.outputs is None or options.inputs is None else ():
        raise InputError(f"{quoted(name)} names both an output and an input: give --outputs and --inputs")
    reference = _names(list((options.reference or {}).values()), "reference")
    columns = Columns(outputs, inputs, theta, reference, [])
    # A signal goes by its column's name, or by the problem's name for it.
    own = [*problem.outputs, *problem.inputs[: len(inputs)], *theta, *reference]
    for name in expand(_names([] if options.held is None else options.held, "held")):
        places = _places(name, columns.names) or _places(name, own)
        if not places:
            raise InputError(
                f"the held column {quoted(name)} is not read: give some of "
                f"{', '.join(map(quoted, columns.names))}"
            )
        columns.held.extend(i for i in places if not columns.known.start <= i < columns.known.stop)
    return columns


def referenced(names: Sequence[str], options: LogOptions) -> list[int]:
    """Which of the estimates each reference measures."""
    for name in options.reference or ():
        if name not in names:
            raise InputError(
                f"the reference is for {quoted(name)}, which is not estimated: give one of "
                f"{', '.join(map(quoted, names[:12]))}, as in --reference {names[-1]}=COLUMN"
            )
    return [names.index(name) for name in options.reference or ()]


def _places(name: str, names: list[str]) -> list[int]:
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if bare(other) == bare(name)]


def _needs_inputs(problem: Any) -> bool:
    """Inputs that reach nothing need no column."""
    if not isinstance(problem, Problem) or problem.parameters:
        return True
    return bool(problem.B.any() or problem.D.any())


def _names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, Column) else given
    if not isinstance(names, list | tuple) or not all(
        isinstance(n, Column) and str(n).strip() for n in names
    ):
        raise InputError(f"{what} must be a list of column names or numbers, none of them empty")
    return [str(name).strip() for name in names]
