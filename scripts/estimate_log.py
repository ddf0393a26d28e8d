"""Run an estimator over a measured log, and find the first sample that the model cannot explain.

The log is made here: a DC motor whose encoder drops a reading, and later slips. Put your own in its place.
"""

import csv

import numpy as np

import polyobs


def write_log(problem: polyobs.Problem, path: str) -> None:
    rng, x = np.random.default_rng(0), np.zeros(3)
    disturbances, noises = problem.disturbance.sample(500, rng=rng), problem.noise.sample(500, rng=rng)
    with open(path, "w", newline="", encoding="utf-8") as stream:
        log = csv.writer(stream)
        log.writerow(["time", "voltage", "encoder", "ammeter"])
        for k, (disturbance, noise) in enumerate(zip(disturbances, noises, strict=True)):
            voltage = 6.0 * np.sin(k / 40)
            angle, current = problem.C @ x + noise
            log.writerow([f"{0.02 * k:.2f}", voltage, "" if k == 150 else angle + 0.1 * (k >= 400), current])
            x = problem.A @ x + problem.B @ [voltage] + problem.E @ disturbance


def main() -> None:
    problem = polyobs.load_problem("dc-motor")
    write_log(problem, "motor.csv")
    summary = polyobs.estimate_log(polyobs.design(problem), "motor.csv", "estimates.csv")
    print(f"{summary.samples} samples, {summary.missing} missing; the intervals are in estimates.csv")
    if summary.first_inconsistent is not None:
        print(f"first fault: line {summary.first_inconsistent.line}, at {summary.first_inconsistent.time} s")


if __name__ == "__main__":
    main()
