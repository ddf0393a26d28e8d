"""What a step costs: the explicit law against the online LP and Shamma's observer, and Monte Carlo.

All on Dórea and Pimenta's example. Each time is the best of a few repeats, in seconds of this process's
CPU, and each rival is first checked against what it is compared with.
"""

from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import polyobs
from polyobs.common.arrays import Array
from polyobs.geometry.lp import LinearProgram
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.tracking.baselines import ShammaObserver, ZonotopicFilter

REPEATS = 3


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        start = process_time()
        work()
        times.append(process_time() - start)
    return min(times)


def trajectory(problem: polyobs.Problem, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The states and outputs of one run with uniform inputs."""
    x = np.empty((steps, len(problem.A)))
    x[0] = problem.initial_error.sample(1, rng)[0]
    for k, push in enumerate(problem.disturbance.sample(steps - 1, rng) @ problem.E.T):
        x[k + 1] = problem.A @ x[k] + push
    return x, x @ problem.C.T + problem.noise.sample(steps, rng)


class PaperLaw:
    """The online law as the paper states it: an LP for each φ_i(z), then one for v. HiGHS starts warm."""

    def __init__(self, problem: polyobs.Problem, region: polyobs.Polyhedron) -> None:
        self.G = G = region.A / region.b[:, None]
        self.costs, self.noise = -G @ problem.A, problem.noise.support([1.0])
        self.margins = problem.disturbance.support(G @ problem.E)
        rows = np.vstack([G, problem.C, -problem.C])
        self.heights = [LinearProgram(cost, rows, np.ones(len(rows))) for cost in self.costs]
        self.level = LinearProgram(np.eye(G.shape[1] + 1)[-1], -np.c_[G, np.ones(len(G))], np.zeros(len(G)))

    def inject(self, z: Array, *_: object) -> Array:
        for program in self.heights:
            program.set_rhs(np.r_[z, -z] + self.noise, rows=[-2, -1])
        self.level.set_rhs(np.array([program.solve().value for program in self.heights]) - self.margins)
        return self.level.solve().x[:-1]


def law_cost(policy: Any, innovations: Array) -> float:
    inject, unused = policy.inject, np.zeros(2)
    return seconds(lambda: [inject(z, unused, unused, None) for z in innovations]) / len(innovations)


def run_cost(make: Callable[[], Any], x: Array, y: Array) -> float:
    result = make().run(y)
    assert ((result.lower <= x) & (x <= result.upper)).all()
    return seconds(lambda: make().run(y)) / len(y)


def call_cost(d: polyobs.Design, y: Array) -> float:
    return seconds(lambda: list(map(d.estimator().step, y))) / len(y)


def step_loop(d: polyobs.Design, runs: int, steps: int) -> Array:
    """Monte Carlo as a user would write it."""
    rng, worst = np.random.default_rng(0), np.zeros(len(d.names))
    for _ in range(runs):
        estimator = d.estimator()
        for x, y in zip(*trajectory(d.problem, steps, rng), strict=True):
            worst = np.maximum(worst, np.abs(x - estimator.step(y).x))
    return worst


def show(what: str, ours: float, theirs: float, target: int | None) -> None:
    verdict = "" if target is None else f"target {target}: {'met' if theirs >= target * ours else 'NOT MET'}"
    print(f"  {what:<44}{theirs * 1e6:>10.2f} µs{ours * 1e6:>9.2f} µs{theirs / ours:>8.0f}×  {verdict}")


def per_step(explicit: polyobs.Design) -> None:
    problem, region = explicit.problem, explicit.error_set
    online, literal = polyobs.analyze(problem, OnlineLpPolicy(problem, region)), PaperLaw(problem, region)
    x, y = trajectory(problem, 20_000, np.random.default_rng(0))
    z = y - explicit.estimator().run(y).x @ problem.C.T
    for sample in z[:20]:
        literal.inject(sample)
        assert literal.level.solve().value <= explicit.contraction
    law, run = law_cost(explicit.policy, z), run_cost(explicit.estimator, x, y)
    print(f"The explicit law, on a set of {len(region.b)} facets: rival, ours, ratio")
    show("law alone: the paper's online LPs", law, law_cost(literal, z[:100]), 100)
    show("law alone: our online LP (φ tabulated)", law, law_cost(online.policy, z[:1000]), 100)
    show("whole step in run: our online LP", run, run_cost(online.estimator, x[:1000], y[:1000]), 100)
    live = [call_cost(d, y[:500]) for d in (explicit, online)]
    show("one call of step, checks too: our online LP", live[0], live[1], None)
    for name, kind, steps, target in (
        ("Shamma's observer", ShammaObserver, 100, 100),
        ("zonotopic Kalman filter", ZonotopicFilter, 1000, None),
    ):
        show(
            f"whole step in run: {name}", run, run_cost(partial(kind, problem), x[:steps], y[:steps]), target
        )


def main() -> None:
    problem = polyobs.load_problem("dorea-pimenta")
    designs = {method: polyobs.design(problem, method=method) for method in ("polyhedral", "lifted")}
    per_step(designs["polyhedral"])
    print("Monte Carlo, for each step of each run: a Python loop over step, ours, ratio")
    for method, d in designs.items():
        assert (step_loop(d, 1, 200) <= d.peak_bound).all() and not polyobs.monte_carlo(d).violations
        ours = seconds(partial(polyobs.monte_carlo, d, runs=5000, steps=200)) / (5000 * 200)
        show(method, ours, seconds(partial(step_loop, d, 20, 200)) / (20 * 200), 50)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
