"""Test a design by Monte Carlo, under each sampling, and draw the errors inside their bounds."""

import polyobs
from polyobs.plot import plot_monte_carlo, save_figure

problem = polyobs.Problem(
    A=[[1, 0.1], [0, 1]],
    C=[[1, 0]],
    E=[[0.005], [0.1]],
    disturbance=1,
    noise=0.05,
    initial_error=[0.2, 1],
    states=["position", "speed"],
)
d = polyobs.design(problem, objective="peak")
print(f"peak bound {d.peak_bound.round(4)}, floor {d.peak_floor.round(4)}")

for sampling in ("uniform", "vertices", "worst"):
    # For many runs, pass executor=: any concurrent.futures executor, or a Dask client.
    result = polyobs.monte_carlo(d, runs=2000, steps=60, sampling=sampling, seed=1)
    print(f"{sampling:>10}: worst error {result.worst.round(4)}, {result.violations} violations")

save_figure(plot_monte_carlo(result), "monte_carlo.png")
