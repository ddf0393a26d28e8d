"""Plants for the tests, written from their definitions."""

import json

import numpy as np

from polyobs import Polyhedron, Problem

SHARED = [
    "afti16",
    "aircraft_pitch",
    "alamo_2005",
    "ammonia_reactor",
    "arch_building_48",
    "cora_pedestrian",
    "cora_tank_30",
    "cora_tank_6",
    "cora_vehicle_6",
    "cstr_pannocchia_rawlings",
    "drum_boiler",
    "mayne_2006_double_integrator",
    "paper_machine",
    "quadruple_tank",
    "two_tank_fan_xu",
    "wang_2018_interconnected",
]

TRIANGLE = Polyhedron.from_vertices([[0.3, 0.0], [-0.1, 0.2], [-0.1, -0.05]])
DIAMOND = Polyhedron.from_vertices([[0.2, 0.1], [-0.2, -0.1], [-0.02, 0.1], [0.02, -0.1]])


def shared(data_dir, name):
    return Problem(**json.loads((data_dir / "plants" / f"{name}.json").read_text()))


def paper(**changes):
    """Dórea and Pimenta's example."""
    arguments = {"E": [[1], [1]], "disturbance": 1, "noise": 1, "initial_error": 1} | changes
    return Problem([[0.7, 0.7], [-0.7, 0.7]], [[1, 1]], **arguments)


def make(A, C, E=None, **changes):
    return Problem(A, C, E, **({"disturbance": 0.1, "noise": 0.2, "initial_error": 1.0} | changes))


def rescaled(problem, states, outputs):
    """The same plant with each state and output multiplied by a factor."""
    x, y = np.array(states, dtype=float), np.array(outputs, dtype=float)
    return Problem(
        problem.A * x[:, None] / x,
        problem.C * y[:, None] / x,
        problem.E * x[:, None],
        disturbance=problem.disturbance,
        noise=np.diag(y) @ problem.noise,
        initial_error=np.diag(x) @ problem.initial_error,
    )


INTEGRATOR = [[1, 0.1], [0, 1]]
TURN = [[0.8, 0.5], [-0.4, 0.9]]

# Plants of every ordinary but awkward kind. On each, the floor can be reached.
AWKWARD = {
    "unstable": lambda: make([[1.5, 1], [0, 1.2]], [[1, 0]]),
    "very unstable": lambda: make([[10, 1], [0, -3]], [[1, 0]]),
    "integrators": lambda: make([[1, 0.1, 0], [0, 1, 0.1], [0, 0, 1]], [[1, 0, 0]], [0, 0, 1]),
    "singular": lambda: make([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[1, 0, 0]]),
    "zero A": lambda: make([[0, 0], [0, 0]], [[1, 0]]),
    "unseen stable mode": lambda: make([[1, 0], [0.3, 0.9]], [[1, 0]]),
    "no useful output": lambda: make([[0.5, 0.2], [0, 0.9]], [[0, 0]]),
    "unreached state": lambda: make([[0.9, 1], [0, 0.8]], [[1, 0]], [1, 0]),
    "unreached unstable state": lambda: make([[0.9, 1], [0, 1.2]], [[1, 0]], [1, 0]),
    "no disturbance": lambda: make([[0.9, 1], [0, 0.5]], [[1, 0]], disturbance=0),
    "no disturbance, unstable": lambda: make([[1.1, 1], [0, 0.5]], [[1, 0]], disturbance=0),
    "zero noise": lambda: make(TURN, [[1, 0]], noise=0),
    "zero noise, one disturbance": lambda: make(TURN, [[1, 0]], [1, 0.3], noise=0),
    "zero noise, unstable zero": lambda: make([[0.5, 1], [0, 0.3]], [[1, 0]], [0.5, 1], noise=0),
    "zero noise, all measured": lambda: make(TURN, np.eye(2), noise=0),
    "zero noise, late disturbance": lambda: make(INTEGRATOR, [[1, 0]], [0, 1], noise=0),
    "nothing unknown but the start": lambda: make([[1.2, 1], [0, 0.7]], [[1, 0]], noise=0, disturbance=0),
    "zero noise, slow unstable zero": lambda: make(
        [[0, 1, -2, -1], [0, 0, 1, -1], [0, 0, 0, 0], [0, 0, 0, 0]],
        [[-0.2, -0.1, 1.6, 0.6], [0.8, -1.7, -0.7, -0.9]],
        [0.3, -2.2, 1.1, -1.4],
        noise=[1, 0],
    ),
    "zero noise, skew start": lambda: make(
        0.9 * np.eye(3) + 0.03 * (np.eye(3, k=1) + np.eye(3, k=-1)),
        [[1, 0, 0]],
        [0, 0, 1],
        noise=0,
        initial_error=Polyhedron.from_vertices(
            [[10, -13, 2], [12, 14, 8], [17, 6, 4], [0, -3, -8], [-2, 3, -1]]
        ),
    ),
    "one exact sensor": lambda: make(TURN, [[1, 0], [1, 1]], noise=[0, 0.1]),
    "redundant sensors": lambda: make(INTEGRATOR, [[1, 0], [1, 0], [2, 0]], noise=[0.1, 0.3, 0.1]),
    "redundant exact sensors": lambda: make(INTEGRATOR, [[1, 0], [2, 0]], noise=0),
    "rank-deficient E": lambda: make(TURN, [[1, 0]], [[1, 2, 0], [1, 2, 0]]),
    "known start": lambda: make(TURN, [[1, 0]], initial_error=0),
    "huge initial error": lambda: make(INTEGRATOR, [[1, 0]], initial_error=1e6),
    "tiny noise": lambda: make(INTEGRATOR, [[1, 0]], [0.005, 0.1], noise=1e-6),
    "slow unseen pole": lambda: make([[0.9995, 0.01], [0, 0.5]], [[0, 1]]),
    "slow seen pole": lambda: make([[0.9995]], [[1]], disturbance=1e-4),
    "mixed units": lambda: rescaled(make(TURN, [[1, 0], [1, 1]]), [1e4, 1e-4], [1e-8, 1e3]),
    "offset boxes": lambda: make(
        INTEGRATOR,
        [[1, 0]],
        disturbance=Polyhedron.box([0.9, -0.1], [1.1, 0]),
        noise=Polyhedron.box([0], [0.3]),
        initial_error=Polyhedron.box([2, -1], [3, 0]),
    ),
    "triangles": lambda: make(
        TURN, np.eye(2), disturbance=TRIANGLE, noise=TRIANGLE, initial_error=9 * TRIANGLE
    ),
    "diamonds": lambda: make(INTEGRATOR, [[1, 0]], disturbance=DIAMOND, initial_error=20 * DIAMOND),
    "flat bounds": lambda: make(
        TURN,
        np.eye(2),
        disturbance=Polyhedron.from_vertices([[0.1, 0.2], [-0.2, 0]]),
        noise=Polyhedron.from_vertices([[0.1, 0.1], [-0.1, -0.1]]),
        initial_error=Polyhedron.from_vertices([[1, 2], [0, -1]]),
    ),
    "inputs and feedthrough": lambda: make(TURN, [[1, 0]], B=[[1, 0], [2, 1]], D=[[3, -1]]),
}

# Modes on the unit circle that no disturbance moves: a trajectory from rest cannot reach what they hide.
MARGINAL = {
    "constant": lambda: make([[1]], [[1]], disturbance=0),
    "bias": lambda: make([[0.8, 1], [0, 1]], [[1, 0]], [1, 0]),
    "free double integrator": lambda: make(INTEGRATOR, [[1, 0]], disturbance=0),
    "free oscillator": lambda: make([[0.6, 0.8], [-0.8, 0.6]], [[1, 0]], disturbance=0),
    "zero on the circle": lambda: make(INTEGRATOR, [[1, 0]], [0.005, 0.1], noise=0),
}
