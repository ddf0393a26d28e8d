"""`polyobs design`."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from polyobs.certify.budget import source_names
from polyobs.certify.design import NEGLIGIBLE, Design, settling_steps
from polyobs.cli import common
from polyobs.cli.common import KINDS, down, percent, up
from polyobs.cli.terminal import progress_display, say, say_table
from polyobs.files.design_file import save_design
from polyobs.files.problem_file import load_problem, problem_path
from polyobs.model.options import DEFAULTS
from polyobs.model.problem import bounds_of
from polyobs.policies.linear import LinearPolicy
from polyobs.synthesis.methods import design

# A peak bound this far above its floor, beyond the gap that was asked for, is worth a hint.
_OVERSHOOT = 0.01
# With parameters, so is one that is this many times both the first bound and the steady one.
_TOLERATED_PEAK = 2
# So is a start-up of more steps than this.
_LONG_START = 1000


def run(arguments: Namespace) -> bool:
    """Design, save, and print each bound beside its floor."""
    problem, options = load_problem(arguments.problem), common.given(arguments, *DEFAULTS)
    common.check_outputs([problem_path(arguments.problem)], arguments.output, plot=arguments.plot)
    with progress_display() as progress:
        d = design(problem, progress=progress, **options)
        if arguments.output is not None:
            save_design(d, arguments.output)
        result = common.description(d) | common.floors_of(d, progress)
    result |= {f"{k}_gap": common.gaps(d, result[f"{k}_bound"], result[f"{k}_floor"]) for k in KINDS}
    result["rate"] = d.rate
    result["taps"] = d.policy.lags - 1 if isinstance(d.policy, LinearPolicy) else None
    recursion = d.policy.recursion if isinstance(d.policy, LinearPolicy) else None
    result["order"] = 0 if recursion is None else len(recursion.F)
    # A polyhedral design's budget rests on the floors, which can fail.
    has_budget = isinstance(d.policy, LinearPolicy) or not np.isnan(result["steady_floor"]).any()
    result["sources"], result["budget"] = source_names(problem), d.budget if has_budget else None
    common.draw(arguments.plot, "plot_design", d)
    if common.publish(result, arguments, to_file=False):
        _print(d, result)
        for what, path in (("design", arguments.output), ("plot", arguments.plot)):
            if path is not None:
                say(f"Saved the {what} as {path}.")
    return True


def _print(d: Design, result: dict[str, Any]) -> None:
    sizes = [
        f", filter {word} {result[key]}"
        for word, key in (("length", "taps"), ("order", "order"))
        if result[key]
    ]
    say(common.title(d) + "".join(sizes))
    columns = [
        map(shown, result[f"{kind}_{part}"])
        for kind in KINDS
        for part, shown in (("bound", up), ("floor", down), ("gap", percent))
    ]
    header = ["state", "steady bound", "floor", "gap", "peak bound", "floor", "gap"]
    say_table(header, list(zip(d.names, *columns, strict=True)))
    say(common.BOUND_LEGEND)
    say(f"{common.FLOOR_LEGEND} The gap is how far a bound is above it.")
    common.say_scope(d)
    if result["budget"] is not None:
        _print_budget(d)
    if result["rate"] is not None:
        rate = math.ceil(result["rate"] * 1e7) / 1e7
        say(f"The error stays in an invariant polytope, which one step takes into {rate:.7g} times itself.")
    _print_hints(d, result)


def _print_hints(d: Design, result: dict[str, Any]) -> None:
    overshoot = np.nan_to_num(result["peak_gap"] - np.maximum(result["steady_gap"], d.gap))
    if d.problem.parameters:
        # These floors are out of reach, so the start-up is held against where it begins and ends.
        ends = np.maximum(d.bound_at(0), d.steady_bound)
        overshoot = (
            np.divide(d.peak_bound, _TOLERATED_PEAK * ends, out=np.ones(len(ends)), where=ends > 0) - 1
        )
    if (
        d.method == "lifted"
        and d.objective == "steady"
        and not result["order"]
        and overshoot.max() > _OVERSHOOT
    ):
        name = d.names[int(overshoot.argmax())]
        say(f"The error can overshoot at the start, most in {name}: --objective peak lowers the peak bound.")
    _print_slow_start(d, has_poles=d.method == "lifted" and result["taps"] == 0)
    if d.problem.parameters:
        return
    if d.method != "lifted" and np.nan_to_num(result["steady_gap"]).max() > d.gap:
        say("For smaller steady bounds use --method lifted, which usually comes within 1 % of the floors.")
    if (
        not (d.problem.E * bounds_of(d.problem).disturbance.size).any()
        and not bounds_of(d.problem).unknown_input.size
    ):
        say("The problem has no disturbance, so these error bounds hold only if the model is exact.")


def _print_slow_start(d: Design, *, has_poles: bool) -> None:
    steps = settling_steps(d)
    if steps.max() > _LONG_START:
        when = "at no step" if np.isinf(steps.max()) else f"only from step {steps.max():,.0f} on"
        name = d.names[int(steps.argmax())]
        say(f"The start fades slowly: the error bound of {name} is within twice its steady bound {when}.")
        if has_poles:
            say("A wider --gap, such as 0.5, can settle sooner, and so can --objective peak.")


def _print_budget(d: Design) -> None:
    """Say which source costs each estimate most, with the estimates grouped by that source."""
    groups: dict[str, list[str]] = {}
    matters = d.steady_bound > NEGLIGIBLE * d.peak_bound
    for name, shares, shown in zip(d.names, d.budget, matters, strict=True):
        if shown and shares.any():
            source = source_names(d.problem)[int(shares.argmax())]
            groups.setdefault(source, []).append(f"{name} ({100 * shares.max() / shares.sum():.0f} %)")
    if groups:
        say("The largest share of each steady bound comes from:")
    for source, names in groups.items():
        say(f"  {source}, for {', '.join(names)}")
