"""The exact check for one output, against Theorem 3.1 written out with scipy.optimize.linprog.

polyobs gets a fresh set each time, so its time includes finding the vertices. The peer is given them.
"""

import time

import numpy as np
from scipy.optimize import linprog

from polyobs import Polyhedron, Problem, check_contractivity

TARGET = 300


def written_out(problem: Problem, G: np.ndarray, vertices: np.ndarray, noise: float) -> float:
    """The paper's programs (6) and (10) at every z of the theorem, for a disturbance of half-width 1."""
    A, C, n = problem.A, problem.C, len(problem.A)
    delta, rows, rate = np.abs(G @ problem.E).sum(axis=1), np.vstack([G, C, -C]), -np.inf
    for z in np.unique(vertices @ C.T + [-noise, noise]):
        limits = np.append(np.ones(len(G)), [z + noise, noise - z])
        phi = np.array([-linprog(-row, rows, limits, bounds=(None, None)).fun for row in G @ A])
        level = np.column_stack([G, -np.ones(len(G))])
        rate = max(rate, linprog(np.eye(n + 1)[n], level, -phi - delta, bounds=(None, None)).fun)
    return rate


def main() -> None:
    rng, noise = np.random.default_rng(0), 0.2
    A, C, E = 0.4 * rng.standard_normal((3, 3)), rng.standard_normal((1, 3)), 0.05 * np.eye(3)
    problem = Problem(A=A, C=C, E=E, disturbance=1, noise=noise, initial_error=1)
    normals = rng.standard_normal((20, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    points = Polyhedron.from_vertices(np.vstack([normals[:11], -normals[:11]]))
    shapes = {"few vertices": points.A / points.b[:, None], "many vertices": np.vstack([normals, -normals])}

    print(f"{'3-D set':<15}{'facets':>7}{'vertices':>10}{'linprog':>11}{'polyobs':>11}{'ratio':>8}  rates")
    for name, G in shapes.items():
        times = []
        for _ in range(21):
            start, omega = time.perf_counter(), Polyhedron(G, np.ones(len(G)))
            ours = check_contractivity(problem, omega).rate
            times.append(time.perf_counter() - start)
        start = time.perf_counter()
        theirs = written_out(problem, G, omega.vertices, noise)
        slow, fast = time.perf_counter() - start, float(np.median(times))
        print(
            f"{name:<15}{len(G):>7}{len(omega.vertices):>10}{slow:>9.2f} s{1e3 * fast:>8.1f} ms"
            f"{slow / fast:>8.0f}  {theirs:.9f}, {ours:.9f}"
        )
        if abs(ours - theirs) > 1e-6 * theirs:
            raise SystemExit("the two rates differ")
    print(f"target: a ratio of {TARGET}")


if __name__ == "__main__":
    main()
