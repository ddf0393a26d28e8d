"""What a step of the tracker costs: against linprog and ZonoOpt, against the number of states, and over time.

Times are of this process's CPU. ZonoOpt is left out unless it is installed (`pip install zonoopt`), and the
published plants unless POLYOBS_DATA is set. Arguments choose among the parts: peers, widths, states, long.
"""

import json
import os
import resource
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from runpy import run_path
from time import process_time
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from polyobs import Problem, Tracker, load_problem, smooth
from polyobs.common.arrays import Array
from polyobs.model.problem import bounds_of, sampled_problem

WINDOW = 40
WARM_UP, TIMED = 120, 120
# ZonoOpt's tolerances are tightened until each side of its box is within this share of the true width.
AGREEMENT = 1e-3


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = process_time()
    return work(*arguments), process_time() - start


def chain(masses: int) -> Problem:
    """Unit masses in a row on springs. A force acts on the last, and every third position is measured."""
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * K, np.eye(masses)], [-4 * K, -0.4 * K]])
    matrices = {"A": A, "E": np.eye(2 * masses)[:, [-1]], "C": np.eye(2 * masses)[:masses:3]}
    return sampled_problem(matrices | {"dt": 0.1, "disturbance": 0.2, "noise": 0.005, "initial_error": 0.1})


def record(problem: Problem, steps: int) -> tuple[Array, Array, Array]:
    """The states, outputs and (zero) inputs of a run with uniform signals."""
    rng, x = np.random.default_rng(0), np.zeros((steps, len(problem.A)))
    for k, push in enumerate(problem.disturbance.sample(steps - 1, rng) @ problem.E.T):
        x[k + 1] = problem.A @ x[k] + push
    return x, x @ problem.C.T + problem.noise.sample(steps, rng), np.zeros((steps, problem.B.shape[1]))


def tracked(
    problem: Problem, steps: int = TIMED, warm_up: int = WARM_UP, **options: Any
) -> tuple[Any, float]:
    """The rows after the warm-up, and the seconds that each took."""
    (x, y, u), tracker = record(problem, warm_up + steps), Tracker(problem, **options)
    tracker.run(y[:warm_up], u[:warm_up])
    track, seconds = timed(tracker.run, y[warm_up:], u[warm_up:])
    assert track.consistent.all() and ((track.lower <= x[warm_up:]) & (x[warm_up:] <= track.upper)).all()
    return track, seconds / steps


def by_linprog(problem: Problem, centre: Array, radius: Array, y: Array) -> tuple[Array, float]:
    """The box of the state after the samples y, from an earlier box. Only the quicker solves are timed."""
    (n, r), (push, noise, _) = problem.E.shape, (bound.radius for bound in bounds_of(problem).sources)
    G, seen, middle = np.eye(n, n + r * len(y)) * radius[:, None], [], []
    for k, sample in enumerate(y):
        centre, G = problem.A @ centre, problem.A @ G
        G[:, n + r * k : n + r * (k + 1)] = problem.E * push
        seen.append(problem.C @ G / noise[:, None])
        middle.append((sample - problem.C @ centre) / noise)
    M, b = np.vstack(seen), np.concatenate(middle)
    A, b, unit = np.vstack([M, -M]), np.r_[1 + b, 1 - b], np.abs(G).sum(axis=1)
    costs = np.vstack([G, -G]) / np.tile(unit, 2)[:, None]

    def solved(presolve: bool) -> list[float]:
        return [linprog(cost, A, b, bounds=(-1, 1), options={"presolve": presolve}).fun for cost in costs]

    least, seconds = min((timed(solved, presolve) for presolve in (True, False)), key=lambda run: run[1])
    return centre + np.reshape(least, (2, n)) * [unit, -unit], seconds


def by_zonoopt(problem: Problem, centre: Array, radius: Array, y: Array, true: Array) -> tuple[float, float]:
    """The seconds for the box of the same set as a constrained zonotope, and the error that is left in it."""
    import zonoopt

    def zonotope(G: Array, c: Array) -> Any:
        return zonoopt.Zono(sparse.csc_matrix(G), c)

    push, noise, _ = (bound.radius for bound in bounds_of(problem).sources)
    A, C = sparse.csc_matrix(problem.A), sparse.csc_matrix(problem.C / noise[:, None])
    states, settings = zonotope(np.diag(radius), centre), zonoopt.OptSettings()
    for sample in y:
        states = zonoopt.minkowski_sum(zonoopt.affine_map(states, A), zonotope(problem.E * push, 0 * centre))
        states = zonoopt.intersection(states, zonotope(np.eye(len(noise)), sample / noise), C)
    settings.k_max_admm, settings.rho = 20_000, float(np.mean(true[1] - true[0]))
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        settings.eps_prim = settings.eps_dual = tolerance
        box, seconds = timed(states.bounding_box, settings)
        sides = np.array([[box[i].lower(), box[i].upper()] for i in range(len(centre))]).T
        if (error := float(np.max(np.abs(sides - true) / (true[1] - true[0])))) < AGREEMENT:
            break
    return seconds, error


def plants() -> Iterator[tuple[str, Problem]]:
    yield "dorea-pimenta", load_problem("dorea-pimenta")
    yield from ((f"chain of {masses} masses", chain(masses)) for masses in (2, 3))
    for name in ("alamo_2005", "cora_pedestrian", "quadruple_tank", "cora_tank_6", "cora_vehicle_6"):
        if folder := os.environ.get("POLYOBS_DATA"):
            yield name, Problem(**json.loads(Path(folder, "plants", f"{name}.json").read_text()))


def peers() -> None:
    print(f"A step in ms, and each peer's time for a window of {WINDOW} steps over the tracker's.")
    print("The targets are 20 for linprog and 5 for ZonoOpt. Width is the default tracker's over linprog's.")
    print(f"{'':20}states  zonotope  window={WINDOW}  default  width  linprog ÷ each   ZonoOpt ÷ default")
    for name, problem in plants():
        ways = ({"method": "zonotope"}, {"window": WINDOW}, {})
        runs = [min((tracked(problem, **way) for _ in range(3)), key=lambda run: run[1]) for way in ways]
        (quick, same, own), track = (seconds for _, seconds in runs), runs[-1][0]
        y, width = record(problem, WARM_UP + TIMED)[1][WARM_UP:], track.upper - track.lower
        ends = range(WINDOW, TIMED, 30)
        windows = [(track.x[k - WINDOW], width[k - WINDOW] / 2, y[k - WINDOW + 1 : k + 1]) for k in ends]
        boxes, times = zip(*(by_linprog(problem, *window) for window in windows), strict=True)
        ratio, lp = np.exp(np.log(width[ends] / np.diff(boxes, axis=1)[:, 0]).mean()), np.median(times)
        line = f"{name:20}{len(problem.A):6}{quick * 1e3:10.3f}{same * 1e3:11.2f}{own * 1e3:9.2f}{ratio:7.3f}"
        line += f"{lp * 1e3:9.1f}{lp / same:5.0f}×{lp / own:4.0f}×"
        if find_spec("zonoopt"):
            seconds, error = by_zonoopt(problem, *windows[0], boxes[0])
            line += f"{seconds * 1e3:10.0f}{seconds / own:6.0f}×  (off by {error:.2%})"
        print(line, flush=True)


def widths() -> None:
    history = run_path(str(Path(__file__).parents[1] / "tests" / "tracking" / "history.py"))
    print("Width over the whole history's: exact, smooth, zonotope; then with 80 % of the samples missing")
    folder = os.environ.get("POLYOBS_DATA")
    for path in sorted(Path(folder, "plants").glob("*.json")) if folder else ():
        plant, ratios = Problem(**json.loads(path.read_text())), []
        for missing in (0, 0.8) if len(plant.A) <= 11 else ():
            problem, y, u = history["at_rest"](plant, 200, missing=missing)
            ends = np.eye(len(plant.A))[[0, -1]]
            last, middle = (history["whole_history"](problem, y, u, k, ends) for k in (199, 100))
            for track, k, (lower, upper) in (
                (Tracker(problem).run(y, u), 199, last),
                (smooth(problem, y, u), 100, middle),
                (Tracker(problem, method="zonotope").run(y, u), 199, last),
            ):
                ratios.append(np.prod(ends @ (track.upper - track.lower)[k] / (upper - lower)) ** 0.5)
        if ratios:
            print(f"{path.stem:30}", *(f"{ratio:7.3f}" for ratio in ratios), flush=True)


def states() -> None:
    print("A step in ms on a chain of masses: states, outputs, zonotope, exact; the zonotope's width over it")
    for masses in (1, 2, 3, 6, 12, 24):
        problem, steps = chain(masses), (48, WARM_UP) if masses < 24 else (16, 48)
        (wide, quick), (narrow, slow) = (tracked(problem, *steps, method=m) for m in ("zonotope", "exact"))
        ratio = np.exp(np.log((wide.upper - wide.lower) / (narrow.upper - narrow.lower)).mean())
        print(
            f"{2 * masses:6}{len(problem.C):6}{quick * 1e3:10.2f}{slow * 1e3:10.1f}{ratio:8.2f}", flush=True
        )


def long() -> None:
    print("One tracker over a long record: rows so far, ms a row, and the process's peak MiB")
    problem = load_problem("dorea-pimenta")
    tracker, (x, y, _) = Tracker(problem), record(problem, 100_000)
    for truth, samples in zip(np.split(x, 5), np.split(y, 5), strict=True):
        track, seconds = timed(tracker.run, samples)
        assert ((track.lower <= truth) & (truth <= track.upper)).all()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts KiB.
        print(f"{tracker.samples:8}{seconds / len(samples) * 1e3:8.2f}{peak:8.0f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, widths, states, long)}
    with threadpool_limits(1):
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
