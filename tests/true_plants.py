"""A problem's own plant, with offsets and parameters, simulated from its statement alone."""

import numpy as np
from scipy.linalg import expm

from polyobs.model.problem import continuous_model


def true_step(problem, values, x, u, d):
    """The next state, and the output without its noise, for these values of the parameters."""
    ode = continuous_model(problem)
    plant = ode or problem
    M = {"A": plant.A, "B": plant.B, "C": problem.C, "D": problem.D}
    for parameter, value in zip(problem.parameters, values, strict=True):
        for key in M:
            if getattr(parameter, key) is not None:
                M[key] = M[key] + value * getattr(parameter, key)
    drive, y = M["B"] @ u + plant.E @ d + plant.offset, M["C"] @ x + M["D"] @ u + problem.output_offset
    if ode is None:
        return M["A"] @ x + drive, y
    both = np.vstack([np.column_stack([M["A"], drive]), np.zeros(len(x) + 1)])
    return expm(both * problem.dt)[:-1] @ np.r_[x, 1], y


def corner(polytope, rng):
    return polytope.vertices[rng.integers(len(polytope.vertices))]


def corner_values(problem, rng):
    return [rng.choice([parameter.lower, parameter.upper]) for parameter in problem.parameters]


def true_run(problem, u, rng):
    """States and outputs, with all that is unknown at its corners. Each corner is kept for a few steps."""
    x, states, outputs = problem.x0 + corner(problem.initial_error, rng), [], []
    for k, known in enumerate(u):
        if k == 0 or rng.random() < 0.3:
            values, d = corner_values(problem, rng), corner(problem.disturbance, rng)
        assert problem.state_limits is None or x in problem.state_limits
        states.append(x)
        x, y = true_step(problem, values, x, known, d)
        outputs.append(y + corner(problem.noise, rng))
    return np.array(states), np.array(outputs)
