"""Put designs beside the observers that compute a set online: interval width, and cost per step."""

import polyobs
from polyobs import compare_online
from polyobs.plot import plot_comparison, save_figure

problem = polyobs.load_problem("dorea-pimenta")
designs = {method: polyobs.design(problem, method=method) for method in ("polyhedral", "lifted")}
online = compare_online(problem, designs, steps=100, seed=1)

for name, result in online.items():
    if isinstance(result, str):
        print(f"{name:>10}: {result}")
    else:
        print(f"{name:>10}: width {result.width.round(3)}, {result.seconds_per_step * 1e6:.0f} µs per step")

save_figure(plot_comparison(designs, online), "comparison.png")
