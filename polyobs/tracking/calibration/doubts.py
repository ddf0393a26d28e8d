"""What a record leaves open: bounds that it does not fix, estimates that rest on those, and model errors."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.model.problem import continuous_model
from polyobs.tracking.calibration.equations import Equations
from polyobs.tracking.calibration.proportions import Proportions, bounded_step, steady_deviations
from polyobs.tracking.calibration.sources import disturbance_names

# A bound is fixed if making it 1.4 times larger or smaller, whatever the others do, costs so much in
# −2 log L. That is 2.5 standard errors. A record with a dispersion above the last figure must show more.
_PROBE, _DECISIVE, _DISPERSED = 2 * np.log(1.4), 6.25, 4.0
# The curvature that rules out another bound's being hundreds of times larger.
_UNLIKELY = 1e-7
# An estimate rests on the guess if a change of variance within these shares, which the record allows, moves
# the Kalman filter's error by the factor after them.
_REACH, _MOVED = (-0.9, 8.0), 1.3
# An offset or a drift gets a hint if it is so many standard errors, and this share of its source's bound.
_SIGNIFICANT, _WORTH = 5.0, 0.1
# Two of them are the same to the record if their correlation is above this.
_ALIKE = 0.98
# A pattern that changes −2 log L by less than this is not seen at all.
_ABSORBED = 1e-6
_MOST_HINTS = 3


def unfixed(fit: Proportions) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which sources the record does not fix, and which states' errors depend on those."""
    equations = fit.likelihood.equations
    free = ~equations.sources.kept
    curvature = fit.likelihood.derivatives(effort=4)[1] / max(fit.dispersion / _DISPERSED, 1.0) * fit.telling
    curvature += _UNLIKELY * np.eye(len(free))
    loose, resting = np.zeros(len(free), dtype=bool), np.zeros(len(equations.units.x), dtype=bool)

    def changed(source: int, share: float) -> tuple[Array, float]:
        """The least costly shares by which the variances change, if this one does, and their cost."""
        shares, others = share * np.eye(len(free))[source], free & (np.arange(len(free)) != source)
        if others.any():
            limits = np.outer([-1.0, np.inf], np.ones(others.sum()))
            shares[others] = bounded_step(curvature[others] @ shares, curvature[others][:, others], *limits)
        return shares, max(float(shares @ curvature @ shares) / 8, 0.0)

    error = steady_deviations(equations, fit.factors)[0]
    for source in np.flatnonzero(free).tolist():
        loose[source] = min(changed(source, share)[1] for share in (-_PROBE, _PROBE)) < _DECISIVE
        for share in _REACH if loose[source] else ():
            shares, cost = changed(source, share)
            shares = np.clip(shares * np.sqrt(_DECISIVE / max(cost, _DECISIVE)), *_REACH)
            other = steady_deviations(equations, fit.factors * np.sqrt(1 + shares))[0]
            resting |= ~((other <= _MOVED * error) & (error <= _MOVED * other))
    return loose, resting


def model_hints(fit: Proportions) -> Iterator[str]:
    """A sentence for each constant offset or steady drift that stands out in the residuals."""
    likelihood = fit.likelihood
    candidates = list(_patterns(likelihood.equations, fit.factors))
    if not candidates or not fit.telling:
        return
    rows, bounds, texts = zip(*candidates, strict=True)
    patterns = np.array(rows)
    gram, pull = patterns @ likelihood.solve(patterns).T, patterns @ likelihood.residual
    for _ in range(_MOST_HINTS):
        # Each pattern is as large as its source's bound. One that the free first state absorbs is left out.
        weight = np.where(np.diag(gram) > _ABSORBED, np.diag(gram), np.inf)
        scores = np.abs(pull) / np.sqrt(weight) * (np.abs(pull) / weight > _WORTH)
        best = int(scores.argmax())
        if scores[best] < _SIGNIFICANT:
            return
        alike = np.flatnonzero(np.abs(gram[best]) > _ALIKE * np.sqrt(weight * weight[best]))[:3]
        found = (texts[i].replace("\0", f"{pull[i] / weight[i] * bounds[i]:.3g}") for i in alike)
        yield f"The residuals show {', or '.join(found)}. A model that has it needs smaller bounds."
        pull, gram = (
            pull - gram[best] * pull[best] / weight[best],
            gram - np.outer(gram[best], gram[best]) / weight[best],
        )


def _patterns(equations: Equations, factors: Array) -> Iterator[tuple[Array, float, str]]:
    """A constant and a ramp in each disturbance and sensor: its effect, its size, and words with a gap."""
    record, sources = equations.record, equations.sources
    problem, steps = record.problem, max(int(record.node[-1]), 1)
    of_rate = " of the continuous model" if continuous_model(problem) is not None else ""
    words = (
        [
            (f"the disturbance {name}", f"add E{of_rate} times it to offset")
            for name in disturbance_names(problem)
        ],
        [(f"the sensor {name}", "add it to output_offset") for name in problem.outputs],
    )
    times = (np.arange(record.node[-1]) + 0.5, record.node)
    for kind in range(2):
        layout, inverse = sources.layouts[kind], np.linalg.pinv(sources.layouts[kind].basis)
        for entries, factor in zip(layout.entries, sources.split(factors)[kind], strict=True):
            for i in entries:
                (name, remedy), size = words[kind][i], factor * float(np.linalg.norm(layout.basis[i]))
                v, ramp = size * inverse[:, i], times[kind][:, None] / steps - 0.5
                constant = f"a constant offset of \0 in {name} ({remedy})"
                drift = f"a drift of \0 over the record in {name} (add a slow state for it)"
                yield equations.acting(equations.entries[kind], v), size, constant
                yield equations.acting(equations.entries[kind], 2 * ramp * v), 2 * size, drift
