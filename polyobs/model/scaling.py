"""Units in which a plant's matrices are well scaled, whatever units they were given in.

`balance` is the one routine that fits units to the matrices. `natural_units` frees its result of the user's
units, and `signal_units` prefers the sizes of the signals where the bounds give any.
"""

import numpy as np

from polyobs.common.arrays import Array, spectral_radius

# An entry this far below the fitted size is probably rounding, and should not steer the units.
_OUTLIER_OCTAVES = 4.0
# What is left of a cancellation, below this part of its terms, is not a size.
_CANCELLED = 1e-7


def in_units(M: Array, rows: Array, columns: Array) -> Array:
    """The map M, for arguments measured in units of `columns` and results in units of `rows`."""
    return M * columns / rows[:, None]


def from_units(M: Array, rows: Array, columns: Array) -> Array:
    """The inverse of `in_units`."""
    return M * rows[:, None] / columns


def plant_in_units(A: Array, C: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """A and C, with the states in units of x and the outputs in units of y."""
    return in_units(A, x, x), in_units(C, y, x)


def balance(A: Array, C: Array, E: Array | None = None) -> tuple[Array, Array, Array]:
    """Units (powers of two) for the states, the outputs and the columns of E.

    With ``x, y, d = balance(A, C, E)``, the nonzero entries of ``plant_in_units(A, C, x, y)`` and
    ``in_units(E, x, d)`` are as near to 1 as a robust fit of their logarithms makes them. The fit moves
    with the user's units, so rank decisions made on the scaled matrices do not depend on those.
    """
    n, p = len(A), len(C)
    r = 0 if E is None else E.shape[1]
    links = np.zeros((n + p + r, n + p + r))
    links[:n, :n], links[n : n + p, :n] = A, C
    if E is not None:
        links[:n, n + p :] = E
    np.fill_diagonal(links, 0.0)
    present = links != 0
    octaves = np.log2(np.abs(links), where=present, out=np.zeros_like(links))
    weight = present.astype(float)
    for _ in range(8):
        both = weight + weight.T
        pull = (weight * octaves).sum(axis=1) - (weight * octaves).sum(axis=0)
        laplacian = np.diag(both.sum(axis=1) + 1e-12) - both
        units = np.linalg.solve(laplacian, pull)
        shortfall = np.maximum(units[:, None] - units - octaves, _OUTLIER_OCTAVES)
        weight = present * (_OUTLIER_OCTAVES / shortfall) ** 2
    scale = np.exp2(np.clip(np.round(units), -400, 400))
    return scale[:n], scale[n : n + p], scale[n + p :]


def natural_units(A: Array, C: Array) -> tuple[Array, Array]:
    """Balanced units of the states and outputs in which the plant is the same, whatever its own units.

    `balance` rounds to powers of two, which is enough to decide a rank but would let a least-norm choice
    move with the user's units. So first make the entries along a spanning tree exactly ±1.
    """
    from scipy.sparse.csgraph import breadth_first_order

    n = len(A)
    links = np.abs(np.hstack([np.vstack([A, C]), np.zeros((n + len(C), len(C)))]))
    units = np.zeros(len(links))
    while not units.all():
        order, parents = breadth_first_order(links > 0, int(np.argmin(units)), directed=False)
        units[order[0]] = 1.0
        for i, j in zip(order[1:], parents[order[1:]], strict=True):
            units[i] = units[j] * links[i, j] if links[i, j] else units[j] / links[j, i]
        units[order] = np.clip(units[order], 1e-100, 1e100)
    # Unequal factors keep a plant of round numbers off the ties in that rounding.
    units *= np.exp2(0.1 * np.sin(np.arange(len(units))))
    x, y = units[:n], units[n:]
    x_more, y_more, _ = balance(*plant_in_units(A, C, x, y))
    return x * x_more, y * y_more


def signal_units(A: Array, G: Array, C: Array, H: Array, initial: Array) -> tuple[Array, Array]:
    """Sizes of the states and outputs that move with the user's units.

    A state's size is what the disturbance does to it in a short time, or else what the initial error
    does, or else its balanced unit.
    """
    step = A / (1.05 * max(1.0, spectral_radius(A)))
    balanced, balanced_outputs, _ = balance(A, C)
    x, y = np.zeros(len(A)), np.linalg.norm(H, axis=1)
    for source in (G, np.diag(initial), np.diag(balanced)):
        spread, power = source @ source.T, step
        for _ in range(max(4, len(A).bit_length() + 1)):
            spread, power = spread + power @ spread @ power.T, power @ power
        size = np.sqrt(np.abs(np.diag(spread)))
        size[size < _CANCELLED * (np.abs(step) @ size)] = 0.0
        x = np.where(x > 0, x, size)
        y = np.where(y > 0, y, np.abs(C) @ size)
    return np.where(x > 0, x, balanced), np.where(y > 0, y, balanced_outputs)
