"""The maximal invariant set, against the iteration Ω₊ = Ω ∩ pre(Ω) on the `polytope` package.

Both start from the raw arrays; polyobs's time includes its final check. The last column is the largest
amount by which one result passes a facet of the other, found by scipy's linprog.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import polytope
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from polyobs import Polyhedron, maximal_invariant_set

Rows = tuple[np.ndarray, np.ndarray]
DISTURBANCE = 0.002


def by_polyobs(A: np.ndarray) -> Rows:
    ones = np.ones(len(A))
    W = Polyhedron.box(-DISTURBANCE * ones, DISTURBANCE * ones)
    omega = maximal_invariant_set(A, Polyhedron.box(-ones, ones), W)
    return omega.A, omega.b


def by_polytope(A: np.ndarray) -> Rows:
    omega = polytope.box2poly([[-1.0, 1.0]] * len(A))
    while True:
        before = polytope.Polytope(omega.A @ A, omega.b - DISTURBANCE * np.abs(omega.A).sum(axis=1))
        after = omega.intersect(before)
        # Its own `<=` goes by set differences and is far slower: a fixed point keeps the same rows.
        old, new = (np.column_stack([P.A, P.b]) for P in (omega, after))
        if (np.abs(new[:, None] - old).max(axis=2).min(axis=1) < 1e-9).all():
            return after.A, after.b
        omega = after


def excess(inner: Rows, outer: Rows) -> float:
    return max(-linprog(-a, *inner, bounds=(None, None)).fun - b for a, b in zip(*outer, strict=True))


def timed(route: Callable[[], Rows]) -> tuple[float, Rows]:
    """The least processor time over up to 10 runs or one second."""
    times: list[float] = []
    while sum(times) < 1 and len(times) < 10:
        start = time.process_time()
        rows = route()
        times.append(time.process_time() - start)
    return min(times), rows


def main() -> None:
    rng, ratios = np.random.default_rng(0), []
    print(
        f"{'states':>6}{'pole':>6}{'facets':>8}{'polyobs ms':>12}{'polytope ms':>13}{'ratio':>8}{'apart':>10}"
    )
    for n in range(2, 7):
        for radius in (0.8, 0.95):
            A = rng.normal(size=(n, n))
            A *= radius / np.abs(np.linalg.eigvals(A)).max()
            (ours, mine), (theirs, other) = (timed(partial(route, A)) for route in (by_polyobs, by_polytope))
            apart = max(excess(mine, other), excess(other, mine))
            ratios.append(theirs / ours)
            case = f"{n:>6}{radius:>6}{len(mine[1]):>8}"
            print(f"{case}{1e3 * ours:>12.1f}{1e3 * theirs:>13.1f}{ratios[-1]:>8.1f}{apart:>10.0e}")
    print(f"ratio: least {min(ratios):.1f}, geometric mean {np.exp(np.log(ratios).mean()):.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
