"""Small filters: the order against the gap to the floor, and against the cost of the C code.

    POLYOBS_DATA=folder python experiments/bench_order.py [plant ...]

A gap is the geometric mean over the states of steady bound / floor − 1. A cost is the multiplications of one
step in C, over the n² + 2 n p of a Kalman filter with a fixed gain. The peers are that Kalman filter's worst
case and the default design, which has taps. The time is the processor's, for the whole design of order 2 n,
and the size is that of the single-precision export of order n. Plants of more than `MOST_STATES` states are
left out unless they are named.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import polyobs
from polyobs.codegen.c_export import multiplications_per_step
from polyobs.lifted.general_form import base_gain

MOST_STATES = 11


def measure(path: Path, problem: polyobs.Problem) -> None:
    p, n = problem.C.shape
    tapped = polyobs.design(problem)

    def gap(d: polyobs.Design) -> str:
        return f"{100 * np.expm1(np.log(d.steady_bound / tapped.steady_floor).mean()):.1f}"

    def both(d: polyobs.Design) -> str:
        return f"{gap(d)} % at {multiplications_per_step(d) / (n * n + 2 * n * p):.1f}×"

    small = [polyobs.design(problem, order=order) for order in (0, n)]
    start = time.process_time()
    small.append(polyobs.design(problem, order=2 * n))
    seconds = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        code = polyobs.export_c(small[1], Path(folder, "observer.c"), precision="single")
    kalman = gap(polyobs.analyze(problem, base_gain(problem)))
    cells = [f"`{path.stem}`", n, f"{kalman} %", *map(both, [*small, tapped]), f"{seconds:.1f}"]
    print(
        "|",
        " | ".join(map(str, [*cells, code.memory_bytes, f"{100 * code.rounding:.2g} %"])),
        "|",
        flush=True,
    )


def main() -> None:
    if "POLYOBS_DATA" not in os.environ:
        sys.exit("set POLYOBS_DATA to a folder with plants/*.json")
    print("| Plant | n | Kalman | Order 0 | Order n | Order 2n | Taps | Seconds | Bytes | Rounding |")
    for path in sorted(Path(os.environ["POLYOBS_DATA"], "plants").glob("*.json")):
        problem = polyobs.load_problem(path)
        if path.stem in sys.argv[1:] or (len(sys.argv) == 1 and len(problem.A) <= MOST_STATES):
            measure(path, problem)


if __name__ == "__main__":
    main()
