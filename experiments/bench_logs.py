"""Time and peak memory of `polyobs estimate` as a log grows.

    python experiments/bench_logs.py [rows ...]

The log of ten million rows and its estimates take about 2 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import polyobs

BLOCK = 100_000


def write_log(path: Path, rows: int) -> None:
    """Noise around a plant at rest, which the bounds explain."""
    rng = np.random.default_rng(0)
    with path.open("w") as log:
        log.write("k,y1\n")
        for first in range(0, rows, BLOCK):
            values = rng.uniform(-1, 1, min(BLOCK, rows - first))
            log.writelines(f"{k},{y:.4f}\n" for k, y in enumerate(values, first))


def main() -> None:
    print(f"{'rows':>12}{'seconds':>9}{'MiB':>6}")
    with tempfile.TemporaryDirectory() as folder:
        design, log, output = (Path(folder, name) for name in ("design.json", "log.csv", "estimates.csv"))
        polyobs.save_design(polyobs.design(polyobs.load_problem("dorea-pimenta"), method="lifted"), design)
        for rows in map(int, sys.argv[1:] or (10**5, 10**6, 10**7)):
            write_log(log, rows)
            start = time.perf_counter()
            command = [sys.executable, "-m", "polyobs", "estimate", str(design), str(log), "-o", str(output)]
            child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            if child.returncode:
                sys.exit(f"polyobs estimate ended with the status {child.returncode}")
            mebibytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            print(f"{rows:12,}{time.perf_counter() - start:9.1f}{mebibytes:6.0f}", flush=True)


if __name__ == "__main__":
    main()
