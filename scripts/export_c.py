"""Trade accuracy against memory for a small processor, and export the chosen estimator as C."""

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

# `order=k` makes a filter with k states beyond the plant's, and the default design has taps in their place.
designs = {f"order_{order}": polyobs.design(problem, order=order) for order in (0, 2, 4)}
designs["taps"] = polyobs.design(problem)

print(f"{'file':24}{'bytes':>7}{'multiplications':>17}{'rounding adds':>15}  bound / floor")
for name, d in designs.items():
    for precision in ("single", "double"):
        code = export_c(d, f"cart_{name}_{precision}.c", precision=precision, table_rows=32)
        print(
            f"{code.source.name:24}{code.memory_bytes:7}{code.multiplications:17}{code.rounding:15.2%}  "
            f"{(d.steady_bound / d.steady_floor).round(3)}"
        )
