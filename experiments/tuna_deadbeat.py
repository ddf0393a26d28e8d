"""The examples and Table 1 of Tuna, "Deadbeat observer: construction via sets". Needs python-control."""

from collections.abc import Callable, Iterator

import control
import numpy as np
from scipy.linalg import null_space

from polyobs import deadbeat_gain, deadbeat_observer
from polyobs.common.arrays import Array

TABLE_1 = {3: 51, 4: 60, 5: 67, 6: 74, 7: 80, 8: 85, 9: 87, 10: 91}

Gain = Callable[[Array, Array], Array]


def algorithm_1(A: Array, C: Array) -> Array:
    """The paper's gain for one output, with none of the scaling or polishing of `deadbeat_gain`."""
    S = null_space(C)
    for _ in range(len(A) - 2):
        S = null_space(np.vstack([C, null_space((A @ S).T).T]))
    return A @ (A @ S) / (C @ A @ S)


def ackermann(A: Array, C: Array) -> Array:
    """python-control's gain; NaN where it refuses the pair."""
    try:
        return np.reshape(control.acker(A.T, C.T, np.zeros(len(A))), (-1, 1))
    except ValueError:
        return np.full((len(A), 1), np.nan)


def residual(A: Array, C: Array, L: Array) -> float:
    """‖(A − L C)ⁿ‖, or infinity for no gain."""
    power = np.linalg.matrix_power(A - L @ C, len(A))
    return float(np.linalg.norm(power, 2)) if np.isfinite(power).all() else np.inf


def random_pairs(n: int, trials: int) -> Iterator[tuple[Array, Array]]:
    rng = np.random.default_rng(n)
    for _ in range(trials):
        yield rng.normal(size=(n, n)), rng.normal(size=(1, n))


def win_rate(n: int, trials: int, gain: Gain = algorithm_1) -> float:
    """The share of random pairs on which the gain's residual is below that of `acker`."""
    wins = [residual(A, C, gain(A, C)) < residual(A, C, ackermann(A, C)) for A, C in random_pairs(n, trials)]
    return float(np.mean(wins))


def rotation(angle: float = 0.7) -> None:
    A = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    print(f"Rotation by {angle}")
    print("  polyobs  ", deadbeat_gain(A, [0, 1]).ravel())
    print("  the paper", np.array([np.cos(2 * angle), np.sin(2 * angle)]) / np.sin(angle))


def compare(
    title: str, f: Callable[..., list[float]], closed_form: Callable[..., list[float]], u: Array | None
) -> None:
    """Run the observer that is built from f and h alone beside the paper's formula."""
    positive = None if u is None else (0, np.inf)
    observer = deadbeat_observer(f, lambda x: x[0], 3, domain=positive, input_domain=positive)
    x, formula = [[0.8, 1.3, 0.6]], [[2.0, 0.5, 1.5]]
    for k in range(5):
        known = () if u is None else (u[k],)
        formula.append(closed_form(formula[-1], x[-1][0], *known))
        x.append(f(x[-1], *known))
    ours = observer.run(np.array(x)[:, 0], u, x0=formula[0]).x
    print(f"\n{title}: exact after {observer.steps} steps (the paper: 3)")
    print(f"  k  {'polyobs':29}{'the formula':29}true state")
    for k, rows in enumerate(zip(ours, formula, x, strict=True)):
        print(f"  {k}", *("".join(f"{entry:9.5f}" for entry in row) for row in rows), sep="  ")


def table(trials: int = 1000) -> None:
    print(f"\nTable 1: % of {trials} random pairs with a smaller residual than acker (± 3)")
    print("  n            ", *(f"{n:3}" for n in TABLE_1))
    print("  the paper    ", *(f"{share:3}" for share in TABLE_1.values()))
    for name, gain in (("Algorithm 1  ", algorithm_1), ("deadbeat_gain", deadbeat_gain)):
        print(f"  {name}", *(f"{100 * win_rate(n, trials, gain):3.0f}" for n in TABLE_1))


def main() -> None:
    rotation()
    compare(
        "Example 7.1",
        lambda x: [x[1], np.cbrt(x[2]), x[0] ** 3 + x[1] ** 3],
        lambda x, y: [x[1], np.cbrt(x[2] - x[0] ** 3 + y**3), x[1] ** 3 + y**3],
        None,
    )
    compare(
        "Example 7.2, with u inside the formula's root",
        lambda x, u: [x[0] * x[1] * x[2], x[2] / x[0], np.sqrt(x[0] * x[1] * u)],
        lambda x, y, u: [x[1] * x[2] * y, x[2] / x[0], np.sqrt(x[0] * x[1] * u)],
        np.array([1.5, 0.7, 2.0, 1.1, 0.9, 1.3]),
    )
    table()


if __name__ == "__main__":
    main()
