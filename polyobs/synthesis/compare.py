"""The methods side by side on one problem."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from polyobs.certify.design import Design, proved_design, steady_floors_of
from polyobs.common.progress import ProgressCallback
from polyobs.errors import NumericalError, PolyobsError, VerificationError
from polyobs.model.lumped import lumped
from polyobs.model.problem import Problem
from polyobs.synthesis.linear import kalman_policy
from polyobs.synthesis.methods import design

# Explicit sets are past their vertex budget beyond this, so the comparison does not wait for the refusal.
_MAX_POLYHEDRAL_STATES = 4


class Failure(str):
    """The text in place of a design whose method applies, but failed in its arithmetic or its proof."""


def compare(
    problem: Problem,
    *,
    form: str | None = None,
    functional: ArrayLike | None = None,
    gap: float | None = None,
    progress: ProgressCallback = None,
) -> dict[str, Design | str]:
    """The "kalman", "linear", "polyhedral" and "lifted" designs, or text that says why one is absent.

    Where a method does not apply, or is past its limits, the text is the reason. Where it applies but its
    arithmetic or its proof fails, the text begins with "FAILED: ".
    """
    lifted = design(problem, method="lifted", form=form, functional=functional, gap=gap, progress=progress)
    form, rows = lifted.form, lifted.functional

    def kalman() -> Design:
        policy = kalman_policy(lumped(problem), rows, lifted.form)
        return proved_design(
            problem, policy, steady_floors_of(lifted), method="given", form=form, functional=rows
        )

    def other(method: str) -> Design | str:
        if method == "polyhedral" and len(problem.A) > _MAX_POLYHEDRAL_STATES:
            return f"explicit sets are practical up to {_MAX_POLYHEDRAL_STATES} states"
        return design(problem, method=method, form=form, functional=rows, progress=progress)

    return {
        "kalman": _or_reason(kalman),
        "linear": _or_reason(lambda: other("linear")),
        "polyhedral": _or_reason(lambda: other("polyhedral")),
        "lifted": lifted,
    }


def _or_reason(make: Callable[[], Design | str]) -> Design | str:
    try:
        return make()
    except (NumericalError, VerificationError) as error:
        return Failure(f"FAILED: {error}")
    except PolyobsError as error:
        return str(error)
