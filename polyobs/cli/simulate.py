"""`polyobs simulate`."""

from argparse import Namespace

import numpy as np

from polyobs.cli import common
from polyobs.cli.common import down, up
from polyobs.cli.terminal import progress_display, say, say_table
from polyobs.files.design_file import load_design
from polyobs.simulation.executors import open_executor
from polyobs.simulation.monte_carlo import monte_carlo

_REPORTED = ("runs", "steps", "sampling", "seed", "violations", "first_violation", "false_alarms", "worst")


def run(arguments: Namespace) -> bool:
    """Hold simulated errors against the claims. They are not verified first: this is a second opinion."""
    d = load_design(arguments.design)
    common.check_outputs([arguments.design], arguments.output, plot=arguments.plot)
    options = common.given(arguments, "runs", "steps", "sampling", "state", "seed")
    state = options.get("state", "")
    if state not in d.names and state.isdecimal() and len(state) < 10:
        options["state"] = int(state)
    with progress_display() as progress:
        with open_executor(arguments.workers, arguments.scheduler) as executor:
            outcome = monte_carlo(d, executor=executor, progress=progress, **options)
        floors = common.floors_of(d, progress)
    common.draw(arguments.plot, "plot_monte_carlo", outcome)
    if common.publish(
        {key: getattr(outcome, key) for key in _REPORTED} | common.description(d) | floors, arguments
    ):
        say(common.title(d))
        say(f"{outcome.runs} runs of {outcome.steps} steps, {outcome.sampling} sampling, seed {outcome.seed}")
        late = np.maximum(-outcome.lowest, outcome.highest)[outcome.steps // 2 :].max(axis=0)
        columns = {
            "worst error seen": map(down, outcome.worst),
            "peak bound": map(up, d.peak_bound),
            "peak floor": map(down, floors["peak_floor"]),
            "worst in 2nd half": map(down, late),
            "steady bound": map(up, d.steady_bound),
            "steady floor": map(down, floors["steady_floor"]),
        }
        say_table(["state", *columns], list(zip(d.names, *columns.values(), strict=True)))
        say(common.BOUND_LEGEND)
        say(common.FLOOR_LEGEND)
        say("The worst error in the 2nd half of each run is the one to compare with the steady bound.")
        common.say_scope(d)
        if outcome.violations:
            say(f"FAILED: {outcome.violations} violations, first at step {outcome.first_violation}.")
        else:
            say("No violations: every error stayed within its bound at every step.")
        if outcome.false_alarms:
            say(f"FAILED: {outcome.false_alarms} samples within the stated bounds were marked inconsistent.")
    return not (outcome.violations or outcome.false_alarms)
