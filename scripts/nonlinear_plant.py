"""Track the speed of a pendulum from its angle, and learn its friction on the way."""

import numpy as np

import polyobs

DT, NOISE, TORQUE = 0.05, 0.005, 0.02


def f(x: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """One midpoint step of a pendulum of 1 m and 1 kg, whose motor saturates at 2 N m."""

    def rate(x: np.ndarray) -> np.ndarray:
        angle, speed = x
        return np.array([speed, -9.81 * np.sin(angle) - p[0] * speed + np.clip(u[0], -2, 2)])

    return x + DT * rate(x + DT / 2 * rate(x))


problem = polyobs.NonlinearProblem(
    f,
    lambda x, u, p: x[0],
    x0=[2, 0],
    initial_error=[0.5, 2],
    noise=NOISE,
    E=[0, DT],
    disturbance=TORQUE,
    parameters=[polyobs.Parameter("friction", 0, 1)],
    state_limits=[10, 20],
    states=["angle", "speed"],
    inputs=["command"],
    dt=DT,
)

rng, friction = np.random.default_rng(0), 0.3
u, x = 3 * np.sin(0.1 * np.arange(81)), [np.array([2.3, -1.0])]
for command in u[:-1]:
    x.append(f(x[-1], [command], [friction]) + problem.E @ rng.uniform(-TORQUE, TORQUE, 1))
x = np.array(x)
y = x[:, 0] + rng.uniform(-NOISE, NOISE, len(x))

track = polyobs.Tracker(problem).run(y, u)
print(f"sample  true speed      its interval   friction (true: {friction})")
for k in (0, 1, 2, 5, 10, 20, 40, 80):
    speed = f"[{track.lower[k, 1]:6.3f}, {track.upper[k, 1]:6.3f}]"
    learnt = f"[{track.parameters_lower[k, 0]:.3f}, {track.parameters_upper[k, 0]:.3f}]"
    print(f"{k:6}{x[k, 1]:12.3f}  {speed}   {learnt}")
assert ((track.lower <= x) & (x <= track.upper)).all()
