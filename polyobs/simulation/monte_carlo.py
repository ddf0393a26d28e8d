"""Monte Carlo runs of a design, held against its bounds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyobs.certify.design import Design, guarantee_of, require_design
from polyobs.common.arrays import Array, as_count, frozen
from polyobs.common.progress import ProgressCallback, report
from polyobs.common.threads import one_blas_thread
from polyobs.errors import InputError, LimitError
from polyobs.model.lumped import exact_model, lumped
from polyobs.model.options import suggestion
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.simulation.adversary import Aim, choose_aims
from polyobs.simulation.batch import Batch, Experiment, Tally, run_batch
from polyobs.simulation.executors import map_in_order
from polyobs.simulation.sampling import Sampler

SAMPLINGS = ("uniform", "vertices", "worst")

MAX_RUNS = 10**9
# The most steps × estimates: the result holds five tables of that size.
MAX_ENVELOPE = 10**7

# A batch has at most this many runs, and keeps about this many past samples and planned inputs.
_BATCH_RUNS = 1024
_BATCH_NUMBERS = 2**22
# Runs in a batch of a policy that solves LPs as it goes, so that progress shows and workers share.
_SLOW_BATCH_RUNS = 256
# For the same reason long runs come in smaller batches, of about this many samples.
_BATCH_SAMPLES = 2**22
_LEAST_BATCH_RUNS = 64


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarloResult:
    """What `monte_carlo` saw. An error is the true value minus the estimate.

    Attributes
    ----------
    violations : int
        The number of samples, over all runs and steps, at which some error was outside its bounds.
    first_violation : int or None
        The earliest step of one.
    false_alarms : int
        The number of samples that the estimator would have marked inconsistent.
    worst : (estimates,)
        The largest |error| seen.
    lowest, highest : (steps, estimates)
        The least and the largest error at each step.
    lower, upper : (steps, estimates)
        The design's bounds on the error at each step.
    example : (steps, estimates)
        The error of the first run.
    design, runs, steps, sampling, seed
        What was simulated. The same seed gives the same result again.
    """

    violations: int
    first_violation: int | None
    false_alarms: int
    worst: Array
    lowest: Array
    highest: Array
    lower: Array
    upper: Array
    example: Array
    design: Design
    runs: int
    steps: int
    sampling: str
    seed: int

    def __repr__(self) -> str:
        worst = np.array2string(self.worst, precision=5, threshold=8)
        return (
            f"MonteCarloResult({self.runs} {self.sampling} runs of {self.steps} steps, "
            f"violations={self.violations}, worst={worst})"
        )


def monte_carlo(
    d: Design,
    *,
    runs: int = 1000,
    steps: int = 200,
    sampling: str = "uniform",
    state: int | str | None = None,
    seed: int | np.random.Generator | None = 0,
    executor: Any = None,
    progress: ProgressCallback = None,
) -> MonteCarloResult:
    """Simulate a design many times, and compare every error with the error bound for its step.

    The error is simulated, and not the plant, so the first guess and the offsets make no difference.
    Parameters are drawn too: a constant one for each run, and the others at each step. The state and the
    input that they multiply are drawn from their limits at each step. The worst-case runs of "worst" take the
    parameters' effect from the bounds that the design put on it, which the plant may be unable to reach.

    Parameters
    ----------
    d : Design
        The design to test.
    runs, steps : int
        The number of runs, and the length of each. Memory does not grow with `runs`.
    sampling : {"uniform", "vertices", "worst"}
        How the initial error, the disturbance and the noise are drawn from their bounds. With "worst", each
        of the first runs makes one error as large as it can at one step, and the other runs are drawn on
        the vertices. That is the exact worst case for a linear estimator, and a search for the others.
    state : int or str, optional
        The index or the name of the estimate whose error "worst" makes large; each in turn by default.
    seed : int, Generator or None
        A seed gives the same result with any executor. None draws a fresh one.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the batches of runs are done; this process by default.
    progress : callable, optional
        Called during long work with one argument, which has `stage`, `done` and `total`.

    Returns
    -------
    MonteCarloResult
        `violations` counts the samples with an error outside its bound, and `worst`, (estimates,), is the
        largest |error| seen. `lowest` and `highest`, (steps, estimates), are the errors' range at each step.

    Examples
    --------
    >>> from polyobs import design, load_problem
    >>> monte_carlo(design(load_problem("uncertain-spring")), runs=100, sampling="vertices").violations
    0
    """
    require_design(d)
    runs, steps = _checked_size(runs, steps, len(d.names))
    indices, seed = _aimed_at(d.names, sampling, state), as_seed(seed)
    guarantee = _first_steps(guarantee_of(d), steps)
    sampler = Sampler.of(exact_model(d.problem), uniform=sampling == "uniform")
    experiment = Experiment(d.problem, d.policy, d.functional, guarantee, sampler, steps, seed)
    batches = _batches(d, runs, steps, choose_aims(guarantee, indices, steps, runs))
    total: Tally | None = None
    report(progress, "simulating", 0, runs)
    with one_blas_thread(), closing(map_in_order(run_batch, experiment, batches, executor)) as tallies:
        for tally in tallies:
            if total is None:
                total = replace(tally, lowest=tally.lowest.copy(), highest=tally.highest.copy())
            else:
                total.add(tally)
            report(progress, "simulating", total.runs, runs)
    assert total is not None
    lower, upper = (t.take(np.arange(steps), axis=0, mode="clip") for t in (guarantee.lower, guarantee.upper))
    return MonteCarloResult(
        violations=total.violations,
        first_violation=total.first_violation,
        false_alarms=total.false_alarms,
        worst=frozen(np.abs([total.lowest.min(axis=0), total.highest.max(axis=0)]).max(axis=0)),
        lowest=frozen(total.lowest),
        highest=frozen(total.highest),
        lower=frozen(lower),
        upper=frozen(upper),
        example=frozen(total.example),
        design=d,
        runs=runs,
        steps=steps,
        sampling=sampling,
        seed=seed,
    )


def as_seed(seed: Any) -> int:
    """A whole number that fixes the random streams."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**53))
    return as_count(seed, "seed")


def _checked_size(runs: Any, steps: Any, estimates: int) -> tuple[int, int]:
    runs, steps = as_count(runs, "runs", least=1), as_count(steps, "steps", least=1)
    if runs > MAX_RUNS:
        raise LimitError(f"runs is {runs}, past the limit of {MAX_RUNS}: use fewer")
    if steps * estimates > MAX_ENVELOPE:
        raise LimitError(
            f"steps is {steps}, past the limit of {MAX_ENVELOPE // estimates} for {estimates} estimates: "
            f"use more runs of fewer steps"
        )
    return runs, steps


def _aimed_at(names: tuple[str, ...], sampling: Any, state: Any) -> list[int]:
    """The estimates whose worst case is sought."""
    if not isinstance(sampling, str) or sampling not in SAMPLINGS:
        raise InputError(f"unknown sampling {sampling!r}: {suggestion(sampling, SAMPLINGS)}")
    if state is None:
        return list(range(len(names))) if sampling == "worst" else []
    if sampling != "worst":
        raise InputError(f'a state is given, but {sampling} sampling aims at none: use the sampling "worst"')
    if isinstance(state, str):
        if state not in names:
            raise InputError(f"there is no estimate named {state!r}: {suggestion(state, names)}")
        return [names.index(state)]
    if as_count(state, "state") >= len(names):
        raise InputError(f"there is no estimate {state}: give an index from 0 to {len(names) - 1}")
    return [int(state)]


def _first_steps(guarantee: Guarantee, steps: int) -> Guarantee:
    """Only what a worker needs: the pulse response would carry the whole proof along."""
    tables = {
        key: getattr(guarantee, key)[:steps] for key in ("lower", "upper", "check_lower", "check_upper")
    }
    return replace(guarantee, pulse=None, **tables)


def _batches(d: Design, runs: int, steps: int, aims: list[Aim]) -> Iterator[Batch]:
    """The runs in batches. The split depends on nothing but the arguments, so neither does the result."""
    (outputs, states), policy = d.problem.C.shape, d.policy
    if isinstance(policy, LinearPolicy):
        size, held = _BATCH_RUNS, 2 * min(policy.lags, steps) * outputs + 8 * states
        planned = steps * (outputs + lumped(d.problem).E.shape[1])
    else:
        size, held = _SLOW_BATCH_RUNS if isinstance(policy, OnlineLpPolicy) else _BATCH_RUNS, states
        planned = 0  # The search has a horizon of its own.
    size, index, done = min(size, max(_BATCH_SAMPLES // steps, _LEAST_BATCH_RUNS)), 0, 0
    while done < runs:
        aimed = done < len(aims)
        most = max(1, _BATCH_NUMBERS // (held + planned * aimed))
        count = min(most, len(aims) - done if aimed else min(size, runs - done))
        yield Batch(index, count, tuple(aims[done : done + count]))
        index, done = index + 1, done + count
