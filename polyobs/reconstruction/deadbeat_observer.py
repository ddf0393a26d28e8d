"""The nonlinear deadbeat observer (Tuna, "Deadbeat observer: construction via sets")."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array
from polyobs.errors import InputError
from polyobs.model.signals import as_signal, first_guess, known_inputs, one_row
from polyobs.policies.noise_free import NoiseFreeObserver
from polyobs.reconstruction.output_classes import Classes
from polyobs.reconstruction.result import Reconstruction


@dataclass(frozen=True, eq=False)
class _Past:
    """The trajectory from `first` that shows y under u and then reaches `estimate`.

    Only its last `measured` outputs are real; earlier ones are those of the first guess.
    """

    first: Array
    y: Array
    u: Array
    estimate: Array
    measured: int = 0
    exact: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class DeadbeatObserver(NoiseFreeObserver):
    """x̂⁺ = f([x̂]⁺ ∩ h⁻¹(y), u). Made by `deadbeat_observer`.

    Attributes
    ----------
    steps : int
        The estimate is exact from this step on, whatever the first guess.
    """

    guaranteed_twin = "a NonlinearProblem"

    steps: int
    _classes: Classes
    _guess: Array

    def __repr__(self) -> str:
        return f"DeadbeatObserver({len(self._guess)} states, exact after {self.steps} steps)"

    def estimator(self, x0: ArrayLike | None = None) -> DeadbeatEstimator:
        """A running observer, for samples that come one by one.

        Parameters
        ----------
        x0 : array_like, (states,), optional
            The first guess; some point of the domain by default.

        Returns
        -------
        DeadbeatEstimator
            Its ``step(y, u)`` and ``run(y, u)`` carry on from the last call.

        Examples
        --------
        >>> from polyobs import deadbeat_observer
        >>> observer = deadbeat_observer(lambda x: x / 2 + 1, lambda x: x[0], 1)
        >>> observer.estimator([3]).step(4.0).x
        array([3.])
        """
        return DeadbeatEstimator(self, x0)

    def run(self, y: ArrayLike, u: ArrayLike | None = None, *, x0: ArrayLike | None = None) -> Reconstruction:
        """Estimate x(k) in row k from y(0) … y(k − 1); row 0 is x0, by default some point of the domain.

        Rows from `steps` on are `exact`, unless the samples before them fit no trajectory that can be found
        (noise, a wrong model) or fit several (an input that hides a state; a sensor that is saturated, in a
        dead zone or quantised). A missing output is NaN.

        Parameters
        ----------
        y : array_like, (T, outputs)
            The measurements, a row for each sample.
        u : array_like, (T, inputs), optional
            The known inputs, if the plant has any.
        x0 : array_like, (states,), optional
            The first guess; some point of the domain by default.

        Returns
        -------
        Reconstruction
            The estimates `x`, (T, states), and the flags `exact`, (T,).

        Examples
        --------
        >>> from polyobs import deadbeat_observer
        >>> observer = deadbeat_observer(lambda x: x / 2 + 1, lambda x: x[0], 1)
        >>> observer.run([4.0, 3.0], x0=[0]).x.round(6).ravel()
        array([0., 3.])
        """
        return self.estimator(x0).run(y, u)

    def _imagine_past(self, x: Array, u: Array, outputs: int, rng: np.random.Generator) -> _Past:
        """As much of a past for the first guess as the domain allows, with the first input held."""
        system, first, y = self._classes.system, x, np.zeros((0, outputs))
        for _ in range(self.steps - 1):
            earlier = self._classes.previous(first, u, rng)
            if earlier is None or not system.contains(earlier) or (shown := system.measure(earlier)) is None:
                break
            first, y = earlier, np.vstack([shown, y])
        return _Past(first, y, np.tile(u, (len(y), 1)), x)

    def _update(self, past: _Past, y: Array, u: Array, rng: np.random.Generator) -> _Past:
        """Intersect h⁻¹(y) with the smallest class that meets it (the paper's π), and apply f."""
        classes, system = self._classes, self._classes.system
        outputs, inputs = np.vstack([past.y, y]), np.vstack([past.u, u])
        for dropped in range(max(len(outputs) - self.steps, 0), len(outputs)):
            window = outputs[dropped:], inputs[dropped:]
            start = system.follow(past.first, inputs[:dropped])
            first = classes.search(*window, self._guess if start is None else start, rng)
            estimate = system.follow(first, window[1])
            if first is not None and estimate is not None:
                measured = min(past.measured + 1, len(window[0]))
                exact = measured == self.steps and classes.is_alone(first, *window, rng)
                return _Past(first, *window, estimate, measured, exact)
        coasted = system.follow(past.estimate, inputs[-1:])
        estimate = self._guess if coasted is None else coasted
        return _Past(estimate, outputs[:0], inputs[:0], estimate)


class DeadbeatEstimator:
    """A nonlinear observer at work. Each call carries on from the last."""

    def __init__(self, observer: DeadbeatObserver, x0: ArrayLike | None) -> None:
        self._x = first_guess(x0, observer._guess)
        if not observer._classes.system.contains(self._x):
            raise InputError(f"x0 = {self._x.tolist()} is outside the domain: give a point of it")
        self._observer, self._rng, self._step = observer, np.random.default_rng(0), 0
        self._past: _Past | None = None

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Reconstruction:
        """Take the sample y(k), u(k) and return the estimate of x(k): one row of `run`."""
        row = self.run(one_row(y, "y"), None if u is None else one_row(u, "u"))
        return Reconstruction(row.x[0], row.exact[0])

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Reconstruction:
        """Take the samples y (T × outputs) and u (T × inputs); return a row for each."""
        observer, classes = self._observer, self._observer._classes
        m = classes.system.inputs
        outputs = as_signal(y, "y", len(classes.output_size), "outputs", self._step, allow_missing=True)
        inputs = known_inputs(u, m, len(outputs), self._step, needed=m > 0)
        x, exact = np.empty((len(outputs), len(self._x))), np.empty(len(outputs), dtype=bool)
        with np.errstate(all="ignore"):
            for k, (measured, known) in enumerate(zip(outputs, inputs, strict=True)):
                past = self._past or observer._imagine_past(self._x, known, len(measured), self._rng)
                x[k], exact[k] = past.estimate, past.exact
                self._past = observer._update(past, measured, known, self._rng)
        self._step += len(outputs)
        return Reconstruction(x, exact)
