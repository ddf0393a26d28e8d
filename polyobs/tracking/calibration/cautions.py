"""The warnings of a calibration's report."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.tracking.calibration.likelihood import EVEN_SPREAD
from polyobs.tracking.calibration.report import listed
from polyobs.tracking.calibration.search import Explanation

# Bounds of more standard deviations than this rest on a few wild samples.
_WILD = 6.0
# A last third that needs this many times what the rest does is worth a warning.
_UNSETTLED = 1.2


def about_loose_bounds(
    found: Explanation, loose: NDArray[np.bool_], resting: Sequence[str], has_guess: bool
) -> Iterator[str]:
    """Which bounds the record does not fix, and what follows from that."""
    if names := [_described(found, source) for source in np.flatnonzero(loose & ~found.fit.raised).tolist()]:
        guess = "the guess" if has_guess else "a guess of 1 for each bound that was left out"
        subject = "bounds on {} are" if len(names) > 1 else "bound on {} is"
        outcome = (
            f"So the error of {listed(resting)} rests on the guess. Give a reference or a longer record, or "
            f"keep a bound that you trust."
            if resting
            else "No estimate depends much on that."
        )
        yield (
            f"The {subject.format(listed(names))} not fixed by the record. The proportions there follow "
            f"{guess}, as far as the record allows. {outcome}"
        )
    if names := [_described(found, source) for source in np.flatnonzero(found.fit.raised).tolist()]:
        yield (
            f"The residuals are not white, so the record does not fix {listed(names)}. It was raised to "
            f"about a fifth of the error of predicting that output one step ahead. If you know it, keep it."
        )


def about_the_scale(found: Explanation) -> Iterator[str]:
    """Whether the scale comes from too few samples, or from none."""
    if found.equations.sources.kept.all():
        yield "Every bound on the disturbance and the noise is kept, 0 or infinite, so none was calibrated."
    elif not found.fit.telling:
        yield "The first state and any unknown inputs explain the whole record, so it fixes no bound."
    elif found.is_at_floor:
        yield (
            "Smaller bounds would explain this record too, so no sample decides the scale. The result comes "
            "from the standard deviations of the residuals, and the true bounds may well be larger."
        )
    elif (deviations := found.scaling.scale * EVEN_SPREAD) > _WILD:
        yield (
            f"The bounds are {deviations:.0f} standard deviations before the margin, so a few samples make "
            f"them wide. Look at those that decide the scale: if they are faults, allow outliers."
        )


def about_wide_errors(found: Explanation, steady: Array) -> Iterator[str]:
    """Which states' intervals will be too wide to be of use."""
    states, spans = found.equations.record.problem.states, np.ptp(found.trajectory.x, axis=0)
    if wide := [name for name, error, span in zip(states, steady, spans, strict=True) if error > span > 0]:
        yield (
            f"The steady error of {listed(wide)} is larger than all the motion that the record shows there, "
            f"so an interval may be of little use. A better model or another sensor would narrow it."
        )


def about_the_last_third(ratio: float, margin: float) -> Iterator[str]:
    """Whether the bounds that the record needs were still growing."""
    if ratio > _UNSETTLED:
        covered = "covers" if ratio <= margin else "would not have covered"
        yield (
            f"The last third needs {100 * (ratio - 1):.0f} % more than the rest, which a margin of "
            f"{margin:g} {covered}. The next record may need more again: record for longer, or raise the "
            f"margin."
        )


def _described(found: Explanation, source: int) -> str:
    """A source, and for one disturbance the state that it moves most beside that state's own error."""
    sources, problem = found.equations.sources, found.equations.record.problem
    if sources.kinds[source] == 0 and len(entries := sources.layouts[0].entries[source]) == 1:
        effect = np.abs(problem.E[:, entries[0]]) / found.equations.units.x
        if effect.any():
            return f"{sources.label(source)} (on {problem.states[int(effect.argmax())]})"
    return sources.label(source)
