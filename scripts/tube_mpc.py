"""Output-feedback tube MPC on a guaranteed estimator (Mayne, Raković, Findeisen and Allgöwer, 2006).

The state is a nominal state, plus a tracking error in one tube, plus an estimation error in another. The
nominal state keeps to constraints that are tightened by both, so the true state keeps to the real ones.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are

from polyobs import Polyhedron, Problem, design, maximal_invariant_set, minimal_invariant_set

HORIZON, STEPS = 13, 25

A, B, C = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0], [1.0]]), np.array([[1.0, 1.0]])
disturbance, noise = Polyhedron.box([-0.1, -0.1], [0.1, 0.1]), Polyhedron.box([-0.05], [0.05])
initial_error = Polyhedron.box([-0.1, -0.1], [0.1, 0.1])
X, U = Polyhedron.box([-50, -50], [3, 3]), Polyhedron.box([-3], [3])

# One static gain, so that the estimate obeys x̂⁺ = A x̂ + B u + L z, with z = C e + η.
problem = Problem(A=A, C=C, B=B, disturbance=disturbance, noise=noise, initial_error=initial_error)
observer = design(problem, method="linear")
estimation_tube = observer.error_set
injections = observer.policy.gain @ (C @ estimation_tube + noise)

# The feedback u = v + K (x̂ − nominal) holds the estimate in a tube about the nominal state.
Q, R = np.eye(2), np.array([[0.01]])
P = solve_discrete_are(A, B, Q, R)
K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
tracking_tube = minimal_invariant_set(A + B @ K, injections, tolerance=0.01)

# The solver may miss the tube by its own tolerance, so the constraints leave room for a wider one.
with_room = 1.0001 * tracking_tube
nominal_X, nominal_U = X - with_room - estimation_tube, U - K @ with_room
terminal = maximal_invariant_set(A + B @ K, nominal_X & nominal_U.preimage(K))
print(f"tightened state constraints: {nominal_X}\ntightened input constraints: {nominal_U}")

estimate = cp.Parameter(2)
nominal, v = cp.Variable((HORIZON + 1, 2)), cp.Variable((HORIZON, 1))
cost = cp.sum_squares(nominal[:-1] @ np.linalg.cholesky(Q)) + cp.sum_squares(v @ np.linalg.cholesky(R))
mpc = cp.Problem(
    cp.Minimize(cost + cp.quad_form(nominal[-1], P)),
    [
        nominal[1:] == nominal[:-1] @ A.T + v @ B.T,
        *tracking_tube.constraints(estimate - nominal[0]),
        *nominal_X.constraints(nominal[:-1]),
        *nominal_U.constraints(v),
        *terminal.constraints(nominal[-1]),
    ],
)

rng = np.random.default_rng(0)
estimate.value = np.array([-3.0, -8.0])
x = estimate.value + rng.choice(initial_error.vertices)
for k in range(STEPS):
    mpc.solve(solver=cp.CLARABEL)
    if mpc.status != cp.OPTIMAL:
        raise SystemExit(f"step {k}: the MPC problem is {mpc.status}")
    u = v.value[0] + K @ (estimate.value - nominal.value[0])
    if x not in X or u not in U or x - estimate.value not in estimation_tube:
        raise SystemExit(f"step {k}: a constraint or a tube was left")
    if k % 4 == 0:
        print(f"step {k:2}: x = {x.round(2)}, u = {u.round(2)}")
    z = C @ x + rng.choice(noise.vertices) - C @ estimate.value
    estimate.value = A @ estimate.value + B @ u + observer.policy.gain @ z
    x = A @ x + B @ u + rng.choice(disturbance.vertices)
print(f"all {STEPS} steps kept to the constraints, under extreme disturbances and noise")
