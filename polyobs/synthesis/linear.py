"""One static gain with a small worst case: start from Kalman and LMI gains, then descend on the exact sum."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from polyobs.common.arrays import Array, spectral_radius
from polyobs.common.progress import ProgressCallback, report
from polyobs.common.threads import one_blas_thread
from polyobs.lifted.general_form import Model
from polyobs.lifted.kalman import kalman
from polyobs.model.problem import Problem, bounds_of
from polyobs.model.scaling import in_units
from polyobs.policies.linear import LinearPolicy
from polyobs.synthesis.decouple import decouple
from polyobs.synthesis.descent import descend
from polyobs.synthesis.worst_case_gradient import WorstCase

# The LMI has 2 n + m rows; past this many it takes longer than the whole descent.
_MAX_LMI_SIZE = 36
# The descent's budget for each start: evaluations, and flops.
_EVALUATIONS = 800
_WORK = 3e11
# The descent is pushed to beat Kalman by this fraction on every estimate, so that it ends on the right side.
_MARGIN = 1e-3
_PENALTY = 30.0
# The part of the sums that may be left out: in the descent, and when its results are confirmed.
_QUICK_TAIL = 3e-4
_EXACT_TAIL = 1e-11
# How far a gain may lose to Kalman by those two sums, and still count as no worse.
_QUICK_TIE = 1e-4
_EXACT_TIE = 1e-10
# An error this far below the size of the states is rounding.
_NEGLIGIBLE = 1e-9
# A singular covariance of size 1 is raised to this before it is inverted.
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class _Gains:
    """x̂⁺ = A x̂ + gain z, and the estimate rows @ x̂ + direct z."""

    gain: Array
    direct: Array

    def policy(self, current: bool) -> LinearPolicy:
        return LinearPolicy(self.gain, self.direct[None] if current else None)


def kalman_policy(problem: Problem, functional: Array | None, form: str) -> LinearPolicy:
    """The steady Kalman predictor or filter, with the half-widths as standard deviations."""
    model = Model.of(problem, functional, form)
    descent = _Descent(model)
    return descent.in_first_basis(descent.kalman).policy(model.current)


def design_linear(
    problem: Problem, functional: Array | None, form: str, progress: ProgressCallback
) -> LinearPolicy:
    """The gain with the least geometric mean of errors found, of those nowhere worse than Kalman."""
    reduced = decouple(problem, functional, form) if bounds_of(problem).unknown_input.size else None
    model = Model.of(problem, functional, form) if reduced is None else reduced.model
    with one_blas_thread():
        descent = _Descent(model)
        report(progress, "gains", 0)
        starts = [descent.tuned_kalman(), *descent.lmi_starts()]
        for done, start in enumerate(starts):
            descent.run(start)
            report(progress, "gains", done + 1, len(starts))
        best = descent.in_first_basis(descent.best())
    if reduced is None:
        return best.policy(model.current)
    return _Gains(reduced.gain(best.gain), best.direct @ reduced.usable + reduced.direct).policy(
        model.current
    )


class _Descent:
    """Quasi-Newton descent on the mean logarithm of the errors, with a penalty for losing to Kalman."""

    def __init__(self, model: Model) -> None:
        self._model = model = model.conditioned()
        self._base = model.kalman
        self._radius = radius = np.concatenate([bound.radius for bound in model.inputs])
        P, H, units = self._base.covariance, model.H * radius, self._base.innovation
        self._whiten = _inverse_root((model.C @ P @ model.C.T + H @ H.T) / units / units[:, None]) / units
        cross = model.rows @ P @ model.C.T + (model.feed * radius) @ H.T
        self.kalman = _Gains(self._base.gain, cross @ self._whiten.T @ self._whiten * model.current)
        self._negligible = _NEGLIGIBLE * np.abs(model.rows) @ self._base.size + np.finfo(float).tiny
        self._exact = WorstCase(model, self._negligible, tail=_EXACT_TAIL)
        self._quick = WorstCase(model, self._negligible, tail=_QUICK_TAIL)
        self._found: list[tuple[float, _Gains]] = []

    def in_first_basis(self, gains: _Gains) -> _Gains:
        # An estimate of nothing needs no direct term; the descent leaves dust there.
        wanted = np.hstack([self._model.rows, self._model.feed]).any(axis=1, keepdims=True)
        return _Gains(self._model.basis @ gains.gain, gains.direct * wanted)

    def run(self, start: _Gains) -> None:
        """Descend from `start`, and remember each new best that beats Kalman."""
        reference = self._quick.evaluate(self.kalman.gain, self.kalman.direct)
        if reference is None:
            return
        self._quick.longest = 4 * reference.steps
        scale = reference.errors + self._negligible
        budget = int(min(_EVALUATIONS, max(20, _WORK / reference.work)))
        # The method of multipliers: an estimate that still loses to Kalman is pushed harder next time.
        shift, rounds = np.full(len(scale), _MARGIN), int(np.clip(budget // 30, 3, 6))
        growth = 30 ** (1 / (rounds - 1))
        for penalty in _PENALTY / 10 * growth ** np.arange(rounds):
            start = self._descend(start, scale, shift, penalty, budget // rounds)
            reached = self._quick.evaluate(start.gain, start.direct)
            if reached is None:
                return
            ratio = np.log((reached.errors + self._negligible) / scale)
            shift = np.maximum(shift + ratio, 0.0) / growth + _MARGIN

    def tuned_kalman(self) -> _Gains:
        """The best Kalman gain over a range of trust in the sensors. The descent starts nearer from it."""
        model, best = self._model, self.kalman
        reference = self._quick.evaluate(best.gain, best.direct)
        if reference is None:
            return best
        scale, least = reference.errors + self._negligible, 0.0
        initial = np.abs(model.start) @ model.initial.radius
        for factor in (0.1, 0.3, 3.0, 10.0):
            radius = self._radius * np.where(model.H.any(axis=0), factor, 1.0)
            trial = _Gains(
                kalman(model.A, model.G * radius, model.C, model.H * radius, initial).gain, best.direct
            )
            found = self._quick.evaluate(trial.gain, trial.direct)
            if found is not None:
                ratio = np.log((found.errors + self._negligible) / scale)
                value = (ratio + _PENALTY * np.maximum(ratio, 0.0) ** 2).mean()
                best, least = (trial, value) if value < least else (best, least)
        return best

    def _descend(self, start: _Gains, scale: Array, shift: Array, penalty: float, evaluations: int) -> _Gains:
        """Where one descent ends, with a penalty on each log(error / scale) that passes −shift."""
        shape, direct_scale = self._preconditioner(start, scale), 0.1 * scale[:, None] * self._model.current

        def gains(theta: Array) -> _Gains:
            on_gain, on_direct = np.split(theta.reshape(-1, len(self._whiten)) @ self._whiten, [len(shape)])
            return _Gains(start.gain + shape @ on_gain, start.direct + direct_scale * on_direct)

        def objective(theta: Array) -> tuple[float, Array]:
            trial = gains(theta)
            found = self._quick.evaluate(trial.gain, trial.direct)
            if found is None:
                return np.inf, theta
            errors = found.errors + self._negligible
            ratio = np.log(errors / scale)
            if ratio.max() <= _QUICK_TIE and all(ratio.mean() < value for value, _ in self._found[-1:]):
                self._found.append((ratio.mean(), trial))
            over = np.maximum(ratio + shift, 0.0)
            on_gain, on_direct = found.gradient((1 + 2 * penalty * over) / errors / len(errors))
            gradient = np.vstack([shape.T @ on_gain, direct_scale * on_direct]) @ self._whiten.T
            return (ratio + penalty * over**2).mean(), gradient.ravel()

        # Zeros and symmetries of the plant put the start on a kink, where the gradient leads nowhere.
        nudge = np.sin(np.arange(1.0, start.gain.size + start.direct.size + 1))
        with np.errstate(all="ignore"):
            return gains(descend(objective, 0.02 * nudge / np.linalg.norm(nudge), evaluations))

    def best(self) -> _Gains:
        """The best gains found that the full sums confirm to be no worse than Kalman's."""
        reference = self._exact.evaluate(self.kalman.gain, self.kalman.direct)
        for _, gains in self._found[::-1][:: 1 + len(self._found) // 100] if reference else ():
            found = self._exact.evaluate(gains.gain, gains.direct)
            if (
                found
                and reference
                and (found.errors <= reference.errors * (1 + _EXACT_TIE) + self._negligible).all()
            ):
                return gains
        return self.kalman

    def _preconditioner(self, at: _Gains, scale: Array) -> Array:
        """Moves of the gain that matter about equally: the observability Gramian's inverse root."""
        model, size = self._model, self._base.size
        power = in_units(model.A - at.gain @ model.C, size, size)
        rows = np.vstack([model.rows * size / scale[:, None], 1e-2 * np.eye(len(size))])
        gramian = rows.T @ rows
        for _ in range(22):
            gramian, power = gramian + power.T @ gramian @ power, power @ power
        units = np.sqrt(np.diag(gramian))
        return 0.03 * (size / units)[:, None] * _inverse_root(gramian / units / units[:, None]).T

    def lmi_starts(self) -> list[_Gains]:
        """The best of the gains that minimise an invariant ellipsoid, over a few decay rates."""
        model = self._model
        if 2 * len(model.A) + np.count_nonzero(self._radius) > _MAX_LMI_SIZE or not self._radius.any():
            return []
        pole = max(spectral_radius(model.A - self._base.gain @ model.C), 0.3)
        scored = []
        for gain in self._lmi_gains([pole**0.5, pole, pole**2]):
            found = self._quick.evaluate(gain, self.kalman.direct)
            if found is not None:
                scored.append((np.log(found.errors + self._negligible).mean(), gain))
        return [_Gains(gain, self.kalman.direct) for _, gain in sorted(scored, key=lambda pair: pair[0])[:1]]

    def _lmi_gains(self, rates: list[float]) -> list[Array]:
        """For each α, the gain of the least ellipsoid eᵀ P e ≤ 1 that decays at α despite the inputs."""
        import cvxpy as cp

        model, y, live = self._model, self._base.innovation, self._radius > 0
        x = np.maximum(np.sqrt(np.abs(np.diag(self._base.covariance))), 1e-4 * self._base.size)
        A, C, rows = in_units(model.A, x, x), in_units(model.C, y, x), model.rows * x
        G, H = (model.G * self._radius / x[:, None])[:, live], (model.H * self._radius / y[:, None])[:, live]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
        rows = np.linalg.qr(rows).R
        n, m = G.shape
        P, Z = cp.Variable((n, n), symmetric=True), cp.Variable((len(rows), len(rows)), symmetric=True)
        Y, shares, rate = cp.Variable((n, len(C))), cp.Variable(m, nonneg=True), cp.Parameter(nonneg=True)
        step = cp.hstack([P @ A - Y @ C, P @ G - Y @ H])
        decay = cp.bmat([[rate * P, np.zeros((n, m))], [np.zeros((m, n)), cp.diag(shares)]])
        constraints = [
            cp.bmat([[decay, step.T], [step, P]]) >> 0,
            cp.bmat([[Z, rows], [rows.T, P]]) >> 0,
            cp.sum(shares) <= 1 - rate,
        ]
        lmi, gains = cp.Problem(cp.Minimize(cp.trace(Z)), constraints), []
        for value in rates:
            rate.value = value
            # An inaccurate or failed solve only loses a starting point: every gain is evaluated afresh.
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate", UserWarning)
                    lmi.solve(solver=cp.CLARABEL, max_iter=50)
                if P.value is not None and Y.value is not None:
                    gains.append(x[:, None] * np.linalg.solve(P.value, Y.value) / y)
            except (cp.SolverError, np.linalg.LinAlgError):
                continue
        return gains


def _inverse_root(covariance: Array) -> Array:
    """W with W covariance Wᵀ ≈ I, for a covariance of size about 1 that may be singular."""
    values, vectors = scipy.linalg.eigh(covariance)
    return vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE)) @ vectors.T
