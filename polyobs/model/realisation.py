"""Minimal realisations of transfer matrices, checked against the frequency response.

One rank decision on a whole model fails when its poles or its gains span many decades. So the poles are
grouped, and each group is realised alone, in its own units: Cauchy's integral around the group gives the
Markov parameters of its partial fraction, and Ho and Kalman's factorisation of their Hankel matrix gives
the fewest states that have them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import EPS, Array
from polyobs.errors import InputError, NumericalError
from polyobs.model.transfer import (
    Complex,
    Ratio,
    Realisation,
    Transfer,
    controller_form,
    observer_form,
    response,
)

# Poles that this relative change of the coefficients could join are one group. Grouping merges no pole.
_COEFFICIENT_DOUBT = 1e-10
# A pole this small beside the fastest is grouped with one at 0.
_ROOT_DOUBT = 1e-13
# A state this weak beside the response around its poles is spurious. The check decides between the two.
_WEAK = (1e-9, 1e-13)
# The largest relative error in the frequency response, beyond what rounding explains. Errs towards refusing.
_SAME_RESPONSE = 1e-7
# How many roundings a coefficient of the user's, and a term of a partial fraction, are taken to carry.
_COEFFICIENT_ROUNDINGS, _TERM_ROUNDINGS = 30, 1000
# The response is checked down to this fraction of the fastest pole's frequency.
_SLOWEST = 1e-12


def minimal_realisation(G: Transfer, canonical: Realisation, *, discrete: bool) -> Realisation:
    """The realisation of G with the fewest states that has its response; `canonical`, if that is one."""
    if not len(canonical.A):
        raise InputError("the system is a constant gain, with no state to estimate: give one with poles")
    with np.errstate(all="ignore"):
        groups, points = _pole_groups(G), _frequencies(G, discrete)
        modal = [_modal_form(G, groups, weak, near) for near in (False, True) for weak in _WEAK]
        candidates = [canonical, observer_form(G), controller_form(G), *modal]
        for model in sorted(filter(None, candidates), key=lambda model: len(model.A)):
            if _has_response(model, G, points):
                if not len(model.A):
                    raise InputError("the system's zeros cancel all its poles: give one with a state")
                return model
    raise NumericalError(
        "no state-space form of the transfer function has its frequency response in floating point: "
        "give a state-space model"
    )


@dataclass(frozen=True, eq=False)
class _Group:
    """Poles within `extent` of `centre`, and `gap` from any other; `counts` has each entry's number."""

    centre: complex
    extent: float
    gap: float
    counts: NDArray[np.intp]


def _pole_groups(G: Transfer) -> list[_Group]:
    """Groups of poles, each well apart from the rest. Of two conjugate groups, the upper one."""
    from scipy.sparse.csgraph import connected_components

    entries = [entry for row in G for entry in row]
    found = [(i, *pole) for i, entry in enumerate(entries) for pole in _poles(entry)]
    owners, poles, doubts = map(np.array, zip(*found, strict=True))
    doubts = doubts + _ROOT_DOUBT * np.abs(poles).max()
    linked = np.abs(poles[:, None] - poles) <= doubts[:, None] + doubts
    while True:
        count, labels = connected_components(linked, directed=False)
        groups, settled = [], True
        for inside in labels == np.arange(count)[:, None]:
            centre = poles[inside].mean()
            distance = np.abs(poles - centre)
            spread, gap = distance[inside].max(), distance[~inside].min(initial=np.inf)
            if gap < 5 * spread:
                linked[np.ix_(inside, ~inside & (distance <= 1.01 * gap))], settled = True, False
            extent = spread + doubts[inside].max()
            if abs(centre.imag) <= spread + _ROOT_DOUBT * abs(centre):
                centre = complex(centre.real)
            counts = np.bincount(owners[inside], minlength=len(entries)).reshape(len(G), -1)
            groups.append(_Group(centre, extent, gap, counts))
        if settled:
            return [group for group in groups if group.centre.imag >= 0]


def _poles(entry: Ratio) -> Iterator[tuple[complex, float]]:
    """Each pole, and how far a doubt in the coefficients moves it."""
    for factor in entry.below:
        for pole in np.roots(factor):
            change = _COEFFICIENT_DOUBT * np.polyval(np.abs(factor), abs(pole))
            orders = np.arange(1, len(factor))
            taylor = [abs(np.polyval(np.polyder(factor, k), pole)) / math.factorial(k) for k in orders]
            yield complex(pole), float(np.nanmin((change / np.array(taylor)) ** (1 / orders)))


def _modal_form(G: Transfer, groups: list[_Group], weak: float, near: bool) -> Realisation | None:
    """A block for each group, from a circle far from its poles or `near` them; None if that overflows."""
    from scipy.linalg import block_diag

    blocks = []
    for group in groups:
        radius = 0.45 * group.gap if group.gap < np.inf else max(abs(group.centre), 3 * group.extent) or 1.0
        if near and group.counts.max() > 1 and group.extent:
            radius = min(radius, 3 * group.extent)
        try:
            A, B, C = _ho_kalman(G, group, radius, weak)
        except np.linalg.LinAlgError:
            return None
        if group.centre.imag:
            A = np.block([[A.real, -A.imag], [A.imag, A.real]])
            B, C = np.vstack([B.real, B.imag]), 2 * np.hstack([C.real, -C.imag])
        blocks.append((A.real, B.real, C.real))
    As, Bs, Cs = zip(*blocks, strict=True)
    D = np.array([[entry.feedthrough for entry in row] for row in G])
    return Realisation(block_diag(*As), np.vstack(Bs), np.hstack(Cs), D)


def _ho_kalman(G: Transfer, group: _Group, radius: float, weak: float) -> tuple[Complex, Complex, Complex]:
    """A, B and C of the group's partial fraction, with states of about the size of the outputs."""
    depth = int(max(group.counts.sum(axis=0).max(), group.counts.sum(axis=1).max()))
    count = 64 + 4 * depth
    circle = np.exp(2j * np.pi * np.arange(count) / count)
    values, doubts = (part * (group.counts > 0) for part in response(G, group.centre + radius * circle))
    rows, columns = _units(np.abs(values).max(axis=0))
    markov: Complex = np.fft.ifft(values / rows / columns, axis=0)[1:]
    markov = markov if group.centre.imag else markov.real
    hankel, shifted = (np.block([list(markov[i + k :][:depth]) for i in range(depth)]) for k in (0, 1))
    left, strengths, right = np.linalg.svd(hankel, full_matrices=False)
    rank = int((strengths > max(weak, 4 * depth * (doubts / rows / columns).max())).sum())
    # Only a zero can cancel a pole, however weak its state looks.
    zeros = [[(np.abs(entry.zeros - group.centre) < radius).sum() for entry in row] for row in G]
    rank = max(rank, int((group.counts - np.array(zeros))[np.abs(values).any(axis=0)].max(initial=0)))
    left, right = left[:, :rank], right[:rank]
    A = left.conj().T @ shifted @ right.conj().T / strengths[:rank]
    B = strengths[:rank, None] * right[:, : len(columns)] * columns
    size = rows[group.counts.any(axis=1)].max()
    return group.centre * np.eye(rank) + radius * A, radius * size * B, rows * left[: len(rows)] / size


def _units(sizes: Array) -> tuple[Array, Array]:
    """A column and a row by which to divide, so that each row and each column peaks at about 1."""
    rows, columns = np.ones((len(sizes), 1)), np.ones(sizes.shape[1])
    for _ in range(12):
        scaled = sizes / rows / columns
        across, down = scaled.max(axis=1, keepdims=True), scaled.max(axis=0)
        rows, columns = rows * np.where(across, across, 1) ** 0.5, columns * np.where(down, down, 1) ** 0.5
    return rows, columns


def _frequencies(G: Transfer, discrete: bool) -> Complex:
    """Points just off the axis of frequencies, at and around each corner of the Bode plot."""
    entries = [entry for row in G for entry in row]
    poles = np.concatenate([np.roots(factor) for entry in entries for factor in entry.below]) + 0j
    corners = np.concatenate([poles, *(entry.zeros for entry in entries)])
    corners = np.abs(np.log(corners[corners != 0]) if discrete else corners)
    fastest = np.pi if discrete else np.abs(poles).max() or corners.max(initial=0) or 1.0
    corners = np.append(corners[(corners > _SLOWEST * fastest) & (corners < fastest)], fastest)
    points = np.outer(np.unique(corners.astype(np.float32)), [0.31, 0.999, 3.1]).ravel() * (0.003 + 1j)
    return np.exp(points) if discrete else points


def _has_response(model: Realisation, G: Transfer, points: Complex) -> bool:
    """Whether the model's response is G's, as nearly as G's own coefficients fix it."""
    from scipy.linalg import matrix_balance

    if not all(np.isfinite(matrix).all() for matrix in model):
        return False
    A, B, C, D = model
    if len(A):
        A, (units, _) = matrix_balance(A, permute=False, separate=True)
        B, C = B / units[:, None], C * units
    for point, value, doubt in zip(points, *response(G, points), strict=True):
        try:
            states = np.linalg.solve(point * np.eye(len(A)) - A, B)
        except np.linalg.LinAlgError:
            return False
        rows, columns = _units(np.abs(value))
        terms = np.abs(C) @ np.abs(states) + np.abs(D)
        rounding = _COEFFICIENT_ROUNDINGS * doubt + _TERM_ROUNDINGS * EPS * terms
        allowed = _SAME_RESPONSE * rows * columns + rounding
        if not (np.abs(C @ states + D - value) <= allowed).all():
            return False
    return True
