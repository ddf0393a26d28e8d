"""Linear parameter-varying plants whose inputs are unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyobs.common.arrays import Array, as_array, as_count, frozen
from polyobs.errors import InputError, LimitError
from polyobs.model.matrices import columns_on_state, rows_on_state, state_matrix
from polyobs.model.scaling import balance
from polyobs.reconstruction.user_functions import UserFunction, as_range, range_size, sample_range

# For each of the states, inputs, outputs and parameters.
MAX_LPV_SIZE = 40

_SAMPLES = 256
_UNDEFINED_DRAWS = 2000


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LpvSystem:
    """The plant x⁺ = A(θ) x + B(θ) u, y = C(θ) x + D(θ) u, where θ is measured and u is unknown.

    Parameters
    ----------
    A, B, C, D : array_like or callable
        The shapes are (states, states), (states, inputs), (outputs, states) and (outputs, inputs).
        Each is a constant matrix; or a list [M₀, M₁, …] of matrices, meaning M₀ + θ₁ M₁ + …; or any
        function from θ to a matrix. D defaults to zero, and B may be None if there is no input.
    parameters : int, optional
        The number of entries of θ. By default it is read from the other arguments, or is the least that
        the functions accept.
    domain : (lower, upper), optional
        The range of θ, each side one number or one per parameter. The structure of the plant is read
        from a seeded sample of it. The default, values of size 1, serves any analytic dependence.
    modes : array_like, (modes, parameters), optional
        In place of `domain`, the few values that θ takes in a switched plant, one per row.

    Attributes
    ----------
    states, inputs, outputs, parameters : int

    Examples
    --------
    >>> LpvSystem(lambda theta: [[-4, 1, 0], [theta, 0, 1], [-2, 0, 0]], [0, 1, 1], [1, 0, 0])
    LpvSystem(3 states, 1 inputs, 1 outputs, 1 parameters)
    """

    states: int
    inputs: int
    outputs: int
    parameters: int
    _parts: dict[str, Any]
    _balanced: BalancedLpv

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        parameters: int | None = None,
        domain: Any = None,
        modes: ArrayLike | None = None,
    ) -> None:
        if domain is not None and modes is not None:
            raise InputError("domain and modes both say where θ lies: give one of them")
        given = {"A": A, "B": [] if B is None else B, "C": C, "D": 0 if D is None else D}
        given = {key: value if callable(value) else as_array(value, key) for key, value in given.items()}
        table = None if modes is None else _modes(modes)
        faults = []
        for count in _parameter_counts(given, parameters, domain, table):
            parts = {key: _part(value, key, count) for key, value in given.items()}
            try:
                samples = _sample(parts, count, domain, table)
                break
            except InputError as error:
                faults.append(error)
        else:
            raise faults[0]
        (n, m), p = samples[0][1].shape, len(samples[0][2])
        if max(n, m, p) > MAX_LPV_SIZE:
            raise LimitError(
                f"the plant has {n} states, {m} inputs and {p} outputs, past the limit of {MAX_LPV_SIZE} "
                f"for each: reduce the model"
            )
        self.__dict__.update(states=n, inputs=m, outputs=p, parameters=count, _parts=parts)
        systems = np.array([_joined(self, matrices) for matrices in samples])
        typical = np.quantile(np.abs(systems), 0.9, axis=0)
        # An input is balanced as a state that nothing drives, so that D takes part too.
        units, y, _ = balance(np.vstack([typical[:n], np.zeros((m, n + m))]), typical[n:])
        self.__dict__["_balanced"] = BalancedLpv(self, systems, (units[:n], units[n:], y))

    def __repr__(self) -> str:
        return (
            f"LpvSystem({self.states} states, {self.inputs} inputs, {self.outputs} outputs, "
            f"{self.parameters} parameters)"
        )

    def matrices(self, theta: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """The plant's matrices at one value of θ.

        Parameters
        ----------
        theta : array_like, (parameters,)
            The value of θ.

        Returns
        -------
        tuple of ndarray
            A, B, C and D: (states, states), (states, inputs), (outputs, states) and (outputs, inputs).

        Examples
        --------
        >>> LpvSystem([[[0.5]], [[1]]], [1], [1]).matrices([0.25])[0]
        array([[0.75]])
        """
        point = as_array(theta, "theta").ravel()
        if len(point) != self.parameters:
            raise InputError(f"theta has {len(point)} entries: give {self.parameters}, one per parameter")
        return _shaped(_evaluate(self._parts, point))


class BalancedLpv:
    """A plant's [[A, B], [C, D]] in the `units` of x, u and y that balance it; `samples` are at random θ."""

    def __init__(self, system: LpvSystem, samples: Array, units: tuple[Array, Array, Array]) -> None:
        self._system, self.units = system, units
        self.samples = frozen(self._scaled(samples))

    def along(self, theta: Array) -> Array:
        """The matrix for each row of theta."""
        systems = [_joined(self._system, _shaped(_evaluate(self._system._parts, point))) for point in theta]
        return self._scaled(np.array(systems).reshape(len(theta), *self.samples.shape[1:]))

    def _scaled(self, systems: Array) -> Array:
        x, u, y = self.units
        return systems * np.concatenate([x, u]) / np.concatenate([x, y])[:, None]


def balanced(system: LpvSystem) -> BalancedLpv:
    """The form of a plant that its observer works with."""
    return system._balanced


def _joined(system: LpvSystem, matrices: tuple[Array, Array, Array, Array]) -> Array:
    A, B, C, D = matrices
    if B.shape != (system.states, system.inputs) or len(C) != system.outputs:
        raise InputError("the matrices change their shapes with θ: keep each shape fixed")
    return np.vstack([np.hstack([A, B]), np.hstack([C, D])])


class _Undefined(InputError):
    """A matrix has no value at this θ."""


def _modes(value: ArrayLike) -> Array:
    table = as_array(value, "modes")
    if table.ndim > 2 or not table.size:
        raise InputError(f"modes has the shape {table.shape}: give one value of θ per row")
    return table if table.ndim == 2 else table.reshape(-1, 1)


def _parameter_counts(given: dict[str, Any], parameters: Any, domain: Any, modes: Array | None) -> range:
    """The numbers of parameters to try, in order."""
    terms = [len(value) - 1 for value in given.values() if not callable(value) and value.ndim == 3]
    least = max([1, *terms])
    if parameters is not None:
        count = as_count(parameters, "parameters", least=1)
    elif modes is not None:
        count = modes.shape[1]
    else:
        count = max(least, range_size(domain, "domain"))
        if count == least <= MAX_LPV_SIZE and any(map(callable, given.values())):
            return range(least, MAX_LPV_SIZE + 1)
    if count > MAX_LPV_SIZE:
        raise LimitError(f"θ has {count} entries, past the limit of {MAX_LPV_SIZE}: merge some")
    if count < least or (modes is not None and modes.shape[1] != count):
        raise InputError(
            f"the matrices, parameters and modes disagree on whether θ has {count} entries: match them"
        )
    return range(count, count + 1)


def _part(value: Any, name: str, count: int) -> Any:
    if callable(value):
        return UserFunction(value, name, scalar_last=count == 1)
    if value.ndim > 3 or (value.ndim == 3 and not len(value)):
        raise InputError(f"{name} has the shape {value.shape}: give a matrix, a list of them, or a function")
    return value


def _evaluate(parts: dict[str, Any], theta: Array) -> list[Array]:
    matrices = []
    for key, part in parts.items():
        if isinstance(part, UserFunction):
            matrix = part(theta)
            if matrix is None:
                raise _Undefined(
                    f"{key} {part.fault} at θ = {theta.tolist()}: give a function of θ that returns a "
                    f"matrix, and the domain on which it is defined"
                )
        elif part.ndim == 3:
            matrix = part[0] + np.einsum("i,ijk->jk", theta[: len(part) - 1], part[1:])
        else:
            matrix = part
        matrices.append(matrix)
    return matrices


def _shaped(matrices: list[Array]) -> tuple[Array, Array, Array, Array]:
    A, D = state_matrix(matrices[0]), matrices[3]
    B, C = columns_on_state(matrices[1], "B", len(A)), rows_on_state(matrices[2], "C", len(A))
    p, m = len(C), B.shape[1]
    if not p:
        raise InputError("C is empty: give one row per output")
    if D.size <= 1 and not D.any():
        D = np.zeros((p, m))
    if D.shape != (p, m) and not (D.ndim < 2 and min(p, m) == 1 and D.size == p * m):
        raise InputError(f"D has the shape {D.shape} but C has {p} rows and B {m} columns: give {p}×{m}")
    return A, B, C, D.reshape(p, m)


def _sample(
    parts: dict[str, Any], count: int, domain: Any, modes: Array | None
) -> list[tuple[Array, Array, Array, Array]]:
    """The matrices at every mode, or at random points of the domain where they are defined."""
    if modes is not None:
        return [_shaped(_evaluate(parts, theta)) for theta in modes]
    sides, rng = as_range(domain, "domain", count), np.random.default_rng(0)
    samples = []
    for draw in range(_UNDEFINED_DRAWS):
        try:
            samples.append(_shaped(_evaluate(parts, sample_range(sides, rng))))
        except _Undefined as error:
            if not samples and draw >= _SAMPLES:
                raise InputError(str(error)) from None
        if len(samples) == _SAMPLES:
            break
    return samples
