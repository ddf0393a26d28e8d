"""What is proved of a policy, as the plain tables that a running estimator reads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from polyobs.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Guarantee:
    """Bounds on the errors and on the checks of consistency, step by step.

    In every table row k is for step k, and the last row holds for all later steps.

    Attributes
    ----------
    lower, upper : (steps, estimates)
        lower ≤ true value − estimate ≤ upper, in exact arithmetic.
    checks : (checks, outputs + estimates)
        While the stated bounds hold, ``checks @ [z, correction]`` lies between `check_lower` and
        `check_upper`, which are (steps, checks) and may be infinite.
    rounding : (estimates + checks, states + outputs + inputs + 1)
        Let m be the largest ``[|x̂|, |z|, |u|, 1]`` so far, x̂ being the copy's state. Running in double
        precision widens both sides of the errors and the checks by at most ``rounding @ m``.
    headroom : (states + outputs + inputs + 1,)
        That holds while ``headroom @ m ≤ 1``. Past it nothing is guaranteed.
    pulse : callable, or None
        Gives (lags, estimates + checks, outputs): how far a unit error in one sample of each output moves
        each error and check, by lag; the last row bounds the sum over all later lags. It holds from step
        `pulse_from` on, and needs the first checks to be the innovations. None if no such bound is known.
    drift : (doublings, estimates + checks, states + outputs + inputs + 1), or None
        Where rounding builds up with time, row i is added to `rounding` at the steps below 2ⁱ.
    """

    lower: Array
    upper: Array
    checks: Array
    check_lower: Array
    check_upper: Array
    rounding: Array
    headroom: Array
    pulse: Callable[[], Array] | None = None
    pulse_from: int = 0
    drift: Array | None = None

    def drifted(self, steps: NDArray[np.intp], sizes: Array) -> Array | float:
        """What `drift` adds at these steps, for the magnitudes m in `sizes` (time first)."""
        if self.drift is None:
            return 0.0
        rates = self.drift.take(np.frexp(steps)[1], axis=0, mode="clip")
        return np.einsum("kem,k...m->k...e", rates, sizes)
