"""Simulate the tutorial's log, and draw the README's picture from it.

It writes polyobs/examples/winding.csv and docs/intervals.png. The simulation uses nothing of polyobs.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import polyobs
from polyobs.plot.style import BLUE, PALE, RED, tidy

ROOT = Path(__file__).parents[1]
LOG, PICTURE = ROOT / "polyobs/examples/winding.csv", ROOT / "docs/intervals.png"

WINDING, HOUSING = 400.0, 1000.0  # heat capacities, J/K
INNER, OUTER = 2.0, 4.0  # conductances from winding to housing and from housing to air, W/K
AIR = 25.0  # °C
HEAT, NOISE = 20.0, 0.1  # the true bounds on the unknown heat (W) and on the thermistor's error (K)
ROWS, GAP, OUTLIER = 720, range(400, 440), 250

# The states are the two temperatures above the air's, and the input is the heat.
A = np.array([[-INNER, INNER], [INNER, -INNER - OUTER]]) / [[WINDING], [HOUSING]]
B = np.array([[1 / WINDING], [0]])


def simulated_log() -> str:
    """The text of the log: two hours of a changing load, sampled about every ten seconds."""
    rng = np.random.default_rng(0)
    rates = np.block([[A, B], [np.zeros(3)]])  # The heat is held from row to row.
    losses = np.repeat(rng.integers(2, 16, ROWS // 45) * 10, 45)
    lines = [
        "# SIMULATED, not measured: a motor on a test bench, for the tutorial of polyobs.",
        "time [s],loss [W],thermistor [degC],true_winding [degC]",
    ]
    time, rise = 0.0, np.zeros(2)
    for row, loss in enumerate(losses):
        # The reading is rounded to 0.01 K, which is a part of its error.
        reading = AIR + rise[1] + rng.uniform(-1, 1) * (NOISE - 0.005) - 15 * (row == OUTLIER)
        lines.append(f"{time:.1f},{loss},{'' if row in GAP else f'{reading:.2f}'},{AIR + rise[0]:.3f}")
        step = round(rng.uniform(8, 12), 1)
        rise = (expm(rates * step) @ [*rise, loss + rng.uniform(-HEAT, HEAT)])[:2]
        time += step
    return "\n".join(lines) + "\n"


def picture() -> Figure:
    """The tracker's interval for the winding, with bounds that are calibrated as in the tutorial."""
    time, loss, reading, truth = np.genfromtxt(LOG, delimiter=",", skip_header=2, unpack=True)
    guess = polyobs.Problem.from_system(
        (A, B, [[0, 1]], [[0]]), E=B, dt=10, disturbance=1, noise=1, initial_error=2
    )
    motor = polyobs.calibrate(guess, reading - AIR, loss, time=time, outliers=1).problem
    track = polyobs.Tracker(motor).run(reading - AIR, loss, time=time)
    minutes, lower, upper = time / 60, AIR + track.lower[:, 0], AIR + track.upper[:, 0]

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    ax = tidy(figure.add_subplot(xlabel="time (min)", ylabel="temperature (°C)", xlim=(0, minutes[-1])))
    ax.fill_between(minutes, lower, upper, fc=PALE, ec=BLUE, lw=0.6, label="guaranteed interval")
    ax.plot(minutes, truth, color="black", lw=1, label="true winding, never measured")
    ax.plot(minutes, reading, ".", color=RED, ms=2, label="thermistor on the housing")
    for text, row, height, shift in (
        ("outlier, dropped", OUTLIER, reading[OUTLIER], (-125, 5)),
        ("no readings", GAP[-8], upper[GAP[-8]], (-80, 15)),
    ):
        ax.annotate(
            text, (minutes[row], height), shift, textcoords="offset points", arrowprops={"arrowstyle": "->"}
        )
    ax.set_title("A motor's winding, estimated from its housing (simulated log)", loc="left")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=3)
    return figure


if __name__ == "__main__":
    LOG.write_text(simulated_log(), encoding="utf-8")
    picture().savefig(PICTURE, dpi=130)
    print(f"Wrote {LOG} and {PICTURE}.")
