"""The plants of the benchmarks: twelve written from physics, and those in $POLYOBS_DATA/plants if it is set.

Each of our own names the laws that it comes from. Its parameters and bounds are illustrative, in SI units,
and its states are deviations from an operating point.
"""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from polyobs import Polyhedron, Problem, load_problem

GRAVITY = 9.81


def sampled(A: ArrayLike, C: ArrayLike, **arguments: Any) -> Problem:
    """The problem of ẋ = A x + E d, y = C x + η, with d held between samples."""
    p, n = np.shape(C)
    return Problem.from_system(signal.lti(A, np.zeros((n, 1)), C, np.zeros((p, 1))), **arguments)


def second_order(stiffness: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """The A of q̈ = −stiffness q − damping q̇, whose state is the positions and then the speeds."""
    n = len(stiffness)
    return np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -damping]])


def gyro_bias() -> Problem:
    """An angle from a rate gyro whose bias drifts, and from a coarse angle sensor."""
    return sampled(
        source="Kinematics: the angle is the integral of the gyro's reading less its bias",
        dt=0.1,
        A=[[0, -1], [0, 0]],
        C=[[1, 0]],
        disturbance=[1e-3, 1e-5],
        noise=0.01,
        initial_error=[0.1, 0.01],
    )


def magnetic_levitation() -> Problem:
    """A steel ball under an electromagnet. The states are the gap, its rate and the coil's current."""
    gap, current, resistance, inductance = 0.01, 0.8, 10.0, 0.4
    return sampled(
        source="Newton's and Kirchhoff's laws with a pull proportional to (current / gap)², linearised",
        dt=0.001,
        A=[[0, 1, 0], [2 * GRAVITY / gap, 0, -2 * GRAVITY / current], [0, 0, -resistance / inductance]],
        E=[[0, 0], [1, 0], [0, 1 / inductance]],
        C=[[1, 0, 0]],
        disturbance=[0.2, 0.1],
        noise=2e-5,
        initial_error=[1e-3, 0.01, 0.05],
    )


def lcl_filter() -> Problem:
    """An inverter's filter. Only the inverter's current is measured, and the grid's voltage is uncertain."""
    inner, outer, capacitance, resistance = 2e-3, 1e-3, 10e-6, 0.1
    return sampled(
        source="Kirchhoff's laws for two inductors and a capacitor",
        dt=50e-6,
        A=[
            [-resistance / inner, -1 / inner, 0],
            [1 / capacitance, 0, -1 / capacitance],
            [0, 1 / outer, -resistance / outer],
        ],
        E=[[1 / inner, 0], [0, 0], [0, -1 / outer]],
        C=[[1, 0, 0]],
        disturbance=[2, 5],
        noise=0.1,
        initial_error=[5, 50, 5],
    )


def cart_pendulum() -> Problem:
    """A point mass balanced on a cart, with encoders for the cart's position and the rod's angle."""
    cart, bob, length = 1.0, 0.2, 0.5
    stiffness = np.array([[0, bob * GRAVITY / cart], [0, -(cart + bob) * GRAVITY / (cart * length)]])
    return sampled(
        source="Lagrange's equations, linearised about the upright position",
        dt=0.01,
        A=second_order(stiffness, np.zeros((2, 2))),
        E=[[0, 0], [0, 0], [1 / cart, 0], [-1 / (cart * length), 1 / (bob * length)]],
        C=np.eye(2, 4),
        disturbance=[0.5, 0.02],  # forces on the cart and on the mass
        noise=[5e-4, 2e-3],
        initial_error=[0.02, 0.05, 0.1, 0.2],
    )


def quarter_car() -> Problem:
    """A suspension on an unknown road, with a sensor of its travel and an accelerometer on the body.

    The states are the travel, the body's speed, the tyre's deflection and the wheel's speed.
    """
    body, wheel, spring, damper, tyre = 300.0, 40.0, 18e3, 1.2e3, 180e3
    force = np.array([-spring, -damper, 0, damper])
    return sampled(
        source="Newton's and Hooke's laws for two masses, a spring, a damper and a tyre",
        dt=0.005,
        A=[[0, 1, 0, -1], force / body, [0, 0, 0, 1], (-force - [0, 0, tyre, 0]) / wheel],
        E=[[0], [0], [-1], [0]],
        C=[[1, 0, 0, 0], force / body],
        disturbance=0.2,  # the road's vertical speed
        noise=[1e-3, 0.1],
        initial_error=[0.02, 0.2, 0.01, 0.5],
    )


def elastic_drive() -> Problem:
    """A motor that turns a load through an elastic shaft. Only the motor's speed is measured.

    The states are the two speeds, the shaft's twist and the load's torque, which drifts.
    """
    motor, load, stiffness, damping = 0.01, 0.04, 200.0, 0.02
    shaft = np.array([damping, -damping, stiffness, 0])
    return sampled(
        source="Newton's and Hooke's laws for two inertias on a shaft",
        dt=0.002,
        A=[-shaft / motor, (shaft - [0, 0, 0, 1]) / load, [1, -1, 0, 0], [0, 0, 0, 0]],
        E=[[1 / motor, 0], [0, 0], [0, 0], [0, 1]],
        C=[[1, 0, 0, 0]],
        disturbance=[0.1, 20],
        noise=0.2,
        initial_error=[1, 1, 0.01, 2],
    )


def rendezvous() -> Problem:
    """A spacecraft near another in a low circular orbit, with its relative position measured."""
    rate = 2 * np.pi / 5600
    coriolis = 2 * rate * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
    return sampled(
        source="The Clohessy–Wiltshire equations of relative motion",
        dt=10,
        A=second_order(rate**2 * np.diag([-3.0, 0, 1]), coriolis),
        E=np.eye(6, 3, k=-3),
        C=np.eye(3, 6),
        disturbance=1e-4,
        noise=[0.5, 2, 0.5],
        initial_error=[20, 20, 20, 0.1, 0.1, 0.1],
    )


def heated_pipe() -> Problem:
    """A water heater whose temperature is measured eight samples down a pipe. Cold water can only cool it."""
    delay, heater, pipe = 8, np.exp(-1 / 20), 0.99
    A = pipe * np.eye(delay + 1, k=-1)
    A[0, 0] = heater
    return Problem(
        source="An energy balance for a stirred tank, and plug flow",
        dt=1,
        A=A,
        E=(1 - heater) * np.eye(delay + 1, 1),
        C=np.eye(1, delay + 1, k=delay),
        disturbance=Polyhedron.box([-4], [0]),
        noise=0.2,
        initial_error=5,
    )


def power_grid() -> Problem:
    """Five generators in a ring under unknown loads, with the angles of two of them measured."""
    count, inertia, damping, line = 5, np.array([0.03, 0.05, 0.02, 0.04, 0.06]), 0.03, 1.5
    ring = np.roll(np.eye(count), 1, axis=1)
    laplacian = 2 * np.eye(count) - ring - ring.T
    return sampled(
        source="The swing equation, linearised, with powers per unit",
        dt=0.04,
        A=second_order(line * laplacian / inertia[:, None], np.diag(damping / inertia)),
        E=np.vstack([np.zeros((count, count)), np.diag(1 / inertia)]),
        C=np.eye(2 * count)[[0, 2]],
        disturbance=0.02,
        noise=0.005,
        initial_error=np.repeat([0.1, 0.5], count),
    )


def flexible_beam() -> Problem:
    """Six lightly damped modes of a beam on two supports, with one force and one displacement sensor."""
    modes = np.arange(1, 7)
    frequencies = 2 * np.pi * 2 * modes**2
    return sampled(
        source="The Euler–Bernoulli beam, by its modes",
        dt=0.004,
        A=second_order(np.diag(frequencies**2), np.diag(2 * 0.02 * frequencies)),
        E=np.r_[np.zeros(6), np.sin(0.29 * np.pi * modes)][:, None],
        C=[np.r_[np.sin(0.87 * np.pi * modes), np.zeros(6)]],
        disturbance=1,
        noise=1e-4,
        initial_error=np.r_[0.1 / frequencies, np.full(6, 0.1)],
    )


def heated_rod() -> Problem:
    """A steel rod in twenty cells, with an unknown flow of heat at each end and three thermocouples."""
    cells, length, diffusivity, cooling = 20, 0.2, 1.2e-5, 1e-3
    differences = np.diff(np.eye(cells), axis=0)
    return sampled(
        source="Fourier's law of conduction and Newton's law of cooling, by finite volumes",
        dt=10,
        A=-diffusivity * (cells / length) ** 2 * differences.T @ differences - cooling * np.eye(cells),
        E=np.eye(cells)[:, [0, -1]],
        C=np.eye(cells)[[3, 10, 17]],
        disturbance=0.05,
        noise=0.25,
        initial_error=10,
    )


def platoon() -> Problem:
    """Ten vehicles that each keep a distance to the one ahead. Every second distance is measured.

    Each has three states: its distance, its speed and its acceleration, which lags its controller's demand.
    """
    count, lag, headway, on_distance, on_speed = 10, 0.3, 1.2, 0.5, 0.9
    own = [[0, -1, 0], [0, 0, 1], np.array([on_distance, -on_distance * headway - on_speed, -1]) / lag]
    ahead = [[0, 1, 0], [0, 0, 0], [0, on_speed / lag, 0]]
    return sampled(
        source="Newton's law, a first-order engine lag, and a controller that keeps a constant time gap",
        dt=0.2,
        A=np.kron(np.eye(count), own) + np.kron(np.eye(count, k=-1), ahead),
        E=np.eye(3 * count)[:, 1::3],
        C=np.eye(3 * count)[::6],
        disturbance=0.2,  # slope and wind, as an acceleration
        noise=0.1,
        initial_error=np.tile([2, 1, 0.5], count),
    )


OWN: dict[str, Callable[[], Problem]] = {
    make.__name__: make
    for make in (
        gyro_bias, magnetic_levitation, lcl_filter, cart_pendulum, quarter_car, elastic_drive,
        rendezvous, heated_pipe, power_grid, flexible_beam, heated_rod, platoon,
    )
}  # fmt: skip


def chosen_plants(names: Sequence[str], more: dict[str, Problem] | None = None) -> dict[str, Problem]:
    """The plants with these names, or all that are at hand, and `more`, if no name is given."""
    plants = (more or {}) | {name: make() for name, make in OWN.items()}
    if folder := os.environ.get("POLYOBS_DATA"):
        plants |= {path.stem: load_problem(path) for path in sorted(Path(folder, "plants").glob("*.json"))}
    if unknown := [name for name in names if name not in plants]:
        sys.exit(f"there is no plant called {unknown[0]}: choose from {', '.join(plants)}")
    return {name: plants[name] for name in names or plants}
