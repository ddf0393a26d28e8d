"""The example of the direct approach to minimal single functional observers in discrete time."""

from typing import Any

import numpy as np
from scipy.signal import cont2discrete

from polyobs import InfeasibleError, Problem, analyze, functional_observer

A = [[-1, 0, 0, 1, -2], [0, -5, 3, 4, 0], [1, 1, -8, 3, 0], [-4, 0, 2, -6, 0], [0, 0, 0, 1, -1]]
L = [1, 14, 42, 79, 2]


def show(name: str, ours: Any, paper: str) -> None:
    print(f"  {name:8}{', '.join(f'{entry:.4f}' for entry in np.ravel(ours)):52}{paper}")


def main() -> None:
    model = np.array(A), np.eye(5)[:, 4:], np.eye(5)[:1], np.zeros((1, 1))
    Ad, Bd, C, *_ = cont2discrete(model, 0.1)
    problem = Problem(A=Ad, C=C, B=Bd, disturbance=1e-3, noise=1e-3, initial_error=1)

    second = functional_observer(problem, L)
    print(f"{f'Least order: {second.order}':62}the paper: 2")
    show("Λ", second.F[:, -1], "-0.4325, 1.3226")
    show("Γ", np.append(second.H - second.F[:, -1:] @ second.V, second.V), "-1.1417, 14.3742, -22.148")
    show("poles", second.poles, "0.7307, 0.5919")
    show("H", second.H, "8.4367, -14.9178")
    show("G", second.G, "-0.1534, 0.0535")

    print("\nThe three poles that the paper states for its third order:")
    try:
        functional_observer(problem, L, poles=[-0.037 + 0.1698j, -0.037 - 0.1698j, 0.4346])
    except InfeasibleError as refusal:
        print(f"  {refusal}")

    third = functional_observer(problem, L, poles=[-0.0124 + 0.1301j, -0.0124 - 0.1301j])
    print(f"\n{'The two complex poles of the F that it prints:':62}the paper")
    show("Λ", third.F[:, -1], "0.0131 (209.9125 in the text), 0.0020, 0.7437")
    show("V", third.V, "325.6895")
    show("H", third.H, "-94.1830, 488.4553, -491.8594")
    show("G", third.G, "-1.0443, -0.3931 (against its equation 18), 3.2993")
    show("slowest", abs(third.poles[0]), "said to be faster than the second order")

    print("\nGuaranteed steady error in L x, for disturbance and noise within 0.001:")
    for observer in (second, third):
        result = analyze(problem, observer)
        print(f"  order {observer.order}: {result.steady_bound[0]:.4f}, floor {result.steady_floor[0]:.4f}")


if __name__ == "__main__":
    main()
