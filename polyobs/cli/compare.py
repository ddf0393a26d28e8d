"""`polyobs compare`."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polyobs.certify.design import Design
from polyobs.cli import common
from polyobs.cli.common import KINDS, down, up
from polyobs.cli.costs import costs, print_costs, usual_orders
from polyobs.cli.terminal import progress_display, say, say_table
from polyobs.common.arrays import Array
from polyobs.errors import InfeasibleError, InputError
from polyobs.files.problem_file import load_problem, problem_path
from polyobs.simulation.comparison import BASELINES, OnlineResult, compare_online
from polyobs.synthesis.compare import Failure, compare

# An interval that is narrower by less than this share counts as equally wide.
_TIE = 0.005


def run(arguments: Namespace) -> bool:
    """Design by every method, and print the bounds beside the floor."""
    problem, trial = load_problem(arguments.problem), common.given(arguments, "steps", "seed")
    if trial and not arguments.baselines:
        raise InputError("--steps and --seed set the run of the baselines: add --baselines")
    common.check_outputs([problem_path(arguments.problem)], arguments.output, plot=arguments.plot)
    with progress_display() as progress:
        options = common.given(arguments, "form", "functional", "gap")
        every = compare(
            problem, orders=arguments.order or usual_orders(len(problem.A)), progress=progress, **options
        )
        small = {name: d for name, d in every.items() if name.startswith("order")}
        designs = {name: d for name, d in every.items() if name not in small}
        lifted = designs["lifted"]
        if isinstance(lifted, str):
            raise InfeasibleError(lifted)
        floors = common.floors_of(lifted, progress)
        online = compare_online(problem, designs, progress=progress, **trial) if arguments.baselines else None
    common.draw(arguments.plot, "plot_comparison", designs, online)
    result: dict[str, Any] = {"problem": problem.name, "names": lifted.names, **floors}
    result["methods"] = _fields(designs, "steady_bound", "peak_bound")
    result["orders"] = _fields(small, "steady_bound", "peak_bound")
    result["costs"] = costs(every, floors["steady_floor"])
    if online is not None:
        result["online"] = _fields(online, "width", "seconds_per_step", "misses")
    if common.publish(result, arguments):
        _print_bounds(lifted, designs, floors)
        print_costs(result["costs"])
        _print_reasons(small)
        if online is not None:
            _print_online(lifted.names, online)
    missed = any(not isinstance(entry, str) and entry.misses for entry in (online or {}).values())
    return not missed and not any(isinstance(entry, Failure) for entry in every.values())


def _fields(entries: Mapping[str, Any], *keys: str) -> dict[str, dict[str, Any]]:
    def fields(entry: Any) -> dict[str, Any]:
        if isinstance(entry, str):
            return {"reason": entry, "failed": isinstance(entry, Failure)}
        return {key: getattr(entry, key) for key in keys}

    return {name: fields(entry) for name, entry in entries.items()}


def _print_bounds(lifted: Design, designs: Mapping[str, Design | str], floors: Mapping[str, Array]) -> None:
    made = {name: d for name, d in designs.items() if isinstance(d, Design)}
    heading = f"bounds on |error| by method, {lifted.form} form"
    say(f"{lifted.problem.name}: {heading}" if lifted.problem.name else heading.capitalize())
    for kind in KINDS:
        columns = [map(up, getattr(d, f"{kind}_bound")) for d in made.values()]
        rows = zip(lifted.names, *columns, map(down, floors[f"{kind}_floor"]), strict=True)
        say_table([f"{kind} bound", *made, "floor"], list(rows), last=kind == KINDS[-1])
    say(common.BOUND_LEGEND)
    say(f'{common.FLOOR_LEGEND} "kalman" is the steady Kalman filter.')
    common.say_scope(lifted)
    if not lifted.problem.parameters:
        reached = common.percent(common.gaps(lifted, lifted.steady_bound, floors["steady_floor"]).max())
        say(f"The lifted method's largest steady gap to the floor is {reached}; --gap sets its aim.")
    _print_reasons(designs)


def _print_online(names: Sequence[str], online: Mapping[str, OnlineResult | str]) -> None:
    ran = {name: entry for name, entry in online.items() if not isinstance(entry, str)}
    say("Mean interval width (upper - lower) in the second half of one run with uniform noise:")
    rows = list(zip(names, *(map(up, entry.width) for entry in ran.values()), strict=True))
    rows.append(("microseconds per step", *(f"{entry.seconds_per_step * 1e6:.1f}" for entry in ran.values())))
    say_table(["width", *ran], rows)
    _print_reasons({name: online[name] for name in BASELINES})
    for name in BASELINES:
        if name in ran:
            say(_verdict(name, ran[name], ran["lifted"]))
    say("The baselines compute each interval from the data, so they are often narrower than a design.")
    for name, entry in ran.items():
        if entry.misses:
            say(f"FAILED: the interval of {name} missed the true value at {entry.misses} steps.")


def _verdict(name: str, rival: OnlineResult, lifted: OnlineResult) -> str:
    wins = rival.width < (1 - _TIE) * lifted.width
    cost = f"a step costs {rival.seconds_per_step / lifted.seconds_per_step:,.1f} times as much"
    if not wins.any():
        return f"{name} is nowhere narrower than lifted; {cost}."
    saving = np.max(1 - rival.width[wins] / lifted.width[wins])
    where = f"on {wins.sum()} of {len(wins)} estimates"
    return f"{name} is narrower than lifted {where}, by up to {100 * saving:.0f} %; {cost}."


def _print_reasons(entries: Mapping[str, Any]) -> None:
    for name, entry in entries.items():
        if isinstance(entry, str):
            say(f"{name} {entry}" if isinstance(entry, Failure) else f"{name} is left out: {entry}")
