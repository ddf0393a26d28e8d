"""The size of the exported C on a Cortex-M4, whose floating-point unit has single precision only.

    python experiments/bench_cortex_m4.py [plant ...]

It needs the GNU Arm toolchain and its C library: on Debian or Ubuntu,
``apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi``.

Each export is linked alone, with no start-up code, so the flash is all that it adds to a program: its code,
its tables, and what it takes from the libraries. The RAM is one estimator, the libraries' variables, and the
stack frames of the exported functions. Each cell is flash + RAM, in bytes. The plants are the shipped
examples and those of plants.py; one of more than `MOST_STATES` states is left out unless it is named.

The run fails if single precision needs a routine for doubles, or misses `TARGET_BYTES`.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import polyobs
from polyobs.files.examples import example_names

MOST_STATES = 11
# Flash and RAM together, in single precision, at order n, for a plant of up to `TARGET_STATES` states.
TARGET_BYTES, TARGET_STATES = 4096, 4

TOOLS = "arm-none-eabi-"
FLAGS = ["-std=c99", "-Os", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
ADVICE = (
    "this needs arm-none-eabi-gcc and its C library: on Debian or Ubuntu, run\n"
    "    apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi"
)
# The run-time library's names for arithmetic on doubles and for conversions to them. With this processor no
# routine can compute in double precision without one of them.
_DOUBLE_ROUTINE = re.compile(r"__aeabi_(c?d\w+|\w+2d)|__\w+df\w*")


@dataclass(frozen=True)
class Footprint:
    flash: int
    ram: int
    double_routines: list[str]

    def __str__(self) -> str:
        return f"{self.flash} + {self.ram}"


def has_toolchain() -> bool:
    """Whether the compiler is there, and the maths library too. For a missing one it prints no folder."""
    return shutil.which(f"{TOOLS}gcc") is not None and Path(_tool("gcc", "-print-file-name=libm.a")).is_file()


def _tool(name: str, *arguments: str, folder: str | None = None) -> str:
    command = [TOOLS + name, *arguments]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def footprint(d: polyobs.Design, precision: str) -> Footprint:
    """Export, compile and link the design, and measure the result."""
    with tempfile.TemporaryDirectory() as folder:
        polyobs.export_c(d, Path(folder, "observer.c"), precision=precision)
        Path(folder, "user.c").write_text('#include "observer.h"\nobserver_state estimator;\n')
        _tool("gcc", *FLAGS, "-fstack-usage", "-c", "observer.c", "user.c", folder=folder)
        kept = "-Wl,--gc-sections,--entry=observer_step,-u,observer_init,-u,estimator"
        link = ["--specs=nano.specs", "-nostartfiles", kept, "observer.o", "user.o", "-lm", "-o", "image"]
        _tool("gcc", *FLAGS, *link, folder=folder)
        code, data, zeroed = map(int, _tool("size", "image", folder=folder).splitlines()[1].split()[:3])
        frames = [int(line.split("\t")[1]) for line in Path(folder, "observer.su").read_text().splitlines()]
        symbols = [line.split()[-1] for line in _tool("nm", "image", folder=folder).splitlines()]
    return Footprint(code + data, data + zeroed + sum(frames), [*filter(_DOUBLE_ROUTINE.fullmatch, symbols)])


def measure(name: str, problem: polyobs.Problem) -> list[str]:
    """Print the plant's row, and return what it fails."""
    n = len(problem.A)
    designs = polyobs.design(problem, order=n), polyobs.design(problem, method="lifted")
    small, small_double, tapped, tapped_double = (
        footprint(d, precision) for d in designs for precision in ("single", "double")
    )
    print(f"| `{name}` | {n} | {small} | {small_double} | {tapped} | {tapped_double} |", flush=True)
    faults = [f"{name} calls {routine}" for routine in small.double_routines + tapped.double_routines]
    if n <= TARGET_STATES and small.flash + small.ram > TARGET_BYTES:
        faults.append(f"{name} needs {small.flash + small.ram} bytes, more than {TARGET_BYTES}")
    return faults


def main(names: list[str]) -> None:
    from plants import chosen_plants

    if not has_toolchain():
        sys.exit(ADVICE)
    examples = {name: polyobs.load_problem(name) for name in example_names()}
    plants = chosen_plants(names, examples)
    warnings.simplefilter("ignore", polyobs.GapWarning)
    print(_tool("gcc", "--version").splitlines()[0], *FLAGS)
    print("| Plant | n | Order n, single | Order n, double | Taps, single | Taps, double |")
    chosen = {name: plant for name, plant in plants.items() if names or len(plant.A) <= MOST_STATES}
    if faults := [fault for name, plant in chosen.items() for fault in measure(name, plant)]:
        sys.exit("\n".join(faults))
    print("No single-precision export calls a routine for doubles.")
    print(f"Up to {TARGET_STATES} states, each one of order n fits in {TARGET_BYTES} bytes.")


if __name__ == "__main__":
    main(sys.argv[1:])
