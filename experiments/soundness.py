"""Try to break every design of every plant of plants.py, under every sampling.

Each design must show no violation and no false alarm, and must be caught once its bounds are shrunk by
10 %. "reached" is the least share of a peak bound that the worst sampling attained. The exit status is 1
if anything fails.
"""

import argparse
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from plants import chosen_plants

import polyobs
from polyobs.simulation.executors import open_executor
from polyobs.simulation.monte_carlo import SAMPLINGS

# Each variant's options, and the most states that it is tried on.
VARIANTS: dict[str, tuple[dict[str, Any], float]] = {
    "lifted": ({"method": "lifted"}, np.inf),
    "peak": ({"method": "lifted", "objective": "peak"}, 10),
    "current": ({"method": "lifted", "form": "current"}, 10),
    "linear": ({"method": "linear"}, np.inf),
    "deadbeat": ({"method": "deadbeat"}, np.inf),
    "polyhedral": ({"method": "polyhedral"}, 4),
}


def attack(d: polyobs.Design, **options: Any) -> tuple[bool, str]:
    """Whether the design stands, and a line that says so."""
    results = {sampling: polyobs.monte_carlo(d, sampling=sampling, **options) for sampling in SAMPLINGS}
    violations = sum(result.violations for result in results.values())
    alarms = sum(result.false_alarms for result in results.values())
    shrunk = replace(d, steady_bound=0.9 * d.steady_bound, peak_bound=0.9 * d.peak_bound)
    caught = polyobs.monte_carlo(shrunk, sampling="worst", **options).violations > 0
    reached = (results["worst"].worst[d.peak_bound > 0] / d.peak_bound[d.peak_bound > 0]).min(initial=1.0)
    line = f"{violations} violations, {alarms} false alarms, reached {reached:.3f}, shrunk: "
    return caught and not violations and not alarms, line + ("caught" if caught else "MISSED")


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", help="names of plants; all by default")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    plants = chosen_plants(arguments.plants)
    sound = True
    with open_executor(arguments.workers) as executor:
        for plant, problem in plants.items():
            for name in (name for name in arguments.variants if len(problem.A) <= VARIANTS[name][1]):
                try:
                    d = polyobs.design(problem, **VARIANTS[name][0])
                except (polyobs.InfeasibleError, polyobs.LimitError, polyobs.NumericalError) as error:
                    line = f"refused: {str(error)[:70]}"
                else:
                    stands, line = attack(d, runs=arguments.runs, steps=arguments.steps, executor=executor)
                    sound &= stands
                print(f"{plant:<30}{name:<12}{line}", flush=True)
    print("Every design stands." if sound else "FAILED")
    return sound


if __name__ == "__main__":
    sys.exit(not main())
