"""Units in which a plant's matrices are well scaled, whatever units they were given in."""

import numpy as np

from polyobs.common.arrays import Array

# An entry this far below the fitted size is probably rounding, and should not steer the units.
_OUTLIER_OCTAVES = 4.0


def balance(A: Array, C: Array, E: Array | None = None) -> tuple[Array, Array, Array]:
    """Units (powers of two) for the states, the outputs and the columns of E.

    With ``x, y, d = balance(A, C, E)``, the nonzero entries of ``A * x / x[:, None]``,
    ``C * x / y[:, None]`` and ``E * d / x[:, None]`` are as near to 1 as a robust fit of their
    logarithms makes them. The fit moves with the user's units, so rank decisions made on the scaled
    matrices do not depend on those.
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
    x_more, y_more, _ = balance(A * x / x[:, None], C * x / y[:, None])
    return x * x_more, y * y_more
