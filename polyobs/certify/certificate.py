"""What a proof about a policy must offer."""

from typing import Protocol

from polyobs.common.arrays import Array
from polyobs.geometry.polyhedron import Polyhedron
from polyobs.policies.guarantee import Guarantee
from polyobs.policies.precision import Precision


class Certificate(Protocol):
    """Bounds on a policy's error, computed from the policy and the problem alone and rounded outward.

    The error is that of the functional where there is one. Making a certificate raises
    `VerificationError` if the policy keeps the error in no bounded set.
    """

    @property
    def guarantee(self) -> Guarantee:
        """The bounds step by step."""

    @property
    def steady(self) -> Array:
        """A bound on each |error| in the limit."""

    @property
    def peak(self) -> Array:
        """A bound on each |error| at every step."""

    @property
    def allowance(self) -> tuple[Array, Array]:
        """How far `steady` and `peak` may move on a machine whose rounding falls differently."""

    @property
    def rate(self) -> float | None:
        """The factor by which one step shrinks the invariant set, for a policy that rests on one."""

    @property
    def filter_peak(self) -> Array:
        """A bound at every step on each state of the policy's recursive filter; empty if it has none."""

    def rounding(self, precision: Precision) -> tuple[Array, Array]:
        """`Guarantee.rounding` and `Guarantee.headroom`, for a loop that runs in this precision.

        In single precision, they have columns for the states of a recursive filter too, before the last one.
        """

    def support(self, directions: Array) -> Array:
        """A bound on c·error at every step, for each row c."""

    def steady_support(self, directions: Array) -> Array:
        """A bound on c·error in the limit, for each row c."""

    def error_set(self) -> Polyhedron:
        """A set that holds the error at every step."""

    def cross_check(self) -> None:
        """Test the bounds by a second route; raise `VerificationError` if the routes disagree."""
