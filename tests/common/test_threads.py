from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from polyobs import design, monte_carlo
from polyobs.common.threads import one_blas_thread
from tests.plants import paper


def blas_threads():
    # The solver SCS, which cvxpy loads, has a copy of its own that polyobs never calls.
    pools = [pool for pool in threadpool_info() if "scs" not in pool["filepath"]]
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    # From a thread that ends, because threadpoolctl lets no other change a limit while its setter lives.
    def limit(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, count, "blas").result()

    before = max(blas_threads())
    limit(2)
    yield
    limit(before)


@pytest.mark.parametrize("work", ["lifted", "linear", "monte carlo"])
def test_the_first_to_start_may_finish_first(two_threads, work):
    d, inside, go = design(paper(), method="linear"), Event(), Event()

    def pause(_):
        if blas_threads() == {1}:
            inside.set()
            go.wait(30)

    def job():
        if work == "monte carlo":
            return monte_carlo(d, runs=4, steps=10, progress=pause)
        return design(paper(), method=work, progress=pause)

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(job)
        assert inside.wait(30)
        with one_blas_thread():
            go.set()
            first.result()
        assert blas_threads() == {2}
