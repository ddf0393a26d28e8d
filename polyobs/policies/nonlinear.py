"""The nonlinear deadbeat observer as a policy (Tuna, "Deadbeat observer: construction via sets").

The class [x̂]⁺ₖ holds the states whose last k + 1 outputs were those of x̂. So a point of
[x̂]⁺ₖ ∩ h⁻¹(y) ends a trajectory that shows x̂'s past outputs and then y, and finding one is solving for
that trajectory's first state. The past of the first guess comes from the inverse of f; after that the
observer remembers it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.errors import InputError
from polyobs.geometry.arrays import EPS, Array
from polyobs.model.callables import sample_range
from polyobs.model.nonlinear import NonlinearSystem
from polyobs.policies.loop import run_loop
from polyobs.policies.reconstruction import Reconstruction
from polyobs.policies.roots import solve
from polyobs.policies.signals import as_signal, first_guess, known_inputs, one_row

# States that differ by more than this share are two states. Rounding under a cube root comes near it.
DISTINCT = 1e-4

# Two trajectories that start apart have met if they end nearer than this. Errs towards a rival.
_MET = 1e-8

# A sensor that does not answer to this share of the state is flat there. Errs towards flat.
_NUDGE = 1e-7

# How far from a solution, as shares of its size, the search for a second one starts.
_PROBES = (0.1, 0.01, 0.001)

_RESTARTS = 24


def _distance(a: Array, b: Array, size: Array) -> float:
    return float((np.abs(a - b) / (np.abs(a) + np.abs(b) + size)).max())


@dataclass(frozen=True, eq=False)
class Classes:
    """Finds the trajectories that show given outputs. The sizes are those of typical states and outputs."""

    system: NonlinearSystem
    state_size: Array
    output_size: Array

    def intersect(self, y: Array, u: Array, start: Array, *, gradually: bool = False) -> Array | None:
        """A first state near `start` that shows the outputs y (NaN for any) under the inputs u.

        Intersecting `gradually`, one sample after another, reaches further from a poor start.
        """
        system, known = self.system, ~np.isnan(y)

        def shown(x: Array) -> Array | None:
            outputs = system.outputs(x, u) if system.contains(x) else None
            return None if outputs is None else outputs[known]

        if gradually and len(y) > 1:
            nearer = self.intersect(y[:-1], u[:-1], start, gradually=True)
            if nearer is None:
                return None
            start = nearer
        floor = 16 * EPS * (np.abs(np.nan_to_num(y)).max(axis=0) + self.output_size)
        return solve(shown, y[known], start, np.broadcast_to(floor, y.shape)[known], self.state_size)

    def search(self, y: Array, u: Array, start: Array, rng: np.random.Generator) -> Array | None:
        """`intersect`, from other starts too if need be."""
        for attempt, point in enumerate(self.starts(start, rng)):
            found = self.intersect(y, u, point, gradually=attempt % 2 == 1)
            if found is not None and self.system.follow(found, u) is not None:
                return found
        return None

    def rival(self, first: Array, y: Array, u: Array, start: Array) -> Array | None:
        """A first state near `start` that shows the same outputs as `first`, but ends elsewhere."""
        other = self.intersect(y, u, start)
        end, other_end = self.system.follow(first, u), self.system.follow(other, u)
        if other is None or end is None or other_end is None:
            return None
        size = np.minimum(np.abs(first), self.state_size) + DISTINCT * self.state_size
        apart = _distance(end, other_end, size)
        fading = apart > _MET and _distance(first, other, size) > 10 * DISTINCT
        return other if apart > DISTINCT or fading else None

    def is_alone(self, first: Array, y: Array, u: Array, rng: np.random.Generator) -> bool:
        """Whether no rival turns up, from nearby or from a random point of the domain.

        A solver stops at the edge of a flat stretch, where the rivals all lie to one side. So the starts
        come in opposite pairs. A reading from a flat stretch of a sensor fixes nothing, and is left out.
        """
        states = (self.system.follow(first, u[:k]) for k in range(len(y)))
        y = np.where([self.flat_outputs(x) for x in states if x is not None], np.nan, y)
        starts = [sample_range(self.system.domain, rng)]
        for distance in _PROBES:
            start = self.near(first, rng, distance)
            starts += [start, np.clip(2 * first - start, *self.system.domain)]
        return all(self.rival(first, y, u, start) is None for start in starts)

    def flat_outputs(self, x: Array) -> NDArray[np.bool_]:
        """Which outputs stand still beside x along every axis: in saturation, a dead zone or a quantum."""

        def still(step: Array) -> NDArray[np.bool_]:
            near, far = self.system.measure(x + step), self.system.measure(x + 2 * step)
            return np.zeros(len(self.output_size), bool) if near is None or far is None else near == far

        steps = np.diag(_NUDGE * np.maximum(np.abs(x), self.state_size))
        return np.all([still(step) | still(-step) for step in steps], axis=0)

    def previous(self, x: Array, u: Array, rng: np.random.Generator) -> Array | None:
        """A point of f⁻¹(x)."""
        system = self.system
        if system.inverse is not None:
            return system.apply(system.inverse, x, u)

        def image(point: Array) -> Array | None:
            return system.apply(system.f, point, u) if system.contains(point) else None

        floor = 16 * EPS * self.state_size
        roots = (solve(image, x, start, floor, self.state_size) for start in self.starts(x, rng))
        return next((root for root in roots if root is not None), None)

    def near(self, x: Array, rng: np.random.Generator, distance: float = 0.1) -> Array:
        """A random point of the domain, about `distance` times the size of x from it."""
        step = distance * rng.uniform(0.5, 1, len(x)) * rng.choice([-1, 1], len(x))
        step *= np.maximum(np.abs(x), 0.1 * self.state_size)
        lower, upper = self.system.domain
        return np.clip(np.where((lower < x + step) & (x + step < upper), x + step, x - step), lower, upper)

    def starts(self, x: Array, rng: np.random.Generator) -> Iterator[Array]:
        """x twice, then in turn pairs of points anywhere in the domain and around x."""
        yield from (x, x)
        for attempt in range(_RESTARTS):
            yield self.near(x, rng, 1.5) if attempt % 4 > 1 else sample_range(self.system.domain, rng)


@dataclass(frozen=True, eq=False)
class NonlinearPlant:
    """The copy. Its known signal is [u, y]; where f or h has no value it gives 0, for the policy to fill."""

    system: NonlinearSystem

    def output(self, x: Array, u: Array) -> Array:
        y = self.system.measure(x)
        return np.zeros(len(u) - self.system.inputs) if y is None else y

    def advance(self, x: Array, u: Array) -> Array:
        following = self.system.apply(self.system.f, x, u[: self.system.inputs])
        return np.zeros(len(x)) if following is None else following


@dataclass(eq=False)
class _Past:
    """The trajectory from `first` that shows y under u and then reaches `estimate`.

    Only its last `measured` outputs are real; earlier ones are those of the first guess.
    """

    first: Array
    y: Array
    u: Array
    estimate: Array
    measured: int = 0
    exact: bool = False


@dataclass(eq=False)
class _Memory:
    past: _Past | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    remainders: list[Array] = field(default_factory=list)
    exact: list[bool] = field(default_factory=list)


@dataclass(frozen=True, eq=False, repr=False)
class DeadbeatObserver:
    """x̂⁺ = f([x̂]⁺ ∩ h⁻¹(y), u). Made by `deadbeat_observer`.

    Attributes
    ----------
    steps : int
        The estimate is exact from this step on, whatever the first guess.
    """

    steps: int
    _classes: Classes
    _guess: Array

    def __repr__(self) -> str:
        return f"DeadbeatObserver({len(self._guess)} states, exact after {self.steps} steps)"

    def estimator(self, x0: ArrayLike | None = None) -> "DeadbeatEstimator":
        """The observer at work from the first guess x0, for samples that come one by one."""
        return DeadbeatEstimator(self, x0)

    def run(self, y: ArrayLike, u: ArrayLike | None = None, *, x0: ArrayLike | None = None) -> Reconstruction:
        """Estimate x(k) in row k from y(0) … y(k − 1); row 0 is x0, by default some point of the domain.

        Rows from `steps` on are `exact`, unless the samples before them fit no trajectory that can be found
        (noise, a wrong model) or fit several (an input that hides a state; a sensor that is saturated, in a
        dead zone or quantised). A missing output is NaN.
        """
        return self.estimator(x0).run(y, u)

    def start(self, runs: tuple[int, ...]) -> _Memory:
        if runs:
            raise InputError("a nonlinear observer follows one trajectory at a time: run each in turn")
        return _Memory()

    def inject(self, z: Array, x: Array, u: Array, memory: _Memory) -> Array:
        # It reads y itself: z + h(x̂) would have lost digits if x̂ is far off.
        system = self._classes.system
        known, y = np.split(u, [system.inputs])
        past = memory.past or self._imagine_past(x, known, len(y), memory.rng)
        memory.remainders.append(past.estimate - x)
        memory.exact.append(past.exact)
        memory.past = self._update(past, y, known, memory.rng)
        return memory.past.estimate - NonlinearPlant(system).advance(x, u)

    def correct(self, z: Array, memory: _Memory) -> Array | None:
        """What rounding took from the copy when a large injection cancelled a wild prediction."""
        remainders, memory.remainders = memory.remainders, []
        return np.array(remainders) if remainders else None

    def _imagine_past(self, x: Array, u: Array, outputs: int, rng: np.random.Generator) -> _Past:
        """As much of a past for the first guess as the domain allows, with the first input held."""
        system, first, y = self._classes.system, x, np.zeros((0, outputs))
        for _ in range(self.steps - 1):
            earlier = self._classes.previous(first, u, rng)
            if earlier is None or not system.contains(earlier) or (shown := system.measure(earlier)) is None:
                break
            first, y = earlier, np.vstack([shown, y])
        return _Past(first, y, np.tile(u, (len(y), 1)), x)

    def _update(self, past: _Past, y: Array, u: Array, rng: np.random.Generator) -> _Past:
        """Intersect h⁻¹(y) with the smallest class that meets it (the paper's π), and apply f."""
        classes, system = self._classes, self._classes.system
        outputs, inputs = np.vstack([past.y, y]), np.vstack([past.u, u])
        for dropped in range(max(len(outputs) - self.steps, 0), len(outputs)):
            window = outputs[dropped:], inputs[dropped:]
            start = system.follow(past.first, inputs[:dropped])
            first = classes.search(*window, self._guess if start is None else start, rng)
            estimate = system.follow(first, window[1])
            if first is not None and estimate is not None:
                measured = min(past.measured + 1, len(window[0]))
                exact = measured == self.steps and classes.is_alone(first, *window, rng)
                return _Past(first, *window, estimate, measured, exact)
        coasted = system.follow(past.estimate, inputs[-1:])
        estimate = self._guess if coasted is None else coasted
        return _Past(estimate, outputs[:0], inputs[:0], estimate)


class DeadbeatEstimator:
    """A nonlinear observer at work. Each call carries on from the last."""

    def __init__(self, observer: DeadbeatObserver, x0: ArrayLike | None) -> None:
        self._x = first_guess(x0, observer._guess)
        if not observer._classes.system.contains(self._x):
            raise InputError(f"x0 = {self._x.tolist()} is outside the domain: give a point of it")
        self._observer, self._memory, self._step = observer, observer.start(()), 0

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Reconstruction:
        """Take the sample y(k), u(k) and return the estimate of x(k): one row of `run`."""
        row = self.run(one_row(y, "y"), None if u is None else one_row(u, "u"))
        return Reconstruction(row.x[0], row.exact[0])

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Reconstruction:
        """Take the samples y (T × outputs) and u (T × inputs); return a row for each."""
        classes, memory = self._observer._classes, self._memory
        m = classes.system.inputs
        outputs = as_signal(y, "y", len(classes.output_size), "outputs", self._step, allow_missing=True)
        inputs = known_inputs(u, m, len(outputs), self._step, needed=m > 0)
        known = np.hstack([inputs, outputs])
        with np.errstate(all="ignore"):
            trace = run_loop(NonlinearPlant(classes.system), self._observer, self._x, memory, outputs, known)
        exact, memory.exact = np.array(memory.exact, dtype=bool), []
        self._x, self._step = trace.state, self._step + len(outputs)
        return Reconstruction(trace.estimates(), exact)
