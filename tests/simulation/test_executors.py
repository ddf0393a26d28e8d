import os
import socket
import sys
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest

from polyobs import InputError, LimitError, PolyobsError, monte_carlo
from polyobs.simulation import executors
from polyobs.simulation.executors import map_in_order, open_executor
from tests.simulation.cases import made

JOBS = [
    ("every-feature", {"runs": 3000, "steps": 30, "seed": 5}),
    ("contractive", {"runs": 1100, "steps": 20, "sampling": "worst"}),
    ("online-lp", {"runs": 260, "steps": 3, "sampling": "vertices"}),
]


def assert_same(first, second):
    for key in ("violations", "false_alarms", "worst", "lowest", "highest", "example"):
        assert np.array_equal(getattr(first, key), getattr(second, key)), key


def assert_all_same(executor):
    for kind, options in JOBS:
        assert_same(monte_carlo(made(kind), executor=executor, **options), monte_carlo(made(kind), **options))


def test_threads_give_the_same_result():
    with ThreadPoolExecutor(3) as pool:
        assert_all_same(pool)


def test_processes_give_the_same_result_without_dask_and_report_a_death(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with open_executor(2, None) as pool:
        assert_all_same(pool)
        assert pool.submit(os._exit, 1).exception() is not None
        with pytest.raises(PolyobsError, match="executor failed"):
            monte_carlo(made("gain"), executor=pool)


def test_an_interrupt_does_not_wait_for_the_workers():
    with pytest.raises(KeyboardInterrupt), open_executor(2, None) as pool:
        workers = list(pool._processes.values())
        raise KeyboardInterrupt
    assert workers and all(worker.exitcode not in (None, 0) for worker in workers)


def test_work_in_flight_is_bounded_and_cancelled():
    class Lazy(Future):
        def result(self):
            return None

    class Pool:
        _max_workers = 3

        def submit(self, *_):
            futures.append(Lazy())
            return futures[-1]

    futures = []
    results = map_in_order(print, None, range(10**9), Pool())
    for _ in range(5):
        next(results)
    results.close()
    assert [future.cancelled() for future in futures] == [False] * 5 + [True] * 6


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "memory_limit": 0}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, silence_logs=100, **options) as local:
        yield local


def test_dask_survives_a_worker_that_dies(cluster):
    cluster.scale(2)
    d, options, killed = made("every-feature"), {"runs": 12_000, "steps": 30}, []
    with open_executor(None, cluster.scheduler_address) as client:
        client.wait_for_workers(2, timeout=120)

        def kill_a_worker(progress):
            if progress.done and not killed:
                # The one that holds most, so that finished batches and the shared data are lost with it.
                held = client.has_what()
                killed.append(max(held, key=lambda address: len(held[address])))
                client.run(os._exit, 1, workers=killed, on_error="ignore")

        result = monte_carlo(d, executor=client, progress=kill_a_worker, **options)
        assert killed[0] not in client.nthreads()
        assert_same(result, monte_carlo(d, **options))
        assert_same(monte_carlo(d, executor=client.get_executor(), runs=9), monte_carlo(d, runs=9))


def test_a_scheduler_with_no_workers(cluster, monkeypatch):
    monkeypatch.setattr(executors, "_WORKER_PATIENCE", 0.2)
    with pytest.raises(InputError, match="no workers"), open_executor(None, cluster.scheduler_address):
        pass


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_SCHEDULER_PATIENCE", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"), open_executor(None, address):
            pass


def test_a_scheduler_needs_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="dask extra"), open_executor(None, "unused"):
        pass


@pytest.mark.parametrize("workers", [None, 1])
def test_one_worker_is_this_process(workers):
    with open_executor(workers, None) as executor:
        assert executor is None


@pytest.mark.parametrize(
    ("workers", "scheduler", "error"),
    [(0, None, InputError), (10**6, None, LimitError), (2, "unused", InputError), (None, " ", InputError)],
)
def test_bad_arguments(workers, scheduler, error):
    with pytest.raises(error), open_executor(workers, scheduler):
        pass
