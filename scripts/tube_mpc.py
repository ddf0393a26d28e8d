"""Output-feedback tube MPC on a guaranteed estimator (Mayne, Raković, Findeisen and Allgöwer, 2006).

The state is a nominal state, plus a tracking error in one tube, plus an estimation error in another. The
nominal state keeps to constraints that are tightened by both, so the true state keeps to the real ones.

The plant has twelve states: six unit masses between two walls, joined by springs and dampers. Each position
is measured, and three of the masses can be pushed. No step below lists the facets or vertices of a tube.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

from polyobs import Polyhedron, Problem, design, maximal_invariant_set, minimal_invariant_set

MASSES, DT, HORIZON, STEPS = 6, 0.5, 15, 17


def within(*half_widths: float) -> Polyhedron:
    """The box about the origin with these half-widths."""
    return Polyhedron.box(np.negative(half_widths), half_widths)


# The state holds the positions and then the speeds. A force that nobody knows acts on each mass.
eye, zero = np.eye(MASSES), np.zeros((MASSES, MASSES))
springs = np.eye(MASSES, k=1) - 2 * eye + np.eye(MASSES, k=-1)
motion, C = np.block([[zero, eye], [springs, 0.1 * springs]]), np.hstack([eye, zero])
A, E, *_ = cont2discrete((motion, np.vstack([zero, eye]), C, zero), DT)
B = E[:, [0, 2, 5]]
n, m = B.shape
disturbance, noise, initial_error = within(*[0.005] * MASSES), within(*[0.002] * MASSES), within(*[0.002] * n)
X, U = within(*[1] * MASSES, *[2] * MASSES), within(*[1] * m)
start = np.append([0.6, -0.3, 0.5, 0.6, 0, -0.6], np.zeros(MASSES))

# One static gain, so that the estimate obeys x̂⁺ = A x̂ + B u + L z, with z = C e + η.
problem = Problem(A=A, B=B, C=C, E=E, disturbance=disturbance, noise=noise, initial_error=initial_error)
observer = design(problem, method="linear")
estimation_tube = observer.error_set
innovations = Polyhedron.box(*(C @ estimation_tube + noise).bounding_box())

# The feedback u = v + K (x̂ − nominal) holds the estimate in a tube about the nominal state.
Q, R = np.eye(n), 0.1 * np.eye(m)
P = solve_discrete_are(A, B, Q, R)
K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
tracking_tube = minimal_invariant_set(A + B @ K, observer.policy.gain @ innovations, explicit=False)

# The solver may miss the tube by its own tolerance, so the constraints leave room for a wider one.
with_room = 1.0001 * tracking_tube
nominal_X, nominal_U = X - with_room - estimation_tube, U - K @ with_room
terminal = maximal_invariant_set(A + B @ K, nominal_X & nominal_U.preimage(K))
print(f"tracking tube: {tracking_tube}\nterminal set: {terminal}")
print(f"tightened state limits: {nominal_X.bounding_box()[1].round(2)}")
print(f"tightened input limits: {nominal_U.bounding_box()[1].round(2)}")

estimate = cp.Parameter(n)
nominal, v = cp.Variable((HORIZON + 1, n)), cp.Variable((HORIZON, m))
cost = cp.sum_squares(nominal[:-1] @ np.linalg.cholesky(Q)) + cp.sum_squares(v @ np.linalg.cholesky(R))
mpc = cp.Problem(
    cp.Minimize(cost + cp.sum_squares(nominal[-1] @ np.linalg.cholesky(P))),
    [
        nominal[1:] == nominal[:-1] @ A.T + v @ B.T,
        *tracking_tube.constraints(estimate - nominal[0]),
        *nominal_X.constraints(nominal[:-1]),
        *nominal_U.constraints(v),
        *terminal.constraints(nominal[-1]),
    ],
)

rng = np.random.default_rng(0)


def corner(bound: Polyhedron) -> np.ndarray:
    """A random vertex."""
    return bound.support_point(rng.normal(size=bound.dim))


estimate.value, x = start, start + corner(initial_error)
for k in range(STEPS):
    mpc.solve(solver=cp.CLARABEL)
    if mpc.status != cp.OPTIMAL:
        raise SystemExit(f"step {k}: the MPC problem is {mpc.status}")
    u = v.value[0] + K @ (estimate.value - nominal.value[0])
    if x not in X or u not in U or x - estimate.value not in estimation_tube:
        raise SystemExit(f"step {k}: a constraint or a tube was left")
    if k % 4 == 0:
        print(f"step {k:2}: y = {(C @ x).round(2)}, u = {u.round(2)}")
    z = C @ x + corner(noise) - C @ estimate.value
    estimate.value = A @ estimate.value + B @ u + observer.policy.gain @ z
    x = A @ x + B @ u + E @ corner(disturbance)
print(f"all {STEPS} steps kept to the constraints, under extreme disturbances and noise")
