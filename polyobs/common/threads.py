"""Running one job per estimate on all the cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from polyobs.common.progress import ProgressCallback, report

Result = TypeVar("Result")

# Each thread holds a factorisation, so their number bounds the memory too.
_MAX_THREADS = 4

_BLAS_LIMIT = Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: on small matrices more only wait for each other, and they reorder sums.

    The limit is the whole process's, and only the thread that set it can lift it. So while one caller
    holds it, the others leave it alone: they would take its 1 for the user's own setting, and restore that.
    """
    with ExitStack() as held:
        if _BLAS_LIMIT.acquire(blocking=False):
            held.callback(_BLAS_LIMIT.release)
            held.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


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
