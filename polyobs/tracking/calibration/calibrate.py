"""`calibrate`: the bounds of a problem, from a record of its plant."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from polyobs.common.arrays import Array, as_count, as_number, frozen
from polyobs.common.progress import ProgressCallback
from polyobs.errors import InputError
from polyobs.model.bounds import Bound
from polyobs.model.nonlinear_problem import NonlinearProblem
from polyobs.model.problem import Problem, require_problem
from polyobs.tracking.calibration import cautions, figures
from polyobs.tracking.calibration.doubts import model_hints, unfixed
from polyobs.tracking.calibration.recording import Recording
from polyobs.tracking.calibration.report import (
    FIXED,
    KEPT,
    NOT_FIXED,
    WIDENED,
    CalibratedBound,
    Calibration,
)
from polyobs.tracking.calibration.search import checked_problem, explained
from polyobs.tracking.calibration.sources import BOUND_KEYS, Sources, disturbance_names

MAX_OUTLIERS, MAX_MARGIN = 1000, 1e6


def calibrate(
    problem: Problem,
    y: ArrayLike,
    u: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    theta: ArrayLike | None = None,
    reference: Mapping[Any, tuple[ArrayLike, float]] | None = None,
    keep: str | Sequence[str] | None = None,
    margin: float = 1.5,
    outliers: int = 0,
    progress: ProgressCallback = None,
) -> Calibration:
    """Find bounds on the disturbance and the noise that explain a record.

    The proportions of the bounds maximise the likelihood of the Kalman filter's innovations, and follow the
    guess where that is flat. Their scale is the least for which some trajectory explains every sample, which
    is a linear program. That trajectory is replayed against the result. A bound from data is evidence, not
    proof: another record may need more.

    Parameters
    ----------
    problem : Problem
        Its bounds are a first guess, which may be a hundred times off. Each entry of a box is scaled on its
        own, and any other polytope as a whole. A bound of 0 or ``inf`` stays. The initial error is widened if
        the record needs that, and never narrowed. Unknown parameters are fitted as constants.
    y : (T, outputs) array_like
        NaN is a missing value.
    u : (T, inputs) array_like, optional
    time : (T,) array_like, optional
    theta : (T, measured parameters) array_like, optional
        As in `Tracker.run`.
    reference : mapping, optional
        States that were measured for this record only, as ``{state: (values, accuracy)}``. A state goes by
        its name or index, `values` has the shape (T,) with NaN for a missing one, and `accuracy` is the
        half-width of their error.
    keep : str or sequence of str, optional
        Bounds that stay as they are: "disturbance", "noise" or "initial_error", an output's name for its
        noise, or "d1", "d2", … for one disturbance.
    margin : float
        The factor, at least 1, of the result over the least bounds. Kept bounds get none.
    outliers : int
        How many samples may be left unexplained. Those that cost most go, as whole rows.
    progress : callable, optional
        Receives an object with `stage`, `done` and `total`.

    Returns
    -------
    Calibration
        Its `problem` has the bounds found, and the rest is the report, which ``print`` shows in words.

    Raises
    ------
    InputError
        If an argument is malformed.
    InfeasibleError
        If kept bounds, bounds of 0, references or `state_limits` contradict the record.
    LimitError
        If the record needs more than 4 GiB.

    Examples
    --------
    A level that wanders by up to 0.1 a step, seen with a noise of up to 0.3:

    >>> rng = np.random.default_rng(0)
    >>> y = np.cumsum(rng.uniform(-0.1, 0.1, 2000)) + rng.uniform(-0.3, 0.3, 2000)
    >>> guess = Problem(A=[[1]], C=[[1]], disturbance=5, noise=0.01, initial_error=1)
    >>> found = calibrate(guess, y, margin=1)
    >>> [(bound.key, round(bound.after, 1), bound.status) for bound in found.bounds[:2]]
    [('disturbance', 0.1, 'fixed'), ('noise', 0.3, 'fixed')]
    """
    if isinstance(problem, NonlinearProblem):
        raise InputError("calibrate takes a linear Problem, and not a NonlinearProblem: linearise the plant")
    record = Recording.of(require_problem(problem), y, u, time, theta, reference)
    return calibrated(record, keep=keep, margin=margin, outliers=outliers, progress=progress)


def calibrated(
    record: Recording,
    *,
    keep: Any = None,
    margin: Any = 1.5,
    outliers: Any = 0,
    left_out: Collection[str] = (),
    progress: ProgressCallback = None,
) -> Calibration:
    """`calibrate` on a checked record. The bounds that were `left_out` of its problem are placeholders."""
    guess, margin, outliers = record.problem, as_number(margin, "margin"), as_count(outliers, "outliers")
    if not 1 <= margin <= MAX_MARGIN:
        raise InputError(f"margin is {margin:g}: give a factor from 1 to {MAX_MARGIN:g}, such as 1.5")
    if outliers > (most := min(MAX_OUTLIERS, int(np.isfinite(record.y).any(axis=1).sum()) // 2)):
        raise InputError(
            f"outliers is {outliers}: give at most {most} for this record, or blank the wrong samples"
        )
    sources = Sources.of(guess, [guess.states[i] for i in record.referenced], record.accuracy, keep)
    if not sources.names:
        raise InputError(
            "every bound on the disturbance and the noise is 0 or infinite, and those are not scaled: give a "
            "guess above 0"
        )
    kept = {BOUND_KEYS[kind] for kind in sources.kinds[sources.kept] if kind < 2}
    for key in (kept | ({"initial_error"} if sources.keeps_initial else set())) & set(left_out):
        raise InputError(f"keep names the {key}, which the problem leaves out: give its value there")

    with np.errstate(all="ignore"):
        found, dropped = explained(record, sources, outliers, progress)
        problem = checked_problem(found, margin, left_out)
        loose, resting = unfixed(found.fit)
        ratio, curve = figures.last_third(found), figures.curve(found, margin, progress)
        hints = tuple(model_hints(found.fit))
    record = found.equations.record
    after = figures.steady_error(problem, record, progress)
    has_guess = not {"disturbance", "noise"} & set(left_out)
    resting_names = tuple(name for name, rests in zip(guess.states, resting, strict=True) if rests)
    warnings = (
        *cautions.about_loose_bounds(found, loose, resting_names, has_guess),
        *cautions.about_the_scale(found),
        *cautions.about_wide_errors(found, after),
        *cautions.about_the_last_third(ratio, margin),
    )
    return Calibration(
        problem=problem,
        margin=margin,
        bounds=tuple(_entries(guess, problem, sources, loose | found.fit.raised, left_out)),
        steady_error_before=figures.steady_error(guess, record, progress) if has_guess else after * np.nan,
        steady_error_after=after,
        resting_on_guess=resting_names,
        deciding_samples=found.deciding,
        outliers=tuple(dropped),
        last_third=float(ratio),
        curve=frozen(curve),
        usage=frozen(figures.usage(found, problem)),
        parameters={guess.parameters[i].name: float(record.values[0, i]) for i in record.unknown},
        warnings=warnings,
        hints=hints,
    )


def _entries(
    guess: Problem, problem: Problem, sources: Sources, loose: NDArray[np.bool_], left_out: Collection[str]
) -> Iterator[CalibratedBound]:
    statuses = np.where(sources.kept, KEPT, np.where(loose, NOT_FIXED, FIXED))
    names = (disturbance_names(guess), guess.outputs, guess.states)
    for kind, key in enumerate(BOUND_KEYS):
        before, after = (_half_widths(getattr(each, key)) for each in (guess, problem))
        if key == "initial_error":
            status = np.full(len(after), KEPT if sources.keeps_initial else NOT_FIXED, dtype=object)
            status[(after > before) & (key not in left_out)] = WIDENED
        else:
            status = np.full(len(after), KEPT, dtype=object)
            for entries, own in zip(
                sources.layouts[kind].entries, sources.split(statuses)[kind], strict=True
            ):
                status[entries] = own
        before = before * np.nan if key in left_out else before
        for name, old, new, word in zip(names[kind], before.tolist(), after.tolist(), status, strict=True):
            yield CalibratedBound(key, name, old, new, str(word))


def _half_widths(bound: Any) -> Array:
    return np.where(bound.lines.any(axis=0), np.inf, Bound.of(bound).radius)
