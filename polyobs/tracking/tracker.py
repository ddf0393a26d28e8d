"""`Tracker`: the narrowest guaranteed interval, sample by sample."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_count
from polyobs.errors import InputError, LimitError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.nonlinear_problem import NonlinearProblem
from polyobs.model.options import as_functional, checked_options, estimate_names, suggestion
from polyobs.model.problem import Problem, require_problem
from polyobs.model.signals import first_guess, one_row
from polyobs.tracking.engine import Engine, Row
from polyobs.tracking.linear_steps import LinearSteps
from polyobs.tracking.nonlinear_steps import NonlinearSteps
from polyobs.tracking.parameter_steps import ParameterSteps
from polyobs.tracking.present_set import present_set
from polyobs.tracking.record import Record, Track, track_of
from polyobs.tracking.revision import RevisingEngine
from polyobs.tracking.steps import StepMaker
from polyobs.tracking.watch import Watch
from polyobs.tracking.window import Window

METHODS = ("exact", "zonotope")
MAX_WINDOW = 2000


def steps_of(problem: Problem | NonlinearProblem) -> StepMaker:
    """The maker of a problem's steps."""
    if isinstance(problem, NonlinearProblem):
        return NonlinearSteps(problem)
    return ParameterSteps(problem) if require_problem(problem).parameters else LinearSteps(problem)


def checked_arguments(
    maker: StepMaker, x0: Any, functional: Any, window: Any
) -> tuple[Array | None, Array | None, int | None]:
    """The first guess, the functional's rows and the window's length, each None if it is not given."""
    n = maker.signature.states
    if window is not None and as_count(window, "window", least=1) > MAX_WINDOW:
        raise LimitError(f"window is {window}, past the limit of {MAX_WINDOW} steps: give less, or none")
    return (
        None if x0 is None else first_guess(x0, np.zeros(n)),
        None if functional is None else as_functional(functional, n),
        None if window is None else int(window),
    )


class Tracker:
    """The range of each state over all trajectories that explain the samples so far.

    It needs no design, and takes samples as they come: with gaps, at several rates or at uneven times. Each
    bound is the value of a linear program over a window of the last steps, proved from its multipliers and
    rounded outward. A sample that no trajectory explains is flagged and dropped. After three in a row the
    tracker forgets the past, and starts again from the problem's `state_limits`, or from nothing.

    Parameters
    ----------
    problem : Problem or NonlinearProblem
        The plant and its bounds.
    x0 : (states,) array_like, optional
        The first guess; the default is the problem's.
    method : {"exact", "zonotope"}
        "zonotope" is a Kalman filter on a zonotope. It solves no linear program, so it is quicker and wider,
        and it notices fewer contradictions.
    form : {"current", "predictor"}
        Whether row k uses the sample y(k), or only those before it.
    functional : (estimates, states) array_like, optional
        Rows L, to bound L x instead of x.
    window : int, optional
        The least number of steps that the exact method keeps. By default it keeps those that still matter.

    Attributes
    ----------
    problem : Problem or NonlinearProblem
    names : tuple of str
        The name of each estimate: the states', or w1, w2, … for the rows of a functional.

    See Also
    --------
    smooth : each row from the whole record.

    Examples
    --------
    >>> bounds = {"disturbance": 0.1, "noise": 0.5, "initial_error": 5}
    >>> cart = Problem(A=[[1, 1], [0, 1]], C=[[1, 0]], E=[[0], [1]], **bounds)
    >>> track = Tracker(cart).run([0.0, 1.0, np.nan, 3.0])
    >>> track.lower[-1].round(2), track.upper[-1].round(2)
    (array([2.5 , 0.47]), array([3.5 , 1.53]))
    """

    def __init__(
        self,
        problem: Problem | NonlinearProblem,
        *,
        x0: ArrayLike | None = None,
        method: str = "exact",
        form: str = "current",
        functional: ArrayLike | None = None,
        window: int | None = None,
    ) -> None:
        maker = steps_of(problem)
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"unknown method {method!r}: {suggestion(method, METHODS)}")
        if window is not None and method != "exact":
            raise InputError("the zonotopic method has no window: leave it out, or use the exact method")
        current = checked_options({"form": form}, maker.signature.states).get("form") != "predictor"
        guess, rows, length = checked_arguments(maker, x0, functional, window)
        self._watch = Watch(problem, maker, rows, quick=method != "exact")
        self.problem, self.names = problem, estimate_names(problem.states, rows)
        with np.errstate(all="ignore"):
            self._engine = (Engine if maker.linear else RevisingEngine)(
                maker, guess, rows, Window.empty(length) if method == "exact" else None, current=current
            )

    @property
    def samples(self) -> int:
        """How many samples it has taken."""
        return self._engine.samples

    @property
    def set(self) -> Polyhedron:
        """A polyhedron that holds the state at the last sample, given every sample so far, in either form.

        It is kept as the image of a set in more dimensions, so `support`, `contains` and `bounding_box` are
        quick for any number of states. Before the first sample it is x0 plus the initial error.

        Examples
        --------
        >>> tracker = Tracker(Problem(A=np.eye(2) / 2, C=[[1, 1]], noise=0.1, initial_error=1))
        >>> _ = tracker.step(0.0)
        >>> [0.9, -0.9] in tracker.set, [0.9, 0.9] in tracker.set
        (True, False)
        """
        maker = self._engine.maker
        return present_set(self._engine.belief, maker.limits, maker.signature.states)

    def run(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        time: ArrayLike | None = None,
        theta: ArrayLike | None = None,
    ) -> Track:
        """Take samples, carrying on from the last call. A call that fails leaves the tracker as it was.

        Parameters
        ----------
        y : (T, outputs) array_like
            NaN is a missing value.
        u : (T, inputs) array_like, optional
            Each row is held until the next sample, over lost rows too.
        time : (T,) array_like, optional
            The time of each sample, in the unit of `dt`; give it in every call or in none. A continuous model
            takes any steps, and cuts those longer than `dt` into equal pieces. A discrete model takes whole
            numbers of `dt`, or of steps if it has no `dt`. Without `time`, samples are `dt` apart.
        theta : (T, measured parameters) array_like, optional
            Held like u.

        Returns
        -------
        Track
            A row for each sample.

        Warns
        -----
        UserWarning
            If an interval stays infinite, or too wide to be of use, although samples come. It names the
            likely causes.

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> track = Tracker(level).run([1.0, np.nan, 1.5], time=[0, 1, 4])
        >>> track.lower.round(2).ravel(), track.upper.round(2).ravel()
        (array([0.5, 0.4, 1. ]), array([1.5, 1.6, 1.9]))
        """
        engine, watch = copy(self._engine), copy(self._watch)
        record, cautions = Record.of(engine, y, u, time, theta), list[str]()

        def rows() -> Iterator[Row]:
            for sample, known, gap in record.samples():
                row = engine.take(sample, known, gap)
                cautions.extend(watch.see(row, engine.belief.box, sample, known))
                yield row

        track = track_of(
            rows(), len(record.y), len(self.names), len(self.problem.parameters), engine.unbroken
        )
        for sentence in cautions:
            warnings.warn(sentence, stacklevel=2)
        engine.time = record.last_time
        self._engine, self._watch = engine, watch
        return track

    def step(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        time: float | None = None,
        theta: ArrayLike | None = None,
    ) -> Track:
        """Take one sample, carrying on from the last call.

        Parameters
        ----------
        y : array_like, (outputs,)
            NaN is a missing value.
        u : array_like, (inputs,), optional
            The known input, which is held until the next sample.
        time : float, optional
            The time of the sample, as for `run`.
        theta : array_like, (measured parameters,), optional
            Held like u.

        Returns
        -------
        Track
            One row of `run`, without the first axis.

        Examples
        --------
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> now = Tracker(level).step(1.0)
        >>> now.lower.round(2), now.upper.round(2)
        (array([0.5]), array([1.5]))
        """
        given = {"u": u, "time": time, "theta": theta}
        track = self.run(one_row(y, "y"), **{k: one_row(v, k) for k, v in given.items() if v is not None})
        return Track(**{name: column[0] for name, column in vars(track).items()})

    def __repr__(self) -> str:
        return f"<Tracker of {', '.join(self.names)}, after {self.samples} samples>"
