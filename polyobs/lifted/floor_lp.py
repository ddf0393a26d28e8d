"""The LP whose primal is a floor and whose dual is a filter.

Maximise c·x(N) over the trajectories that show the output 0 throughout. The plant is first closed with its
Kalman gain. That changes nothing on those trajectories, but it makes everything stable, and it makes the
multipliers the taps of a filter on the Kalman innovations.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from polyobs.common.arrays import Array
from polyobs.lifted.banded import BandedSmoother, Stencil
from polyobs.lifted.channels import Channel
from polyobs.lifted.general_form import Model
from polyobs.lifted.held_start import HeldStart, likely_period
from polyobs.lifted.interior_point import maximise
from polyobs.lifted.kalman import Kalman
from polyobs.lifted.smoother import Blocks, Smoother, block_length
from polyobs.model.options import MAX_TAPS

# The most by which a trajectory may miss the output 0, relative to its size, and still prove a floor.
_RESIDUAL = 1e-10
# Floors and their trajectories are shrunk by this fraction, which covers the rounding of the sets' facets.
_INWARD = 1e-9
# An error this far below the size of the states is rounding; its floor is given as 0.
_NOTHING = 1e-10
# Weights too uneven to solve with are raised to this part of the largest. The result is checked after.
_LEAST_WEIGHT = 1e-4
# The equations of the initial set count as dependent below this relative singular value.
_RANK = 1e-15
# The numbers that one factorisation may hold.
_MAX_FACTOR_ENTRIES = 2**26


@dataclass(frozen=True, eq=False)
class FloorSolution:
    """A floor, the inputs w (one row per step) that prove it, and the filter (lag × output) beside it.

    The inputs start from the state `first`. The state is the same at both ends of `cycle`, if there is one.
    """

    floor: float
    inputs: Array
    taps: Array
    first: Array
    cycle: tuple[int, int] | None = None


class Program:
    """The LPs of one model: one for each row, horizon and start."""

    def __init__(self, model: Model, base: Kalman | None = None) -> None:
        self.model = model
        self.base = base = model.kalman if base is None else base
        self.A, self.G = model.A - base.gain @ model.C, model.G - base.gain @ model.H
        self.negligible = _NOTHING * (np.abs(model.rows) @ base.size)
        channel = Channel.join(*(Channel.of(bound) for bound in model.inputs))
        if not channel.lower.size:
            channel = Channel(np.zeros((len(channel.value), 1)), np.zeros((0, 1)), -np.ones(1), np.ones(1))
        self._channel = channel
        # The equations of a polytope are outputs that see no state. Real outputs are scaled to size 1.
        self._C = np.vstack(
            [model.C / base.innovation[:, None], np.zeros((len(channel.equations), len(self.A)))]
        )
        self._H = np.vstack([model.H @ channel.value / base.innovation[:, None], channel.equations])
        self._length = block_length(len(self.A), *self._H.shape)
        self._cached_blocks: dict[int, Blocks] = {}
        n, size = len(self.A), self._length * len(self._C) + len(self.A)
        # The longest horizons that memory allows: for any LP, and for the steady one.
        self.longest_startup = min(MAX_TAPS, max(1, _MAX_FACTOR_ENTRIES // size**2) * self._length - 1)
        self.longest = self.longest_startup
        # Flops per step of the horizon and iteration, with the interpreter's overhead.
        self.work = (2.5e5 + size**2 * (self._length * len(channel.lower) + 4 * size)) / self._length
        self._stencil = None
        if not len(channel.equations):
            inputs = model.G @ channel.value, model.H @ channel.value
            self._stencil = Stencil.of(model.A, inputs[0], model.C, inputs[1], base, 1.5 * self.work)
        if self._stencil is not None:
            self.longest = min(MAX_TAPS, _MAX_FACTOR_ENTRIES // (n * self._stencil.bands))
        # On a small plant the block smoother waits on the interpreter, and threads get in each other's way.
        self.startup_threads = n >= 16
        self.threads = self.startup_threads or self._stencil is not None

    @cached_property
    def _initial(self) -> Channel:
        channel = Channel.of(self.model.initial)
        return replace(channel, value=self.model.start @ channel.value)

    def held_start(self, widening: float = 1.0) -> HeldStart:
        """The errors that can be hidden for ever, from the initial set times `widening`."""
        initial = replace(self._initial, value=widening * self._initial.value)
        step, output = np.hstack([self.A, self.G @ self._channel.value]), np.hstack([self._C, self._H])
        size = self.model.brisk_kalman.size
        return HeldStart.of(step, output, initial, self._channel, size, likely_period(self.model.A))

    def solve(
        self,
        row: int,
        horizon: int,
        tolerance: float,
        *,
        initial: bool | HeldStart = False,
        memory: int | None = None,
    ) -> FloorSolution:
        """The LP for the error at step `horizon`, from rest, or from the `initial` set, or from a held start.

        With `memory`, outputs further back than that are ignored: the taps stop there, and the floor is
        one for such filters only.
        """
        if self._stencil is not None and not initial and memory is None:
            found = self._solve(row, horizon, tolerance, False, None, self._stencil)
            cost = self._forced_cost(row, found.taps)
            if cost - found.floor <= 1.2 * tolerance * cost or horizon > self.longest_startup:
                return found
        return self._solve(row, min(horizon, self.longest_startup), tolerance, initial, memory, None)

    def _solve(
        self,
        row: int,
        horizon: int,
        tolerance: float,
        initial: bool | HeldStart,
        memory: int | None,
        stencil: Stencil | None,
    ) -> FloorSolution:
        p, channel = len(self.model.C), self._channel
        held = initial if isinstance(initial, HeldStart) else None
        start = held.channel if held else self._initial if initial else Channel.origin(len(self.A))
        length = min(self._length, horizon + 1) if stencil is None else 1
        steps = -(-(horizon + 1) // length) * length
        watched = np.zeros((steps, len(self._C)), dtype=bool)
        watched[: horizon + 1, p:] = True
        watched[0 if memory is None else max(0, horizon - memory) : horizon + self.model.current, :p] = True
        t, h = self.chain(row, np.zeros((0, p)), horizon + 1)
        gradient = np.zeros((steps, len(channel.lower)))
        gradient[: horizon + 1] = h[::-1] @ channel.value
        objective = np.concatenate([gradient.ravel(), t[-1] @ start.value])
        lower, upper = (
            np.concatenate([np.tile(each, steps), once])
            for each, once in ((channel.lower, start.lower), (channel.upper, start.upper))
        )
        smoother = (
            Smoother(self._blocks(length), watched) if stencil is None else BandedSmoother(stencil, watched)
        )
        equations = _Equations(smoother, start, gradient.shape)
        with np.errstate(all="ignore"):
            w, multipliers = maximise(equations, objective, lower, upper, tolerance, self.negligible[row])
            multipliers = np.zeros(watched.shape) if multipliers is None else multipliers
            floor, proof = 0.0, np.zeros_like(w)
            for candidate, x, residual in self._repairs(w, equations, watched):
                shrink = (1 - _INWARD) / max(1.0, (candidate / upper).max(), (candidate / lower).max())
                end = self.model.rows[row] @ x[horizon]
                end += self.model.feed[row] @ channel.value @ equations.split(candidate)[0][horizon]
                # The multipliers price what is left of the output.
                doubt = 2 * (np.abs(multipliers) * residual).sum()
                value = float(min(objective @ candidate, end) - doubt) * shrink * (1 - _INWARD)
                if value > max(floor, self.negligible[row]):
                    floor, proof = value, candidate * shrink
        taps = multipliers[horizon::-1, :p] / self.base.innovation
        later, first = equations.split(proof)
        inputs = later[: horizon + 1] @ channel.value.T
        if held is None:
            return FloorSolution(floor, inputs, taps, start.value @ first)
        cycle = len(held.inputs) - held.period, len(held.inputs)
        return FloorSolution(floor, np.vstack([held.inputs @ first, inputs]), taps, held.first @ first, cycle)

    def _forced_cost(self, row: int, taps: Array) -> float:
        """A filter's worst case from rest, over as many steps as it has taps."""
        return float(self.cost(self.chain(row, taps, len(taps))[1]).sum())

    def _blocks(self, length: int) -> Blocks:
        if length not in self._cached_blocks:
            self._cached_blocks[length] = Blocks(
                self.A, self.G @ self._channel.value, self._C, self._H, length
            )
        return self._cached_blocks[length]

    def _repairs(
        self, w: Array, equations: "_Equations", watched: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """w and its refinements whose output, by simulation, is near enough to 0; with x and that output."""
        for attempt in range(6 if w.any() else 0):
            inputs, first = equations.split(w)
            x = self.states(inputs @ self._channel.value.T, equations.start.value @ first)
            residual = np.abs(x @ self._C.T + inputs @ self._H.T) * watched
            terms = np.maximum(np.abs(x).max(axis=0), np.abs(equations.start.value) @ np.abs(first))
            size = np.maximum(terms @ np.abs(self._C.T), 1.0)
            miss = max((residual / size).max(), np.abs(equations.start.equations @ first).max(initial=0.0))
            if miss <= _RESIDUAL:
                yield w, x, residual
                if attempt >= 2 or miss <= 1e-3 * _RESIDUAL:
                    return
            if attempt == 2:
                # The last step's weights were too uneven to solve with.
                equations.factor(np.maximum(equations.weights, _LEAST_WEIGHT * equations.weights.max()))
            w = w - equations.weights * equations.solve(w)[1]

    def estimator(self, filters: list[Array]) -> tuple[Array, Array]:
        """The base gain in the model's first basis, and each row's filter as taps: lag × row × output."""
        taps = np.zeros((max(map(len, filters)), len(filters), len(self.model.C)))
        for row, each in enumerate(filters):
            taps[: len(each), row] = each
        return self.model.basis @ self.base.gain, taps

    def states(self, inputs: Array, start: Array) -> Array:
        """The state at each step of `inputs`, on a trajectory whose output is 0."""
        return recurrence(self.A.T, np.vstack([start, inputs[:-1] @ self.G.T]))

    def chain(self, row: int, taps: Array, steps: int) -> tuple[Array, Array]:
        """How the filter's error depends on the state and on the inputs j steps earlier, for j < steps."""
        taps, model = taps[:steps], self.model
        drive = np.zeros((steps, len(self.A)))
        drive[0] = model.rows[row]
        drive[: len(taps)] -= taps @ model.C
        t = recurrence(self.A, drive)
        h = np.vstack([model.feed[row], t[:-1] @ self.G])
        h[: len(taps)] -= taps @ model.H
        return t, h

    def cost(self, h: Array) -> Array:
        """Half the range of h·w: its worst case once it is centred."""
        if all(bound.vertices is None for bound in self.model.inputs):
            return np.abs(h) @ np.concatenate([bound.radius for bound in self.model.inputs])
        low, high = self.model.spans(h)
        return (high - low) / 2


class _Equations:
    """T w = 0 on one flat vector: the inputs of every step, then those that make x(0)."""

    def __init__(self, smoother: Smoother | BandedSmoother, start: Channel, shape: tuple[int, ...]) -> None:
        self._smoother, self.start, self._shape = smoother, start, shape

    def split(self, w: Array) -> tuple[Array, Array]:
        cut = self._shape[0] * self._shape[1]
        return w[:cut].reshape(self._shape), w[cut:]

    def factor(self, weights: Array) -> bool:
        self.weights = weights
        inputs, first = self.split(weights)
        root, K = np.diag(np.sqrt(first)), self.start.equations
        if len(K):
            if not np.isfinite(first).all():
                return False
            # Keep x(0)'s own equations by projecting on them, in the metric of the weights.
            self._inverse = np.linalg.pinv(K @ root, rcond=_RANK)
            root = root - root @ self._inverse @ K @ root
        return self._smoother.factor(
            inputs, self.start.value @ root if len(first) else np.zeros((len(self.start.value), 1))
        )

    def solve(self, w: Array) -> tuple[Array, Array]:
        (inputs, first), K = self.split(w), self.start.equations
        root = np.sqrt(self.split(self.weights)[1])
        kept = first - root * (self._inverse @ (K @ first)) if len(K) else first
        multipliers, pushed, t = self._smoother.solve(inputs, self.start.value @ kept)
        on_start = t @ self.start.value
        if len(K):
            on_start = on_start + (first / root - root * on_start) @ self._inverse @ K
        return multipliers, np.concatenate([pushed.ravel(), on_start])


def recurrence(A: Array, drive: Array) -> Array:
    """The rows x(k) = x(k − 1) A + drive(k), from rest, with many stretches of time in each product."""
    steps, n = drive.shape
    length = min(32, int(np.sqrt(steps)) + 1) if steps > 4 * n else steps
    x = np.zeros((-(-steps // length), length, n))
    x.reshape(-1, n)[:steps] = drive
    if len(x) > 1:
        ends, power = np.zeros((len(x), n)), np.eye(n)
        for k in range(length):
            ends, power = ends @ A + x[:, k], power @ A
        for previous, current in pairwise(ends):
            current += np.dot(previous, power)
        x[1:, 0] += ends[:-1] @ A
    for k in range(1, length):
        x[:, k] += x[:, k - 1] @ A
    return x.reshape(-1, n)[:steps]
