"""Spreading work over a `concurrent.futures` executor or a Dask client."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from polyobs.common.arrays import as_count
from polyobs.errors import InputError, LimitError, PolyobsError

MAX_WORKERS = 256

# Seconds to wait for a scheduler's answer, and then for its first worker.
_SCHEDULER_PATIENCE = 10.0
_WORKER_PATIENCE = 60.0

Shared = TypeVar("Shared")
Part = TypeVar("Part")
Result = TypeVar("Result")


@contextmanager
def open_executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """An executor for `monte_carlo`, closed on the way out; None if the work is to stay in this process.

    Parameters
    ----------
    workers : int, optional
        The number of local processes. This needs no Dask.
    scheduler : str, optional
        The address of a running Dask scheduler.
    """
    if workers is not None and scheduler is not None:
        raise InputError("both workers and a scheduler are given: a Dask cluster has its own, so give one")
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            yield client
    elif workers is None or as_count(workers, "workers", least=1) == 1:
        yield None
    else:
        with _process_pool(int(workers)) as pool:
            yield pool


@contextmanager
def _process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    if workers > MAX_WORKERS:
        raise LimitError(f"workers is {workers}, past the limit of {MAX_WORKERS}: use fewer, or a scheduler")
    # A forked child would inherit the locks of BLAS and HiGHS threads. Ctrl-C is the parent's to handle.
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        with _interrupts_held():
            for _ in range(workers):
                pool.submit(int)
        yield pool
    except BaseException:
        # Or else shutdown would wait for batches that nobody wants.
        for process in list((pool._processes or {}).values()):
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started meanwhile inherit the hold, so an early Ctrl-C gets no traceback from them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    if not isinstance(address, str) or not address.strip():
        raise InputError("the scheduler's address is empty or not text: give it as tcp://HOST:PORT")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs Dask, which is not installed: install polyobs with its dask extra, "
            "or use local workers"
        ) from None
    try:
        client = Client(address, timeout=_SCHEDULER_PATIENCE, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({error}): start one, and give it as tcp://HOST:PORT"
        ) from None
    try:
        try:
            client.wait_for_workers(1, timeout=_WORKER_PATIENCE)
        except TimeoutError:
            raise InputError(f"the Dask scheduler at {address!r} has no workers: start some") from None
        yield client
    finally:
        client.close()


def map_in_order(
    task: Callable[[Shared, Part], Result], shared: Shared, parts: Iterable[Part], executor: Any
) -> Generator[Result, None, None]:
    """``task(shared, part)`` for each part, in order, with only a few for each worker in flight."""
    if executor is None:
        yield from (task(shared, part) for part in parts)
        return
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise InputError(
            f"executor is a {type(executor).__name__}: give a concurrent.futures executor or a Dask client"
        )
    pending: deque[Any] = deque()
    try:
        submit, workers = _submitter(task, shared, executor)
        for part in parts:
            pending.append(submit(part))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except PolyobsError:
        raise
    except Exception as error:
        raise PolyobsError(
            f"the executor failed ({type(error).__name__}: {error}): check that it is open, and that its "
            f"workers have memory and this version of polyobs"
        ) from error
    finally:
        for future in pending:
            future.cancel()


def _submitter(task: Callable[..., Any], shared: Any, executor: Any) -> tuple[Callable[[Any], Any], int]:
    """A function that submits one part, and the number of parts that can run at once."""
    cores = os.cpu_count() or 1
    if not hasattr(executor, "nthreads"):
        return lambda part: executor.submit(task, shared, part), getattr(executor, "_max_workers", cores)
    # The result of a task is sent once and, unlike scattered data, is made again if its worker dies.
    held = executor.submit(_same, shared, pure=False)
    threads = sum(executor.nthreads().values())
    return lambda part: executor.submit(task, held, part, pure=False), max(threads, cores)


def _same(value: Shared) -> Shared:
    return value
