"""The direct approach to an observer of one functional l x (after Rotella and Zambettakis).

An observer of order q with the characteristic polynomial p exists if l p(A) lies in the span of
C, C A, …, C A^q: this is the rank test on Σ_q. Powers of A soon become dependent in floating point, so
that span is an orthogonal staircase here, and p is written in the polynomials of Arnoldi's process.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from polyobs.common.arrays import Array, spectral_radius
from polyobs.geometry import subspace
from polyobs.synthesis.luenberger import Dynamics, Poles, ScaledPlant, count_poles, is_stable, observable_rows

# Past this order the test is too ill-conditioned to trust, and the reduced observer takes over.
MAX_DIRECT_ORDER = 24

# The paper's companion form is used while the change to it costs fewer than five digits.
_COMPANION_CONDITION = 1e5


@dataclass(frozen=True, eq=False)
class Family:
    """Every F of one order: `base`, plus any combination of the rows `freedom` in its last row.

    F is lower Hessenberg. Its leading `placed` × `placed` block holds the poles that were asked for.
    """

    base: Array
    freedom: Array
    placed: int

    def member(self, weights: Array) -> Array:
        F = self.base.copy()
        F[-1] += weights @ self.freedom
        return F

    def through(self, poles: Poles) -> Array:
        """The weights that come nearest to giving F these poles too."""
        F = self.base[self.placed :, self.placed :]
        vectors = np.ones((len(F), len(poles)), dtype=complex)
        for i in range(len(F) - 1):
            vectors[i + 1] = (poles * vectors[i] - F[i, : i + 1] @ vectors[: i + 1]) / F[i, i + 1]
            vectors[: i + 2] /= np.abs(vectors[: i + 2]).max(axis=0)
        effect, wanted = self.freedom[:, self.placed :] @ vectors, poles * vectors[-1] - F[-1] @ vectors
        system = np.hstack([effect.real, effect.imag]).T, np.hstack([wanted.real, wanted.imag])
        return np.asarray(np.linalg.lstsq(*system)[0], dtype=float)


class DirectApproach:
    """The observers of one row l, order by order."""

    def __init__(self, plant: ScaledPlant, l: Array) -> None:
        self.plant, self.length = plant, float(np.linalg.norm(l))
        self.row = l / self.length
        self.seen = observable_rows(plant.A, plant.measured, plant.size)

    def family(self, order: int, poles: list[complex]) -> Family | None:
        """The observers of this order that have these poles; None if the rank test fails."""
        placed = count_poles(poles)
        if placed > order:
            return None
        rows, recurrence = self._krylov(order, poles)
        seen = self.seen[min(order, len(self.seen) - 1)]
        unseen = rows[placed:] - rows[placed:] @ seen.T @ seen
        last = recurrence[-1, -1] * unseen[-1:]
        change = subspace.solve_rows(unseen[:-1], last, 1.0)
        if subspace.norm(last - change @ unseen[:-1]) > subspace.RANK_TOLERANCE * self.plant.size:
            return None
        base, freedom = recurrence[:, :-1], subspace.split(unseen[:-1].T, 1.0)[1]
        base[-1, placed:] += change[0]
        return Family(base, np.pad(freedom, ((0, 0), (placed, 0))), placed)

    def free(self, order: int) -> int | None:
        """The number of free poles at this order; None if it has no observer."""
        family = self.family(order, [])
        return None if family is None else len(family.freedom)

    def observer(self, order: int, poles: list[complex]) -> tuple[Dynamics, Array] | None:
        """The stable observer with these poles whose error is least among those tried, and its P."""
        family = self.family(order, poles)
        if family is None:
            return None
        free = self.free(order) or 0
        found = [self._realise(F, free) for F in _stable_members(family, self.plant.kalman_poles)]
        sound = [dynamics for dynamics in found if dynamics.is_sound(self.plant)]
        return self._companion(min(sound, key=self._error)) if sound else None

    def _krylov(self, order: int, poles: list[complex]) -> tuple[Array, Array]:
        """Rows kᵢ = l pᵢ(A), with deg pᵢ = i, and the R for which k[:-1] A = R k.

        The first steps multiply by the factors of the wanted poles; the rest are Arnoldi's.
        """
        A, size, placed = self.plant.A, self.plant.size, count_poles(poles)
        rows, R = np.zeros((order + 1, len(A))), np.zeros((order, order + 1))
        rows[0] = self.row
        factors = [(p.real, turn) for p in poles for turn in ((0.0, p.imag) if p.imag else (0.0,))]
        for i in range(order):
            if i < placed:
                R[i, i], turn = factors[i]
                if turn:
                    R[i, i - 1] = -(turn**2) / R[i - 1, i]
            following = rows[i] @ A - R[i] @ rows
            for _ in range(2 if i >= placed else 0):
                overlap = rows[placed:] @ following
                R[i, placed:] += overlap
                following -= overlap @ rows[placed:]
            length = np.linalg.norm(following)
            spent = length <= subspace.RANK_TOLERANCE * size
            R[i, i + 1], rows[i + 1] = (size, 0.0) if spent else (length, following / length)
        return rows, R

    def _realise(self, F: Array, free: int) -> Dynamics:
        """H and T for this F. From t₀ = l − V C, each row of T A − F T = H C gives the next; the last, 0."""
        A, C, q = self.plant.A, self.plant.C, len(F)

        def chain(first: Array, gains: Array) -> Array:
            T = np.zeros((q + 1, *gains.shape[1:-1], len(A)))
            T[0] = first - gains[0] @ C
            for i in range(q):
                T[i + 1] = T[i] @ A - np.tensordot(F[i, : i + 1], T[: i + 1], 1) - gains[i + 1] @ C
                T[i + 1] /= F[i, i + 1] if i + 1 < q else 1.0
            return T

        gains = np.zeros((q + 1, len(C)))
        effect = chain(0 * self.row, np.eye(gains.size).reshape(-1, *gains.shape).swapaxes(0, 1))[-1]
        if not np.isfinite(effect).all():
            return Dynamics(F, gains[1:] + np.nan, np.zeros((q, len(A))), np.zeros(q), free)
        inverse = np.linalg.pinv(effect, rcond=1e-13)
        for _ in range(2):
            gains -= (chain(self.row, gains)[-1] @ inverse).reshape(gains.shape)
        return Dynamics(F, gains[1:], chain(self.row, gains)[:-1], np.linalg.eigvals(F), free)

    def _error(self, observer: Dynamics) -> tuple[float, float]:
        """The variance of the error, were the half-widths deviations; then the slowest pole, for ties."""
        plant, F, T = self.plant, observer.F, observer.T
        # The initial error counts as if it came back every ten thousand steps.
        drive = np.hstack([T @ plant.disturbance, observer.H @ plant.noise, 0.01 * T @ plant.initial])
        direct = subspace.solve_rows(plant.C, (self.row - T[0])[None]) @ plant.noise
        try:
            # The variance only ranks the candidates, so an inaccurate one does no harm.
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                warnings.filterwarnings("ignore", 'Input "a" has an eigenvalue pair', RuntimeWarning)
                variance = scipy.linalg.solve_discrete_lyapunov(F, drive @ drive.T)[0, 0]
        except (np.linalg.LinAlgError, ValueError):
            variance = np.inf
        return float((variance if variance >= 0 else np.inf) + (direct**2).sum()), spectral_radius(F)

    def _companion(self, observer: Dynamics) -> tuple[Dynamics, Array]:
        """The paper's form, with ones below the diagonal of F and P = [0 … 0 1], if it is safe."""
        q = len(observer.F)
        F, S = np.eye(q, k=-1), np.zeros((q, q))
        F[:, -1] = -np.poly(observer.poles).real[:0:-1]
        S[-1, 0] = self.length
        for i in range(q - 1, 0, -1):
            S[i - 1] = S[i] @ observer.F - F[i, -1] * S[-1]
        changed = Dynamics(F, S @ observer.H, S @ observer.T, observer.poles, observer.free)
        if np.linalg.cond(S) <= _COMPANION_CONDITION and changed.is_sound(self.plant):
            return changed, np.eye(q)[-1:]
        return observer, S[-1:]


def _stable_members(family: Family, hints: Poles) -> list[Array]:
    """Stable members of the family. There is no closed form for one, so this is a search, and may miss."""
    free = len(family.freedom)
    trials = [np.zeros(free), *map(family.through, _pole_sets(free, hints) if free else [])]
    stable = [F for F in map(family.member, trials) if is_stable(F)]
    if stable or not free:
        return stable
    from scipy.optimize import minimize

    def radius(weights: Array) -> float:
        return spectral_radius(family.member(weights))

    for start in sorted(trials, key=radius)[:3]:
        options = {"maxfev": 150 * min(free, 4), "adaptive": free > 2, "xatol": 1e-12, "fatol": 1e-9}
        F = family.member(minimize(radius, start, method="Nelder-Mead", options=options).x)
        if is_stable(F):
            return [F]
    return []


def _pole_sets(count: int, hints: Poles) -> Iterator[Poles]:
    """Sets of `count` stable poles: among the hints, and real or oscillating at every speed."""
    rng, upper = np.random.default_rng(0), hints[hints.imag >= 0]
    upper = upper[np.argsort(-np.abs(upper))]
    for order in (upper, upper[::-1], *(rng.permutation(upper) for _ in range(8))):
        chosen = order[np.cumsum(1 + (order.imag > 0)) <= count]
        yield np.append(chosen, np.zeros(count - count_poles(list(chosen))))
    slowest = -np.log(np.clip(np.abs(hints).max(), 0.5, 1 - 1e-9))
    for i, rate in enumerate(np.geomspace(slowest / 8, 3, 24)):
        poles = np.exp(-rate * np.linspace(1, 2, count))
        yield poles
        if i % 2:
            pairs = poles[: count // 2] * np.exp(1j * np.pi * rng.uniform(size=count // 2) ** 2)
            yield np.append(pairs, -poles[: count % 2])
