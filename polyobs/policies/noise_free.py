"""The observers that assume no noise, and why nothing that works with bounds takes them."""

from typing import Any, ClassVar, NoReturn

from polyobs.errors import InputError


class NoiseFreeObserver:
    """An observer that has a loop of its own, and no bound on its error.

    It answers to the names of `Policy`, which released programs may test for, but only to say so.
    """

    # How to state the same plant with its noise.
    guaranteed_twin: ClassVar[str]

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise InputError(
            f"this {type(self).__name__} assumes data with no noise and is no policy of a linear plant, so "
            f"it has no error bound to prove, simulate or save: call its own run method, or for guaranteed "
            f"intervals give Tracker {self.guaranteed_twin}"
        )

    start = inject = correct = _refuse


def refuse_noise_free(value: Any) -> None:
    """Raise, with the reason and the remedy, if `value` is such an observer."""
    if isinstance(value, NoiseFreeObserver):
        value._refuse()
