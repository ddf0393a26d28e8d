"""The proof for a linear policy: its exact worst case, from its impulse response."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations, islice, pairwise, product

import numpy as np
import scipy.linalg

from polyobs.certify.impulse_response import ErrorSystem, Response
from polyobs.certify.rounding import LinearRounding
from polyobs.certify.worst_case import readouts, taps_at, worst_cases
from polyobs.common.arrays import EPS, Array
from polyobs.errors import InputError, VerificationError
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.linear import LinearPolicy
from polyobs.policies.loop import LinearPlant, run_loop
from polyobs.policies.precision import DOUBLE, Precision

_CROSS_CHECK_STEPS = 400
_CROSS_CHECK_ROWS = 12
_MAX_PULSE_ENTRIES = 2**23
# The worst inputs must reach the bound to this part of it, or the proof is refused.
_REACHED = 1e-6
# An estimate whose bound is below this gets no oblique facets, whose normals would overflow.
_LEAST_WIDTH = 1e-150


class LinearCertificate:
    """A `Certificate` whose bounds are reached, up to rounding, by some admissible inputs."""

    rate = None

    def __init__(self, problem: Problem, policy: LinearPolicy, functional: Array | None) -> None:
        p, n = problem.C.shape
        self._count = n if functional is None else len(functional)
        if (type(policy).inject, type(policy).correct) != (LinearPolicy.inject, LinearPolicy.correct):
            raise InputError("no proof is known for a policy with a law of its own: give a gain instead")
        if policy.gain.shape != (n, p):
            rows, columns = policy.gain.shape
            raise InputError(
                f"the gain is {rows}×{columns} but the plant has {n} states and {p} outputs: give {n}×{p}"
            )
        if policy.estimate_counts - {self._count}:
            raise InputError(
                f"the policy corrects {max(policy.estimate_counts)} estimates but {self._count} are asked "
                f"for: give the functional that it was made for"
            )
        self._problem, self._policy, self._functional = problem, policy, functional
        self._startup_end = max((part.stop for part in policy.startup), default=0)
        with np.errstate(over="ignore", invalid="ignore"):
            self._system = ErrorSystem(problem, policy)
            self._errors = errors = self._respond(np.eye(self._count))
        self.steady = np.maximum(-errors.steady_lower, errors.steady_upper) + 0.0
        self.peak = np.maximum(-errors.lower, errors.upper).max(axis=0) + 0.0
        self.allowance = errors.allowance
        self.filter_peak = self._system.envelope[0][n:]
        if not np.isfinite(self.peak).all():
            names = problem.states if functional is None else [f"row {i} of L" for i in range(self._count)]
            hit = ", ".join(name for name, b in zip(names, self.peak, strict=True) if not np.isfinite(b))
            raise VerificationError(
                f"the unknown input reaches the error of {hit}, so it has no bound: bound the disturbance, "
                f"or let the lifted method decouple it"
            )

    def support(self, directions: Array) -> Array:
        batches = [directions[i : i + 256] for i in range(0, len(directions), 256)]
        return np.concatenate([np.zeros(0), *(self._respond(c).upper.max(axis=0) for c in batches)])

    def steady_support(self, directions: Array) -> Array:
        return self._respond(directions).upper[-1]

    def error_set(self) -> Polyhedron:
        """The bounding box, cut by oblique facets where the dimension is low enough to compute with them."""
        lower, upper = self._errors.lower.min(axis=0), self._errors.upper.max(axis=0)
        oblique = _oblique_directions(self._count) / np.where(self.peak > _LEAST_WIDTH, self.peak, np.inf)
        oblique = oblique[np.count_nonzero(oblique, axis=1) > 1]
        if not len(oblique):
            return Polyhedron.box(lower, upper)
        cuts, axes = self._respond(oblique), np.eye(self._count)
        sides = upper, -lower, cuts.upper.max(axis=0), -cuts.lower.min(axis=0)
        return Polyhedron(np.vstack([axes, -axes, oblique, -oblique]), np.concatenate(sides))

    @np.errstate(over="ignore", invalid="ignore")
    def cross_check(self) -> None:
        """Drive the real loop with worst inputs: its error must reach the bound, and not pass it."""
        problem, policy, errors = self._problem, self._policy, self._errors
        step = min(len(errors.upper) - 2, _CROSS_CHECK_STEPS)
        rows = np.unique(np.linspace(0, self._count - 1, _CROSS_CHECK_ROWS).astype(int))
        initial, d, noise = worst_cases(
            self._system, policy, self._functional, np.eye(self._count)[rows], step
        )
        push = -d @ problem.E.T
        trace = run_loop(
            LinearPlant(problem.A, problem.C), policy, -initial, policy.start(rows.shape), noise, push
        )
        seen = -trace.estimates(self._functional)[:, np.arange(len(rows)), rows]
        sizes = [np.abs(signal).max(axis=(0, 1)) for signal in (trace.states, trace.innovations)]
        sizes += [np.zeros(problem.B.shape[1]), np.ones(1)]
        rounding = self._rounding_in(DOUBLE)
        table, drift = rounding.of_estimates(), rounding.drift(errors, self._own_start)
        slack = ((table if drift is None else table + drift[step.bit_length()]) @ np.concatenate(sizes))[rows]
        lower, upper = errors.lower[: step + 1, rows] - slack, errors.upper[: step + 1, rows] + slack
        shortfall = upper[-1] - seen[-1] - 4 * (slack + errors.allowance[1][rows])
        # Offsets can cancel nearly all of an error, but not its rounding.
        size = self.peak + (0.0 if policy.offsets is None else np.abs(policy.offsets).max(axis=0))
        if not ((lower <= seen) & (seen <= upper)).all() or (shortfall > _REACHED * size[rows]).any():
            raise VerificationError(
                "a run with the worst inputs disagrees with the bounds computed for it, so they are not "
                "trusted: use a better conditioned basis for the states, or a slower gain"
            )

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def guarantee(self) -> Guarantee:
        errors, watched = self._errors, self._watched
        pulse = None if self._system.unknown.size else self._pulse
        rounding = self._rounding_in(DOUBLE)
        drifts = rounding.drift(errors, self._own_start), rounding.drift(watched, self._check_readouts()[0])
        drift = None if drifts[0] is None or drifts[1] is None else np.hstack([drifts[0], drifts[1]])
        return Guarantee(
            errors.lower, errors.upper, self._checks, watched.lower, watched.upper,
            *self.rounding(DOUBLE), pulse, self._startup_end, drift,
        )  # fmt: skip

    @np.errstate(over="ignore", invalid="ignore")
    def rounding(self, precision: Precision) -> tuple[Array, Array]:
        rounding = self._rounding_in(precision)
        checks = rounding.of_checks(self._watched, self._check_readouts()[0], self._checks)
        table = np.vstack([rounding.of_estimates(), checks])
        return table, np.zeros(table.shape[1])

    def _rounding_in(self, precision: Precision) -> LinearRounding:
        return LinearRounding(
            self._problem, self._policy, self._system, self._errors, self._own_start, precision
        )

    @cached_property
    def _own_start(self) -> Array:
        """The estimates' errors, as rows on the state of the error system."""
        return readouts(self._policy, self._functional, np.eye(self._count))[0]

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def _watched(self) -> Response:
        """Bounds on the checks of consistency."""
        on_correction = self._checks[:, len(self._problem.C) :]
        watched = self._system.respond(*self._check_readouts(), least=self._least_steps)
        watched = self._shifted(watched, -on_correction)
        # Start-up filters change the correction, so checks on it wait until they are over.
        for table, value in ((watched.lower, -np.inf), (watched.upper, np.inf)):
            table[: self._startup_end, on_correction.any(axis=1)] = value
        return watched

    @property
    def _least_steps(self) -> int:
        return max(self._startup_end, 0 if self._policy.offsets is None else len(self._policy.offsets))

    def _respond(self, directions: Array) -> Response:
        """Bounds on direction·error, with the start-up filters and the offsets."""
        start, taps = readouts(self._policy, self._functional, directions)
        response = self._system.respond(start, taps, least=self._least_steps)
        phases = self._phases(directions)
        while batch := list(islice(phases, 128)):
            steps = max(stop for _, _, stop in batch)
            lags = min(steps, self._policy.lags)
            taps = np.stack([taps_at(self._policy, directions[i], k, lags) for i, k, _ in batch], axis=1)
            early = self._system.respond(start[[i for i, _, _ in batch]], taps, least=steps, only=True)
            for column, (i, first, stop) in enumerate(batch):
                response.lower[first:stop, i] = early.lower[first:stop, column]
                response.upper[first:stop, i] = early.upper[first:stop, column]
                response.mass[i] = np.maximum(response.mass[i], early.mass[column])
                response.tap_mass[i] = np.maximum(response.tap_mass[i], early.tap_mass[column])
                size = np.maximum(-early.lower, early.upper)[first:stop, column].max()
                response.allowance[1][i] += self._system.gamma * size
        if np.count_nonzero(directions, axis=1).max() > 1:
            # Mixing the estimates rounds their rows and taps, by at most gamma of each term.
            sizes = self._system.envelope[0]
            z = np.abs(self._system.C) @ sizes + bounds_of(self._problem).noise.size
            terms = np.abs(self._own_start) @ sizes
            pad = np.abs(directions) @ (terms + self._errors.tap_mass @ z) * (self._count + 2) * EPS
            response = replace(response, lower=response.lower - pad, upper=response.upper + pad)
        return self._shifted(response, directions)

    def _phases(self, directions: Array) -> Iterator[tuple[int, int, int]]:
        """(direction, start, stop) for each stretch of steps over which start-up taps stay the same."""
        for i, direction in enumerate(directions):
            parts = [part for part in self._policy.startup if direction[part.row]]
            for first, stop in pairwise(sorted({k for part in parts for k in (part.start, part.stop)})):
                if any(part.start <= first < part.stop for part in parts):
                    yield i, first, stop

    def _shifted(self, response: Response, directions: Array) -> Response:
        """The response less direction·offsets."""
        offsets = self._policy.offsets
        if offsets is None:
            return response
        steps = np.arange(len(response.lower))
        shift = (offsets @ directions.T).take(steps, axis=0, mode="clip")
        pad = ((self._count + 2) * EPS * np.abs(offsets) @ np.abs(directions.T)).take(
            steps, axis=0, mode="clip"
        )
        return replace(
            response,
            lower=response.lower - shift - pad,
            upper=response.upper - shift + pad,
            steady_lower=response.steady_lower - shift[-1] - pad[-1],
            steady_upper=response.steady_upper - shift[-1] + pad[-1],
        )

    @cached_property
    def _checks(self) -> Array:
        """What a running estimator watches, as rows on [z, correction].

        These are the innovations, the disagreement of redundant sensors, and the outputs against the
        corrected estimate.
        """
        C, noise = self._problem.C, bounds_of(self._problem).noise.size
        p = len(C)
        scaled = C * np.where(self._system.envelope[0] > 0, self._system.envelope[0], 1.0)[: C.shape[1]]
        units = np.abs(scaled).sum(axis=1) + noise
        units[units == 0] = 1.0
        parity = scipy.linalg.null_space((scaled / units[:, None]).T).T / units
        checks = np.hstack([np.vstack([np.eye(p), parity]), np.zeros((p + len(parity), self._count))])
        if self._functional is None and self._policy.estimate_counts:
            checks = np.vstack([checks, np.hstack([np.eye(p), -C])])
        return checks

    def _check_readouts(self) -> tuple[Array, Array]:
        p, n = self._problem.C.shape
        start, taps = readouts(self._policy, self._functional, -self._checks[:, p:])
        start[:, :n] = 0.0
        taps[0] -= self._checks[:, :p]
        return start, taps

    def _pulse(self) -> Array:
        system = self._system
        own, watched = readouts(self._policy, self._functional, np.eye(self._count)), self._check_readouts()
        start, taps = np.vstack([own[0], watched[0]]), np.concatenate([own[1], watched[1]], axis=1)
        noise_gain = system.envelope[2] @ np.abs(system.G[:, system.disturbances :])
        blocks, done = [], 0
        late = np.zeros((len(start), taps.shape[2]))
        for t, h, _ in system.walk(start, taps):
            # The second term is a generous allowance for the rounding of the response itself.
            size = np.abs(h[..., system.disturbances :]) + 1e-9 * np.abs(t) @ noise_gain
            if done * late.size < _MAX_PULSE_ENTRIES:
                blocks.append(size)
            else:
                late += size.sum(axis=0)
            done += len(h)
            tail = np.abs(t[-1]) @ noise_gain
            # What is left stays in the intervals for good, so go on until it is nothing.
            if done >= max(len(taps), len(self._errors.upper)) and (
                not tail.max() > 1e-100 or done * late.size >= min(_MAX_PULSE_ENTRIES, 2**16 * late.size)
            ):
                break
        return np.concatenate([*blocks, (late + tail)[None]])


def _oblique_directions(count: int) -> Array:
    """Directions between the axes, one of each opposite pair."""
    if count == 2:
        angles = np.pi / 16 * np.array([k for k in range(1, 16) if k != 8])
        return np.column_stack([np.cos(angles), np.sin(angles)])
    mixed = {3: (2, 3), 4: (2,), 5: (2,)}.get(count, ())
    directions = []
    for axes in (axes for size in mixed for axes in combinations(range(count), size)):
        for signs in product((1.0, -1.0), repeat=len(axes) - 1):
            directions.append(np.zeros(count))
            directions[-1][list(axes)] = (1.0, *signs)
    return np.reshape(directions, (-1, count))
