"""Which rows are facets and which points are vertices, read from the table of what lies on what."""

from typing import Any

import numpy as np

from polyobs.geometry.arrays import Array
from polyobs.geometry.forms import MAX_PAIRS, too_large
from polyobs.geometry.rounding import RESOLUTION, ROUNDING, blocks, highest, product

# However blurred by rounding, a point this far across the set from a facet is not on it.
_MOST_BLUR = 1e-3


def essential(
    A: Array, b: Array, points: Array, rays: Array, dim: int, grain: Array, thickness: float
) -> tuple[Any, Any, Any]:
    """Masks of the facets among the rows, the vertices among the points, and the extreme rays.

    Rows and generators describe the same set, which has `dim` dimensions besides its lines. A row is a
    facet just if no other row holds all its generators, and the same goes for generators and their rows.
    """
    from scipy.sparse import csr_array

    m, count = len(A), len(points)
    if m * count > MAX_PAIRS:
        raise too_large(m, dim, f"more than {MAX_PAIRS} comparisons")
    rows, columns = _touching(A, b, points, len(rays) == 0, grain, max(RESOLUTION, 2 * thickness))
    touches = np.bincount(rows, minlength=m) > 0
    # Row 0 is the face at infinity, on which all rays lie.
    ray_rows, ray_columns = np.nonzero(product(np.vstack([np.zeros(A.shape[1]), A]), rays.T) >= 0)
    rows, columns = np.concatenate([rows + 1, ray_rows]), np.concatenate([columns, ray_columns + count])
    table = csr_array((np.ones(len(rows), np.int32), (rows, columns)), shape=(m + 1, count + len(rays)))
    if dim == 0:
        facets, generators = np.zeros(m + 1, bool), np.arange(count) == 0
    else:
        facets, generators = _maximal(table, dim), _maximal(table.T.tocsr(), dim)
        if not _is_consistent(rows, columns, facets, generators, dim):
            # Features at the very scale of the tolerance: a row or point too many does no harm.
            facets[:], generators[:] = True, True
    facets[0] = False
    facets[1:] &= touches
    return facets[1:], generators[:count], generators[count:]


def vertex_sets(A: Array, b: Array, vertices: Array, grain: Array) -> list[frozenset[int]]:
    """The vertices of each facet of a polytope."""
    rows, columns = _touching(A, b, vertices, True, grain, RESOLUTION)
    return [frozenset(part.tolist()) for part in np.split(columns, np.flatnonzero(np.diff(rows)) + 1)]


def _touching(
    A: Array, b: Array, points: Array, bounded: bool, grain: Array, resolution: float
) -> tuple[Any, Any]:
    """The pairs of a row and a point that lies on it."""
    widths = np.maximum(b + highest(-A, points), 0.0)
    blur = resolution * widths + np.abs(A) @ (grain + ROUNDING * np.abs(points).max(axis=0))
    levels = b - (np.minimum(blur, _MOST_BLUR * widths + resolution * widths) if bounded else blur)
    pairs = [np.zeros(0, int)]
    for part in blocks(len(A), len(points)):
        pairs.append(np.flatnonzero(A[part] @ points.T >= levels[part, None]) + part.start * len(points))
    return np.divmod(np.concatenate(pairs), len(points))


def _maximal(table: Any, least: int) -> Any:
    """The rows with at least `least` entries whose entries no other row has too; of equal ones, the first."""
    sizes = np.diff(table.indptr)
    keep = sizes >= least
    transposed = table.T.tocsr()
    for part in blocks(len(sizes), 16):
        shared = table[part] @ transposed
        i, j = np.repeat(np.arange(shared.shape[0]), np.diff(shared.indptr)) + part.start, shared.indices
        keep[i[(shared.data == sizes[i]) & ((sizes[j] > sizes[i]) | (j < i))]] = False
    return keep


def _is_consistent(rows: Any, columns: Any, facets: Any, generators: Any, dim: int) -> bool:
    """Whether each facet keeps `dim` generators, and each generator `dim` facets."""
    kept = facets[rows] & generators[columns]
    on_facet = np.bincount(rows[kept], minlength=len(facets))[facets]
    on_generator = np.bincount(columns[kept], minlength=len(generators))[generators]
    return min(len(on_facet), len(on_generator)) > dim and min(on_facet.min(), on_generator.min()) >= dim
