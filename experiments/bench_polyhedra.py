"""Vertex enumeration and redundancy removal, against plain cdd and the `polytope` package.

The sets have 200 rows tangent to a sphere, about the origin and about another point. Each time is the
least processor time of several runs from the raw arrays, and polyobs's includes all its checks.
"""

import time
from collections.abc import Callable

import cdd
import numpy as np
import polytope
from threadpoolctl import threadpool_limits

from polyobs import Polyhedron

ROWS = 200
Route = Callable[[np.ndarray, np.ndarray], int]


def cdd_matrix(A: np.ndarray, b: np.ndarray) -> cdd.Matrix:
    return cdd.matrix_from_array(np.column_stack([b, -A]).tolist(), rep_type=cdd.RepType.INEQUALITY)


TASKS: dict[str, dict[str, Route]] = {
    "vertices": {
        "polyobs": lambda A, b: len(Polyhedron(A, b).vertices),
        "cdd": lambda A, b: len(cdd.copy_generators(cdd.polyhedron_from_matrix(cdd_matrix(A, b))).array),
        "polytope": lambda A, b: len(polytope.extreme(polytope.Polytope(A, b))),
    },
    "redundancy": {
        "polyobs": lambda A, b: len(Polyhedron(A, b).minimal().A),
        "cdd": lambda A, b: len(A) - len(cdd.redundant_rows(cdd_matrix(A, b))),
        "polytope": lambda A, b: len(polytope.reduce(polytope.Polytope(A, b)).A),
    },
}


def timed(route: Route, A: np.ndarray, b: np.ndarray) -> tuple[float, int]:
    """The least time over up to 30 runs or half a second, and the count that the route found."""
    times: list[float] = []
    while sum(times) < 0.5 and len(times) < 30:
        start = time.process_time()
        count = route(A, b)
        times.append(time.process_time() - start)
    return min(times), count


def main() -> None:
    rng = np.random.default_rng(0)
    Polyhedron.from_vertices(rng.normal(size=(9, 3))).minimal()  # loads what is imported on first use
    print(f"{'task':<11}{'dim':>4}{'centre':>8}{'library':>10}{'count':>7}{'ms':>10}{'÷ polyobs':>11}")
    for dim in (3, 4):
        A = rng.normal(size=(ROWS, dim))
        A /= np.linalg.norm(A, axis=1, keepdims=True)
        for centre in (0, 3):
            b = 1 + A @ np.full(dim, centre)
            for task, routes in TASKS.items():
                results = {name: timed(route, A, b) for name, route in routes.items()}
                for name, (seconds, count) in results.items():
                    ratio = seconds / results["polyobs"][0]
                    case = f"{task:<11}{dim:>4}{centre:>8}"
                    print(f"{case}{name:>10}{count:>7}{1e3 * seconds:>10.2f}{ratio:>11.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
