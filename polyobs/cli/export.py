"""`polyobs export`."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from polyobs.cli import common
from polyobs.cli.terminal import say
from polyobs.codegen.c_export import export_c, file_names
from polyobs.files.design_file import load_design


def run(arguments: Namespace) -> bool:
    """Verify a design, write it as C, and say what the code costs."""
    d = load_design(arguments.design)
    path = f"{Path(arguments.design).stem}.c" if arguments.output is None else arguments.output
    common.check_outputs([arguments.design], *file_names(path))
    common.verify(d)
    code = export_c(d, path, **common.given(arguments, "prefix", "table_rows", "precision"))
    files = {"source": str(code.source), "header": str(code.header)}
    if common.publish(asdict(code) | files | {"memory_bytes": code.memory_bytes}, arguments, to_file=False):
        say(f"Wrote {code.source} and {code.header}, with {code.prefix}_init and {code.prefix}_step.")
        say(f"Memory: {code.constant_bytes:,} bytes of constants, and {code.state_bytes:,} bytes of RAM.")
        say(f"Multiplications per step: at most {code.multiplications:,}.")
        if code.precision == "single":
            sizes = zip(
                (*d.problem.states, *d.problem.inputs), code.state_sizes + code.input_sizes, strict=True
            )
            limits = ", ".join(f"|{name}| <= {size:.3g}" for name, size in sizes)
            say(
                f"Rounding in single precision widens a steady interval by up to "
                f"{common.percent(code.rounding)} while {limits}, and in proportion for larger signals."
            )
        share = common.percent(code.widening)
        if code.widening > code.rounding and code.precision == "single":
            say(f"With the short table of error bounds, early intervals can be up to {share} wider in all.")
        elif code.widening > code.rounding:
            say(f"The table of error bounds was shortened, which widens early intervals by up to {share}.")
    return True
