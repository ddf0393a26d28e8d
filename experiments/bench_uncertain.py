"""What uncertain parameters and nonlinear functions cost the tracker, in width and in time.

The peer is the same tracker with more knowledge: the true parameters, or the plant linearised along its true
path. With POLYOBS_DATA set, the real battery cell in its logs/cell.csv is run too.
"""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from polyobs import NonlinearProblem, Parameter, Polyhedron, Problem, Track, Tracker, load_problem
from polyobs.common.arrays import Array
from polyobs.model.problem import continuous_model, replaced

Rate = Callable[[Array], Array]

STEP, NOISE, FORCE = 0.05, 0.02, 0.1


def radius(track: Track) -> Array:
    return (track.upper - track.lower) / 2


def spring(samples: int = 300) -> None:
    problem, rng = load_problem("uncertain-spring"), np.random.default_rng(0)
    model = continuous_model(problem)

    def fixed(values: list[float]) -> Problem:
        pairs = list(zip(values, problem.parameters, strict=True))
        A = model.A + sum(value * p.A for value, p in pairs if p.A is not None)
        B = model.B + sum(value * p.B for value, p in pairs if p.B is not None)
        return replaced(problem, A=A, B=B, parameters=())

    true, x = fixed([4.5, 0.65, 1.06]), [np.array([0.05, -0.1])]
    u = np.repeat(rng.uniform(-1, 1, (samples // 10, 1)), 10, axis=0)
    for known in u[:-1]:
        x.append(true.A @ x[-1] + true.B @ known + true.E @ rng.uniform(-0.02, 0.02, 1))
    y = np.array(x)[:, 0] + rng.uniform(-0.001, 0.001, samples)
    varying = replaced(problem, parameters=[replace(p, kind="varying") for p in problem.parameters])
    print(f"The uncertain spring, {samples} samples; the speed's mean half-width over the last 50")
    print(f"{'model':24}{'half-width':>11}{'ratio':>7}{'time ratio':>12}{'flagged':>9}{'truth outside':>15}")
    peer = None
    for name, stated in (
        ("the true one", true),
        ("nominal, taken as exact", fixed([4, 1, 1])),
        ("parameters varying", varying),
        ("parameters constant", problem),
    ):
        start, track = time.process_time(), Tracker(stated).run(y, u)
        seconds, width = time.process_time() - start, radius(track)[-50:, 1].mean()
        peer, outside = peer or (width, seconds), ((x < track.lower) | (x > track.upper)).any(axis=1)
        print(
            f"{name:24}{width:11.4f}{width / peer[0]:7.2f}{seconds / peer[1]:12.1f}"
            f"{np.mean(~track.consistent):9.0%}{outside.mean():15.0%}"
        )


def pendulum(x: Array) -> Array:
    return np.array([x[1], -9.81 * np.sin(x[0]) - 0.5 * x[1]])


def van_der_pol(x: Array) -> Array:
    return np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def oscillator(
    rate: Rate, samples: int, noise: float = NOISE, force: float = FORCE
) -> tuple[NonlinearProblem, Array, Array]:
    """The problem of an Euler step that is measured in position, and the states and outputs of a run."""
    problem = NonlinearProblem(
        lambda x, u: x + STEP * rate(x),
        lambda x, u: x[0],
        x0=[2, 0],
        initial_error=0.5,
        noise=noise,
        E=[0, STEP],
        disturbance=force,
    )
    rng, x = np.random.default_rng(0), [np.array([2.3, -0.4])]
    for d in rng.uniform(-force, force, (samples - 1, 1)):
        x.append(problem.f(x[-1], ()) + problem.E @ d)
    return problem, np.array(x), np.array(x)[:, 0] + rng.uniform(-noise, noise, samples)


def linearised_ratio(rate: Rate, samples: int, noise: float = NOISE, force: float = FORCE) -> Array:
    """Each state's median width, over that for the deviation from the true path under its Jacobians."""
    problem, x, y = oscillator(rate, samples, noise, force)
    track = Tracker(problem).run(y)
    if not ((track.lower <= x) & (x <= track.upper)).all():
        raise AssertionError("the true state is outside its interval")
    jacobians = np.array(
        [np.transpose([problem.f(point + 1e-30j * e, ()).imag * 1e30 for e in np.eye(2)]) for point in x]
    )
    pushes = np.diff(x, axis=0, append=x[-1:]) - [STEP * rate(point) for point in x]
    linear = Problem(
        A=np.zeros((2, 2)),
        B=-np.eye(2),
        C=[1, 0],
        E=problem.E,
        x0=problem.x0 - x[0],
        initial_error=problem.initial_error,
        noise=noise,
        disturbance=force,
        parameters=[
            Parameter(f"a{i}", -9, 9, kind="measured", A=e.reshape(2, 2)) for i, e in enumerate(np.eye(4))
        ],
    )
    peer = Tracker(linear).run(y - x[:, 0], pushes, theta=jacobians.reshape(-1, 4))
    return np.median(radius(track), axis=0) / np.median(radius(peer), axis=0)


def cell() -> NonlinearProblem:
    """An equivalent circuit of a 30.5 Ah cell: its open-circuit voltage, a resistance and one lag."""
    charges = [-0.02, 0, 0.01, 0.03, 0.06, 0.1, 0.15, *np.arange(2, 11) / 10, 1.02]
    voltages = [2.8, 3.047, 3.169, 3.357, 3.531, 3.68, 3.722, 3.746, 3.834]
    voltages += [3.881, 3.92, 3.961, 3.992, 4.05, 4.09, 4.171, 4.19]

    def f(x: Array, u: Array, p: Array) -> list[float]:
        (charge, lag), (_, current, step) = x, u
        return [
            charge + step * (current + p[0]) / (3600 * 30.5),
            lag + (1 - np.exp(-step / 60)) * (0.0025 * current - lag),
        ]

    return NonlinearProblem(
        f,
        lambda x, u, p: np.interp(x[0], charges, voltages) + x[1] + 0.0018 * u[0],
        x0=[0.5, 0],
        initial_error=[0.52, 0],
        noise=0.18,
        parameters=[Parameter("error", -0.3, 0.3, kind="varying")],
        state_limits=Polyhedron.box([-0.02, -np.inf], [1.02, np.inf]),
        states=["charge", "lag"],
        inputs=["current", "next_current", "next_step"],
        outputs=["voltage"],
    )


def real_cell(log: Path) -> None:
    problem, rows = cell(), np.genfromtxt(log, delimiter=",", names=True)
    start = time.process_time()
    track = Tracker(problem).run(rows["voltage"], np.transpose([rows[name] for name in problem.inputs]))
    inside = (track.lower[:, 0] <= rows["charge"]) & (rows["charge"] <= track.upper[:, 0])
    print(
        f"\nThe real cell: the charge is inside on {inside.sum()} of {len(rows)} rows, at a median "
        f"half-width of {np.median(radius(track)[:, 0]):.4f}, in {time.process_time() - start:.1f} s"
    )


def main() -> None:
    spring()
    print("\nMedian width over that of the plant linearised along its true path, 200 samples")
    print(f"{'plant':13}{'noise':>7}{'force':>7}{'position':>10}{'speed':>7}")
    for rate in (pendulum, van_der_pol):
        for noise, force in ((NOISE, FORCE), (0.2, 0.1), (0.5, 1), (0.1, 0)):
            position, speed = linearised_ratio(rate, 200, noise, force)
            print(f"{rate.__name__:13}{noise:7g}{force:7g}{position:10.2f}{speed:7.2f}")
    if (log := Path(os.environ.get("POLYOBS_DATA", "")) / "logs" / "cell.csv").exists():
        real_cell(log)


if __name__ == "__main__":
    main()
