"""Time and peak memory of `calibrate` as a record grows, and its linear program beside HiGHS.

    python experiments/bench_calibration.py [rows ...]

The plant is two masses on springs, with four states, two disturbances and two position sensors. The guess is
ten times off both ways. Each length runs in a process of its own, and times are CPU seconds.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import signal, sparse
from scipy.optimize import linprog

import polyobs

TRUTH = np.array([1.0, 0.5, 0.002, 0.004])
MOST_FOR_HIGHS, HIGHS_SECONDS = 2000, 30


def plant(bounds: np.ndarray) -> polyobs.Problem:
    A = [[0, 1, 0, 0], [-2, -0.4, 1, 0.2], [0, 0, 0, 1], [1, 0.2, -1, -0.2]]
    E = np.eye(4)[:, 1::2]
    model = signal.StateSpace(A, E, np.eye(4)[::2], np.zeros((2, 2)))
    return polyobs.Problem.from_system(
        model, dt=0.1, E=E, disturbance=bounds[:2], noise=bounds[2:], initial_error=1
    )


def least_multiple(problem: polyobs.Problem, y: np.ndarray, bounds: np.ndarray) -> float:
    """The least multiple of the bounds that explains y, by HiGHS's interior-point method."""
    rows, eye = len(y), sparse.eye_array
    move = sparse.kron(eye(rows - 1, rows, k=1), np.eye(4)) - sparse.kron(eye(rows - 1, rows), problem.A)
    pushes = -sparse.kron(eye(rows - 1), problem.E * bounds[:2])
    equal = sparse.hstack([move, pushes, np.zeros((move.shape[0], 1))])
    errors = sparse.block_diag([sparse.kron(eye(rows), problem.C / bounds[2:, None]), eye(2 * rows - 2)])
    centres = np.r_[(y / bounds[2:]).ravel(), np.zeros(2 * rows - 2)]
    below = sparse.hstack([sparse.vstack([errors, -errors]), -np.ones((2 * len(centres), 1))])
    cost = np.eye(1, below.shape[1], below.shape[1] - 1)[0]
    limits, options = np.r_[centres, -centres], {"time_limit": HIGHS_SECONDS}
    zeros = np.zeros(move.shape[0])
    found = linprog(cost, below, limits, equal, zeros, (None, None), "highs-ipm", options=options)
    return found.fun if found.success else np.nan


def mebibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(rows: int) -> str:
    true, guess = plant(TRUTH), plant(TRUTH * [10, 10, 0.1, 0.1])
    draws = np.random.default_rng(0).uniform(-1, 1, (rows, 4)) * TRUTH
    y = signal.dlsim((true.A, true.E, true.C, true.D, 1), draws[:, :2])[1] + draws[:, 2:]
    polyobs.calibrate(guess, y[:20], np.zeros((20, 2)))  # Imports what it needs.
    idle, start = mebibytes(), time.process_time()
    found = polyobs.calibrate(guess, y, np.zeros((rows, 2)), margin=1)
    seconds, memory = time.process_time() - start, mebibytes() - idle
    bounds = np.array([bound.after for bound in found.bounds[:4]])
    line = f"{rows:8,}{seconds:9.1f}{1e3 * seconds / rows:8.2f}{memory:7.0f}{1024 * memory / rows:9.1f}"
    line += f"{min(bounds / TRUTH):9.2f} to {max(bounds / TRUTH):.2f}"
    if rows <= MOST_FOR_HIGHS:
        start = time.process_time()
        multiple = least_multiple(true, y, bounds)
        line += f"{time.process_time() - start:9.1f}{multiple:10.4f}"
    return line


def main() -> None:
    print("    rows  seconds  ms/row    MiB  KiB/row    found / truth  HiGHS s  its scale")
    for rows in map(int, sys.argv[1:] or (2000, 5000, 20_000, 100_000)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(pool.submit(measure, rows).result(), flush=True)


if __name__ == "__main__":
    main()
