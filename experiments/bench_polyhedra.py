"""Vertices, facets, redundant rows and membership, against plain cdd, `polytope` and a bare matrix product.

Each time is the least processor time of several runs from the raw arrays, and polyobs's includes all its
checks. The peers run in turn with polyobs, and each prints what it counted, or −1 if it gave up.
"""

import time
from collections.abc import Callable, Iterator
from itertools import permutations, product

import cdd
import numpy as np
import polytope
from threadpoolctl import threadpool_limits

from polyobs import Polyhedron

Routes = dict[str, Callable[[], int]]
Case = tuple[str, str, Routes]
rng = np.random.default_rng(0)


def cdd_rows(A: np.ndarray, b: np.ndarray) -> cdd.Matrix:
    return cdd.matrix_from_array(np.column_stack([b, -A]).tolist(), rep_type=cdd.RepType.INEQUALITY)


def vertices(name: str, A: np.ndarray, b: np.ndarray, *, slow_peer: bool = False) -> Case:
    routes: Routes = {
        "polyobs": lambda: len(Polyhedron(A, b).vertices),
        "cdd": lambda: len(cdd.copy_generators(cdd.polyhedron_from_matrix(cdd_rows(A, b))).array),
    }
    if slow_peer:
        routes["polytope"] = lambda: len(polytope.extreme(polytope.Polytope(A, b)))
    return "vertices", f"{name}, {len(A)} rows in {A.shape[1]}-D", routes


def redundancy(name: str, A: np.ndarray, b: np.ndarray, *, slow_peer: bool = False) -> Case:
    routes: Routes = {
        "polyobs": lambda: len(Polyhedron(A, b).minimal().A),
        "cdd": lambda: len(A) - len(cdd.redundant_rows(cdd_rows(A, b))),
    }
    if slow_peer:
        routes["polytope"] = lambda: len(polytope.reduce(polytope.Polytope(A, b)).A)
    return "redundancy", f"{name}, {len(A)} rows in {A.shape[1]}-D", routes


def facets(name: str, points: np.ndarray) -> Case:
    def by_cdd() -> int:
        rows = np.column_stack([np.ones(len(points)), points]).tolist()
        hull = cdd.polyhedron_from_matrix(cdd.matrix_from_array(rows, rep_type=cdd.RepType.GENERATOR))
        found = cdd.copy_inequalities(hull)
        return len(found.array) - len(found.lin_set)

    routes: Routes = {"polyobs": lambda: len(Polyhedron.from_vertices(points).A), "cdd": by_cdd}
    return "facets", f"{name}, {len(points)} points in {points.shape[1]}-D", routes


def membership(count: int, dim: int) -> Case:
    A, b, points = sphere(count, dim), np.ones(count), rng.normal(size=(1000, dim)) / 2
    P = Polyhedron(A, b)
    routes: Routes = {
        "polyobs": lambda: int(P.contains(points).sum()),
        "product": lambda: int((points @ A.T <= b).all(axis=1).sum()),
    }
    return "contains", f"1000 points, {count} rows in {dim}-D", routes


def sphere(count: int, dim: int) -> np.ndarray:
    points = rng.normal(size=(count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def box(dim: int) -> np.ndarray:
    return np.vstack([np.eye(dim), -np.eye(dim)])


def cuts(nodes: int) -> np.ndarray:
    sides = np.array([(0, *side) for side in product((0, 1), repeat=nodes - 1)])
    i, j = np.triu_indices(nodes, 1)
    return (sides[:, i] != sides[:, j]).astype(float)


def cases() -> Iterator[Case]:
    for dim in (3, 4):
        A = sphere(200, dim)
        for name, b in (("tangent", np.ones(200)), ("tangent, shifted", 1 + A @ np.full(dim, 3))):
            yield vertices(name, A, b, slow_peer=True)
            yield redundancy(name, A, b, slow_peer=True)

    for dim, count in product((6, 8), (100, 500)):
        yield redundancy("scattered", sphere(count, dim), rng.uniform(1, 10, count))
        far = dim**0.5 * rng.uniform(0.8, 2, count - 2 * dim)
        yield redundancy(
            "a box and more", np.vstack([box(dim), sphere(len(far), dim)]), np.r_[[1] * 2 * dim, far]
        )
    for dim in (6, 8):
        loop = rng.normal(size=(dim, dim))
        loop *= 0.9 / np.abs(np.linalg.eigvals(loop)).max()
        A = np.vstack([box(dim) @ np.linalg.matrix_power(loop, k) for k in range(15)])
        yield redundancy("15 steps of a loop", A, np.ones(len(A)))

    angles = np.arange(8) * np.pi / 4
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    yield vertices("octagon", A, np.ones(8))
    A = A + 0.2 * rng.normal(size=A.shape)
    yield vertices("uneven, shifted", A, rng.uniform(1, 1.3, 8) + A @ [3, 4])
    yield vertices("tangent", sphere(14, 3), np.ones(14))
    A = np.vstack([box(3), list(product((1, -1), repeat=3))])
    yield vertices("cuboctahedron", A, np.repeat([1.0, 2.0], [6, 8]))
    yield vertices("cut cube", np.vstack([box(4), sphere(4, 4)]), np.ones(12))
    yield vertices(
        "unbounded (cdd counts rays)",
        np.column_stack([np.linspace(-1, 1, 8), -np.ones(8)]),
        np.linspace(-1, 1, 8) ** 2,
    )

    yield facets("cut polytope", cuts(6))
    yield facets("the same, turned", rng.permutation(cuts(6)) @ np.linalg.qr(rng.normal(size=(15, 15)))[0])
    yield facets("cut polytope", cuts(5))
    yield facets("Birkhoff's", np.array([np.eye(4)[list(order)].ravel() for order in permutations(range(4))]))
    yield facets("zeros and ones", rng.integers(2, size=(30, 10)).astype(float))
    yield facets("on a circle", sphere(8, 2))

    yield membership(14, 3)
    yield membership(100, 6)


def timed(routes: Routes) -> dict[str, tuple[float, int]]:
    """The least time of each route over up to 200 runs or half a second, and the count that it found."""
    times: dict[str, list[float]] = {name: [] for name in routes}
    counts = {}
    for _ in range(200):
        for name, route in routes.items():
            if sum(times[name]) < 0.5:
                start = time.process_time()
                try:
                    counts[name] = route()
                except RuntimeError:  # cdd finds its own rounding inconsistent
                    if name != "cdd":
                        raise
                    counts[name] = -1
                times[name].append(time.process_time() - start)
    return {name: (min(times[name]), counts[name]) for name in routes}


def main() -> None:
    Polyhedron.from_vertices(sphere(9, 3)).minimal()  # loads what is imported on first use
    print(f"{'task':<11}{'set':<38}{'count':>6}{'ms':>9}{'peer':>10}{'count':>6}{'ms':>10}{'÷ polyobs':>11}")
    for task, name, routes in cases():
        results = timed(routes)
        ours, found = results.pop("polyobs")
        for peer, (seconds, count) in results.items():
            left = f"{task:<11}{name:<38}{found:>6}{1e3 * ours:>9.2f}"
            print(f"{left}{peer:>10}{count:>6}{1e3 * seconds:>10.2f}{seconds / ours:>11.3f}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
