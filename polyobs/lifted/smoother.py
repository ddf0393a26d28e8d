"""The Newton step of the floor's LP: a Kalman smoother that takes many samples at a time.

T maps the inputs w of x⁺ = A x + G w to the outputs C x + H w over a horizon. A Newton step solves
T D Tᵀ λ = T w for a diagonal D. Gathering M samples into a block makes that one Cholesky factorisation of
size M p + n per block. With M near n / p a sample costs about n² (p + r), in place of a band LU's 32 n³.
"""

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsv
from scipy.linalg.lapack import dpotrf

from polyobs.common.arrays import Array

# Added to the diagonal, relative to it, so that singular covariances factor; raised until they do.
# It makes steps inexact, never results: those are checked afterwards.
_RIDGE = 2e-14
_MAX_RIDGE = 1e-6
# The variance that keeps a state with none positive.
_LEAST_VARIANCE = 1e-200
# An output (of unit size) this quiet counts as noise-free.
_SILENCE = 1e-22
# The variance that switches an output off.
_IGNORED = 1e80


class Blocks:
    """The system over `length` samples: [outputs; next state] = Y x + Z (inputs)."""

    def __init__(self, A: Array, G: Array, C: Array, H: Array, length: int) -> None:
        (p, n), m = C.shape, G.shape[1]
        self.length, self.outputs, self.states, self.inputs = length, p, n, m
        rows, state = [], np.eye(n, n + length * m)
        for k in range(length):
            inputs = slice(n + k * m, n + (k + 1) * m)
            rows.append(C @ state)
            rows[-1][:, inputs] += H
            state = A @ state
            state[:, inputs] += G
        both = np.vstack([*rows, state])
        self.Y, self.Z = np.ascontiguousarray(both[:, :n]), np.ascontiguousarray(both[:, n:])


def block_length(states: int, outputs: int, inputs: int) -> int:
    """The block length that costs least per sample, counting the interpreter's overhead as flops."""
    length = np.arange(1, 257)
    size = length * outputs + states
    work = 2.5e5 + size**2 * (length * inputs + 3 * states + size + 60)
    return int(length[np.argmin(work / length)])


class Smoother:
    """Solves with T D Tᵀ. `watched` (samples × outputs) says which outputs must be zero."""

    def __init__(self, blocks: Blocks, watched: Array) -> None:
        self._blocks = blocks
        self._count = len(watched) // blocks.length
        self._seen = blocks.length * blocks.outputs
        self._watched = watched.reshape(self._count, self._seen)
        size = self._seen + blocks.states
        self._factors = np.empty((self._count, size, size))
        self._ridge = _RIDGE

    def factor(self, weights: Array, start: Array) -> bool:
        """Factor for D = weights (samples × inputs) and x(0) = start @ (unit inputs); False on failure."""
        while not self._try_factor(weights.reshape(self._count, -1), start):
            self._ridge *= 30
            if self._ridge > _MAX_RIDGE:
                return False
        return True

    def _try_factor(self, weights: Array, root: Array) -> bool:
        Y, Z, seen, factors = self._blocks.Y, self._blocks.Z, self._seen, self._factors
        chunk = max(1, 2**15 // Z.size)
        for first in range(0, self._count, chunk):
            scaled = Z * np.sqrt(weights[first : first + chunk, None, :])
            np.matmul(scaled, scaled.transpose(0, 2, 1), out=factors[first : first + chunk])
        diagonals = np.einsum("bii->bi", factors)
        diagonals[:, :seen] += np.where(self._watched, _SILENCE * weights.max(), _IGNORED)
        diagonals[:, seen:] += _LEAST_VARIANCE
        lift, dot = 1 + self._ridge, np.dot
        for joint, diagonal in zip(factors.transpose(0, 2, 1), diagonals, strict=True):
            dsyrk(1.0, dot(Y, root).T, 1.0, joint, 1, 1, 1)
            diagonal *= lift
            if dpotrf(joint, 1, 1, 1)[1]:
                return False
            root = joint[seen:, seen:]
        # With the identity in the state's corner, one triangular solve is a whole filter step.
        factors[:, seen:, seen:] = np.eye(self._blocks.states)
        return True

    def solve(self, w: Array, x: Array) -> tuple[Array, Array, Array]:
        """λ = (T D Tᵀ)⁻¹ T (w, x(0) = x), and Tᵀ λ on the inputs and on x(0)."""
        Y, Z, seen, dot = self._blocks.Y, self._blocks.Z, self._seen, np.dot
        factors = self._factors.transpose(0, 2, 1)
        work = w.reshape(self._count, -1) @ Z.T
        for factor, row in zip(factors, work, strict=True):
            row += dot(Y, x)
            dtrsv(factor, row, 1, 0, 1, 0, 0, 1)
            x = row[seen:]
        t = np.zeros(self._blocks.states)
        for factor, row in zip(factors[::-1], work[::-1], strict=True):
            row[seen:] = t
            dtrsv(factor, row, 1, 0, 1, 1, 0, 1)
            t = dot(row, Y)
        multipliers = (work[:, :seen] * self._watched).reshape(-1, self._blocks.outputs)
        return multipliers, (work @ Z).reshape(w.shape), t
