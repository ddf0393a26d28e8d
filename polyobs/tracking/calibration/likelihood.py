"""The likelihood of the Kalman filter's innovations, as a function of the sources' factors.

Each source is taken for white, with the variance of an even spread over its bound. The first state and any
unknown inputs are free.

A source's parameter θ is the logarithm of its factor. With P b = λ and V = G D Gᵀ for one source,
−2 log L has the slope 2 tr(P V) − 2 λᵀ V λ and the expected curvature 4 tr(P V P V′). The traces are
means over a few simulated records, which adds a little to the scatter that the record itself causes.
"""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking.calibration.equations import Equations

# The bound of an even spread, in standard deviations.
EVEN_SPREAD = np.sqrt(3.0)

# The variance of the first state, in the units of its error: as good as free.
_DIFFUSE = 1e10
# The dispersion is measured over so many stretches of the record. Up to the second number it is chance, and
# past the third it is a few wild samples.
_STRETCHES, _CHANCE, _MOST_DISPERSION = 16, 2.0, 10.0
# Residuals are not white if their correlation at one of these lags is off by this much, beyond chance.
_LAGS, _COLOUR = (1, 2, 4, 8), 0.2
# The traces are taken over about so many simulated equations in all.
_SIMULATED = 100_000


class Likelihood:
    """The likelihood of one record. `residual` and `solve` are those of the factors evaluated last."""

    def __init__(self, equations: Equations, factors: Array) -> None:
        self.equations, self._count = equations, len(factors)
        self._owner = np.where(equations.owner < 0, self._count, equations.owner)
        probes = int(np.clip(_SIMULATED // len(equations.b), 4, 64))
        self._signs = (
            np.random.default_rng(0).integers(2, size=(probes, len(self._owner)), dtype=np.int8) * 2 - 1
        )
        # The mean of a source that is not symmetric moves with its factor, so it is left free.
        lopsided = equations.lower != -equations.upper
        columns = (column for index in equations.entries for column in index.T if lopsided[column].any())
        self._means = np.reshape(
            [equations.acting(column, 1.0) for column in columns], (-1, len(equations.b))
        )
        self._b, self._centre = equations.b, np.zeros(equations.T.shape[1])
        for _ in range(2):  # Work about the smoothed states, so that large ones cost no digits.
            self.evaluate(factors)
            self._centre, self._b = self.x, equations.b - equations.T @ self.x
            self._b[abs(equations.G) @ (equations.owner < 0) > 0] = 0.0

    def evaluate(self, factors: Array) -> float:
        """−2 log L, but for a constant."""
        system = self.equations.system
        self._D = np.r_[(factors / EVEN_SPREAD) ** 2, _DIFFUSE][self._owner]
        system.factor(self._D)
        multipliers, x = system.solve(np.vstack([self._b, self._means]))
        self._weighted_means = multipliers[1:]
        shift = self._mean_shift(multipliers[0])
        self.residual, self.x = multipliers[0] - shift @ multipliers[1:], self._centre + x[0] - shift @ x[1:]
        misfit = self._energy(self.residual).sum() + system.variance * self.residual @ self.residual
        return system.log_determinant + float(misfit)

    def solve(self, rows: Array) -> Array:
        """P times each row: what the smoother leaves unexplained of it, weighted by the inverse variance."""
        multipliers = self.equations.system.solve(rows)[0]
        return multipliers - self._mean_shift(multipliers.T).T @ self._weighted_means

    def derivatives(self, effort: int = 1) -> tuple[Array, Array, Array]:
        """The slope and the expected curvature in θ, and the number of values that each source explains."""
        G, system, simulated = self.equations.G, self.equations.system, self._simulated()
        explained = np.mean([self._energy(row)[:-1] for row in simulated], axis=0)
        curvature, used = np.zeros((self._count, self._count)), simulated[: effort * -(-len(simulated) // 12)]
        for row in used:
            v = self._D * system.pushed(row)
            parts = np.array([G @ np.where(self._owner == source, v, 0.0) for source in range(self._count)])
            curvature += parts @ self.solve(parts).T
        slope = 2 * (explained - self._energy(self.residual)[:-1])
        return slope, 2 * (curvature + curvature.T) / len(used), explained

    def dispersion(self) -> float:
        """How many times more the slope scatters along the record than it would if the sources were white.

        Real disturbances come in bursts and models are wrong, so a real record says that much less than its
        likelihood claims.
        """
        _, curvature, explained = self.derivatives()
        excess = self._terms(self.residual) - np.mean([self._terms(row) for row in self._simulated()], axis=0)
        ratios = [1.0]
        for source in np.flatnonzero(explained > _STRETCHES):
            sums = [part.sum() for part in np.array_split(excess[self._owner == source], _STRETCHES)]
            ratios.append(2 * _STRETCHES * np.var(sums) / curvature[source, source] / _CHANCE)
        return min(max(ratios), _MOST_DISPERSION)

    def is_white(self) -> bool:
        """Whether each source's residuals are correlated in time as those of simulated records are."""
        pushed = np.array([self.equations.system.pushed(row) for row in (self.residual, *self._simulated())])
        for column in (column for index in self.equations.entries for column in index.T):
            series = pushed[:, column] * np.sqrt(self._D[column])
            series = series[:, series.any(axis=0)]  # A missing sample has no residual.
            energy = (series**2).sum(axis=1)
            if energy[1:].mean() > _STRETCHES:
                lagged = np.array([(series[:, k:] * series[:, :-k]).sum(axis=1) / energy for k in _LAGS])
                if (
                    np.abs(lagged[:, 0] - lagged[:, 1:].mean(axis=1)).max()
                    > _COLOUR + 4 / energy[1:].mean() ** 0.5
                ):
                    return False
        return True

    def _simulated(self) -> Array:
        """The residuals of records that the present factors might have caused."""
        root = np.sqrt(self._D) * (self._owner < self._count)
        return self.solve(np.array([self.equations.G @ (root * signs) for signs in self._signs]))

    def _terms(self, multipliers: Array) -> Array:
        return self._D * self.equations.system.pushed(multipliers) ** 2

    def _energy(self, multipliers: Array) -> Array:
        """λᵀ V λ for each source, and last for the first state."""
        return np.bincount(self._owner, self._terms(multipliers), self._count + 1).astype(float)

    def _mean_shift(self, multipliers: Array) -> Array:
        size = (
            np.sqrt(np.abs(np.einsum("ij,ij->i", self._means, self._weighted_means))) + np.finfo(float).tiny
        )
        normal = self._means @ self._weighted_means.T / size / size[:, None]
        return np.linalg.pinv(normal, 1e-9) / size / size[:, None] @ (self._means @ multipliers)

    @property
    def scatter(self) -> float:
        """By how much −2 log L may rise from the simulated traces' error alone."""
        return 0.5 + 4 * self._count / len(self._signs)
