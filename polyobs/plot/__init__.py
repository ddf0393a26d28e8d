"""Figures. Each function returns a matplotlib Figure, and none touches pyplot or the backend."""

from polyobs.plot.calibration import plot_calibration
from polyobs.plot.comparison import plot_comparison
from polyobs.plot.design import plot_design
from polyobs.plot.files import save_figure
from polyobs.plot.runs import plot_estimates, plot_monte_carlo

__all__ = [
    "plot_calibration",
    "plot_comparison",
    "plot_design",
    "plot_estimates",
    "plot_monte_carlo",
    "save_figure",
]
