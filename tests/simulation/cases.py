"""Small plants and designs of every kind, and a plain simulation of the plant itself."""

from functools import cache

import numpy as np

from polyobs import Polyhedron, Problem, analyze, design, functional_observer
from polyobs.policies.linear import LinearPolicy, Recursion, Startup

ROTATION = [[0.7, 0.7], [-0.7, 0.7]]
UNIT = {"disturbance": 1, "noise": 1, "initial_error": 1}
TRIANGLE = [[-0.2, -0.1], [0.5, 0.0], [0.0, 0.3]]


@cache
def paper():
    return Problem(ROTATION, [[1, 1]], [[1], [1]], **UNIT)


@cache
def unstable():
    return Problem([[1.5, 1], [0, 1.2]], [[1, 0]], disturbance=0.1, noise=0.2, initial_error=[1, 2])


@cache
def lopsided():
    """Two outputs, known inputs with feedthrough, and no bound that is a centred box."""
    return Problem(
        [[0.9, 0.2, 0], [-0.1, 0.8, 0.3], [0, 0, 0.7]],
        [[1, 0, 0], [0, 1, 1]],
        [[1, 0], [0.5, 1], [0, 1]],
        B=[[1, 0], [0, 0.5], [1, 1]],
        D=[[0.3, 0], [0, -2]],
        disturbance=Polyhedron.from_vertices(TRIANGLE),
        noise=Polyhedron.from_vertices([[0.1, 0.1], [0.3, 0.15], [0.2, 0.4], [0.05, 0.3]]),
        initial_error=Polyhedron.box([-1, 0, -3], [2, 1, 1]),
    )


@cache
def unknown_input():
    A = [[0.5, 0.2, 0], [0.1, 0.6, 0.3], [0, -0.2, 0.9]]
    E = [[1, 0], [0.5, 0], [0, 1]]
    return Problem(A, [[1, 0, 0], [0, 0, 1]], E, disturbance=[np.inf, 0.1], noise=0.05, initial_error=1)


@cache
def two_outputs():
    return Problem(ROTATION, np.eye(2), disturbance=0.2, noise=[0.5, 1], initial_error=1)


def every_feature():
    """A policy with taps, start-up filters with a gap between them, a recursion and offsets."""
    rng = np.random.default_rng(1)

    def small(*shape):
        return 0.1 * rng.standard_normal(shape)

    policy = LinearPolicy(
        [[0.5, 0], [0, 0.3], [0, 0.2]],
        small(7, 2, 2),
        (Startup(0, 0, 2, small(2, 2)), Startup(0, 2, 3, small(9, 2)), Startup(0, 5, 14, small(12, 2)),
         Startup(1, 3, 4, small(1, 2))),
        Recursion([[0.5, 0.3], [0, -0.4]], small(2, 2), small(2, 2)),
        small(5, 2),
    )  # fmt: skip
    return analyze(lopsided(), policy, functional=[[1, 0, -1], [0, 2, 0]])


_MAKERS = {
    "gain": lambda: analyze(paper(), [[0.6], [0.1]]),
    "every-feature": every_feature,
    "linear": lambda: design(lopsided(), method="linear"),
    "lifted": lambda: design(paper()),
    "peak": lambda: design(unstable(), objective="peak"),
    "current": lambda: design(lopsided(), form="current"),
    "deadbeat": lambda: design(paper(), method="deadbeat"),
    "functional": lambda: analyze(paper(), functional_observer(paper(), [[1, 0]])),
    "unknown-input": lambda: design(unknown_input(), functional=[[0, 0, 1]]),
    "polyhedral": lambda: design(paper(), method="polyhedral"),
    "contractive": lambda: design(paper(), method="polyhedral", contraction=0.9),
    "online-lp": lambda: design(two_outputs(), method="polyhedral"),
}
KINDS = list(_MAKERS)


@cache
def made(kind):
    return _MAKERS[kind]()


def corners(bound, rng, count):
    return bound.vertices[rng.integers(len(bound.vertices), size=count)]


def plant_run(problem, steps, seed, *, x0=None, input_size=1.0):
    """The states, outputs and inputs of the plant under extreme disturbance and noise, from the guess x0."""
    rng = np.random.default_rng(seed)
    x = corners(problem.initial_error, rng, 1)[0] + (0 if x0 is None else np.asarray(x0))
    u = input_size * rng.standard_normal((steps, problem.B.shape[1]))
    states = np.empty((steps, len(x)))
    for k, d in enumerate(corners(problem.disturbance, rng, steps)):
        states[k] = x
        x = problem.A @ x + problem.B @ u[k] + problem.E @ d
    return states, states @ problem.C.T + u @ problem.D.T + corners(problem.noise, rng, steps), u
