"""The impulse response of s⁺ = A s + G w on a grid of lags that thins out with age, and its gradient.

The grid has every lag below 2 m, and then m lags in each octave. So a response that lasts a million steps
costs little more than one that lasts a hundred. Sums over the grid are estimates, for a search to work on.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from polyobs.common.arrays import Array


@cache
def lag_grid(density: int, octaves: int) -> tuple[Array, Array]:
    """The lags, and the weights that turn a sum over them into one over all lags, by the trapezoidal rule."""
    ramp = np.arange(density, dtype=float)
    lags = np.concatenate([ramp, *((density + ramp) * 2**octave for octave in range(octaves))])
    return lags, np.gradient(lags)


@dataclass(frozen=True, eq=False)
class SampledResponse:
    """`states[j, i]` is A^lags[j] G[:, i]. `powers[i]` is A to the power 2ⁱ."""

    states: Array
    powers: list[Array]
    density: int
    _seeds: list[Array]

    @classmethod
    def of(cls, A: Array, G: Array, density: int, octaves: int) -> "SampledResponse":
        """The response on `lag_grid`, whose density must be a power of two."""
        seed, powers, seeds, parts = G.T[None], [A], [], [G.T[None]]
        for i in range(density.bit_length() - 1 + octaves):
            if i:
                powers.append(powers[-1] @ powers[-1])
            seeds.append(seed)
            parts.append((seed.reshape(-1, len(A)) @ powers[-1].T).reshape(seed.shape))
            seed = np.concatenate([seed, parts[-1]])
            seed = seed if len(seed) <= density else np.ascontiguousarray(seed[::2])
        return cls(np.concatenate(parts), powers, density, seeds)

    def gradient(self, on_states: Array, on_powers: Array) -> tuple[Array, Array]:
        """The gradient on A and on G, from those on `states` and on `powers`."""
        size, end = len(self.powers[0]), len(on_states)
        on_seed, on_power = np.zeros((self.density, *on_states.shape[1:])), np.zeros((size, size))
        for power, seed, own in zip(self.powers[::-1], self._seeds[::-1], on_powers[::-1], strict=True):
            count, both = len(seed), on_seed
            if count == self.density:
                both = np.zeros((2 * count, *on_seed.shape[1:]))
                both[::2] = on_seed
            on_part = (both[count:] + on_states[end - count : end]).reshape(-1, size)
            on_power = on_power @ power.T + power.T @ on_power + on_part.T @ seed.reshape(-1, size) + own
            on_seed, end = both[:count] + (on_part @ power).reshape(seed.shape), end - count
        return on_power, (on_seed[0] + on_states[0]).T
