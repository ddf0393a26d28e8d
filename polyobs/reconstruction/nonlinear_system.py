"""A nonlinear plant given as plain functions."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, as_count
from polyobs.errors import InputError, LimitError
from polyobs.reconstruction.user_functions import UserFunction, as_range, range_size, sample_range

MAX_NONLINEAR_STATES = 20

_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class NonlinearSystem:
    """x⁺ = f(x, u), y = h(x). Methods give None where the user's functions have no value.

    `domain` and `input_domain` are 2 × size arrays of lower and upper ends.
    """

    f: UserFunction
    h: UserFunction
    inverse: UserFunction | None
    domain: Array
    input_domain: Array

    @classmethod
    def of(
        cls, f: Any, h: Any, inverse: Any, states: Any, inputs: Any, domain: Any, input_domain: Any
    ) -> "NonlinearSystem":
        """The plant that the arguments of `deadbeat_observer` describe."""
        m = _count_inputs(f, input_domain) if inputs is None else as_count(inputs, "inputs")
        if states is None:
            states = _count_states(f, h, m, domain, input_domain)
        n = as_count(states, "states", least=1)
        if n > MAX_NONLINEAR_STATES:
            raise LimitError(f"the plant has {n} states, past the limit of {MAX_NONLINEAR_STATES}: reduce it")
        if input_domain is not None and not m:
            raise InputError("input_domain is given but the plant has no input: give inputs too")
        return cls(
            UserFunction(f, "f", scalar_last=m == 1),
            UserFunction(h, "h"),
            None if inverse is None else UserFunction(inverse, "inverse", scalar_last=m == 1),
            as_range(domain, "domain", n),
            as_range(input_domain, "input_domain", m),
        )

    @property
    def states(self) -> int:
        return self.domain.shape[1]

    @property
    def inputs(self) -> int:
        return self.input_domain.shape[1]

    def contains(self, x: Array) -> bool:
        return bool(((self.domain[0] <= x) & (x <= self.domain[1])).all())

    def apply(self, function: UserFunction, x: Array, u: Array) -> Array | None:
        """f or its inverse."""
        result = function(x, u, size=len(x)) if len(u) else function(x, size=len(x))
        return None if result is None else result.ravel()

    def measure(self, x: Array) -> Array | None:
        result = self.h(x)
        return None if result is None else result.ravel()

    def follow(self, x: Array | None, inputs: Array) -> Array | None:
        """The state that x reaches under the inputs, which are one row per step."""
        for u in inputs:
            if x is not None:
                x = self.apply(self.f, x, u)
        return x

    def outputs(self, x: Array | None, inputs: Array) -> Array | None:
        """The outputs from x on, one row per row of `inputs`, whose last is not needed."""
        rows = []
        for k in range(len(inputs)):
            if k:
                x = self.follow(x, inputs[k - 1 : k])
            y = None if x is None else self.measure(x)
            if y is None:
                return None
            rows.append(y)
        if any(len(y) != len(rows[0]) for y in rows):
            raise InputError("h changes its number of outputs with x: return the same number always")
        return np.array(rows)

    def trials(self, count: int, steps: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """Up to `count` random first states and inputs from which the plant can be followed for `steps`."""
        found = []
        for _ in range(_DRAWS):
            x = sample_range(self.domain, rng)
            u = np.array([sample_range(self.input_domain, rng) for _ in range(steps)])
            if self.outputs(x, u) is not None and self.follow(x, u) is not None:
                found.append((x, u))
                if len(found) == count:
                    break
        if not found:
            culprit = self.h if self.measure(x) is None else self.f
            raise InputError(
                f"{culprit.name} {culprit.fault}, and none of {_DRAWS} random states could be followed for "
                f"{steps} steps: check states ({self.states}) and inputs ({self.inputs}), and give the "
                f"domain in which f and h are defined"
            )
        return found


def _count_states(f: Any, h: Any, inputs: int, domain: Any, input_domain: Any) -> int:
    """As many as `domain` has, if that is several; else the one number that f and h accept."""
    if (count := range_size(domain, "domain")) > 1:
        return count
    rng = np.random.default_rng(0)

    def accepts(n: int) -> bool:
        system = NonlinearSystem.of(f, h, None, n, inputs, domain, input_domain)
        draws = (
            (sample_range(system.domain, rng), sample_range(system.input_domain, rng))
            for _ in range(_DRAWS // 10)
        )
        return any(
            system.measure(x) is not None and system.apply(system.f, x, u) is not None for x, u in draws
        )

    least = next(filter(accepts, range(1, MAX_NONLINEAR_STATES + 1)), None)
    if least is None or (least < MAX_NONLINEAR_STATES and accepts(least + 1)):
        raise InputError(
            "the number of states could not be read from f and h: give states, and inputs if any"
        )
    return least


def _count_inputs(f: Any, input_domain: Any) -> int:
    """As many as `input_domain` has; else one if f needs a second argument."""
    if input_domain is not None:
        return range_size(input_domain, "input_domain")
    try:
        inspect.signature(f).bind(None)
    except TypeError:
        return 1
    except ValueError:
        pass
    return 0
