"""Trade accuracy against memory for a small processor, and export the chosen estimator as C."""

import warnings

import polyobs
from polyobs import export_c

problem = polyobs.Problem(
    A=[[1, 0.1], [0, 1]],
    B=[[0.005], [0.1]],
    C=[[1, 0]],
    E=[[0.005], [0.1]],
    disturbance=0.2,
    noise=0.05,
    initial_error=[0.2, 1],
    states=["position", "speed"],
    inputs=["force"],
)

# A short filter cannot reach the floor. The table shows what that costs, so the warning is not needed.
warnings.simplefilter("ignore", polyobs.GapWarning)
for memory in (2, 8, 32):
    d = polyobs.design(problem, memory=memory)
    code = export_c(d, f"cart_{memory}.c", table_rows=32)
    print(
        f"{code.source}: {code.memory_bytes} bytes, {code.multiplications} multiplications per step, "
        f"bound / floor {(d.steady_bound / d.steady_floor).round(3)}"
    )
