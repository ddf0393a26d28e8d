"""How long work reports its progress."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives: `done` of `total` parts of `stage` (None if unknown)."""

    stage: str
    done: int
    total: int | None = None


ProgressCallback = Callable[[Progress], object] | None


def report(progress: ProgressCallback, stage: str, done: int, total: int | None = None) -> None:
    """Tell the callback, if there is one."""
    if progress is not None:
        progress(Progress(stage, done, total))
