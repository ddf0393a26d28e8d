"""From a record to bounds that explain it: proportions, outliers, scale, and the replay that checks them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from polyobs.common.arrays import Array
from polyobs.common.progress import ProgressCallback, report
from polyobs.errors import InfeasibleError, NumericalError, PolyobsError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem, replaced
from polyobs.tracking.calibration.culprits import MOST_AT_ONCE, deciding_samples, worst_samples
from polyobs.tracking.calibration.equations import Equations, Trajectory
from polyobs.tracking.calibration.least_scale import Scaling, least_scale
from polyobs.tracking.calibration.likelihood import EVEN_SPREAD
from polyobs.tracking.calibration.proportions import Proportions, proportions
from polyobs.tracking.calibration.recording import Recording
from polyobs.tracking.calibration.replay import HEADROOM, is_inside, replay_fault
from polyobs.tracking.calibration.report import listed
from polyobs.tracking.calibration.sources import Sources, rounded_up

# The scale is above the least one by at most this share.
_TOLERANCE = 1e-4
# Where the residuals are not white or come in bursts, only this share of a standard deviation is believed.
_COLOURED = 0.1
# A trajectory that fails by less than this share of the typical error, or than the product of both shares of
# the largest state, shows no contradiction. They only choose between two errors.
_NEAR_MISS, _DIGITS_LOST = 1e-6, 1e-5


@dataclass(frozen=True, eq=False)
class Explanation:
    """The least bounds of the fitted proportions, and a trajectory that explains the record within them."""

    fit: Proportions
    equations: Equations
    least: float
    scaling: Scaling

    @classmethod
    def of(cls, record: Recording, sources: Sources) -> "Explanation":
        fit = proportions(record, sources)
        record, units = fit.likelihood.equations.record, fit.likelihood.equations.units
        equations = Equations.of(record, sources, units, whole=True)
        # No bound is below its source's standard deviation, even where a generous kept bound hides it.
        least = (1.0 if fit.white and fit.dispersion < 2 else _COLOURED) / EVEN_SPREAD if fit.telling else 1.0
        factors = np.where(sources.kept, 1.0, fit.factors)
        return cls(
            fit,
            equations,
            least,
            least_scale(equations, factors, ~sources.kept, least=least, tolerance=_TOLERANCE),
        )

    @property
    def trajectory(self) -> Trajectory:
        return self.equations.trajectory(self.scaling.x, self.scaling.v)

    @property
    def is_at_floor(self) -> bool:
        """Whether the standard deviations decide the scale, and no sample does."""
        return self.scaling.scale <= self.least * (1 + 10 * _TOLERANCE) and not self.scaling.stretch

    @property
    def deciding(self) -> tuple[int, ...]:
        return () if self.is_at_floor else deciding_samples(self.equations, self.scaling, self.fit.likelihood)

    def factors(self, margin: float) -> Array:
        """The factor of each source over its guess."""
        return np.where(self.equations.sources.kept, 1.0, self.fit.factors * self.scaling.scale * margin)


def explained(
    record: Recording, sources: Sources, outliers: int, progress: ProgressCallback
) -> tuple[Explanation, list[int]]:
    """The explanation of the record without up to so many samples, and those samples."""
    dropped: list[int] = []
    while True:
        report(progress, "fitting the bounds", len(dropped), outliers + 1)
        found = Explanation.of(record.without(dropped), sources)
        # A wild sample distorts the proportions, so they are fitted again as samples go.
        count = min(-(-(outliers - len(dropped)) // 4), MOST_AT_ONCE)
        if not count or not found.fit.telling or (found.is_at_floor and not sources.kept.any()):
            return found, sorted(dropped)
        worst = worst_samples(found.equations, found.scaling, found.fit.likelihood, count)
        if not worst:
            return found, sorted(dropped)
        dropped += worst


def checked_problem(found: Explanation, margin: float, left_out: Collection[str]) -> Problem:
    """The problem with the bounds found, once a replay has shown that they explain the record."""
    equations, path, margin = found.equations, found.trajectory, margin * (1 + HEADROOM)
    record, sources = equations.record, equations.sources
    disturbance, noise, _ = sources.split(found.factors(margin if found.fit.telling else 1.0 + HEADROOM))
    errors = path.x - record.problem.x0
    if not (np.isfinite(errors).all() and np.isfinite(found.scaling.scale)):
        raise _failure(found, "the plant's equation")
    if "initial_error" in left_out:
        # The next record may start wherever this one has been.
        reach = rounded_up(margin * np.abs(errors).max(axis=0))
        initial = Polyhedron.box(-reach, reach)
    else:
        initial = sources.initial.given if sources.keeps_initial else _widened(sources, errors[0], margin)
    problem = replaced(
        record.problem,
        disturbance=sources.layouts[0].scaled(disturbance),
        noise=sources.layouts[1].scaled(noise),
        initial_error=initial,
    )
    if (fault := replay_fault(problem, record, path, equations.units)) is not None:
        raise _failure(found, fault)
    return problem


def _widened(sources: Sources, error: Array, margin: float) -> Polyhedron:
    """The guess of the initial error if it holds this one, and else a box that holds it times the margin."""
    layout, box = sources.initial, Bound.of(sources.initial.given)
    outside = (error < box.lower) | (error > box.upper)
    if not outside.any() and is_inside(layout.given, error[None]):
        return layout.given
    reach = rounded_up(margin * np.abs(error - layout.pivot)) * outside
    return Polyhedron.box(
        np.minimum(box.lower, layout.pivot - reach), np.maximum(box.upper, layout.pivot + reach)
    )


def _failure(found: Explanation, fault: str) -> PolyobsError:
    """Why there is no result: what cannot be scaled is too narrow, or else floating point failed."""
    record, sources = found.equations.record, found.equations.sources
    held = [sources.label(i) for i in np.flatnonzero(sources.kept).tolist()]
    held += ["the initial error"] * sources.keeps_initial
    held += ["state_limits"] * (record.problem.state_limits is not None)
    zeros = []
    for key, layout in zip(("disturbance", "noise"), sources.layouts, strict=False):
        if not (layout.slabs.lower * layout.slabs.upper).all():
            zeros.append(f"the side of the {key} that is 0")
        if layout.basis.shape[1] + layout.lines.shape[1] < len(layout.basis):
            zeros.append(f"the part of the {key} that is 0")
    if (record.accuracy == 0).any():
        zeros.append("a reference with no error")
    held += zeros
    if not held:
        return NumericalError(f"the trajectory that was found breaks {fault}: rescale the problem")
    scaling = found.scaling
    missed = np.abs(found.equations.residual(scaling.x, scaling.v)).max()
    if max(scaling.stretch, missed / max(1.0, _DIGITS_LOST * np.abs(scaling.x).max())) < _NEAR_MISS:
        return NumericalError(
            f"rounding hides whether a trajectory explains the record within {listed(held)}: widen what "
            f"is held fixed a little, and give a small bound in place of 0"
        )
    where = f", most of all at sample {found.deciding[0]}" if found.deciding else ""
    doubt = ". A bound of 0 leaves no room for rounding, so try a small one in its place first" * bool(zeros)
    return InfeasibleError(
        f"no trajectory was found that explains the record within {listed(held)}, however large the other "
        f"bounds are{where}: widen what is held fixed or calibrate it, allow outliers, or check the model"
        f"{doubt}"
    )
