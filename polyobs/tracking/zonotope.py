"""Zonotopes whose arithmetic is rounded outward, and Combastel's Kalman filter on them."""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.tracking.steps import Ranges, rounding

# Added to every allowance for rounding, because a product that underflows has no relative error bound.
_UNDERFLOW = 1e-290


class Zonotope:
    """The set of centre + generators @ ξ + e, for |ξ| ≤ 1 and |e| ≤ slack. It is never changed.

    `extent` bounds |x − centre|, and `size` bounds |x| up to rounding.
    """

    __slots__ = ("centre", "extent", "generators", "size", "slack")

    def __init__(self, centre: Array, generators: Array, slack: Array) -> None:
        self.centre, self.generators, self.slack = centre, generators, slack
        self.extent = (np.add.reduce(np.abs(generators), 1) + slack) * (1 + rounding(generators.shape[1]))
        self.size = np.abs(centre) + self.extent

    @classmethod
    def origin(cls) -> "Zonotope":
        """The one point of the space with no dimension, from which a map makes any zonotope."""
        return cls(np.zeros(0), np.zeros((0, 0)), np.zeros(0))

    def box(self) -> Ranges:
        return self.around(self.extent, self.extent)

    def around(self, below: Array, above: Array) -> Ranges:
        """The box from centre − below to centre + above."""
        return Ranges(np.nextafter(self.centre - below, -np.inf), np.nextafter(self.centre + above, np.inf))

    def image(self, rows: Array) -> "Zonotope":
        """The set of rows @ x, in the same variables ξ."""
        return Zonotope(rows.dot(self.centre), rows.dot(self.generators), self._spread(rows))

    def mapped(self, A: Array, b: Array, G: Array, radius: Array, least: Array | None = None) -> "Zonotope":
        """The set of A x + b + G w + e, for |w| ≤ 1 and |e| ≤ radius, which covers the rounding of adding b.

        The variables ξ keep their places, and w follows. Then each entry of the slack becomes a generator,
        unless it is below `least`: slack costs nothing, but a box grows when it is turned.
        """
        slack = self._spread(A) + radius
        parts = [A.dot(self.generators), G]
        if least is None:
            parts, slack = [*parts, np.diag(slack)], np.zeros(len(b))
        elif np.count_nonzero(large := slack > least):
            parts, slack = [*parts, np.diag(slack)[:, large]], np.where(large, 0.0, slack)
        return Zonotope(A.dot(self.centre) + b, np.concatenate(parts, axis=1), slack)

    def corrected(self, row: Array, middle: float, radius: float) -> "Zonotope | None":
        """A zonotope that holds the points with |row·x − middle| ≤ radius; None if there is none.

        For any gain K, such a point is centre + K z + (R − K row R) ξ − K η, where z is the innovation and
        R the generators. Kalman's gain, with R Rᵀ for the covariance, makes the generators shortest.
        """
        R, share = self.generators, rounding(len(row))
        seen, innovation = row.dot(R), middle - float(row.dot(self.centre))
        blur = float(self._spread(row)) + share * (abs(middle) + radius)
        spread, radius = float(np.add.reduce(np.abs(seen))), radius + blur
        reach = (spread + radius) * (1 + rounding(len(seen)))
        if abs(innovation) > reach:
            return None
        if not (blur < spread and reach < np.inf):
            return self
        scaled = seen / reach
        gain = R.dot(scaled) / (reach * (float(scaled.dot(scaled)) + (radius / reach) ** 2))
        column = gain[:, None]
        return Zonotope(
            self.centre + gain * innovation,
            np.concatenate((R - column * seen, column * radius), axis=1),
            self.slack + (share * self.size + np.abs(gain) * (2 * share * reach)),
        )

    def reduced(self, order: int) -> "Zonotope":
        """A zonotope of at most `order` generators per state: the shortest are replaced by their box."""
        R, n = self.generators, len(self.centre)
        if R.shape[1] <= order * n:
            return self
        # Lengths are taken relative to each state's range, so that the choice does not depend on units.
        lengths = np.square(R / (self.extent[:, None] + _UNDERFLOW)).sum(axis=0)
        longest = np.argsort(-lengths, kind="stable")
        kept, boxed = R[:, longest[: (order - 1) * n]], R[:, longest[(order - 1) * n :]]
        box = np.abs(boxed).sum(axis=1) * (1 + rounding(boxed.shape[1]))
        return Zonotope(self.centre, np.concatenate((kept, np.diag(box)), axis=1), self.slack)

    def _spread(self, A: Array) -> Array:
        """What A makes of the slack, and the rounding of A's products with the centre and generators."""
        return np.abs(A).dot(self.slack + rounding(len(self.centre)) * self.size) + _UNDERFLOW
