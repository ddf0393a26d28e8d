"""The steady worst case of a static gain, with its gradient, fast enough to descend on."""

from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array, spectral_radius
from polyobs.lifted.general_form import Model

_MAX_ENTRIES = 2**24
# A gain with a pole this near the unit circle counts as unstable.
_MARGINAL = 1e-7
# A sum that runs out of steps is still used if its last terms are below this part of it.
_LONGEST_TAIL = 1e-4


class WorstCase:
    """Sums |rows Aʲ G| until a doubling of j adds less than `tail` of it. An estimate, not a proof."""

    def __init__(self, model: Model, negligible: Array, *, tail: float) -> None:
        self.model, self._negligible, self._tail = model, negligible, tail
        self.longest = 2**20

    def evaluate(self, gain: Array, direct: Array) -> "Evaluation | None":
        """None if the gain is unstable, or too slow to sum."""
        model = self.model
        A, G = model.A - gain @ model.C, model.G - gain @ model.H
        if not np.isfinite(A).all() or spectral_radius(A) > 1 - _MARGINAL:
            return None
        rows, (n, m) = model.rows - direct @ model.C, G.shape
        responses, powers = G, [A]
        h = [model.feed - direct @ model.H, rows @ G]
        while True:
            late = powers[-1] @ responses
            responses = np.hstack([responses, late])
            h.append(rows @ late)
            steps = responses.shape[1] // m
            if steps >= max(2 * n, 16):
                sizes = [np.abs(part).reshape(len(rows), -1, m) @ self._sizes for part in h]
                total = sum(size.sum(axis=1) for size in sizes)
                last = sizes[-1][:, steps // 4 :].sum(axis=1)
                if (last <= self._tail * total + self._negligible * self._tail).all():
                    break
                if steps >= self.longest or responses.size > _MAX_ENTRIES:
                    if (last <= _LONGEST_TAIL * total + self._negligible).all():
                        break
                    return None
            powers.append(powers[-1] @ powers[-1])
        return Evaluation.of(model, rows, responses, powers, np.hstack(h).reshape(len(rows), -1, m))

    @property
    def _sizes(self) -> Array:
        return np.concatenate([bound.size for bound in self.model.inputs])


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The errors of one gain, and what their gradient needs."""

    errors: Array
    _model: Model
    _rows: Array
    _responses: Array
    _powers: list[Array]
    _worst: Array

    @classmethod
    def of(cls, model: Model, rows: Array, responses: Array, powers: list[Array], h: Array) -> "Evaluation":
        cuts = np.cumsum([len(bound.lower) for bound in model.inputs])[:-1]
        parts = list(zip(model.inputs, np.split(h, cuts, axis=2), strict=True))
        worst = np.concatenate([bound.extreme(part) for bound, part in parts], axis=2)
        errors = np.einsum("qjm,qjm->q", h, worst)
        if not all(bound.is_symmetric for bound in model.inputs):
            other = -np.concatenate([bound.extreme(-part) for bound, part in parts], axis=2)
            below = np.einsum("qjm,qjm->q", h, other)
            worst, errors = np.where((below > errors)[:, None, None], other, worst), np.maximum(errors, below)
        return cls(errors, model, rows, responses, powers, worst)

    @property
    def steps(self) -> int:
        return 2 ** len(self._powers)

    @property
    def work(self) -> float:
        """Flops for one evaluation with its gradient, counting a pass over memory as some."""
        return self._responses.size * (6.0 * len(self._responses) + 6 * len(self._rows) + 300)

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """The gradient of weights·errors on the gain and on the direct term, back through the doublings."""
        model, worst = self._model, self._worst * weights[:, None, None]
        now, past = worst[:, 0], worst[:, 1:].reshape(len(worst), -1)
        on_responses, on_power = self._rows.T @ past, np.zeros_like(model.A)
        for power in reversed(self._powers):
            half = on_responses.shape[1] // 2
            on_power = (
                on_power @ power.T + power.T @ on_power + on_responses[:, half:] @ self._responses[:, :half].T
            )
            on_responses = on_responses[:, :half] + power.T @ on_responses[:, half:]
        on_rows = past @ self._responses.T
        return -on_power @ model.C.T - on_responses @ model.H.T, -on_rows @ model.C.T - now @ model.H.T
