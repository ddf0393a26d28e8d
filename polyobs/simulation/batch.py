"""One batch of simulated runs, reduced to a tally as it goes. This is what a worker does."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.threads import one_blas_thread
from polyobs.errors import NumericalError
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.loop import LinearPlant, Policy, Trace, run_loop
from polyobs.simulation.adversary import Aim, plan_attacks
from polyobs.simulation.mismatch import Mismatch
from polyobs.simulation.sampling import Sampler

# The numbers in one block of steps: few enough to stay in the cache.
_BLOCK_NUMBERS = 2**17


@dataclass(frozen=True, eq=False)
class Experiment:
    """What all batches share: plain data, with no proof left to do."""

    problem: Problem
    policy: Policy
    functional: Array | None
    guarantee: Guarantee
    sampler: Sampler
    steps: int
    seed: int


@dataclass(frozen=True)
class Batch:
    """`runs` runs with the random stream `index`; the first of them pursue `aims`."""

    index: int
    runs: int
    aims: tuple[Aim, ...]


@dataclass(eq=False)
class Tally:
    """What some runs showed. Each array is steps × estimates; `example` is the first run's error."""

    lowest: Array
    highest: Array
    example: Array
    runs: int
    violations: int = 0
    false_alarms: int = 0
    first_violation: int | None = None

    def add(self, other: "Tally") -> None:
        np.minimum(self.lowest, other.lowest, out=self.lowest)
        np.maximum(self.highest, other.highest, out=self.highest)
        self.runs += other.runs
        self.violations += other.violations
        self.false_alarms += other.false_alarms
        self.note_violation(other.first_violation)

    def note_violation(self, step: int | None) -> None:
        if step is not None and (self.first_violation is None or step < self.first_violation):
            self.first_violation = step


def run_batch(experiment: Experiment, batch: Batch) -> Tally:
    """Simulate the error itself, which stays bounded even where the plant is unstable."""
    guarantee, count = experiment.guarantee, experiment.guarantee.lower.shape[1]
    lowest, highest, example = (np.empty((experiment.steps, count)) for _ in range(3))
    tally = Tally(lowest, highest, example, batch.runs)
    allowance = _Allowance(experiment, batch.runs)
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        for steps, trace in _blocks(experiment, batch):
            errors = _runs_last(-trace.estimates(experiment.functional))
            if not np.isfinite(errors).all():
                raise NumericalError(
                    f"the simulated error overflows by step {steps[-1]}: rescale the problem"
                )
            lowest[steps], highest[steps], example[steps] = errors.min(2), errors.max(2), errors[:, :, 0]
            allowance.advance(trace)
            broken = allowance.exceeded(errors, steps, guarantee.lower, guarantee.upper, slice(count))
            alarms = allowance.exceeded(
                _checks(guarantee, trace),
                steps,
                guarantee.check_lower,
                guarantee.check_upper,
                slice(count, None),
            )
            tally.violations += int(broken.sum())
            tally.false_alarms += int(alarms.sum())
            tally.note_violation(int(steps[np.argmax(broken > 0)]) if broken.any() else None)
    return tally


def _blocks(experiment: Experiment, batch: Batch) -> Iterator[tuple[Any, Trace]]:
    """The steps and the loop's trace, a block at a time."""
    problem, policy, sampler = lumped(experiment.problem), experiment.policy, experiment.sampler
    rng = np.random.default_rng(np.random.SeedSequence(experiment.seed, spawn_key=(batch.index,)))
    attacks = plan_attacks(problem, policy, experiment.functional, batch.aims, rng)
    x = -sampler.initial_error.draw(rng, batch.runs)
    for run, attack in enumerate(attacks):
        x[run] = -attack.initial_error
    mismatch = None
    if experiment.problem.parameters:
        mismatch = Mismatch.drawn(experiment.problem, sampler.noise.uniform, rng, batch.runs)
    plant, memory = LinearPlant(problem.A, problem.C), policy.start((batch.runs,))
    length = max(4, _BLOCK_NUMBERS // (batch.runs * (len(problem.C) + sum(problem.E.shape))))
    for first in range(0, experiment.steps, length):
        steps = np.arange(first, min(first + length, experiment.steps))
        disturbance = sampler.disturbance.draw(rng, len(steps), batch.runs)
        noise = sampler.noise.draw(rng, len(steps), batch.runs)
        drive = np.tensordot(disturbance, sampler.E.T, 1)
        if mismatch is not None:
            on_state, on_output = np.split(mismatch.effects(rng, disturbance), [len(problem.A)], axis=2)
            drive, noise = drive + on_state, noise + on_output
        for run, attack in enumerate(attacks):
            pushes, noises = (part[first : first + len(steps)] for part in (attack.disturbance, attack.noise))
            drive[: len(pushes), run], noise[: len(noises), run] = pushes @ problem.E.T, noises
        drive += sampler.unknown_drive(rng, len(steps), batch.runs)
        trace = run_loop(plant, policy, x, memory, noise, -drive)
        x = trace.state
        yield steps, trace


def _runs_last(values: Array) -> Array:
    """Steps × runs × entries as steps × entries × runs, in which reductions over the runs are fast."""
    return np.ascontiguousarray(values.transpose(0, 2, 1))


def _checks(guarantee: Guarantee, trace: Trace) -> Array:
    outputs = trace.innovations.shape[2]
    seen = guarantee.checks[:, :outputs] @ _runs_last(trace.innovations)
    if trace.corrections is not None:
        seen += guarantee.checks[:, outputs:] @ _runs_last(trace.corrections)
    return seen


class _Allowance:
    """The guarantee's own allowance for rounding, run by run. Nothing else is forgiven."""

    def __init__(self, experiment: Experiment, runs: int) -> None:
        width = sum(experiment.problem.C.shape)
        rounding, drift = experiment.guarantee.rounding, experiment.guarantee.drift
        if drift is not None:
            rounding = rounding + drift[min(experiment.steps.bit_length(), len(drift) - 1)]
        self._rates, self._constant = rounding[:, :width], rounding[:, -1]
        self._before = np.zeros((runs, width))
        self._sizes = np.zeros((1, runs, width))

    def advance(self, trace: Trace) -> None:
        self._before = np.maximum(self._before, self._sizes.max(axis=0))
        self._sizes = np.abs(np.concatenate([trace.states, trace.innovations], axis=2))

    def exceeded(self, values: Array, steps: Any, lower: Array, upper: Array, rows: slice) -> Any:
        """For each step, the number of runs in which some value is outside its bounds."""
        low, high = (table.take(steps, axis=0, mode="clip")[:, :, None] for table in (lower, upper))
        outside = (values < low) | (values > high)
        if outside.any():
            sizes = np.maximum.accumulate(np.maximum(self._sizes, self._before))
            slack = _runs_last(sizes @ self._rates[rows].T + self._constant[rows])
            outside = (values < low - slack) | (values > high + slack)
        return outside.any(axis=1).sum(axis=1)
