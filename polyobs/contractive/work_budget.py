"""Limits on the work of a search, counted so that a refusal is the same on every machine."""

from polyobs.errors import LimitError

# One exact check for several outputs. A unit is about a microsecond of one core.
MAX_CHECK_WORK = 30_000_000


class Budget:
    """Work that is left. Going past it raises `LimitError` with `refusal`."""

    def __init__(self, work: float, refusal: str) -> None:
        self.left, self._refusal = work, refusal

    @classmethod
    def for_check(cls) -> "Budget":
        return cls(
            MAX_CHECK_WORK,
            f"the exact rate of this set needs more than the limit of {MAX_CHECK_WORK} units of work: "
            f'give a set with fewer facets, or use method="lifted"',
        )

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise LimitError(self._refusal)
