"""Running one job per estimate on all the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from polyobs.model.progress import ProgressCallback, report

Result = TypeVar("Result")

# Each thread holds a factorisation, so their number bounds the memory too.
_MAX_THREADS = 4


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: on matrices this small, more only wait for each other."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="blas")


def for_each(
    job: Callable[[int], Result], count: int, stage: str, progress: ProgressCallback, *, threads: bool
) -> list[Result]:
    """[job(0), …, job(count − 1)], on threads if asked."""

    def quiet(index: int) -> Result:
        # Trial filters may overflow. They lose to the others, and the final proof is made elsewhere.
        with np.errstate(all="ignore"):
            return job(index)

    results: list[Result] = []
    report(progress, stage, 0, count)
    pool = ThreadPoolExecutor(min(cores(), _MAX_THREADS))
    try:
        with one_blas_thread():
            for result in (pool.map if threads else map)(quiet, range(count)):
                results.append(result)
                report(progress, stage, len(results), count)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results
