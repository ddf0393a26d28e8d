"""Theorem 3.1 of Dórea and Pimenta: with one output, φ(z) is linear between the vertices' own z."""

import numpy as np

from polyobs.geometry.arrays import Array


def envelopes(outputs: Array, heights: Array) -> tuple[Array, Array]:
    """The distinct `outputs` in order, and there the upper concave envelope of each column of `heights`.

    This is φ(z) + δ with no linear program. The envelope's slopes are the decreasing isotonic
    regression of the slopes between neighbouring points.
    """
    from scipy.optimize import isotonic_regression

    order = np.argsort(outputs)
    points, first = np.unique(outputs[order], return_index=True)
    columns = np.maximum.reduceat(heights[order], first).T.copy()
    if len(points) > 2:
        # In these units no slope overflows.
        x = points / np.abs(points).max()
        runs = np.maximum(np.diff(x), 1e-100)
        for column, slopes in zip(columns, np.diff(columns) / runs, strict=True):
            knots = isotonic_regression(slopes, weights=runs, increasing=False).blocks
            np.maximum(column, np.interp(x, x[knots], column[knots]), out=column)
    return points, columns.T
