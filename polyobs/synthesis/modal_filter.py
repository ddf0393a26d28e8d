"""An observer with a few states beyond the plant's, as the numbers that a descent moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array
from polyobs.policies.linear import LinearPolicy, Recursion


@dataclass(frozen=True, eq=False)
class ModalFilter:
    """x̂⁺ = A x̂ + gain z and ξ⁺ = F ξ + H z, with the correction P ξ + direct z.

    F is in real modal form. Its blocks have the `sizes` 1 and 2, and `poles` lists their entries end to
    end: a for the block [a], and a, b for the block [[a, b], [−b, a]], whose poles are a ± b j.
    """

    gain: Array
    sizes: tuple[int, ...]
    poles: Array
    H: Array
    P: Array
    direct: Array

    @classmethod
    def static(cls, gain: Array, direct: Array) -> "ModalFilter":
        return cls(gain, (), np.zeros(0), gain[:0], direct[:, :0], direct)

    @property
    def order(self) -> int:
        return len(self.poles)

    @cached_property
    def _pairs(self) -> NDArray[np.int_]:
        """The first state of each block of two."""
        sizes = np.array(self.sizes, dtype=int)
        return (np.cumsum(sizes) - 2)[sizes == 2]

    @cached_property
    def F(self) -> Array:
        F, i = np.diag(self.poles), self._pairs
        F[i + 1, i + 1], F[i, i + 1], F[i + 1, i] = self.poles[i], self.poles[i + 1], -self.poles[i + 1]
        return F

    def on_poles(self, on_F: Array) -> Array:
        """The gradient on `poles`, from that on F."""
        gradient, i = np.diag(on_F).copy(), self._pairs
        gradient[i] += on_F[i + 1, i + 1]
        gradient[i + 1] = on_F[i, i + 1] - on_F[i + 1, i]
        return gradient

    @property
    def vector(self) -> Array:
        """All the numbers: those that the estimates share, then each estimate's row of [P, direct]."""
        parts = self.gain, self.H, self.poles, np.hstack([self.P, self.direct])
        return np.concatenate([part.ravel() for part in parts])

    @property
    def shared(self) -> int:
        """How many numbers of `vector` the estimates share."""
        return self.gain.size + self.H.size + self.order

    def at(self, vector: Array) -> "ModalFilter":
        """The filter of the same structure that has this `vector`."""
        n, k, end = len(self.gain), self.order, self.shared
        inputs, own = vector[: end - k].reshape(n + k, -1), vector[end:].reshape(len(self.P), -1)
        return ModalFilter(inputs[:n], self.sizes, vector[end - k : end], inputs[n:], own[:, :k], own[:, k:])

    def with_block(self, pole: complex, drive: Array) -> "ModalFilter":
        """The same estimates with one more block, whose states are those of ζ⁺ = pole ζ + drive z."""
        size = 2 if pole.imag else 1
        return replace(
            self,
            sizes=(*self.sizes, size),
            poles=np.append(self.poles, [pole.real, -pole.imag][:size]),
            H=np.vstack([self.H, *[drive.real, drive.imag][:size]]),
            P=np.pad(self.P, ((0, 0), (0, size))),
        )

    def policy(self, order: int, current: bool, offsets: Array | None) -> LinearPolicy:
        """The filter as a policy of this order, with idle states at the end if it needs fewer.

        Each block is turned and scaled so that its strongest input enters as 1, or as 1 and 0, which saves
        multiplications and leaves F as it is.
        """
        H, P, first = self.H.copy(), self.P.copy(), 0
        for size in self.sizes:
            block, first = slice(first, first + size), first + size
            column = int(np.argmax(np.linalg.norm(H[block], axis=0)))
            a, b = np.append(H[block, column], 0.0)[:2]
            if a or b:
                turn = np.array([[a, -b], [b, a]])[:size, :size]
                H[block], P[:, block] = np.linalg.solve(turn, H[block]), P[:, block] @ turn
                H[block, column] = np.eye(size)[0]
        idle = (0, order - self.order)
        arrays = np.pad(self.F, idle), np.pad(H, (idle, (0, 0))), np.pad(P, ((0, 0), idle))
        taps = self.direct[None] if current else None
        return LinearPolicy(self.gain, taps, recursion=Recursion(*arrays) if order else None, offsets=offsets)
