"""The floor's LPs: polyobs against Clarabel and HiGHS, and the time of the whole design.

    python experiments/bench_lifted.py [plant ...]

The plants are those of plants.py: our own, and the outside ones too if POLYOBS_DATA is set.

All three get the same LPs (one per state, over the horizon that the design settles on, with inputs scaled to
unit bounds and states to unit Kalman variance), the same relative gap and all the cores. The peers run in
warm worker processes, and the time to build their matrices is not counted. Of a plant with more than
`MOST_STATES` states, that many evenly spaced ones are solved. A peer that runs out of time is counted as if
it had finished then, which understates the ratio.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import clarabel
import highspy
import numpy as np
from plants import chosen_plants
from scipy import sparse

import polyobs
from polyobs.certify.design import steady_floors_of
from polyobs.common.threads import cores, for_each
from polyobs.lifted.floor_lp import Program
from polyobs.lifted.general_form import Model
from polyobs.model.problem import bounds_of

GAP = 0.003
FEASIBILITY = 1e-6
TIME_LIMIT = 20.0
MOST_STATES = 10
SLOW = 0.5


@dataclass(frozen=True)
class Lp:
    """Minimise cost·v subject to equations v = 0 and |limits v| ≤ 1; the optimum is about −1."""

    cost: np.ndarray
    equations: sparse.csc_array
    limits: sparse.csc_array


def scaled_lp(problem: polyobs.Problem, program: Program, row: int, horizon: int, floor: float) -> Lp:
    """The unknowns are x(1) … x(N) and d(0) … d(N − 1)."""
    disturbance, noise, _ = bounds_of(problem).sources
    x = np.sqrt(np.diag(program.base.covariance))
    A, E = problem.A * x / x[:, None], problem.E * disturbance.radius / x[:, None]
    C = problem.C * x / noise.radius[:, None]
    n, r = E.shape
    each, previous = sparse.eye_array(horizon), sparse.eye_array(horizon, k=-1)
    dynamics = sparse.kron(previous, sparse.csr_array(A)) - sparse.eye_array(horizon * n)
    equations = sparse.hstack([dynamics, sparse.kron(each, sparse.csr_array(E))], format="csc")
    outputs = sparse.kron(sparse.eye_array(horizon - 1, horizon), sparse.csr_array(C))
    limits = sparse.block_diag([outputs, sparse.eye_array(horizon * r)], format="csc")
    for matrix in (equations, limits):
        matrix.eliminate_zeros()
    cost = np.zeros(horizon * (n + r))
    cost[(horizon - 1) * n + row] = -x[row] / floor
    return Lp(cost, equations, limits)


def solve_clarabel(lp: Lp) -> float | None:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, TIME_LIMIT, 1
    settings.tol_gap_rel = settings.tol_gap_abs = GAP
    settings.tol_feas, settings.tol_ktratio = FEASIBILITY, 1.0
    equal, limited = lp.equations.shape[0], 2 * lp.limits.shape[0]
    rows = sparse.csc_matrix(sparse.vstack([lp.equations, lp.limits, -lp.limits]))
    sides = np.concatenate([np.zeros(equal), np.ones(limited)])
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(limited)]
    nothing = sparse.csc_matrix((len(lp.cost), len(lp.cost)))
    found = clarabel.DefaultSolver(nothing, lp.cost, rows, sides, cones, settings).solve()
    return -found.obj_val if "Solved" in str(found.status) else None


def solve_highs(lp: Lp) -> float | None:
    rows = sparse.vstack([lp.equations, lp.limits], format="csr")
    sides = np.concatenate([np.zeros(lp.equations.shape[0]), np.ones(lp.limits.shape[0])])
    highs, free = highspy.Highs(), np.full(len(lp.cost), np.inf)
    options = {"output_flag": False, "solver": "ipm", "run_crossover": "off", "threads": 1}
    options |= {"ipm_optimality_tolerance": GAP, "primal_feasibility_tolerance": FEASIBILITY}
    for key, value in (options | {"time_limit": TIME_LIMIT}).items():
        highs.setOptionValue(key, value)
    highs.addVars(len(free), -free, free)
    highs.changeColsCost(len(free), np.arange(len(free)), lp.cost)
    highs.addRows(len(sides), -sides, sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    highs.run()
    value = -highs.getInfo().objective_function_value
    # Without crossover HiGHS may call a point within the gap "unknown", so judge it by its value.
    return value if highs.getModelStatus() != highspy.HighsModelStatus.kTimeLimit else None


def time_peer(
    pool: ProcessPoolExecutor, solver: Callable[[Lp], float | None], lps: list[Lp]
) -> tuple[float, int]:
    """Seconds for all the LPs, and how many it did not solve to within 1 %. It stops at a round with none."""
    start, solved = time.perf_counter(), 0
    first = list(pool.map(solver, lps[: cores()])) if len(lps[0].cost) > 5e4 else []
    rest = [] if first and not any(first) else list(pool.map(solver, lps[len(first) :]))
    solved = sum(value is not None and abs(value - 1) < 0.01 for value in first + rest)
    return time.perf_counter() - start, len(lps) - solved


def measure(pool: ProcessPoolExecutor, name: str, problem: polyobs.Problem) -> tuple[float, float, float]:
    start = time.perf_counter()
    design = polyobs.design(problem)
    whole = time.perf_counter() - start
    floors = steady_floors_of(design)
    n, search, found = len(problem.A), floors.search, floors.filters
    rows = np.unique(np.linspace(0, n - 1, MOST_STATES).round().astype(int))
    jobs = [(int(row), len(found[row].proof.inputs) - 1) for row in rows]

    start = time.perf_counter()
    program = Program(Model.of(problem, None, "predictor"))
    for_each(lambda i: program.solve(*jobs[i], GAP), len(jobs), "", None, threads=program.threads)
    ours = time.perf_counter() - start

    lps = [
        scaled_lp(problem, search.program, row, horizon, design.steady_floor[row]) for row, horizon in jobs
    ]
    peers = [time_peer(pool, solver, lps) for solver in (solve_clarabel, solve_highs)]
    gap = (design.steady_bound / design.steady_floor).max() - 1
    columns = "".join(
        f"{t:9.2f}{t / ours:7.1f}×{f' ({missed} unsolved)' if missed else '':15}" for t, missed in peers
    )
    print(f"{name:30}{n:4}{whole:8.2f}{100 * gap:7.2f}{ours:9.3f}{columns}", flush=True)
    return ours, peers[0][0], peers[1][0]


def main() -> None:
    plants = chosen_plants(sys.argv[1:])
    print(f"{cores()} cores, times in seconds")
    print(f"{'plant':30}{'n':>4}{'design':>8}{'gap %':>7}{'polyobs':>9}{'Clarabel':>9}{'':23}{'HiGHS':>9}")
    with ProcessPoolExecutor(cores(), mp_context=get_context("spawn")) as pool:
        list(pool.map(time.sleep, [1.0] * cores()))
        polyobs.design(polyobs.load_problem("dorea-pimenta"), method="lifted")
        times = np.array([measure(pool, name, problem) for name, problem in plants.items()])
    slow = times[times[:, 1] > SLOW]
    if len(slow):
        ratios = np.exp(np.log(slow[:, 1:] / slow[:, :1]).mean(axis=0))
        print(f"Geometric mean over the {len(slow)} plants on which Clarabel needs over {SLOW} s:")
        print(f"{ratios[0]:.1f} times faster than Clarabel, {ratios[1]:.1f} times faster than HiGHS")


if __name__ == "__main__":
    main()
