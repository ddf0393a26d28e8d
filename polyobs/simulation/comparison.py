"""Designs beside the online set-valued observers, on one simulated run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from polyobs.certify.design import Design
from polyobs.common.arrays import Array, as_count, frozen
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import InputError, LimitError, PolyobsError
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem, require_problem
from polyobs.simulation.monte_carlo import as_seed
from polyobs.simulation.sampling import Sampler
from polyobs.tracking.baselines import ShammaObserver, ZonotopicFilter
from polyobs.tracking.tracker import Tracker

MAX_COMPARED_STEPS = 100_000

BASELINES = {"shamma": ShammaObserver, "zonotopic": ZonotopicFilter, "tracker": Tracker}
# No design may have these names. One that is named as another baseline takes its place.
_RESERVED = {"shamma", "zonotopic"}

# The run is fed in this many pieces, so that progress shows.
_PIECES = 4


@dataclass(frozen=True, eq=False)
class OnlineResult:
    """How one estimator did on the common run.

    Attributes
    ----------
    width : (estimates,)
        The mean of upper − lower over the second half of the run. That is twice a bound on |error|.
    widths : (steps, estimates)
        upper − lower at each step.
    seconds_per_step : float
        The time that `run` took, over the number of steps.
    misses : int
        The number of steps at which an interval missed the true value.
    """

    width: Array
    widths: Array
    seconds_per_step: float
    misses: int


def compare_online(
    problem: Problem,
    designs: Mapping[str, Design | str],
    *,
    steps: int = 200,
    seed: int | None = 0,
    progress: ProgressCallback = None,
) -> dict[str, OnlineResult | str]:
    """Run the designs, Shamma's observer, the zonotopic filter and the tracker on the same uniform samples.

    Parameters widen the disturbance and the noise, for all estimators alike. Limits play no other part.

    Parameters
    ----------
    problem : Problem
        The plant to simulate. Its disturbance and noise are drawn uniformly from their bounds.
    designs : mapping of str to Design or str
        Designs for that problem, by name, such as the result of `compare`. One that is named "tracker" runs
        in place of the tracker.
    steps : int
        The length of the run.
    seed : int or None
        The seed of the run. None draws a fresh one.
    progress : callable, optional
        Called during long work with one argument, which has `stage`, `done` and `total`.

    Returns
    -------
    dict of str to OnlineResult or str
        A result for each key of `designs`, then for "shamma", "zonotopic" and "tracker", which take the
        designs' form and functional. It has the interval's mean `width`, (estimates,), its `widths`, (steps,
        estimates), `seconds_per_step` and `misses`. A string is the reason why that estimator does not apply.

    Examples
    --------
    >>> from polyobs import analyze
    >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
    >>> results = compare_online(level, {"mine": analyze(level, [[0.5]])}, steps=20)
    >>> list(results), results["mine"].width.round(2)
    (['mine', 'shamma', 'zonotopic', 'tracker'], array([1.4]))
    """
    if as_count(steps, "steps", least=1) > MAX_COMPARED_STEPS:
        raise LimitError(f"steps is {steps}, past the limit of {MAX_COMPARED_STEPS}: use fewer")
    problem = lumped(require_problem(problem))
    options = _shared_options(problem, designs)
    pinned, x0, y, u = _pinned_run(problem, steps, np.random.default_rng(as_seed(seed)))
    makers: dict[str, Callable[[], Any] | str] = {
        name: d if isinstance(d, str) else partial(_estimator, d, pinned, x0) for name, d in designs.items()
    }
    for name, kind in BASELINES.items():
        makers.setdefault(name, partial(kind, pinned, x0=x0, **options))
    results: dict[str, OnlineResult | str] = {}
    for name, make in makers.items():
        try:
            results[name] = make if isinstance(make, str) else _timed(make(), y, u, name, progress)
        except PolyobsError as error:
            if name in designs:
                raise
            results[name] = str(error)
    return results


def _shared_options(problem: Problem, designs: Any) -> dict[str, Any]:
    """The form and the functional, on which the designs must agree."""
    if not isinstance(designs, Mapping) or not all(isinstance(d, Design | str) for d in designs.values()):
        raise InputError('designs must map names to designs, such as {"lifted": design(problem)}')
    if taken := _RESERVED & designs.keys():
        raise InputError(f"the name {min(taken)!r} is that of a baseline: give the design another")
    made = {name: d for name, d in designs.items() if isinstance(d, Design)}
    if not made:
        return {"form": "predictor"}
    first = next(iter(made.values()))
    for name, d in made.items():
        if not _same_plant(lumped(d.problem), problem):
            raise InputError(f"the design {name!r} is for another plant or other bounds: design it again")
        if not np.array_equal(d.functional, first.functional):  # type: ignore[arg-type]
            raise InputError(f"the design {name!r} estimates another functional: compare like with like")
    # The baselines may use the current sample if any design does: they are never put at a disadvantage.
    current = any(d.form == "current" for d in made.values())
    return {"form": "current" if current else "predictor", "functional": first.functional}


def _same_plant(a: Problem, b: Problem) -> bool:
    return a is b or (
        all(np.array_equal(getattr(a, key), getattr(b, key)) for key in "ACE")
        and all(getattr(a, key) == getattr(b, key) for key in ("disturbance", "noise", "initial_error"))
    )


def _pinned_run(
    problem: Problem, steps: int, rng: np.random.Generator
) -> tuple[Problem, Array, Array, Array]:
    """The plant with an input on every state, the first guess, and the samples y and u of a run.

    The input cancels the disturbance, so the true state stays at 0 even if the plant is unstable. No
    estimator can profit from that: a known input shifts its set, and leaves its error as it was.
    """
    sampler = Sampler.of(problem, uniform=True)
    bounds = {key: getattr(problem, key) for key in ("disturbance", "noise", "initial_error")}
    pinned = Problem(
        A=problem.A, B=np.eye(len(problem.A)), C=problem.C, E=problem.E, states=problem.states, **bounds
    )
    x0, y = -sampler.initial_error.draw(rng, 1)[0], sampler.noise.draw(rng, steps)
    return pinned, x0, y, -sampler.drive(rng, sampler.disturbance.draw(rng, steps))


def _estimator(d: Design, problem: Problem, x0: Array) -> Any:
    return replace(d, problem=problem).estimator(x0)


def _timed(estimator: Any, y: Array, u: Array, name: str, progress: ProgressCallback) -> OnlineResult:
    pieces, seconds, length = [], 0.0, -(-len(y) // _PIECES)
    for first in range(0, len(y), length):
        report(progress, f"running {name}", first, len(y))
        start = perf_counter()
        pieces.append(estimator.run(y[first : first + length], u[first : first + length]))
        seconds += perf_counter() - start
    report(progress, f"running {name}", len(y), len(y))
    lower, upper = np.vstack([piece.lower for piece in pieces]), np.vstack([piece.upper for piece in pieces])
    widths, misses = upper - lower, ((lower > 0) | (upper < 0)).any(axis=1).sum()
    return OnlineResult(
        frozen(widths[len(y) // 2 :].mean(axis=0)), frozen(widths), seconds / len(y), int(misses)
    )
