"""The examples of Fiacchini and Millérioux and of Tuna through the tracker, with and without noise.

The papers' observers are exact without noise, and have no bound with it. The tracker's intervals close on
their estimates in the first case, and hold the truth in the second.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from polyobs import (
    LpvSystem,
    NonlinearProblem,
    Parameter,
    Polyhedron,
    Problem,
    Tracker,
    deadbeat_observer,
    lpv_observer,
    smooth,
)
from polyobs.common.arrays import Array

SAMPLES = 12


class Run(NamedTuple):
    """The intervals, the true states, and the paper's estimates, which are NaN where it promises none."""

    lower: Array
    upper: Array
    x: Array
    observed: Array


def fiacchini_millerioux(noise: float) -> Run:
    """An unknown input and a measured θ. The observer looks ahead, so its twin is `smooth`."""
    A, slope = np.array([[-4, 1, 0], [0, 0, 1], [-2, 0, 0]]), np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0]])
    E, C, rng = np.array([0, 1, 1]), [1, 0, 0], np.random.default_rng(0)
    theta, x = rng.uniform(-1, 1, SAMPLES), [rng.uniform(-1, 1, 3)]
    for value in theta[:-1]:
        free = (A + value * slope) @ x[-1]
        # The plant is unstable. Its input is a feedback that keeps it in range, which no estimator is told.
        x.append(free + E * (4 * free[0] - free[1] + rng.normal()))
    y = np.array(x)[:, 0] + rng.uniform(-noise, noise, SAMPLES)
    parameter = Parameter("theta", -1, 1, kind="measured", A=slope)
    problem = Problem(A=A, C=C, E=E, disturbance=np.inf, noise=noise, initial_error=1, parameters=[parameter])
    track = smooth(problem, y, theta=theta)
    observed = lpv_observer(LpvSystem(lambda theta: A + theta * slope, E, C)).run(y, theta).x
    return Run(track.lower, track.upper, np.array(x), np.c_[observed, np.full(SAMPLES, np.nan)])


def example_7_1(x: Array, u: Array) -> list[float]:
    return [x[1], np.cbrt(x[2]), x[0] ** 3 + x[1] ** 3]


def example_7_2(x: Array, u: Array) -> list[float]:
    return [x[0] * x[1] * x[2], x[2] / x[0], np.sqrt(x[0] * x[1] * u[0])]


@cache
def deadbeat(f: Callable[[Array, Array], list[float]], domain: tuple[float, float] | None) -> Any:
    return deadbeat_observer(
        lambda x, u: f(x, np.atleast_1d(u)), lambda x: x[0], 3, domain=domain, input_domain=(0, np.inf)
    )


def tuna(example: int, noise: float) -> Run:
    """Example 7.1 or 7.2. The observer's row k uses the samples before k, like the predictor form."""
    f, rng = (example_7_1, example_7_2)[example - 1], np.random.default_rng(example)
    u, x = rng.uniform(0.7, 1.5, SAMPLES), [[0.8, 1.3, 0.6]]
    for known in u[:-1, None]:
        x.append(f(np.array(x[-1]), known))
    y = np.array(x)[:, 0] + rng.uniform(-noise, noise, SAMPLES)
    domain = (0, np.inf) if example == 2 else None
    problem = NonlinearProblem(
        f,
        lambda x, u: x[0],
        x0=[1, 1, 1],
        initial_error=0.5,
        noise=noise,
        inputs=["u"],
        state_limits=domain and Polyhedron.box([0] * 3, [np.inf] * 3),
    )
    track = Tracker(problem, form="predictor").run(y, u)
    observer = deadbeat(f, domain)
    observed = observer.run(y, u, x0=problem.x0).x.copy()
    observed[: observer.steps] = np.nan
    return Run(track.lower, track.upper, np.array(x), observed)


def main() -> int:
    print("Over the entries that the paper's observer reconstructs:")
    print(
        f"{'':26}{'noise':>7}{'its largest error':>19}{'largest half-width':>20}{'median':>9}  truth inside"
    )
    lost = False
    for name, example in (
        ("Fiacchini and Millérioux", fiacchini_millerioux),
        ("Tuna 7.1", lambda noise: tuna(1, noise)),
        ("Tuna 7.2", lambda noise: tuna(2, noise)),
    ):
        for noise in (0, 0.001, 0.01):
            lower, upper, x, observed = example(noise)
            given, inside = np.isfinite(observed), ((lower <= x) & (x <= upper)).all()
            error, radius = np.abs(observed - x)[given].max(), (upper - lower)[given] / 2
            figures = f"{noise:7g}{error:19.1e}{radius.max():20.1e}{np.median(radius):9.1e}"
            print(f"{name:26}{figures}  {'always' if inside else 'NO'}")
            lost |= not inside
    return int(lost)


if __name__ == "__main__":
    raise SystemExit(main())
