"""A Luenberger observer of L x, as a linear policy."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.policies.linear import LinearPolicy


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionalObserver(LinearPolicy):
    """The observer z⁺ = F z + G u + H y, w = P z + V y of L x. Made by `functional_observer`.

    It satisfies T A − F T = H C, G = T B and L = P T + V C, so z − T x moves by F alone. Here y stands
    for y − D u − output_offset, and the plant's offset adds T offset to z⁺. Parameters are at the centres of
    their ranges.

    As a policy it is a copy of the plant, held near it by any stable `gain`, and a filter whose state is
    z − T x̂. The copy cancels from the estimate, which is w for z(0) = T x̂(0).

    Attributes
    ----------
    F, G, H, P, V, T : ndarray
    functional : (estimates, states)
        L.
    poles : (order,)
        The eigenvalues of F, slowest first.
    free : int
        How many of them could be chosen.
    """

    F: Array
    G: Array
    H: Array
    P: Array
    V: Array
    T: Array
    functional: Array
    poles: NDArray[Any]
    free: int

    @property
    def order(self) -> int:
        """The number of entries of z."""
        return len(self.F)

    def __repr__(self) -> str:
        return f"FunctionalObserver(order {self.order}, {self.free} poles free)"
