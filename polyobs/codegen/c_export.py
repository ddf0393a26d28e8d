"""A design as one C99 source and its header."""

import re
import textwrap
import zlib
from dataclasses import dataclass
from pathlib import Path
from string import Template

import numpy as np

from polyobs.certify.design import Design, guarantee_of, require_design
from polyobs.codegen.c_bounds import schedule_of
from polyobs.codegen.c_parts import (
    Part,
    estimate_part,
    interval_part,
    plant_part,
    policy_parts,
    schedule_part,
)
from polyobs.codegen.c_text import comment, quoted
from polyobs.common.arrays import as_count
from polyobs.common.atomic import FilePath, as_path, write_files
from polyobs.errors import InputError, LimitError

# Compilers need gigabytes for tables larger than this.
MAX_CONSTANT_BYTES = 2**26
MIN_TABLE_ROWS = 4

# A header of one of these names would hide the standard one from the exported source or its caller.
_STANDARD_HEADERS = (
    "assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp signal stdarg "
    "stdbool stddef stdint stdio stdlib string tgmath time wchar wctype"
)

_HEADER = Template("""\
$description
#ifndef POLYOBS_${PREFIX}_H
#define POLYOBS_${PREFIX}_H

#include <stdint.h>

#define ${PREFIX}_STATES $states
#define ${PREFIX}_INPUTS $inputs
#define ${PREFIX}_OUTPUTS $outputs
#define ${PREFIX}_ESTIMATES $estimates
#define ${PREFIX}_FINGERPRINT $fingerprint

#ifdef __cplusplus
extern "C" {
#endif

/* All that one running estimator remembers. Its members are private. */
typedef struct {
$members
} $state;

/* Start, or start again, from the guess x0[${PREFIX}_STATES]. NULL means zero. */
void ${prefix}_init($state *s, const double *x0);

/*
 * Take the sample y[${PREFIX}_OUTPUTS], u[${PREFIX}_INPUTS] of step k; u may be NULL only if no input acts.
 * Write the estimate for step k, and the interval that holds the true value while the stated bounds
 * hold, to x, lower and upper, three separate arrays of ${PREFIX}_ESTIMATES.
 *
 * Return 1, or 0 if the stated bounds cannot explain the sample. After a NaN, an infinity or an
 * overflow, every call returns 0, x = NaN and infinite intervals until ${prefix}_init is called.
 */
int ${prefix}_step($state *s, const double *y, const double *u, double *x, double *lower, double *upper);

#ifdef __cplusplus
}
#endif

#endif
""")

_SOURCE = Template("""\
/* Written by polyobs: do not edit. The header says how to use it. */
#include "$header"

#include <float.h>
#include <math.h>
#include <stddef.h>

#if ${PREFIX}_FINGERPRINT != $fingerprint
#error "the header comes from another export: export both files again"
#endif
#if FLT_RADIX != 2 || DBL_MANT_DIG < 53
#error "the intervals are guaranteed only for a 64-bit double"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "the intervals are not guaranteed under fast math: compile this file without it"
#endif

enum { STATES = $states, INPUTS = $inputs, OUTPUTS = $outputs, ESTIMATES = $estimates, SIZES = $sizes };

$tables
static double dot(const double *a, const double *b, size_t count)
{
    double sum = 0.0;
    size_t i;
    for (i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* Keep the largest size of each value, on which the allowance for rounding rests. */
static void watch($state *s, size_t first, const double *values, size_t count)
{
    size_t i;
    for (i = 0; i < count; i++) {
        if (!isfinite(values[i])) s->lost = 1;
        if (fabs(values[i]) > s->largest[first + i]) s->largest[first + i] = fabs(values[i]);
    }
}

$functions
void ${prefix}_init($state *s, const double *x0)
{
    size_t i;
$clearing
    for (i = 0; x0 && i < STATES; i++) s->copy[i] = x0[i];
    s->largest[SIZES - 1] = 1.0;
    s->clock = s->lost = 0;
}

int ${prefix}_step($state *s, const double *y, const double *u, double *x, double *lower, double *upper)
{
    double z[OUTPUTS + ESTIMATES], next[STATES];
    double *const correction = z + OUTPUTS;
    int bounded, consistent = 1;
    size_t i;

    watch(s, 0, s->copy, STATES);
    watch(s, STATES, y, OUTPUTS);
    $take_input
    for (i = 0; i < ESTIMATES; i++) correction[i] = 0.0;

$statements
    for (i = 0; i < STATES; i++) s->copy[i] = next[i];
    /* The clock stops once nothing depends on it, so it never wraps round. */
    if (s->clock < ${last_step}u) s->clock++;
    return consistent && !s->lost;
}
""")


_TAKE_INPUT = """\
if (!u) {
        u = plant_d[0]; /* any numbers will do: nothing is claimed from here on */
        s->lost = 1;
    }
    watch(s, STATES + OUTPUTS, u, INPUTS);"""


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
    widening : float
        The most by which compressing the tables widened a bound, as a share of its half-width; 0 if exact.
    """

    source: Path
    header: Path
    prefix: str
    constant_bytes: int
    state_bytes: int
    multiplications: int
    widening: float

    @property
    def memory_bytes(self) -> int:
        """The tables and one running estimator together."""
        return self.constant_bytes + self.state_bytes


def export_c(d: Design, path: FilePath, *, prefix: str | None = None, table_rows: int = 1024) -> CExport:
    """Write a design as C99 that allocates nothing and needs only libm. Both files are written, or neither.

    Parameters
    ----------
    d : Design
        With any policy but the online LP.
    path : path
        The files' name, with ``.c``, with ``.h`` or with neither.
    prefix : str, optional
        The start of every C name; by default it is made from the files' name.
    table_rows : int
        The most rows in the table of bounds by step. A longer table is replaced by straight lines that lie
        outside it.
    """
    require_design(d)
    source, header = file_names(path)
    prefix = _checked_prefix(prefix, source.stem)
    parts, widening = _parts(d, as_count(table_rows, "table_rows", least=MIN_TABLE_ROWS))
    reals, counters = _members(d, parts)
    result = CExport(
        source=source,
        header=header,
        prefix=prefix,
        constant_bytes=sum(table.bytes for part in parts for table in part.tables),
        state_bytes=8 * sum(reals.values()) + 8 * ((sum(counters.values()) + 3) // 2),
        multiplications=sum(part.multiplications for part in parts),
        widening=widening,
    )
    if result.constant_bytes > MAX_CONSTANT_BYTES:
        raise LimitError(
            f"the tables would take {result.constant_bytes} bytes, past the limit of {MAX_CONSTANT_BYTES}: "
            f"design with a smaller memory, or export with fewer table rows"
        )
    fields = _fields(d, result, parts)
    write_files({source: _SOURCE.substitute(fields), header: _HEADER.substitute(fields)})
    return result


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


def _acting_inputs(d: Design) -> int:
    """The number of inputs that the code reads: none if none has an effect."""
    return d.problem.B.shape[1] if d.problem.B.any() or d.problem.D.any() else 0


def _parts(d: Design, table_rows: int) -> tuple[list[Part], float]:
    """The parts in the order in which they run, and the widening of the bounds."""
    law = policy_parts(d.policy)
    guarantee, inputs = guarantee_of(d), _acting_inputs(d)
    if guarantee.drift is not None:
        raise InputError(
            "rounding builds up for ever in a mode that is known exactly and is not a constant, and the C "
            "code cannot bound that: give that mode a small initial error, and design again"
        )
    schedule = schedule_of(guarantee, table_rows)
    sizes = np.r_[: sum(d.problem.C.shape) + inputs, -1]
    return [
        plant_part(d.problem, inputs),
        *law,
        estimate_part(d.functional),
        schedule_part(schedule),
        interval_part(guarantee.checks, guarantee.rounding[:, sizes], guarantee.headroom[sizes]),
    ], schedule.widening


def _members(d: Design, parts: list[Part]) -> tuple[dict[str, int], dict[str, int]]:
    """The arrays of doubles and of counters in the estimator's struct, with their lengths."""
    reals = {"copy": len(d.problem.A), "largest": sum(d.problem.C.shape) + _acting_inputs(d) + 1}
    reals |= {name: length for part in parts for name, length in part.reals.items()}
    return reals, {name: length for part in parts for name, length in part.counters.items()}


def _fields(d: Design, result: CExport, parts: list[Part]) -> dict[str, object]:
    """What fills the two templates."""
    reals, counters = _members(d, parts)
    state = f"{result.prefix}_state"
    members = [f"double {name}[{length}];" for name, length in reals.items()]
    members += [f"uint32_t {name}[{length}];" for name, length in counters.items()] + [
        "uint32_t clock, lost;"
    ]
    clearing = [
        f"for (i = 0; i < {length}; i++) s->{name}[i] = 0;" for name, length in (reals | counters).items()
    ]
    fields: dict[str, object] = {
        "description": _description(d, result).rstrip(),
        "header": result.header.name,
        "prefix": result.prefix,
        "PREFIX": result.prefix.upper(),
        "state": state,
        "states": len(d.problem.A),
        "inputs": d.problem.B.shape[1],
        "outputs": len(d.problem.C),
        "estimates": len(d.names),
        "sizes": reals["largest"],
        "members": _indented("\n".join(members)),
        "clearing": _indented("\n".join(clearing)),
        "tables": "\n".join(table.source() for part in parts for table in part.tables),
        "functions": "".join(part.functions for part in parts).replace("$state", state),
        "take_input": _TAKE_INPUT if _acting_inputs(d) else "(void)u;",
        "statements": _indented("\n".join(part.statements for part in parts if part.statements)),
        "last_step": max(1, *(part.last_step for part in parts)),
    }
    return fields | {"fingerprint": f"0x{zlib.crc32(repr(fields).encode()):08x}u"}


def _indented(text: str) -> str:
    return textwrap.indent(text, "    ")


def _description(d: Design, result: CExport) -> str:
    problem = d.problem
    uses = "y(0) ... y(k)" if d.form == "current" else "y(0) ... y(k - 1)"
    sampling = "" if problem.dt is None else f" The sample time is {problem.dt:g}."
    compression = f"Compressing the bounds widened them by up to about {100 * result.widening:.2g} %."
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
        [f"y[{i}]: {quoted(name)}" for i, name in enumerate(problem.outputs)]
        + [f"u[{i}]: {quoted(name)}" for i, name in enumerate(problem.inputs)]
        + [
            f"x[{i}]: {quoted(name)}, |error| <= {float(peak)!r} always, {float(steady)!r} in the limit"
            for i, (name, steady, peak) in enumerate(bounds)
        ],
    )
