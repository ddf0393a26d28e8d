"""Which rows are facets and which points are vertices, read from the table of what lies on what."""

from typing import Any, Literal

import numpy as np

from polyobs.common.arrays import Array
from polyobs.geometry.elimination import column_scales
from polyobs.geometry.hv_arrays import MAX_PAIRS, too_large
from polyobs.geometry.rounding import CONTAINMENT, RESOLUTION, ROUNDING, blocks, highest, product, unit_rows

# However blurred by rounding, a point this far across the set from a facet is not on it.
_MOST_BLUR = 1e-3

# A finished result may miss its rows by this many times the rounding of its points.
_LEEWAY = 4

# In an unbounded set, vertices up to this many times further out than most share their rounding.
_NEAR = 1e3

Found = Literal["rows", "points"]


def essential(
    A: Array, b: Array, points: Array, rays: Array, dim: int, grain: Array, thickness: float, *, found: Found
) -> tuple[Any, Any, Any]:
    """Masks of the facets among the rows, the vertices among the points, and the extreme rays.

    Rows and generators describe the same set, which has `dim` dimensions besides its lines. A row is a
    facet just if no other row holds all its generators, and the same goes for generators and their rows.
    What the conversion `found` is dropped only in favour of another that takes its place.
    """
    m, count = len(A), len(points)
    if m * count > MAX_PAIRS:
        raise too_large(m, dim, f"more than {MAX_PAIRS} comparisons")
    if len(rays):
        rows, columns = _touching_unbounded(A, b, points, grain)
    else:
        rows, columns = _touching(A, b, points, grain, max(RESOLUTION, 2 * thickness))
    touches = np.bincount(rows, minlength=m) > 0
    rows = rows + 1  # row 0 is the face at infinity, on which all rays lie
    if len(rays):
        ray_rows, ray_columns = np.nonzero(product(np.vstack([np.zeros(A.shape[1]), A]), rays.T) >= 0)
        rows, columns = np.concatenate([rows, ray_rows]), np.concatenate([columns, ray_columns + count])
    if dim == 0:
        facets, generators = np.zeros(m + 1, bool), np.arange(count) == 0
    else:
        facets, generators = (
            _maximal(rows, columns, m + 1, dim),
            _maximal(columns, rows, count + len(rays), dim),
        )
        sizes = (
            np.bincount(columns, minlength=count)[:count]
            if found == "points"
            else np.bincount(rows, minlength=m + 1)[1:]
        )
        if (sizes < dim).any() or not _is_consistent(rows, columns, facets, generators, dim):
            # Features at the very scale of the tolerance: a row or point too many does no harm.
            facets[:], generators[:] = True, True
    facets[0] = False
    facets[1:] &= touches
    return facets[1:], generators[:count], generators[count:]


def agree(A: Array, b: Array, points: Array, grain: Array, rows: Any, columns: Any) -> bool:
    """Whether no point of a bounded set passes a row, and the `columns` among them lie on their `rows`."""
    reach = highest(np.vstack([A, -A]), points)
    top, widths = reach[: len(A)], np.maximum(b + reach[len(A) :], 0.0)
    room = CONTAINMENT * widths + _LEEWAY * np.abs(A) @ (grain + ROUNDING * np.abs(points).max(axis=0))
    heights = np.einsum("...d,...d->...", A[rows], points[columns])
    return bool((top <= b + room).all() and (heights >= (b - room)[rows]).all())


def vertex_sets(A: Array, b: Array, vertices: Array, grain: Array) -> list[frozenset[int]]:
    """The vertices of each facet of a polytope."""
    rows, columns = _touching(A, b, vertices, grain, RESOLUTION)
    return [frozenset(part.tolist()) for part in np.split(columns, np.flatnonzero(np.diff(rows)) + 1)]


def neighbours(A: Array, b: Array, vertices: Array, grain: Array) -> tuple[Any, Any]:
    """The pairs of facets of a polytope with an interior that share enough vertices to meet in a ridge."""
    from scipy.sparse import csr_array

    rows, columns = _touching(A, b, vertices, grain, CONTAINMENT)
    table = csr_array((np.ones(len(rows), np.int32), (rows, columns)), shape=(len(A), len(vertices)))
    return (table @ table.T >= A.shape[1] - 1).nonzero()


def _touching(A: Array, b: Array, points: Array, grain: Array, resolution: float) -> tuple[Any, Any]:
    """The pairs of a row and a point that lies on it, in a bounded set."""
    widths = np.maximum(b + highest(-A, points), 0.0)
    noise = np.abs(A) @ (grain + ROUNDING * np.abs(points).max(axis=0))
    return _reaching(A, b - resolution * widths - np.minimum(noise, _MOST_BLUR * widths), points)


def _touching_unbounded(A: Array, b: Array, points: Array, grain: Array) -> tuple[Any, Any]:
    """The same in an unbounded set, where a vertex far along a ray must not blur the others."""
    steps, near = np.abs(points - foremost(A, points)), near_points(A, points)
    noise = grain + ROUNDING * np.maximum(np.abs(points), np.abs(points[near]).max(axis=0))
    noise += RESOLUTION * np.maximum(steps, steps[near].max(axis=0))
    return _reaching(np.hstack([A, np.abs(A)]), b, np.hstack([points, noise]))


def near_points(A: Array, points: Array) -> Any:
    """Which vertices of an unbounded set with these rows are not far out along a ray."""
    scales, anchor = column_scales(A), foremost(A, points)
    distances = (np.abs(points - anchor) / scales).max(axis=1)
    return distances <= _NEAR * max(
        np.abs(anchor / scales).max(), np.quantile(distances, 0.3, method="higher")
    )


def foremost(A: Array, points: Array) -> Array:
    """The point with the least total slack in the rows, which grows along every ray."""
    scales = column_scales(A)
    return points[(points @ (unit_rows(A * scales).sum(axis=0) / scales)).argmax()]


def _reaching(A: Array, levels: Array, points: Array) -> tuple[Any, Any]:
    pairs, columns = [np.zeros(0, int)], np.ascontiguousarray(points.T)
    for part in blocks(len(A), len(points)):
        pairs.append(np.flatnonzero(A[part] @ columns >= levels[part, None]) + part.start * len(points))
    return np.divmod(np.concatenate(pairs), len(points))


def _maximal(owners: Any, members: Any, count: int, least: int) -> Any:
    """Of `count` sets, given as pairs, those with `least` members that lie in no other; of equals, the first.

    A set's only rivals are those that hold its rarest member, and a 64-bit summary rules out most of them.
    """
    sizes, degrees = np.bincount(owners, minlength=count), np.bincount(members)
    keep, width = sizes >= least, len(degrees)
    pairs, holders = np.sort(owners * width + members), np.sort(members * count + owners) % count
    rarest, summary = np.full(count, np.iinfo(np.int64).max), np.zeros(count, np.int64)
    np.minimum.at(rarest, owners, degrees[members] * width + members)
    np.bitwise_or.at(summary, owners, 1 << members % 63)
    rank = sizes * count - np.arange(count)
    first_pair, first_holder = np.cumsum(sizes) - sizes, np.cumsum(degrees) - degrees
    sets = np.flatnonzero(keep)
    for part in blocks(len(sets), int(degrees[rarest[sets] % width].sum()) // (len(sets) + 1)):
        member = rarest[sets[part]] % width
        which, places = _runs(first_holder[member], degrees[member])
        i, j = sets[part][which], holders[places]
        possible = (summary[i] & ~summary[j] == 0) & (rank[j] > rank[i]) & keep[j]
        i, j = i[possible], j[possible]
        which, places = _runs(first_pair[i], sizes[i])
        wanted = j[which] * width + pairs[places] % width
        missing = pairs.take(np.searchsorted(pairs, wanted), mode="clip") != wanted
        keep[i[np.bincount(which[missing], minlength=len(i)) == 0]] = False
    return keep


def _runs(starts: Any, lengths: Any) -> tuple[Any, Any]:
    """All the indices of the runs start, start + 1, …, and the run that each belongs to."""
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, np.arange(len(which)) + (starts - np.cumsum(lengths) + lengths)[which]


def _is_consistent(rows: Any, columns: Any, facets: Any, generators: Any, dim: int) -> bool:
    """Whether each facet keeps `dim` generators, and each generator `dim` facets."""
    kept = facets[rows] & generators[columns]
    on_facet = np.bincount(rows[kept], minlength=len(facets))[facets]
    on_generator = np.bincount(columns[kept], minlength=len(generators))[generators]
    return min(len(on_facet), len(on_generator)) > dim and min(on_facet.min(), on_generator.min()) >= dim
