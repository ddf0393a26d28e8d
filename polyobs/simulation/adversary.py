"""Inputs that drive an estimator's error as far as it will go."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from polyobs.certify.impulse_response import ErrorSystem
from polyobs.certify.worst_case import worst_cases
from polyobs.common.arrays import Array
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.loop import LinearPlant, Policy, run_loop
from polyobs.policies.online_lp import OnlineLpPolicy
from polyobs.simulation.sampling import Sampler, state_scale

# Besides the peak and the last step, this many steps are aimed at.
_OTHER_STEPS = 6

# The search against a policy that is not linear: its longest horizon, the steps ahead at which it weighs
# each aim, and the random directions that keep it from settling on one manoeuvre.
_HORIZON = 2000
_LOOK_AHEAD = (0, 1, 2, 4, 8, 16)
_RANDOM_DIRECTIONS = 512
_RANDOM_DIRECTIONS_ONLINE = 64  # where each trial costs an LP


@dataclass(frozen=True)
class Aim:
    """Make `sign` times the error of the estimate `index` as large as possible at `step`."""

    index: int
    sign: int
    step: int


@dataclass(frozen=True, eq=False)
class Attack:
    """An initial error, and the disturbance and noise of the first steps."""

    initial_error: Array
    disturbance: Array
    noise: Array


def choose_aims(guarantee: Guarantee, indices: Sequence[int], steps: int, runs: int) -> list[Aim]:
    """At most `runs` aims, the most telling first: each bound's peak, the last step, then others."""
    sides = {1: guarantee.upper[:steps], -1: -guarantee.lower[:steps]}
    wider = np.where(sides[1].max(axis=0) >= sides[-1].max(axis=0), 1, -1)
    others = np.unique(np.geomspace(1, steps, _OTHER_STEPS + 1).astype(int) - 1).tolist()
    order = [(None, 1), (steps - 1, 1), (None, -1), (steps - 1, -1), *product(others, (1, -1))]
    aims: dict[Aim, None] = {}
    for (step, turn), i in product(order, indices):
        sign = int(wider[i] * turn)
        aims[Aim(i, sign, int(np.argmax(sides[sign][:, i])) if step is None else step)] = None
    return list(islice(aims, runs))


def plan_attacks(
    problem: Problem, policy: Policy, functional: Array | None, aims: Sequence[Aim], rng: np.random.Generator
) -> list[Attack]:
    """An attack for each aim: the exact worst case of a linear policy, or the best that a search finds."""
    if not aims:
        return []
    if isinstance(policy, LinearPolicy):
        return _exact_attacks(problem, policy, functional, aims)
    rows = np.eye(len(problem.A)) if functional is None else functional
    targets = sorted({(aim.index, aim.sign) for aim in aims})
    search = _Search(problem, policy, np.array([sign * rows[i] for i, sign in targets]), rng)
    for _ in range(min(max(aim.step for aim in aims), _HORIZON)):
        search.advance()
    return [search.best(targets.index((aim.index, aim.sign)), aim.step) for aim in aims]


def _exact_attacks(
    problem: Problem, policy: LinearPolicy, functional: Array | None, aims: Sequence[Aim]
) -> list[Attack]:
    """One pass over the impulse response serves all aims at the same step."""
    system, units = ErrorSystem(problem, policy), np.eye(len(problem.A if functional is None else functional))
    attacks: dict[Aim, Attack] = {}
    for step in sorted({aim.step for aim in aims}):
        group = [aim for aim in aims if aim.step == step]
        directions = np.array([aim.sign * units[aim.index] for aim in group])
        initial, disturbance, noise = worst_cases(system, policy, functional, directions, step)
        attacks |= {aim: Attack(initial[j], disturbance[:, j], noise[:, j]) for j, aim in enumerate(group)}
    return [attacks[aim] for aim in aims]


class _Search:
    """A beam search on the rim of the set of errors that can be reached.

    From each error in the beam it tries several noises, asks the policy what it would inject, and keeps
    the outcomes that are furthest along a fan of directions: the targets, their images some steps ahead,
    and random ones. The disturbance acts after the policy, so the best one for a direction is known.
    """

    def __init__(self, problem: Problem, policy: Policy, targets: Array, rng: np.random.Generator) -> None:
        self._problem, self._policy, self._targets, self._rng = problem, policy, targets, rng
        self._corners = Sampler.of(problem, uniform=False)
        self._ahead = _images(targets, problem.A)
        scale = state_scale(problem)
        self._scale = np.where(scale > 0, scale, 1.0)
        self._beam = self._first = bounds_of(problem).initial_error.extreme(self._fan(np.diag(self._scale)))
        self._reached = [np.sum(self._beam[: len(targets)] * targets, axis=1)]
        self._moves: list[tuple[Array, Array, Array]] = []

    def advance(self) -> None:
        """Move the beam on by one step."""
        problem = self._problem
        errors, kept = np.unique(self._beam, axis=0, return_index=True)
        noise = self._noises(errors)
        parents, noise = np.repeat(kept, noise.shape[1]), noise.reshape(-1, noise.shape[2])
        x = -self._beam[parents]
        plant, memory = LinearPlant(problem.A, problem.C), self._policy.start((len(x),))
        outcomes = -run_loop(plant, self._policy, x, memory, noise[None], np.zeros((1, *x.shape))).state
        fan = self._fan(outcomes)
        best = np.argmax(fan @ outcomes.T, axis=1)
        disturbance = bounds_of(problem).disturbance.extreme(fan @ problem.E)
        self._beam = outcomes[best] + disturbance @ problem.E.T
        self._moves.append((parents[best], disturbance, noise[best]))
        self._reached.append(np.sum(self._beam[: len(self._targets)] * self._targets, axis=1))

    def best(self, target: int, step: int) -> Attack:
        """The attack that got furthest along a target, at any step from half of `step` up to it."""
        last = min(step, len(self._moves))
        end = last // 2 + int(np.argmax([values[target] for values in self._reached[last // 2 : last + 1]]))
        disturbance = np.empty((end, self._problem.E.shape[1]))
        noise = np.empty((end, len(self._problem.C)))
        at = target
        for k in reversed(range(end)):
            parents, disturbances, noises = self._moves[k]
            at, disturbance[k], noise[k] = int(parents[at]), disturbances[at], noises[at]
        return Attack(self._first[at], disturbance, noise)

    def _fan(self, points: Array) -> Array:
        """The targets and their images, then directions that are random where `points` look round."""
        scaled = points / self._scale
        scaled = scaled - scaled.mean(axis=0)
        spread, axes = np.linalg.eigh(scaled.T @ scaled)
        widths = np.sqrt(np.maximum(spread, 1e-6 * spread[-1])) if spread[-1] > 0 else 1.0
        count = _RANDOM_DIRECTIONS_ONLINE if isinstance(self._policy, OnlineLpPolicy) else _RANDOM_DIRECTIONS
        random = self._rng.standard_normal((count, len(spread))) / widths @ axes.T
        return np.vstack([self._ahead, random / self._scale])

    def _noises(self, errors: Array) -> Array:
        """For each error: noises that mask it, that exaggerate it, and random ones."""
        bound, rng = bounds_of(self._problem).noise, self._rng
        seen = errors @ self._problem.C.T
        lean = seen / np.where(bound.radius > 0, bound.radius, np.inf) ** 2
        masking, baring = bound.extreme(-lean), bound.extreme(lean)
        corners = [self._corners.noise.draw(rng, len(errors)) for _ in range(min(seen.shape[1] - 1, 3) * 2)]
        between = masking + rng.random((len(errors), 1)) * (baring - masking)
        tries = [masking, baring, between, *corners]
        if bound.vertices is None:
            tries.append(np.clip((bound.lower + bound.upper) / 2 - seen, bound.lower, bound.upper))
        return np.stack(tries, axis=1)


def _images(targets: Array, A: Array) -> Array:
    """The directions that would become the targets some steps on, were nothing injected."""
    images, rows = [], targets
    for lag in range(max(_LOOK_AHEAD) + 1):
        if lag in _LOOK_AHEAD:
            images.append(rows)
        rows = rows @ A
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(float).tiny)
    return np.vstack(images)
