"""Noticing Problem(A, B, C, D), written in the customary order where the order is A, C, E, B, D."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from polyobs.errors import InputError, PolyobsError
from polyobs.model.matrices import plant_matrices

_Init = TypeVar("_Init", bound=Callable[..., None])
_REMEDY = "Problem's order is A, C, E, B, D, so name the matrices, as in Problem(A=A, B=B, C=C, D=D, ...)"


def noticing_customary_order(init: _Init) -> _Init:
    """`Problem.__init__`, which also says so where unnamed matrices look like A, B, C and D.

    Where the shapes fit both orders, the sign is a fourth matrix of zeros: usual for D, and useless as B.
    """

    @wraps(init)
    def checked(self: Any, *matrices: Any, **named: Any) -> None:
        if 3 <= len(matrices) <= 4 and not named.keys() & {"B", "C"}:
            A, second, third, fourth = (*matrices, None)[:4]
            ours = _reading(A, second, third, fourth, named.get("D"))
            theirs = _reading(A, third, None, second, fourth)
            if isinstance(theirs, dict):
                if isinstance(ours, InputError):
                    raise InputError(f"{ours}. The shapes fit the customary order A, B, C, D, but {_REMEDY}")
                if isinstance(ours, dict) and ours["B"].size and not np.any(ours["B"]) and "D" not in named:
                    warnings.warn(
                        f"the fourth matrix is zero, as D often is, but it was read as B: {_REMEDY}",
                        stacklevel=2,
                    )
        init(self, *matrices, **named)

    return cast(_Init, checked)


def _reading(A: Any, C: Any, E: Any, B: Any, D: Any) -> dict[str, Any] | PolyobsError:
    try:
        return plant_matrices(A, C, E, B, D)
    except PolyobsError as error:
        return error
