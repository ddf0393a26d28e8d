"""The general route of a conversion: cdd proposes the rays of a cone, and integers prove them."""

from collections import Counter
from itertools import combinations

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.elimination import column_scales
from polyobs.geometry.exact import Ray, dot, exact_rays, integer_rows, rounded
from polyobs.geometry.hv_arrays import most_faces
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, product, unit_rows

# cdd cannot be interrupted, so it gets only cones that cannot have more rays than this.
_CDD_RAYS = 2000


def extreme_rays(M: Array) -> list[Ray]:
    """The extreme rays of the pointed cone M y ≤ 0, exact but for specks. No row of M is zero."""
    count, dim = M.shape
    is_small = dim > 2 and most_faces(count, dim - 1) <= _CDD_RAYS
    return _without_specks(M, (is_small and _proved(M, _cdd_incidence(M))) or exact_rays(M))


def _without_specks(M: Array, rays: list[Ray]) -> list[Ray]:
    """Zero the entries that only the rounding of M put there, if the ray then stays on all its rows."""
    floats = np.reshape([rounded(ray) for ray in rays], (-1, M.shape[1]))
    sizes = np.abs(floats) / column_scales(M)
    specks = (sizes > 0) & (sizes <= RESOLUTION * sizes.max(axis=1, keepdims=True))
    for i in np.flatnonzero(specks.any(axis=1)):
        before, after = product(M, floats[i], ROUNDING), product(M, floats[i] * ~specks[i], ROUNDING)
        if (after <= 0).all() and not after[before == 0].any():
            rays[i] = tuple(0 if speck else entry for entry, speck in zip(rays[i], specks[i], strict=True))
    return rays


def _cdd_incidence(M: Array) -> list[list[int]]:
    """For each ray that cdd finds, the rows on which it is said to lie; nothing if cdd gives up."""
    import cdd

    rows = np.column_stack([np.zeros(len(M)), -unit_rows(M * column_scales(M))])
    try:
        cone = cdd.polyhedron_from_matrix(
            cdd.matrix_from_array(rows.tolist(), rep_type=cdd.RepType.INEQUALITY)
        )
        return [sorted(i for i in tight if i < len(M)) for tight in cdd.copy_incidence(cone)]
    except RuntimeError:
        return []


def _proved(M: Array, incidence: list[list[int]]) -> list[Ray]:
    """The exact rays with this incidence, or nothing if that cannot be shown to be all of them.

    Each must lie on just its d − 1 rows and strictly inside the others. Any d − 2 of those rows then hold
    an edge. If every edge has both its ends in the list, the list is whole, as the graph is connected.
    """
    from flint import fmpz_mat

    dim = M.shape[1]
    if any(len(tight) != dim - 1 for tight in incidence) or len(set(map(tuple, incidence))) < len(incidence):
        return []
    ends = Counter(edge for tight in incidence for edge in combinations(tight, dim - 2))
    if set(ends.values()) != {2}:
        return []
    rows, rays = integer_rows(M), []
    for tight in incidence:
        kernel, nullity = fmpz_mat([rows[i] for i in tight]).nullspace()
        ray = tuple(int(kernel[j, 0]) for j in range(dim))
        heights = [dot(row, ray) for row in rows]
        if nullity != 1 or heights.count(0) != dim - 1 or min(heights) < 0 < max(heights):
            return []
        rays.append(ray if min(heights) < 0 else tuple(-entry for entry in ray))
    return rays
