"""From a python-control model to a guaranteed estimator, and back to a python-control system."""

import control
import numpy as np

import polyobs


def main() -> None:
    cart = control.ss(
        [[0, 1], [0, -0.5]],
        [[0], [1]],
        [[1, 0]],
        0,
        states=["position", "speed"],
        inputs="force",
        outputs="gauge",
    )
    # The disturbance is a second force, taken as constant between samples.
    problem = polyobs.Problem.from_system(
        cart, dt=0.1, E=cart.B, disturbance=0.2, noise=0.01, initial_error=0.5
    )
    design = polyobs.design(problem)
    for name, bound, floor in zip(design.names, design.steady_bound, design.steady_floor, strict=True):
        print(
            f"{name}: error within {bound:.4g} in the limit; no estimator can promise less than {floor:.4g}"
        )

    # Signals are joined by name: the estimator reads the force and the gauge.
    estimator, plant = design.to_system(), control.c2d(cart, 0.1)
    both = control.interconnect([plant, estimator], inputs="force", outputs=["gauge", "position", "speed"])
    start = np.zeros(both.nstates)
    start[0] = 0.4
    gauge, position, _ = control.forced_response(both, U=np.ones(100), X0=start).outputs
    print("with no noise, the error in position starts", np.round(gauge - position, 4)[:8])


if __name__ == "__main__":
    main()
