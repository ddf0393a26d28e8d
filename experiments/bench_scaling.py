"""How the time and memory of `design` grow with the number of states.

    python experiments/bench_scaling.py [masses | tanks] [states ...]

Each size runs in a process of its own, so that its peak memory is its own.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.linalg import expm

import polyobs


def masses(states: int) -> polyobs.Problem:
    """Unit masses on unit springs between two walls, sampled at 0.5 s. Every fifth is pushed and measured."""
    count = states // 2
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    chosen = np.eye(count)[::5]
    flow = np.zeros((2 * count + len(chosen),) * 2)
    flow[:count, count : 2 * count] = np.eye(count)
    flow[count : 2 * count] = np.hstack([-springs, -0.2 * np.eye(count) - 0.05 * springs, chosen.T])
    step = expm(0.5 * flow)[: 2 * count]
    C = np.hstack([np.roll(chosen, 2, axis=1), np.zeros_like(chosen)])
    return polyobs.Problem(
        A=step[:, : 2 * count], C=C, E=step[:, 2 * count :], disturbance=0.1, noise=0.02, initial_error=1
    )


def tanks(states: int) -> polyobs.Problem:
    """Tanks that each drain a tenth of their level into the next. All leak; every fourth is measured."""
    A = 0.88 * np.eye(states) + 0.1 * np.eye(states, k=-1)
    return polyobs.Problem(A=A, C=np.eye(states)[3::4], disturbance=0.01, noise=0.05, initial_error=1)


CHAINS = {"masses": masses, "tanks": tanks}


def measure(chain: str, states: int) -> str:
    problem = CHAINS[chain](states)
    start = time.perf_counter()
    design = polyobs.design(problem)
    seconds = time.perf_counter() - start
    mebibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    gap = 100 * ((design.steady_bound / design.steady_floor).max() - 1)
    taps = len(design.policy.taps) - 1
    return f"{chain:8}{states:7}{len(problem.C):9}{taps:6}{gap:7.2f}{seconds:9.1f}{mebibytes:7.0f}"


def main() -> None:
    chains = [word for word in sys.argv[1:] if word in CHAINS] or list(CHAINS)
    sizes = [int(word) for word in sys.argv[1:] if word not in CHAINS] or [10, 20, 50, 100, 200]
    print(f"{'chain':8}{'states':>7}{'outputs':>9}{'taps':>6}{'gap %':>7}{'seconds':>9}{'MiB':>7}")
    for chain in chains:
        for states in sizes:
            with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
                print(pool.submit(measure, chain, states).result(), flush=True)


if __name__ == "__main__":
    main()
