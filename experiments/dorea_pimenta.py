"""The numerical example of Dórea and Pimenta (2005), beside the figures that the paper prints."""

import numpy as np

import polyobs
from polyobs import Polyhedron

CONTRACTION, TOLERANCE = 0.9, 1e-5
PRINTED_ROWS = np.array([[0, 0.2944], [0.5294, 0], [-0.3403, -0.3403]])
DISTURBANCE = [1, -1, -1, 1, 1, -1, 1, -1, -1, -1, 1, -1, 1, -1, -1, -1, 1]
NOISE = [1, -1, 1, -1, 1, -1, 1, -1, -1, -1, 1, -1, 1, -1, -1, -1, 1]


def show(quantity: str, ours: object, paper: str = "") -> None:
    text = ", ".join(f"{value:.6g}" for value in np.ravel(np.asarray(ours)))
    print(f"{quantity:<54}{text:<24}{paper}".rstrip())


def half_widths(omega: Polyhedron) -> np.ndarray:
    return np.abs(omega.vertices).max(axis=0)


def largest_error(problem: polyobs.Problem, design: polyobs.Design) -> np.ndarray:
    """The largest |error| of each state under the paper's own disturbance and noise."""
    states = [np.zeros(2)]
    for push in DISTURBANCE[:-1]:
        states.append(problem.A @ states[-1] + problem.E[:, 0] * push)
    estimate = design.estimator().run(np.array(states) @ problem.C[0] + NOISE)
    return np.abs(states - estimate.x).max(axis=0)


def main() -> None:
    problem = polyobs.Problem(
        A=[[0.7, 0.7], [-0.7, 0.7]], C=[[1, 1]], E=[[1], [1]], disturbance=1, noise=1, initial_error=1
    )
    print(f"{'Quantity':<54}{'polyobs':<24}The paper")
    show("Rate of the unit box", polyobs.check_contractivity(problem, problem.initial_error).rate, "above 1")

    second = polyobs.algorithm_ii(problem, contraction=CONTRACTION, tolerance=TOLERANCE)
    show("Algorithm II: iterations", second.iterations, "7")
    rows = np.round(second.set.A / second.set.b[:, None], 5) + 0.0
    leading = sorted((row for row in rows.tolist() if row > [0, 0]), key=lambda row: (all(row), row))
    ours = [leading[0], leading[1], [-value for value in leading[2]]]
    for row, printed in zip(ours, PRINTED_ROWS, strict=True):
        show("  a row of its set", row, ", ".join(f"{value:g}" for value in printed))
    show("  half-widths", half_widths(second.set))
    show("  area", second.set.volume)
    show("  rate by Lemma 3.1", polyobs.check_contractivity(problem, second.set, quick=True).rate, "0.9")
    show("  rate by Theorem 3.1", second.rate, "0.9")
    as_printed = Polyhedron(np.vstack([PRINTED_ROWS, -PRINTED_ROWS]), np.ones(6))
    show("  rate of the set as printed", polyobs.check_contractivity(problem, as_printed).rate, "0.9")

    for start, name, paper in ((second.set, "after II", "not needed"), (None, "from the box", "")):
        first = polyobs.algorithm_i(problem, contraction=CONTRACTION, start=start, tolerance=TOLERANCE)
        show(f"Algorithm I {name}: half-widths", half_widths(first.set), paper)
    show("Algorithm II's limit at λ = 1: half-widths", half_widths(polyobs.algorithm_ii(problem).set))

    design = polyobs.design(problem, method="polyhedral", contraction=CONTRACTION)
    show("design: half-widths", design.peak_bound)
    show("  rate by Theorem 3.1", polyobs.check_contractivity(problem, design.error_set).rate)
    show("  largest error under the paper's d and η", largest_error(problem, design))


if __name__ == "__main__":
    main()
