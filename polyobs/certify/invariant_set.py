"""The proof for a policy that keeps the error in a polytope."""

from functools import cached_property
from itertools import combinations, islice

import numpy as np

from polyobs.certify.one_step import RegionStep, online_level, table_level
from polyobs.certify.rounding import LoopSizes
from polyobs.common.arrays import EPS, Array, frozen
from polyobs.contractive.cell_search import FEW_OUTPUTS
from polyobs.contractive.centring import Centring
from polyobs.contractive.vertex_pairs import NOISE_PAD, output_radius, padded_noise
from polyobs.errors import InputError, VerificationError
from polyobs.geometry.centred_polytope import Body, unit_facets
from polyobs.geometry.polyhedron import Polyhedron, box_bounds
from polyobs.geometry.rounding import highest, in_range
from polyobs.model.bounds import Bound
from polyobs.model.problem import Problem, bounds_of
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.loop import Policy
from polyobs.policies.online_lp import OnlineLpPolicy, slices_of
from polyobs.policies.piecewise import PiecewiseAffinePolicy, pieces_of
from polyobs.policies.precision import DOUBLE, Precision

# The vertices are moved outward by this part, which is far more than their rounding.
_OUTWARD = 1e-9

# Where the origin is very near a facet, rounding counts for more: this much, times the size of G e's terms.
_OUTWARD_IF_THIN = 64 * EPS

# A region may be the initial bound itself, which may then pass it by this much: the moved vertices hold that.
_INITIAL_SLACK = _OUTWARD / 100

# The second route runs the policy on this many errors and noises.
_SAMPLES = 3000

# The test of consistency looks at this many groups of outputs at most. Leaving one out flags less.
_GROUPS = 200


class InvariantSetCertificate:
    """Proves that the region Ω holds the initial error, and that the policy maps Ω into `rate` Ω.

    The proof is for slightly more noise than is stated, and its rate is below 1. A running estimator's
    rounding is then harmless: in z it is noise, and in the state it must fit between `rate` Ω and Ω.
    """

    def __init__(self, problem: Problem, policy: Policy, functional: Array | None) -> None:
        self._problem, self._policy, self._functional = problem, _suited(problem, policy), functional
        self._rows = np.eye(len(problem.A)) if functional is None else functional
        # A bound on the relative error of any of the sums of products here or in the run loop.
        self._gamma = (sum(problem.B.shape) + problem.E.shape[1] + len(problem.C) + 8) * EPS
        with in_range():
            body = _proved_body(self._policy.region)
            thinness = float((np.abs(body.facets) @ body.half_widths).max())
            vertices = body.vertices * (1 + max(_OUTWARD, _OUTWARD_IF_THIN * thinness))
            pad = NOISE_PAD / 2 * output_radius(problem, vertices)
            law = self._policy
            centring = slices_of(law).centring if isinstance(law, OnlineLpPolicy) else Centring.of(problem)
            self._step = RegionStep(problem, vertices, body.facets, pad, centring.bias, centring.drift)
            self._widths = np.abs(vertices).max(axis=0)
            self._require_room_for_bias()
            self._require_initial_error()
            self._rate = self._proved_rate()

    @property
    def rate(self) -> float:
        return self._rate

    @cached_property
    def peak(self) -> Array:
        return frozen(np.maximum(self.support(self._identity), self.support(-self._identity)))

    @cached_property
    def steady(self) -> Array:
        return frozen(self._rate * self.peak)

    @property
    def filter_peak(self) -> Array:
        return np.zeros(0)

    @property
    def allowance(self) -> tuple[Array, Array]:
        return _OUTWARD * self.steady, _OUTWARD * self.peak

    def support(self, directions: Array) -> Array:
        return self._reach(directions @ self._rows, np.abs(directions) @ np.abs(self._rows))

    def steady_support(self, directions: Array) -> Array:
        return self._rate * self.support(directions)

    def error_set(self) -> Polyhedron:
        region = self._policy.region
        return region if self._functional is None else self._functional @ region

    @cached_property
    def guarantee(self) -> Guarantee:
        errors, watched = self._ranges
        padded = np.hstack([self._checks, np.zeros((len(self._checks), len(self._rows)))])
        return Guarantee(*errors, padded, *watched, *self.rounding(DOUBLE))

    @cached_property
    def _ranges(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The lower and upper tables of the errors, and those of the checks."""
        problem, checks = self._problem, self._checks
        lower, upper = self._tables(checks @ problem.C, np.abs(checks) @ np.abs(problem.C))
        noise = bounds_of(problem).noise
        (low, high), slack = noise.span(checks), self._gamma * np.abs(checks) @ noise.size
        return self._tables(self._rows, np.abs(self._rows)), (lower + (low - slack), upper + (high + slack))

    def cross_check(self) -> None:
        """Run the policy itself, on the extreme errors and noises and on mixtures of them."""
        rng, step, problem = np.random.default_rng(0), self._step, self._problem
        count = _SAMPLES if len(problem.C) <= FEW_OUTPUTS else _SAMPLES // 10
        # The rounding of z is noise too, so it takes its share of the pad.
        noise = padded_noise(step.unbiased, step.pad / 2)
        aims = rng.standard_normal((count, 3, len(problem.C))) / np.where(step.pad > 0, step.pad, 1.0)
        corners = step.vertices[rng.integers(len(step.vertices), size=(count, 3))], noise.extreme(aims)
        errors, noises = (_mixtures(points, rng) for points in corners)
        z = errors @ problem.C.T + noises + step.bias
        injections = self._policy.inject(z, np.zeros_like(errors), np.zeros_like(errors), None)
        level = self._step.level(errors, injections - step.drift)
        if not level <= self._rate:
            raise VerificationError(
                f"a trial step of the policy reaches {level:.9g} times its region, past the proved rate "
                f"{self._rate:.9g}: design the estimator again"
            )

    @property
    def _identity(self) -> Array:
        return np.eye(len(self._rows))

    def _require_room_for_bias(self) -> None:
        pad = self._step.pad
        if ((self._gamma * np.abs(self._step.bias) > pad / 4) & (pad > 0)).any():
            raise VerificationError(
                "the middle of the noise is so far from 0 that its rounding is past what the proof allows "
                "for: subtract it from the measurements"
            )

    def _require_initial_error(self) -> None:
        G, initial = self._step.G, bounds_of(self._problem).initial_error
        slack = np.minimum(self._gamma * (np.abs(G) @ initial.size), _INITIAL_SLACK)
        reach = initial.span(G)[1]
        if not (reach <= 1 + slack).all():
            raise VerificationError(
                f"the initial error reaches {reach.max():.15g} times the policy's region, so the region does "
                f"not hold it: design the estimator again"
            )

    def _proved_rate(self) -> float:
        step, policy = self._step, self._policy
        level = (
            online_level(step, policy) if isinstance(policy, OnlineLpPolicy) else table_level(step, policy)
        )
        rate = max(level, 0.0) + 4 * self._gamma * float((np.abs(step.G) @ self._terms).max())
        if not rate < 1:
            raise VerificationError(
                f"one step of the policy can take the error to {rate:.9g} times its region, and that must "
                f"be below 1: design the estimator again, or give a region that contracts"
            )
        return rate

    @cached_property
    def _terms(self) -> Array:
        """A bound on each entry of A e, of E d and of the injection, as the next error is in the region."""
        problem, policy = self._problem, self._policy
        size = (
            np.abs(problem.A) @ self._widths
            + np.abs(problem.E) @ bounds_of(problem).disturbance.size
            + self._widths
        )
        if isinstance(policy, PiecewiseAffinePolicy):
            return np.maximum(size, np.abs(policy.injections).max(axis=0))
        return size

    def _reach(self, rows: Array, sizes: Array) -> Array:
        """The region's support along `rows`, which were formed from terms of these `sizes`."""
        return highest(rows, self._step.vertices) + 2 * self._gamma * (sizes @ self._widths)

    def _tables(self, rows: Array, sizes: Array) -> tuple[Array, Array]:
        """The least and the largest value of each row on the error: at step 0, and at every later one."""
        initial = bounds_of(self._problem).initial_error
        (low, high), slack = initial.span(rows), self._gamma * (sizes @ initial.size)
        lower = np.array([low - slack, -self._rate * self._reach(-rows, sizes)])
        return lower, np.array([high + slack, self._rate * self._reach(rows, sizes)])

    @cached_property
    def _checks(self) -> Array:
        """The outputs, and the normals of the range of z: at step 0, and at every later one."""
        problem = self._problem
        (p, n), axes = problem.C.shape, np.eye(len(problem.C))
        # Where the noise is a box, no facet of the range involves more than n + 1 outputs.
        size = min(p, n + 1 if box_bounds(problem.noise) is not None else max(n + 1, FEW_OUTPUTS + 1))
        normals = [axes[:0]]
        for group in map(np.array, islice(combinations(axes, size), _GROUPS if p > 1 else 0)):
            for errors in (problem.initial_error, self._policy.region):
                innovations = group @ problem.C @ errors + group @ self._step.unbiased.noise
                normals += [innovations.A @ group, innovations.Ae @ group]
        return np.vstack([axes, np.unique(np.vstack(normals), axis=0)])

    def rounding(self, precision: Precision) -> tuple[Array, Array]:
        """The size of z comes from its range, so that a wild sample is flagged and voids no test."""
        problem, step, policy, checks = self._problem, self._step, self._policy, self._checks
        loop, C = LoopSizes(problem, precision), np.abs(problem.C)
        z = np.outer(C @ self._widths + bounds_of(problem).noise.size, loop.one)
        in_z, as_noise = loop.innovation_error(z), np.zeros((0, loop.one.size))
        # The injection is made of up to four terms, none larger than `_terms`.
        in_state = loop.state_error(np.outer(self._terms, np.ones(4)), np.repeat(loop.one, 4, axis=0))
        if precision is DOUBLE or isinstance(policy, OnlineLpPolicy):
            # An output with no range is a constant, and no policy reads it.
            as_noise = in_z[step.pad > 0] / (step.pad[step.pad > 0, None] / 2)
        else:
            # The pad is too thin for this rounding, so z and the breakpoints push the state through the law's
            # slope.
            steepest = precision.size(pieces_of(policy)[2]).max(axis=0) * (1 + precision.gamma(4))
            in_state += np.outer(steepest, in_z + precision.gamma(6) * z)
        drift = (np.abs(step.G) @ in_state).max(axis=0)
        in_estimates = np.outer(self.peak, drift) + precision.error(self._rows, loop.x)
        in_checks = np.outer(np.abs(checks) @ C @ self._widths, drift) + 2 * np.abs(checks) @ in_z
        in_checks += precision.error(checks, z + in_z)
        lower, upper = (np.hstack(sides) for sides in zip(*self._ranges, strict=True))
        headroom = np.vstack([as_noise, drift / (1 - self._rate)]).max(axis=0)
        table = loop.finished(np.vstack([in_estimates, in_checks]), lower, upper)
        return table, headroom * (1 + precision.gamma(len(headroom)))


def _proved_body(region: Polyhedron) -> Body:
    """The region's rows, and vertices that come from those rows in exact arithmetic."""
    G = unit_facets(region)
    rows = Polyhedron(G, np.ones(len(G)))
    corners = Bound.of(rows).vertices
    return Body(rows.vertices if corners is None else corners, G)


def _mixtures(triples: Array, rng: np.random.Generator) -> Array:
    """A point of each triangle: half of the time a corner, and otherwise mostly near an edge."""
    weights = rng.dirichlet(np.full(3, 0.3), len(triples))
    weights[rng.random(len(triples)) < 0.5] = [1, 0, 0]
    return np.einsum("kj,kjn->kn", weights, triples)


def _suited(problem: Problem, policy: Policy) -> PiecewiseAffinePolicy | OnlineLpPolicy:
    # A subclass could run any law at all.
    if type(policy) is not PiecewiseAffinePolicy and type(policy) is not OnlineLpPolicy:
        raise InputError(
            f"no proof is known for a policy of type {type(policy).__name__}: give a gain, or a policy that "
            f"polyobs made"
        )
    shape = policy.problem.C.shape if isinstance(policy, OnlineLpPolicy) else (1, policy.region.dim)
    if shape != problem.C.shape:
        raise InputError(
            f"the policy is for {shape[1]} states and {shape[0]} outputs, but the plant has {len(problem.A)} "
            f"and {len(problem.C)}: give a policy that was made for it"
        )
    if bounds_of(problem).unknown_input.size:
        raise VerificationError("the disturbance has no bound, so it takes the error out of any polytope")
    return policy
