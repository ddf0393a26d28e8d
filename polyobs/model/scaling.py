"""Units in which a plant's matrices are well scaled, whatever units they were given in."""

import numpy as np

from polyobs.geometry.arrays import Array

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
