"""Telling the user when intervals stay too wide to be of use although samples come, and why."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.model.matlab_syntax import quoted
from polyobs.model.nonlinear_problem import NonlinearProblem
from polyobs.model.options import estimate_names
from polyobs.model.problem import Problem
from polyobs.tracking.engine import Row
from polyobs.tracking.steps import Known, Ranges, Region, StepMaker

# The intervals are looked at once in so many samples, and two more for each state.
_PERIOD = 10
# An interval has exploded if it passes the estimate's size, and so many times its width at the first look.
_EXPLODED = 1000
# It is no better than the limits if it fills this share of them.
_FULL = 0.99
# Widths and remainders below this share of the state's size are mere rounding.
_ROUNDING = 1e-9
_MOST_NAMED = 4


class Watch:
    """It gives each warning once, for what it finds at two looks in a row. A shallow copy is a snapshot.

    `rows` are the functional's, if there is one. `quick` is for the zonotopic method.
    """

    def __init__(
        self,
        problem: Problem | NonlinearProblem,
        maker: StepMaker,
        rows: Array | None,
        *,
        quick: bool = False,
    ) -> None:
        self._problem, self._maker, self._quick = problem, maker, quick
        self._names = estimate_names(problem.states, rows)
        rows, limits = np.eye(len(problem.states)) if rows is None else rows, problem.state_limits
        self._limits = np.inf if limits is None else (limits.support(rows) + limits.support(-rows)) / 2
        self._period = _PERIOD + 2 * len(problem.states)
        self._first, self._size = np.full(len(rows), np.inf), np.zeros(len(rows))
        self._last = self._first
        self._silent = np.zeros(len(problem.outputs))  # for each sensor, the rows since its last sample
        self._rows = self._sampled = self._since = 0
        self._found: dict[str, NDArray[np.bool_]] = {}
        self._told: frozenset[str] = frozenset()

    def see(self, row: Row, box: Ranges, y: Array, known: Known) -> list[str]:
        """The warnings that are due after one more row. `box` holds the engine's state at it."""
        missing = np.isnan(y)
        self._rows, self._silent = self._rows + 1, (self._silent + 1) * missing
        if row.since != self._since:
            self._since, self._sampled, self._found = row.since, 0, {}
        if np.count_nonzero(missing) == len(y):
            return []
        self._sampled += 1
        if self._sampled % self._period:
            return []
        before, self._found = self._found, self._looked(row.estimates, box, known)
        lasting = {what: now & before.get(what, False) for what, now in self._found.items()}
        due = {what: flags for what, flags in lasting.items() if flags.any() and what not in self._told}
        self._told |= set(due)
        return [self._sentence(what, flags) for what, flags in due.items()]

    def _looked(self, estimates: Ranges, box: Ranges, known: Known) -> dict[str, NDArray[np.bool_]]:
        """For each way of being useless, the estimates that are."""
        lower, upper = (side[: len(self._names)] for side in estimates)
        half = upper / 2 - lower / 2
        finite, stalled = np.isfinite(half), half > self._last / 2
        self._first, self._last = np.where(np.isinf(self._first), half, self._first), half
        self._size = np.fmax(self._size, np.where(finite, np.abs(upper / 2 + lower / 2), 0.0))
        real = finite & (half > _ROUNDING * self._size.max())
        exploded = half > np.maximum(self._size, _EXPLODED * self._first)
        found = {
            "stays infinite": ~finite,
            "stays as wide as the state_limits": real & (half >= _FULL * self._limits),
            f"has grown over {_EXPLODED} times wider": real & exploded,
        }
        explained = any(flags.any() for flags in found.values())
        if not explained and (real & stalled).any() and self._is_coarse(box, known):
            found["may be far wider than the samples allow"] = real & stalled
        return found

    def _is_coarse(self, box: Ranges, known: Known) -> bool:
        """Whether a function's remainder on the box outweighs its linear part and the stated bound."""
        if not isinstance(self._problem, NonlinearProblem):
            return False
        x, step = Region.between(*box), self._maker.transition(box, known, None, 0.0)
        sensors = self._maker.measurement(box, known, self._silent + np.nan)
        reach = x.radius + _ROUNDING * np.abs(x.centre)
        return any(
            (remainder > np.abs(slopes) @ reach + stated + _ROUNDING * np.abs(offset)).any()
            for slopes, offset, remainder, stated in (
                (step.A, step.b, step.b_radius, np.abs(step.G) @ step.w.radius),
                (sensors.C, sensors.c, sensors.c_radius, sensors.noise.radius),
            )
        )

    def _sentence(self, what: str, flags: NDArray[np.bool_]) -> str:
        causes = list(self._causes()) or ["The sensors see too little of it: add one, or give state_limits"]
        return (
            f"the interval {what} for {_named(self._names, flags)}, at sample {self._rows - 1}. "
            f"{'. '.join(causes)}"
        )

    def _causes(self) -> Iterator[str]:
        """What may be to blame, each with its remedy."""
        problem, silent = self._problem, self._silent >= self._period
        if silent.any():
            rows = int(self._silent[silent].min())
            yield f"There has been no sample of {_named(problem.outputs, silent)} for {rows} rows"
        if not problem.disturbance.is_bounded:
            yield (
                "An unknown input may move it before a sensor shows that: bound the input, or use later "
                "samples, as the current form and smoothing do"
            )
        if self._since:
            yield (
                f"The tracker forgot the past at sample {self._since}, and may not find the state again by "
                f"itself: give {'narrower ' * (problem.state_limits is not None)}state_limits"
            )
        elif isinstance(problem, NonlinearProblem):
            yield (
                "The box of states, at the start or after a gap, may reach a pole or the end of a domain, or "
                "be too wide to linearise on: narrow initial_error, or give state_limits near the true range"
            )
        elif not self._maker.linear:
            yield "The parameters' ranges may be too wide: narrow them, or initial_error or the state_limits"
        if self._quick:
            yield "The exact method may do better"


def _named(names: tuple[str, ...], flags: NDArray[np.bool_]) -> str:
    chosen = [quoted(name) for name, flag in zip(names, flags, strict=True) if flag]
    more = f" and {len(chosen) - _MOST_NAMED} more" if len(chosen) > _MOST_NAMED else ""
    return ", ".join(chosen[:_MOST_NAMED]) + more
