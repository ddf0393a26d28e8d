"""A design as one C99 source and its header."""

from __future__ import annotations

import re
import textwrap
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from string import Template

import numpy as np

from polyobs.certify.design import Design, guarantee_of, require_design, rounding_of
from polyobs.codegen.c_bounds import schedule_of
from polyobs.codegen.c_cost import share_of_width, usual_sizes
from polyobs.codegen.c_intervals import Allowance, interval_parts, limit_parts
from polyobs.codegen.c_parts import estimate_parts, plant_parts, policy_parts, watched_filter
from polyobs.codegen.c_sums import Part
from polyobs.codegen.c_templates import HEADER, SOURCE, TAKE_INPUT
from polyobs.codegen.c_text import Table, comment, quoted, real_bytes, real_suffix, real_type
from polyobs.common.arrays import as_count
from polyobs.common.atomic import FilePath, as_path, write_files
from polyobs.errors import GapWarning, InputError, LimitError, NumericalError
from polyobs.model.lumped import lumped
from polyobs.policies.limits import LimitChecks
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.precision import DOUBLE, SINGLE, Precision, as_precision

# Compilers need gigabytes for tables larger than this.
MAX_CONSTANT_BYTES = 2**26
MIN_TABLE_ROWS = 4
# Rounding that widens an interval by more than this share is worth a warning.
_NOTABLE_ROUNDING = 0.1

# A header of one of these names would hide the standard one from the exported source or its caller.
_STANDARD_HEADERS = (
    "assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp signal stdarg "
    "stdbool stddef stdint stdio stdlib string tgmath time wchar wctype"
)


@dataclass(frozen=True, kw_only=True)
class CExport:
    """What `export_c` wrote, and what the code costs.

    Attributes
    ----------
    source, header : Path
    prefix : str
        The start of every name in the header.
    constant_bytes, state_bytes : int
        The read-only tables, and one running estimator.
    multiplications : int
        The most that a step makes.
    precision : str
    widening : float
        The most by which an interval is wider than Python's, as a share of its half-width: from shortening
        the table of bounds, which matters only in the transient, and from `rounding` in single precision.
    rounding : float
        The share of a steady half-width that the allowance for rounding adds while the signals stay within
        `state_sizes` and `input_sizes`. It grows in proportion to the largest signals seen.
    state_sizes, input_sizes : tuple of float
        The problem's limits where it has them; otherwise |x0| plus ten times the error's peak bound.
    """

    source: Path
    header: Path
    prefix: str
    constant_bytes: int
    state_bytes: int
    multiplications: int
    widening: float
    precision: str
    rounding: float
    state_sizes: tuple[float, ...]
    input_sizes: tuple[float, ...]

    @property
    def memory_bytes(self) -> int:
        """The tables and one running estimator together."""
        return self.constant_bytes + self.state_bytes


def export_c(
    d: Design, path: FilePath, *, prefix: str | None = None, table_rows: int = 1024, precision: str = "double"
) -> CExport:
    """Write a design as C99 that allocates nothing and needs only libm. Both files are written, or neither.

    Parameters
    ----------
    d : Design
        Any design but a polyhedral one with several outputs, which solves a linear program at each step.
    path : path
        The files' name, with ``.c``, with ``.h`` or with neither.
    prefix : str, optional
        The start of every C name; by default it is made from the files' name.
    table_rows : int
        The most rows in the table of bounds by step; in single precision there are never more than 32. A
        longer table is replaced by straight lines that lie outside it.
    precision : {"double", "single"}
        With "single", every number and every operation is a float. The intervals cover all rounding, that of
        the constants and of the samples too, and the result says how much wider that makes them.

    Returns
    -------
    CExport
        The two paths, the memory, the multiplications per step, and the widening of the intervals.

    Warns
    -----
    GapWarning
        If rounding widens a steady interval by more than 10 %.

    Examples
    --------
    >>> import tempfile, polyobs
    >>> d = polyobs.design(polyobs.load_problem("dorea-pimenta"), method="linear")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     code = polyobs.export_c(d, f"{folder}/observer.c", precision="single")
    >>> code.memory_bytes < 1024, code.rounding < 0.001
    (True, True)
    """
    require_design(d)
    source, header = file_names(path)
    prefix = _checked_prefix(prefix, source.stem)
    code = _Code(d, as_precision(precision), as_count(table_rows, "table_rows", least=MIN_TABLE_ROWS))
    result = CExport(
        source=source,
        header=header,
        prefix=prefix,
        constant_bytes=sum(table.bytes(code.precision) for table in code.tables),
        state_bytes=code.state_bytes,
        multiplications=code.multiplications,
        widening=code.widening,
        precision=precision,
        rounding=code.rounding,
        state_sizes=tuple(code.state_sizes.tolist()),
        input_sizes=tuple(code.input_sizes.tolist()),
    )
    if result.constant_bytes > MAX_CONSTANT_BYTES:
        raise LimitError(
            f"the tables would take {result.constant_bytes} bytes, past the limit of {MAX_CONSTANT_BYTES}: "
            f"design with a smaller memory, or export with fewer table rows"
        )
    if code.precision is SINGLE:
        _judge_rounding(result.rounding)
    fields = _fields(d, result, code)
    write_files({source: SOURCE.substitute(fields), header: HEADER.substitute(fields)})
    return result


def multiplications_per_step(d: Design) -> int:
    """What `export_c` would report, with nothing written."""
    return _Code(d, DOUBLE, MIN_TABLE_ROWS).multiplications


def _judge_rounding(share: float) -> None:
    if not np.isfinite(share):
        raise NumericalError(
            "this design has no room for the rounding of single precision, so its intervals would be "
            "infinite: design it with a smaller contraction, measure the states from their operating point, "
            "or export in double precision"
        )
    if share > _NOTABLE_ROUNDING:
        warnings.warn(
            f"rounding in single precision widens an interval by {100 * share:.3g} %: measure the states "
            f"from their operating point, sample more slowly, design with a wider gap if a mode is constant, "
            f"or export in double precision",
            GapWarning,
            stacklevel=3,
        )


def file_names(path: FilePath) -> tuple[Path, Path]:
    target = as_path(path)
    if str(path).endswith(("/", "\\")) or target.name in ("", "..", ".c", ".h"):
        raise InputError(f"{str(path)!r} has no file name: give one, such as observer.c")
    stem = target.stem if target.suffix.lower() in (".c", ".h") else target.name
    if re.search(r"""["'\\]|\?\?""", stem) or not stem.isprintable():
        raise InputError(f"C cannot include a file named {stem!r}: use no quote, backslash or ?? in its name")
    if stem.lower() in _STANDARD_HEADERS.split():
        raise InputError(f"{stem}.h would hide C's own header of that name: choose another file name")
    return target.with_name(f"{stem}.c"), target.with_name(f"{stem}.h")


def _checked_prefix(prefix: object, stem: str) -> str:
    if prefix is None:
        word = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
        return (word if word[:1].isalpha() else f"observer_{word}")[:48].rstrip("_")
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", prefix):
        raise InputError(
            f"the prefix {prefix!r} is not a C name: give a letter, then up to 47 letters, digits or _"
        )
    return prefix


class _Code:
    """The parts of `step` in the order in which they run, and what they cost."""

    def __init__(self, d: Design, precision: Precision, table_rows: int) -> None:
        problem, guarantee = lumped(d.problem), guarantee_of(d)
        if guarantee.drift is not None:
            raise InputError(
                "rounding builds up for ever in a mode that is known exactly and is not a constant, and the "
                "C code cannot bound that: give that mode a small initial error, and design again"
            )
        self.precision, self.checks = precision, len(guarantee.checks)
        self.reads_input = bool(problem.B.any() or problem.D.any())
        law = policy_parts(d.policy)
        table, headroom = rounding_of(d, precision)
        self.usual = usual_sizes(d, guarantee, table)
        counts = len(problem.A), len(problem.C), len(problem.inputs)
        self.state_sizes, _, self.input_sizes, inner = np.split(self.usual, np.cumsum(counts))
        if _is_small_filter(d):
            allowance = Allowance.factored(table, headroom, precision, self.usual)
        else:
            allowance = Allowance.whole(table, headroom, precision)
        schedule = schedule_of(guarantee, table_rows, precision)
        slack, narrowest = allowance.at(self.usual), (guarantee.upper - guarantee.lower).min(axis=0) / 2
        self.rounding = share_of_width(slack, d.steady_bound, d)
        self.widening = schedule.widening + (
            0.0 if precision is DOUBLE else share_of_width(slack, narrowest, d)
        )
        inputs = self.input_sizes if self.reads_input else None
        self.parts: list[Part] = [
            *plant_parts(problem),
            *watched_filter(len(inner)),
            *law,
            *estimate_parts(np.eye(len(problem.A)) if d.functional is None else d.functional),
            *interval_parts(guarantee.checks, len(problem.C), allowance, schedule),
            *limit_parts(LimitChecks.of(d.problem, d.functional), inputs, precision),
        ]
        self.tables = [Table("first_guess", problem.x0, "The problem's x0")]
        self.tables += [table for part in self.parts for table in part.tables]
        self.multiplications = sum(part.multiplications for part in self.parts)
        # The arrays in the estimator's struct, with their lengths.
        self.reals = {"copy": len(problem.A), "largest": len(self.usual)}
        self.reals |= {name: length for part in self.parts for name, length in part.reals.items()}
        self.counters = {name: length for part in self.parts for name, length in part.counters.items()}

    @property
    def state_bytes(self) -> int:
        real, counters = real_bytes(self.precision), 4 * (sum(self.counters.values()) + 2)
        return real * (sum(self.reals.values()) - (-counters // real))


def _is_small_filter(d: Design) -> bool:
    """Whether it has an order, 0 included, in place of taps, and so costs less than its table of rounding."""
    policy = d.policy
    if not isinstance(policy, LinearPolicy) or policy.lags > 1:
        return False
    return policy.recursion is not None or d.method == "lifted"


def _fields(d: Design, result: CExport, code: _Code) -> dict[str, object]:
    """What fills the two templates."""
    precision = code.precision
    types = {"real": real_type(precision), "f": real_suffix(precision)}
    members = [f"{types['real']} {name}[{length}];" for name, length in code.reals.items()]
    members += [f"uint32_t {name}[{length}];" for name, length in code.counters.items()]
    arrays = (code.reals | code.counters).items()
    fields: dict[str, object] = {
        **types,
        "REAL": "FLT" if precision is SINGLE else "DBL",
        "digits": np.finfo(precision.dtype).nmant + 1,
        "bits": 8 * real_bytes(precision),
        "description": _description(d, result).rstrip(),
        "header": result.header.name,
        "prefix": result.prefix,
        "PREFIX": result.prefix.upper(),
        "state": f"{result.prefix}_state",
        "states": len(d.problem.A),
        "inputs": d.problem.B.shape[1],
        "outputs": len(d.problem.C),
        "estimates": len(d.names),
        "checks": code.checks,
        "members": _indented("\n".join([*members, "uint32_t clock, lost;"])),
        "clearing": _indented(
            "\n".join(f"for (i = 0; i < {size}; i++) s->{name}[i] = 0;" for name, size in arrays)
        ),
        "tables": "\n".join(table.source(precision) for table in code.tables),
        "take_input": Template(TAKE_INPUT).substitute(types) if code.reads_input else "(void)u;",
        "statements": Template(_indented("\n".join(part.statements for part in code.parts))).substitute(
            types
        ),
        "last_step": max(1, *(part.last_step for part in code.parts)),
    }
    return fields | {"fingerprint": f"0x{zlib.crc32(repr(fields).encode()):08x}u"}


def _indented(text: str) -> str:
    return textwrap.indent(text, "    ")


def _listed(sizes: tuple[float, ...]) -> str:
    return f"[{', '.join(f'{size:.3g}' for size in sizes)}]"


def _description(d: Design, result: CExport) -> str:
    problem = d.problem
    uses = "y(0) ... y(k)" if d.form == "current" else "y(0) ... y(k - 1)"
    sampling = "" if problem.dt is None else f" The sample time is {problem.dt:g}."
    compression = f"Intervals are up to about {100 * result.widening:.2g} % wider than in Python."
    bounds = zip(d.names, d.steady_bound, d.peak_bound, strict=True)
    return comment(
        f"A state estimator with guaranteed intervals, written by polyobs (method: {d.method}). The estimate "
        f"for step k uses {uses}.{sampling} Compile as C99 and link with libm.",
        [] if problem.name is None else [f"Plant: {quoted(problem.name)}"],
        [
            f"Memory: {result.memory_bytes} bytes ({result.constant_bytes} of constant tables, "
            f"{result.state_bytes} for each estimator)",
            f"Multiplications per step: {result.multiplications}",
            *[compression] * (result.widening > 0),
        ],
        f"The arithmetic is in {result.precision} precision. Covering its rounding adds up to "
        f"{100 * result.rounding:.2g} % to a steady interval while |state| <= {_listed(result.state_sizes)} "
        f"and |u| <= {_listed(result.input_sizes)}, and more in proportion for larger signals.",
        [f"y[{i}]: {quoted(name)}" for i, name in enumerate(problem.outputs)]
        + [f"u[{i}]: {quoted(name)}" for i, name in enumerate(problem.inputs)]
        + [
            f"x[{i}]: {quoted(name)}, |error| <= {float(peak)!r} always, {float(steady)!r} in the limit"
            for i, (name, steady, peak) in enumerate(bounds)
        ],
    )
