"""The example of Fiacchini and Millérioux, "Fast input-free observers for LPV discrete-time systems"."""

import numpy as np

from polyobs import InfeasibleError, LpvSystem, lpv_observer


def show(name: str, ours: object, paper: str) -> None:
    print(f"{name:22}{ours!s:58}{paper}")


def main() -> None:
    system = LpvSystem(lambda theta: [[-4, 1, 0], [theta, 0, 1], [-2, 0, 0]], [0, 1, 1], [1, 0, 0])
    observer = lpv_observer(system)
    P0, P = (observer.inverse_system([theta, 0, 0])[0] for theta in (0, 1))
    show("", "polyobs", "the paper")
    show("inherent delay", observer.delay, "2")
    show("P₀", np.rint(P0).astype(int).tolist(), "the same, but for -14 in place of -18")
    show("P₁", np.rint(P - P0).astype(int).tolist(), "the same")
    show("kernel test", observer.kernel_test, "not tried")
    show("reconstructible", observer.functional.tolist(), "x₁ and x₂")
    show("invariant subspace", (np.abs(observer.invariant_subspace.lines)).tolist(), "span(e₃)")
    show("nilpotency class", observer.nilpotency, "1")

    rng = np.random.default_rng(0)
    theta, x = rng.uniform(-1, 1, 8), [rng.normal(size=3)]
    for point in theta[:-1]:
        A, B, _, _ = system.matrices(point)
        x.append(A @ x[-1] + B @ rng.normal(size=1))
    y = np.array(x)[:, 0]
    result = observer.run(y, theta)
    formula = np.column_stack([y, np.append(y[1:] + 4 * y[:-1], np.nan)])
    print(
        f"\nUnder a random θ and unknown input:\nk {'polyobs':>26}{'y(k), y(k+1) + 4 y(k)':>27}{'true':>27}"
    )
    for k, rows in enumerate(zip(result.x, formula, x, strict=True)):
        print(k, *(f"{row[0]:13.5f}{row[1]:13.5f}" for row in rows))

    try:
        lpv_observer(system, functional=[0, 0, 1])
    except InfeasibleError as refusal:
        print(f"\nx₃ (the paper blames 1, not -1): {refusal}")


if __name__ == "__main__":
    main()
