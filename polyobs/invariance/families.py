"""Subspaces that a whole family of matrices leaves invariant, and products of the family that vanish.

From Fiacchini and Millérioux, "Fast input-free observers for LPV discrete-time systems". A family is an
array (members, n, n). Every answer depends only on its linear span, so the coefficients of an affine
P(θ) and enough samples of any P(θ) serve alike. Members must be scaled so that the terms from which they
were computed have a size of about 1: what lies far below 1 counts as rounding.
"""

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry import subspace


def common_left_kernel(family: Array) -> Array:
    """The rows g with g P = 0 for every member. The kernel test asks that a functional lie among them."""
    return subspace.complement(_joint_image(family))


def maximal_robust_subspace(family: Array, V: Array) -> Array:
    """The largest subspace of V that every member maps into itself.

    Algorithm 2, J ← J ∩ ⋂ P⁻¹ J, which for one member is Algorithm 1. It runs on the normals of J.
    """
    normals = subspace.complement(V)
    while True:
        grown = subspace.add(normals, np.vstack(list(normals @ family)))
        if len(grown) == len(normals):
            return subspace.complement(normals)
        normals = grown


def quotient(family: Array, J: Array) -> Array:
    """The family as it acts on the orthogonal complement of an invariant subspace J."""
    rest = subspace.complement(J)
    return rest @ family @ rest.T


def lasting_subspace(family: Array) -> tuple[Array, int]:
    """The span of the images of all long products, and the length from which it stays the same.

    A functional annihilates every product of that length exactly if it vanishes on this subspace.
    """
    V, length = np.eye(family.shape[1]), 0
    while len(shrunk := _joint_image(V @ family @ V.T)) < len(V):
        V, length = shrunk @ V, length + 1
    return V, length


def nilpotency_class(family: Array) -> int | None:
    """The least t for which every product of t members is 0, or None if the semigroup is not nilpotent.

    The chain of joint images is the common triangular form that Levitzki's theorem promises. It costs
    O(members · n⁴), where listing the products would cost membersⁿ.
    """
    lasting, length = lasting_subspace(family)
    return None if len(lasting) else length


def _joint_image(family: Array) -> Array:
    """Σ im P over the members."""
    return subspace.split(np.vstack(list(family.mT)), 1.0)[0]
