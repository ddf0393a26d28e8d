"""What a small filter minimises: a smoothed estimate of its steady errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyobs.certify.impulse_response import most_steps
from polyobs.common.arrays import Array, spectral_radius
from polyobs.lifted.general_form import Model
from polyobs.synthesis.modal_filter import ModalFilter
from polyobs.synthesis.sampled_response import SampledResponse, lag_grid

# No pole may come nearer to the unit circle than this: the proof could not bound its response well.
SLOWEST = 2e-7
# A response is followed for this many time constants of its slowest pole: on the grid, and lag by lag.
_GRID_LENGTH = 11.0
_EXACT_LENGTH = 18.0
# Past this many lags only the slowest pole is left, and the rest is summed as a geometric series.
_MAX_LAGS = 2**19
# The price of a factor e in the time to forget a start, and the time up to which `impatience` adds little.
_HASTE = 0.002
_TOLERABLE_TIME = 3000.0
# The proof bounds a response loosely past its last step. A filter's pole that lasts this part of those steps
# has this price, which grows with the square of its time constant.
_PROVABLE_SHARE, _UNPROVABLE = 1 / 8, 0.005
# The price of states whose parts in an estimate cancel each other, which would magnify rounding.
_CANCELLING = 2e-5


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """s⁺ = A s + G w with the errors rows @ s + feed @ w, for s = (the copy's error, the filter's state)."""

    A: Array
    G: Array
    rows: Array
    feed: Array
    states: int

    @classmethod
    def of(cls, model: Model, f: ModalFilter) -> "ErrorModel":
        n = len(model.A)
        A = np.zeros((n + f.order,) * 2)
        A[:n, :n], A[n:, :n], A[n:, n:] = model.A - f.gain @ model.C, f.H @ model.C, f.F
        G = np.concatenate([model.G - f.gain @ model.H, f.H @ model.H])
        rows = np.concatenate([model.rows - f.direct @ model.C, -f.P], axis=1)
        return cls(A, G, rows, model.feed - f.direct @ model.H, n)

    @cached_property
    def radius(self) -> float:
        """The modulus of the slowest pole."""
        if not np.isfinite(self.A).all():
            return np.inf
        n = self.states
        return np.linalg.norm(self.A[n:, n:], axis=1).max(initial=spectral_radius(self.A[:n, :n]))

    @property
    def time(self) -> float:
        """The slowest time constant, in steps."""
        return 1 / max(1 - self.radius, SLOWEST)

    def sampled(self, density: int, time: float) -> tuple[SampledResponse, Array, Array]:
        """The response on a grid: of the states; of the errors (lag × input × estimate); and its weights."""
        octaves = max(1, int(np.ceil(np.log2((_GRID_LENGTH * time + len(self.A)) / density))))
        response = SampledResponse.of(self.A, self.G, density, octaves)
        states = response.states
        h = (states.reshape(-1, len(self.A)) @ self.rows.T).reshape(*states.shape[:2], -1)
        return response, np.concatenate([self.feed.T[None], h]), np.append(1.0, lag_grid(density, octaves)[1])

    def ranges(self, model: Model) -> tuple[Array, Array]:
        """The least and the largest steady error of each estimate, summed over every lag."""
        inputs, steps = self.G.shape[1], min(_EXACT_LENGTH * self.time + 2 * len(self.A), _MAX_LAGS)
        block, leap, rows = self.G.T, self.A, self.rows
        while len(block) < min(steps * inputs, 2**13):
            block, leap = np.vstack([block, block @ leap.T]), leap @ leap
        total = np.array(model.spans(self.feed))
        for _ in range(int(steps * inputs / len(block)) + 1):
            part = np.sum(model.spans((rows @ block.T).reshape(len(rows), -1, inputs)), axis=2)
            total, rows = total + part, rows @ leap
        decay = self.radius ** (len(block) / inputs)
        low, high = total + part * decay / (1 - decay)
        return low, high

    def proof_slack(self, model: Model) -> Array:
        """About what the proof will add to each error, where it must bound the tail state by state."""
        steps, (size, inputs) = most_steps(len(self.A)), self.G.shape
        if _EXACT_LENGTH * self.time < steps:
            return np.zeros(len(self.rows))
        late = self.rows @ np.linalg.matrix_power(self.A, steps)
        both = replace(self, rows=np.vstack([np.eye(size), late]), feed=np.zeros((size + len(late), inputs)))
        low, high = both.ranges(model)
        states, tails = np.split((high - low) / 2, [size])
        return np.maximum(np.abs(late) @ states - tails, 0.0)


@dataclass(frozen=True, eq=False)
class Objective:
    """The mean of log(error / aim) over the estimates, plus prices on slowness and on cancellation.

    With a `focus` above 0, the mean leans towards the worst estimate. `least` is added to errors and aims.
    No pole may be larger than `slowest`, and `impatience` is a further price on very slow ones. `smoothing`
    rounds off the kinks of the worst case, by about that part of each error.
    """

    model: Model
    aims: Array
    least: Array
    slowest: float
    impatience: float = 0.0
    focus: float = 0.0
    smoothing: float = 0.03
    density: int = 32

    def score(self, errors: Array) -> tuple[float, Array]:
        """The part that depends on the errors, and its gradient."""
        errors = errors + self.least
        logs = np.log(errors / (self.aims + self.least))
        if not self.focus:
            return float(logs.mean()), 1 / (len(logs) * errors)
        weights = np.exp(self.focus * (logs - logs.max()))
        return float(logs.max() + np.log(weights.mean()) / self.focus), weights / (weights.sum() * errors)

    def evaluate(self, f: ModalFilter) -> "FilterFit | None":
        system = ErrorModel.of(self.model, f)
        if system.radius > self.slowest:
            return None
        return FilterFit(self, f, system, *system.sampled(self.density, system.time))

    @cached_property
    def radius(self) -> Array:
        return np.concatenate([bound.radius for bound in self.model.inputs])


@dataclass(frozen=True, eq=False)
class FilterFit:
    """The objective at one filter. `h` is its response, and `weights` are those of its lags."""

    objective: Objective
    filter: ModalFilter
    system: ErrorModel
    response: SampledResponse
    h: Array
    weights: Array

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array, Array]:
        """The plain and the smoothed errors; the latter's slope on h, and a bound on their curvature."""
        goal, h, first = self.objective, self.h, 0
        reach = np.broadcast_to(goal.radius[:, None], h.shape[1:])
        sizes, slopes, shares = np.abs(h) * reach, h * reach**2, np.ones(len(reach))
        for bound in goal.model.inputs:
            part, first = slice(first, first + len(bound.lower)), first + len(bound.lower)
            if bound.vertices is not None:
                # The inputs of a polytope have one cost between them.
                along = h[:, part].transpose(0, 2, 1)
                across = (bound.extreme(along) - bound.extreme(-along)).transpose(0, 2, 1) / 2
                sizes[:, part] = (h[:, part] * across).sum(axis=1, keepdims=True)
                slopes[:, part], shares[part] = across * sizes[:, part], 1 / len(bound.lower)
        weights = self.weights[:, None, None]
        blur = goal.smoothing * (goal.aims + goal.least) / (64 * len(reach)) / weights
        smooth = np.sqrt(sizes * sizes + blur * blur)
        counts = np.outer(self.weights, shares).ravel()
        plain, errors = (counts @ part.reshape(len(counts), -1) for part in (sizes, smooth - blur))
        stiffness = weights / smooth
        return plain, errors, slopes * stiffness, stiffness

    @property
    def errors(self) -> Array:
        """The estimate of the steady errors, without smoothing."""
        return self._terms[0]

    @property
    def slopes(self) -> Array:
        """The gradient of the objective on h."""
        return self._terms[2] * self.objective.score(self._terms[1])[1]

    @property
    def stiffness(self) -> Array:
        """The curvature on h of the reweighted least-squares problem that touches the objective here."""
        return self._terms[3] * self.objective.radius[:, None] ** 2 * self.objective.score(self._terms[1])[1]

    @property
    def work(self) -> int:
        """About the flops of one evaluation."""
        return self.response.states.size * (len(self.system.A) + self.h.shape[2])

    def value_and_gradient(self) -> tuple[float, Array]:
        """The objective, and its gradient on the filter's vector."""
        f, model, states, on_h = self.filter, self.objective.model, self.response.states, self.slopes
        n, later = len(model.A), on_h[1:].reshape(-1, on_h.shape[2])
        on_rows = later.T @ states.reshape(len(later), -1)
        on_states = (later @ self.system.rows).reshape(states.shape)
        (slowness, on_powers), (cancelling, on_P, on_filter) = self._slowness(), self._cancelling()
        on_states[..., n:] += on_filter
        on_A, on_G = self.response.gradient(on_states, on_powers)
        on_inputs = on_A[:, :n] @ model.C.T + on_G @ model.H.T
        on_direct = -(on_rows[:, :n] @ model.C.T + on_h[0].T @ model.H.T) * model.current
        gradient = ModalFilter(
            -on_inputs[:n], f.sizes, f.on_poles(on_A[n:, n:]), on_inputs[n:], on_P - on_rows[:, n:], on_direct
        )
        return self.objective.score(self._terms[1])[0] + slowness + cancelling, gradient.vector

    def _slowness(self) -> tuple[float, Array]:
        """The price of about Σ |Aʲ|², of the copy and of the filter; and its gradient on the powers."""
        n, impatience, powers = self.system.states, self.objective.impatience, np.array(self.response.powers)
        powers[:, n:, :n] = 0.0
        spans = 2.0 ** np.arange(len(powers))[:, None, None] * powers
        time = 1 + float(np.vdot(spans, powers))
        price = _HASTE * np.log(time) + impatience * np.log1p(time / _TOLERABLE_TIME)
        on_powers = 2 * (_HASTE / time + impatience / (time + _TOLERABLE_TIME)) * spans
        radii = np.linalg.norm(self.filter.F, axis=1, keepdims=True)
        prices = _UNPROVABLE / (_PROVABLE_SHARE * most_steps(len(self.system.A)) * (1 - radii)) ** 2
        on_powers[0, n:, n:] += 2 * prices / (1 - radii) * self.filter.F / np.where(radii > 0, radii, 1.0)
        return price + prices.sum(), on_powers

    def _cancelling(self) -> tuple[float, Array, Array]:
        """The price of terms of P ξ that outweigh their estimate's error; its gradient on P and on ξ."""
        goal, P, states = self.objective, self.filter.P, self.response.states[..., self.system.states :]
        reach = np.outer(self.weights[1:], goal.radius)[..., None]
        sizes = (reach * np.abs(states)).sum(axis=(0, 1))
        prices = _CANCELLING / len(P) / (goal.aims + 100 * goal.least)[:, None] ** 2
        on_sizes = 2 * sizes * (prices * P**2).sum(axis=0)
        return (
            (prices * (P * sizes) ** 2).sum(),
            2 * prices * P * sizes**2,
            reach * np.sign(states) * on_sizes,
        )

    @property
    def readings(self) -> Array:
        """What each entry of an estimate's row of [P, direct] takes off h: lag × input × entry."""
        model, states = self.objective.model, self.response.states
        n = len(model.A)
        first = np.hstack([np.zeros((states.shape[1], self.filter.order)), model.H.T * model.current])
        later = np.concatenate([states[..., n:], states[..., :n] @ model.C.T * model.current], axis=2)
        return np.concatenate([first[None], later])
