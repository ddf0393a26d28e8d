"""The Newton step of the floor's LP as one banded Cholesky factorisation, where the model allows it.

If every output has noise of its own and the disturbances act in independent directions, the inputs are a
linear function of two neighbouring states, and the step is a least-squares problem in the states alone.
Directions with no disturbance get a very small one. LAPACK then runs over the whole horizon in one call,
outside the interpreter's lock. This is only a fast path: what it finds is checked like anything else, and
the block smoother takes over if that fails.
"""

import ctypes
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import cython_lapack, lapack

from polyobs.common.arrays import Array
from polyobs.lifted.kalman import Kalman
from polyobs.model.scaling import in_units

# The variance of the made-up disturbances, relative to the real ones: about the root of eps, which balances
# their effect against the digits that they cancel.
_MADE_UP = 1e-7
_MAX_CONDITION = 1e6
# A state whose error is below this fraction of its size is as good as known, and has no scale to work in.
_KNOWN = 1e-6
# The arguments that SciPy's private capsules must declare, d being a double.
_ARGUMENTS = {
    "dpbtrf": b"void (char *, int *, int *, d *, int *, int *)",
    "dpbtrs": b"void (char *, int *, int *, int *, d *, int *, d *, int *, int *)",
}


@dataclass(frozen=True, eq=False)
class Stencil:
    """[d, made-up disturbances, η](k) = rows @ [x(k), x(k + 1)] while the output is 0, in scaled states."""

    rows: Array
    disturbances: int
    bands: int
    entries: NDArray[np.intp]  # where the Newton matrix is not zero, in LAPACK's band storage of one step
    squares: Array  # what each row adds to those
    multipliers: Array  # from the pushes on the rows to the multipliers of the outputs

    @classmethod
    def of(cls, A: Array, G: Array, C: Array, H: Array, base: Kalman, most_work: float) -> "Stencil | None":
        """The stencil of x⁺ = A x + G w, y = C x + H w; None if there is none within `most_work` a step."""
        (p, n), r = C.shape, G.shape[1] - len(C)
        x, noise = np.sqrt(np.abs(np.diag(base.covariance))), np.diag(H[:, max(r, 0) :])
        separate = 0 < r <= n and not G[:, r:].any() and np.count_nonzero(H) == np.count_nonzero(noise) == p
        if not separate or (x < _KNOWN * base.size).any():
            return None
        E = G[:, :r] / x[:, None]
        if not E.any(axis=0).all() or np.linalg.cond(E / np.linalg.norm(E, axis=0)) > _MAX_CONDITION:
            return None
        inverse = np.linalg.inv(np.hstack([E, scipy.linalg.qr(E)[0][:, r:]]))
        rows = np.block([[-inverse @ in_units(A, x, x), inverse], [-in_units(C, noise, x), np.zeros((p, n))]])
        bands = max(int(np.ptp(np.flatnonzero(row))) for row in rows if row.any()) + 1
        # x(k + 1) is the second state of step k and the first of step k + 1.
        both = np.vstack([np.pad(rows[:, n:], ((0, 0), (0, n))), rows])
        column, below = np.nonzero(np.triu(np.abs(both[:, :n].T) @ np.abs(both)))
        if n * (4 * bands**2 + 3000) + 2 * len(both) * len(column) > most_work:
            return None
        multipliers = np.vstack([inverse @ (base.gain / x[:, None]), np.diag(1 / noise)]) * base.innovation
        return cls(
            rows, r, bands, column * bands + below - column, both[:, column] * both[:, below], multipliers
        )


class BandedSmoother:
    """Solves with T D Tᵀ from x(0) = 0, like `Smoother`. Only the last outputs may be unwatched."""

    def __init__(self, stencil: Stencil, watched: Array) -> None:
        self._stencil, self._watched = stencil, watched
        self._n = n = stencil.rows.shape[1] // 2
        self._stiffness = np.zeros((len(watched) + 1, len(stencil.rows)))
        self._factor = np.empty((len(watched), n * stencil.bands))
        self._real = np.r_[: stencil.disturbances, n : len(stencil.rows)]

    def factor(self, weights: Array, start: Array) -> bool:
        stiffness, n, stencil = self._stiffness, self._n, self._stencil
        stiffness[:-1, self._real] = 1 / weights
        stiffness[:-1, n:] *= self._watched
        if stencil.disturbances < n:
            stiffness[:-1, stencil.disturbances : n] = np.exp(-np.log(weights.ravel()[::7]).mean()) / _MADE_UP
        self._factor[:] = 0.0
        self._factor[:, stencil.entries] = np.hstack([stiffness[:-1], stiffness[1:]]) @ stencil.squares
        return _cholesky(self._factor.reshape(-1, stencil.bands))

    def solve(self, w: Array, x: Array) -> tuple[Array, Array, Array]:
        stencil, n, stiffness = self._stencil, self._n, self._stiffness[:-1]
        before, after = stencil.rows[:, :n], stencil.rows[:, n:]
        pushes = np.zeros(stiffness.shape)
        pushes[:, self._real] = w
        weighted = pushes * stiffness
        states = weighted @ after
        states[:-1] += weighted[1:] @ before
        _substitute(self._factor.reshape(-1, stencil.bands), states)
        pushes -= states @ after.T
        pushes[1:] -= states[:-1] @ before.T
        pushes *= stiffness
        return (pushes @ stencil.multipliers) * self._watched, pushes[:, self._real], x


def _cholesky(band: Array) -> bool:
    """Factor in place the matrix whose columns, from the diagonal down, are the rows of `band`."""
    if _capsules_work():
        return _lapack("dpbtrf", len(band), band.shape[1] - 1, band, band.shape[1]) == 0
    band.T[:], status = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
    return status == 0


def _substitute(band: Array, x: Array) -> None:
    """Solve in place with a factored band."""
    if _capsules_work():
        _lapack("dpbtrs", x.size, band.shape[1] - 1, 1, band, band.shape[1], x, x.size)
    else:
        x[:] = lapack.dpbtrs(band.T, x.reshape(-1, 1), lower=1)[0].reshape(x.shape)


def _lapack(name: str, *arguments: int | Array) -> int:
    """Call a routine on the lower triangle, in place, and return its status."""
    status = ctypes.c_int(0)
    pointers = [ctypes.byref(ctypes.c_int(a)) if isinstance(a, int) else a.ctypes.data for a in arguments]
    _routine(name, len(arguments) + 2)(b"L", *pointers, ctypes.byref(status))
    return status.value


@cache
def _capsules_work() -> bool:
    """Whether SciPy's Cython LAPACK is as expected. If not, its public wrappers do the same work."""
    try:
        return all(re.sub(rb"\w+_d\b", b"d", _signature(name)) == form for name, form in _ARGUMENTS.items())
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def _signature(name: str) -> bytes:
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    return get_name(cython_lapack.__pyx_capi__[name])


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    """A routine of SciPy's Cython LAPACK. Unlike `scipy.linalg.lapack`, calling it lets other threads run."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(
        cython_lapack.__pyx_capi__[name], _signature(name)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
