"""A policy together with what is proved of it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.certify.certificate import Certificate
from polyobs.common.arrays import Array, as_array, as_count, frozen
from polyobs.common.progress import ProgressCallback
from polyobs.errors import InputError, VerificationError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.lumped import exact_model, lumped
from polyobs.model.options import checked_options, estimate_names
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.estimator import Estimator
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.loop import Policy
from polyobs.policies.noise_free import refuse_noise_free
from polyobs.policies.precision import Precision

if TYPE_CHECKING:
    from polyobs.lifted.floors import PeakFloors, SteadyFloors, Witness

# A bound below this fraction of the estimate's initial error counts as zero when a gap is reported.
NEGLIGIBLE = 1e-6


def certificate_of(problem: Problem, policy: Policy, functional: Array | None) -> Certificate:
    """The proof that suits the policy's kind. It covers every value of the problem's parameters."""
    problem = lumped(problem)
    if isinstance(policy, LinearPolicy):
        from polyobs.certify.linear import LinearCertificate

        return LinearCertificate(problem, policy, functional)
    from polyobs.certify.invariant_set import InvariantSetCertificate

    return InvariantSetCertificate(problem, policy, functional)


def _claims(proof: Certificate) -> tuple[Array, Array]:
    """The steady and peak bounds, far enough outside the proof to verify where rounding falls differently."""
    steady, peak = proof.allowance
    return proof.steady + steady, np.maximum(proof.peak + peak, proof.steady + steady)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """An estimator together with proved bounds on its error. `design`, `analyze` and `load_design` make one.

    The error is the true value minus the estimate. There is one estimate for each state, or for each row of
    `functional` where there is one.

    Attributes
    ----------
    steady_bound : ndarray, (estimates,)
        The error bound in the limit, once the initial error has died out: the ultimate bound on |error|.
    peak_bound : ndarray, (estimates,)
        The error bound that holds at every step, the start included.
    problem : Problem
        The plant and the stated bounds that it was designed for.
    policy : Policy
        The estimator's coefficients. A linear one has `gain`, (states, outputs), and may have `taps`.
    method, objective, form, gap, contraction, functional
        The options that it was made with; see `design`. `method` is "given" after `analyze`, and
        `contraction` is None unless the policy rests on an invariant set.

    Examples
    --------
    >>> from polyobs import design
    >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
    >>> d = design(level)
    >>> d.steady_bound.round(1), d.peak_bound.round(1)
    (array([0.6]), array([2.]))
    """

    problem: Problem
    policy: Policy
    steady_bound: Array
    peak_bound: Array
    method: str
    objective: str = "steady"
    form: str = "predictor"
    gap: float = 0.01
    contraction: float | None = None
    functional: Array | None = None

    def __post_init__(self) -> None:
        keys = ["objective", "form", "gap", "contraction", "functional"]
        keys += [] if self.method == "given" else ["method"]
        self.__dict__.update(checked_options({key: getattr(self, key) for key in keys}, len(self.problem.A)))
        for key in ("steady_bound", "peak_bound"):
            claim = self.__dict__[key] = as_array(getattr(self, key), key)
            if claim.shape != (len(self.names),):
                raise InputError(f"{key} has the shape {claim.shape}: give {len(self.names)} numbers")

    def __repr__(self) -> str:
        steady, peak = (
            np.array2string(b, precision=5, threshold=8) for b in (self.steady_bound, self.peak_bound)
        )
        note = ", for all parameters; floors of the exact model" * bool(self.problem.parameters)
        return f"Design(method={self.method!r}, steady_bound={steady}, peak_bound={peak}{note})"

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each estimate: the states', or w1, w2, … for the rows of a functional."""
        return estimate_names(self.problem.states, self.functional)

    @property
    def rate(self) -> float | None:
        """The proved rate at which a polyhedral design's set contracts; None for the other methods."""
        return self._certificate.rate

    def bound_at(self, k: int | Iterable[int]) -> Array:
        """The bound on |error| at step k. It starts at the initial error and tends to `steady_bound`.

        Parameters
        ----------
        k : int or iterable of int
            One step or several, counted from 0.

        Returns
        -------
        ndarray, (estimates,) or (steps, estimates)
            A row for each step, if several were given.

        Examples
        --------
        >>> from polyobs import analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> analyze(level, [[0.5]]).bound_at([0, 1, 2, 100]).round(3).ravel()
        array([2.   , 1.35 , 1.025, 0.7  ])
        """
        guarantee = self._guarantee

        def table_row(step: Any) -> int:
            return min(as_count(step, "the step k"), len(guarantee.lower) - 1)

        row = [table_row(step) for step in k] if isinstance(k, Iterable) and np.iterable(k) else table_row(k)
        return np.maximum(-guarantee.lower[row], guarantee.upper[row]) + 0.0

    def support(self, c: ArrayLike) -> float | Array:
        """An upper bound on c·error that holds at every step: the support function of the set of errors.

        Parameters
        ----------
        c : array_like, (estimates,) or (directions, estimates)
            One direction, or one in each row.

        Returns
        -------
        float or ndarray, (directions,)

        Examples
        --------
        >>> from polyobs import analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> round(analyze(level, [[0.5]]).support([3]), 6)
        6.0
        """
        directions = as_array(c, "c")
        if directions.ndim not in (1, 2) or directions.shape[-1] != len(self.names):
            raise InputError(f"c has the shape {directions.shape}: give rows of {len(self.names)} entries")
        values = self._certificate.support(np.atleast_2d(directions))
        return float(values[0]) if directions.ndim == 1 else values

    @cached_property
    def error_set(self) -> Polyhedron:
        """A polyhedron that holds the error at every step."""
        return self._certificate.error_set()

    @cached_property
    def steady_floor(self) -> Array:
        """A lower bound on the worst-case error in the limit, for any estimator of this form, linear or not.

        It has an entry for each estimate, and is computed on first use. It takes no account of limits. For a
        plant with parameters it is that of the exact model, with each parameter known to be at the centre of
        its range, so the gap to it is the price of not knowing them.
        """
        return steady_floors_of(self).values

    @cached_property
    def peak_floor(self) -> Array:
        """A lower bound on the worst-case error over all steps, for every estimator of this form.

        It has an entry for each estimate. Like `steady_floor`, it is that of the exact model.
        """
        return peak_floors_of(self).values

    @cached_property
    def budget(self) -> Array:
        """Each disturbance's and each sensor's share of the steady bound.

        Halving a source's bound takes half of its share off this estimator's error, and a new design may
        gain more. A polyhedral design's bound is split as that of the best linear estimator is.

        Returns
        -------
        ndarray, (estimates, disturbances + outputs)
            The columns of E come first, and then the noise of each output. Each row is in the unit of its
            estimate, and adds up to that `steady_bound`. A plant with parameters has one more column, for
            all of them together.

        Examples
        --------
        >>> from polyobs import analyze
        >>> problem = Problem(A=[[1.0]], C=[[1.0]], disturbance=0.1, noise=0.5, initial_error=2)
        >>> analyze(problem, [[0.5]]).budget.round(6)
        array([[0.2, 0.5]])
        """
        from polyobs.certify.budget import error_budget

        policy = self.policy
        if not isinstance(policy, LinearPolicy):
            floors = steady_floors_of(restated(self, lumped(self.problem)))
            policy = LinearPolicy(*floors.search.program.estimator([each.taps for each in floors.filters]))
        return frozen(error_budget(self.problem, policy, self.functional, self.steady_bound))

    def floor_witness(self, i: int) -> Witness:
        """The trajectory that proves ``steady_floor[i]``.

        Its measured output is 0 at every step, and so is that of its negative. No estimator can tell the two
        apart, so every estimator is wrong about one of them by at least the floor.

        Parameters
        ----------
        i : int
            The index of the estimate, from 0.

        Returns
        -------
        Witness
            It has `x`, (N + 1, states), `disturbance`, (N, disturbances), and `noise`, (N, outputs). If it
            does not start from rest, `cycle` is a pair of steps between which it can be repeated for ever.

        Examples
        --------
        >>> from polyobs import design
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> w = design(level).floor_witness(0)
        >>> bool(np.allclose(w.x[:-1] + w.noise, 0)), w.x[-1].round(1)
        (True, array([0.6]))
        """
        if as_count(i, "the index i") >= len(self.names):
            raise InputError(f"there is no estimate {i}: give an index from 0 to {len(self.names) - 1}")
        return steady_floors_of(self).witness(int(i))

    def verify(self) -> None:
        """Prove the error bounds again from the policy and the problem alone, and return None if they hold.

        Raises
        ------
        VerificationError
            If a claim does not hold.

        Examples
        --------
        >>> from polyobs import analyze
        >>> level = Problem(A=1, C=1, disturbance=0.1, noise=0.5, initial_error=2)
        >>> analyze(level, [[0.5]]).verify()
        """
        self._check(certificate_of(self.problem, self.policy, self.functional))

    def estimator(self, x0: ArrayLike | None = None, *, allow_missing: bool = False) -> Estimator:
        """A fresh estimator. It marks a sample inconsistent if it contradicts the bounds or the limits.

        Parameters
        ----------
        x0 : array_like, (states,), optional
            The first guess; the problem's by default.
        allow_missing : bool
            Take a NaN in y for a missing sample, and widen the intervals to cover it.

        Returns
        -------
        Estimator
            Its ``run(y, u)`` and ``step(y, u)`` give `x`, `lower`, `upper`, `consistent` and `guaranteed`.

        Examples
        --------
        >>> from polyobs import design
        >>> room = Problem(A=0.9, C=1, offset=2, x0=18, disturbance=0.1, noise=0.5, initial_error=5)
        >>> design(room).estimator().step(19.0).x
        array([18.])
        """
        return Estimator(
            self.problem, self.policy, self.functional, self._guarantee, x0, allow_missing, self.form
        )

    def to_system(self) -> Any:
        """A linear design as a python-control system.

        Returns
        -------
        StateSpace
            From [u, y] to the estimate. If the plant has offsets, or a bound is off centre, there is a last
            input, "one", to be held at 1. Start its first states at the first guess, and the others at 0.

        Examples
        --------
        >>> from polyobs import design
        >>> room = Problem(A=0.9, C=1, offset=2, disturbance=0.1, noise=0.5, initial_error=5)
        >>> design(room).to_system().input_labels
        ['y1', 'one']
        """
        from polyobs.policies.state_space import to_system

        return to_system(exact_model(self.problem), self.policy, self.functional, self.names)

    @cached_property
    def _certificate(self) -> Certificate:
        return certificate_of(self.problem, self.policy, self.functional)

    @cached_property
    def _guarantee(self) -> Guarantee:
        """The proof's tables, cut to the claims: a design that claims too much says so everywhere."""
        proof = self._certificate
        margin = np.minimum(self.steady_bound, _claims(proof)[0]) - proof.steady
        upper, lower = (
            np.minimum(np.maximum(side + margin, np.minimum(side, 0.0)), self.peak_bound)
            for side in (proof.guarantee.upper, -proof.guarantee.lower)
        )
        return replace(proof.guarantee, lower=-lower, upper=upper)

    def _check(self, proof: Certificate) -> None:
        for key, proved in (("steady_bound", proof.steady), ("peak_bound", proof.peak)):
            for name, claim, value in zip(self.names, getattr(self, key), proved, strict=True):
                if not claim >= value:
                    raise VerificationError(
                        f"{key} of {name} is claimed to be {claim:.9g}, but only {value:.9g} can be proved: "
                        f"design the estimator again"
                    )
        if self.contraction is not None and not (proof.rate is not None and proof.rate <= self.contraction):
            raise VerificationError(
                f"the contraction is claimed to be {self.contraction:.9g}, but the rate that can be proved "
                f"is {proof.rate}: design the estimator again"
            )
        if self.form == "predictor" and isinstance(self.policy, LinearPolicy) and self.policy.is_current:
            raise VerificationError(
                "the form is claimed to be predictor, but the estimate uses the current sample"
            )
        proof.cross_check()


def proved_design(
    problem: Problem,
    policy: Policy,
    steady: SteadyFloors | None = None,
    peak: PeakFloors | None = None,
    **options: Any,
) -> Design:
    """The design that claims what can be proved of `policy`. It keeps the floors that are at hand."""
    certificate = certificate_of(problem, policy, options.get("functional"))
    steady_bound, peak_bound = _claims(certificate)
    design = Design(
        problem=problem, policy=policy, steady_bound=steady_bound, peak_bound=peak_bound, **options
    )
    vars(design).update(_certificate=certificate, _steady_floors=steady, _peak_floors=peak)
    design._check(certificate)
    return design


def restated(design: Design, problem: Problem) -> Design:
    """The design, for a problem that lumps to the same plant. It keeps its proof, but not its floors."""
    if design.problem is problem:
        return design
    result = replace(design, problem=problem)
    vars(result)["_certificate"] = design._certificate
    return result


def guarantee_of(design: Design) -> Guarantee:
    """The tables that a running copy of the design reads."""
    return design._guarantee


def steady_support_of(design: Design, directions: Array) -> Array:
    """A bound on c·error in the limit, for each row c."""
    return design._certificate.steady_support(directions)


def rounding_of(design: Design, precision: Precision) -> tuple[Array, Array]:
    """`Guarantee.rounding` and `Guarantee.headroom`, for a copy that runs in this precision."""
    return design._certificate.rounding(precision)


def filter_peak_of(design: Design) -> Array:
    """A bound on each state of the design's recursive filter; empty if it has none."""
    return design._certificate.filter_peak


def steady_floors_of(design: Design, progress: ProgressCallback = None) -> SteadyFloors:
    """The steady floors of a design's exact model, which are solved on first use."""
    from polyobs.lifted.floors import steady_floors

    if vars(design).get("_steady_floors") is None:
        found = steady_floors(
            exact_model(design.problem), design.functional, design.form, design.gap, progress
        )
        vars(design)["_steady_floors"] = found
    return vars(design)["_steady_floors"]


def peak_floors_of(design: Design, progress: ProgressCallback = None) -> PeakFloors:
    """The peak floors of a design's problem, which are solved on first use."""
    from polyobs.lifted.floors import peak_floors

    if vars(design).get("_peak_floors") is None:
        steady, cover = steady_floors_of(design, progress), design.objective == "peak"
        vars(design)["_peak_floors"] = peak_floors(steady, cover=cover, progress=progress)
    return vars(design)["_peak_floors"]


def relative_gaps(design: Design, bound: Array, floor: Array) -> Array:
    """bound / floor − 1 for each estimate of a design; 0 where the bound is negligible."""
    floors = steady_floors_of(design)
    low, high = bounds_of(design.problem).initial_error.span(floors.rows)
    negligible = np.maximum(NEGLIGIBLE * np.maximum(-low, high), floors.rounding)
    ratio = np.divide(bound, floor, out=np.full(len(bound), np.inf), where=floor > 0)
    return np.where(bound <= negligible, 0.0, ratio - 1)


def settling_steps(design: Design) -> Array:
    """For each estimate, the step from which its bound stays within twice the steady one, or is negligible.

    It is infinite where the proof's table ends before that, since the last row holds for ever.
    """
    guarantee, problem = design._guarantee, design.problem
    rows = np.eye(len(problem.A)) if design.functional is None else design.functional
    start = np.maximum(np.abs(rows) @ bounds_of(problem).initial_error.size, design.peak_bound)
    settled = np.maximum(2 * design.steady_bound, NEGLIGIBLE * start)
    over = np.maximum(-guarantee.lower, guarantee.upper)[::-1] > settled
    return np.where(over[0], np.inf, over.any(axis=0) * (len(over) - over.argmax(axis=0)))


def require_design(value: Any) -> Design:
    """Refuse anything but a `Design`."""
    refuse_noise_free(value)
    if not isinstance(value, Design):
        raise InputError(
            f"expected a Design but got {type(value).__name__}: use design, analyze or load_design"
        )
    return value
