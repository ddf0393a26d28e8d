"""Printing to any terminal. Nothing is read as markup, and control codes are spelt out."""

import codecs
import io
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from polyobs.files.text import printable

if TYPE_CHECKING:
    from polyobs.common.progress import Progress

# Where there is no terminal for a bar: seconds before the first line of progress, and between lines.
_LINE_DELAY, _LINE_INTERVAL = 3.0, 10.0

_IN_ASCII = {"×": "x", "−": "-", "±": "+/-", "≤": "<=", "≥": ">=", "λ": "lambda", "Ω": "Omega", "…": "..."}


def prepare_streams() -> None:
    """Make standard output and error take any text, whatever their encoding."""
    codecs.register_error("polyobs-ascii", _spelt_in_ascii)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="polyobs-ascii")


def say(text: str = "") -> None:
    """Print a line of the result."""
    print(printable(text))


def note(text: str) -> None:
    """Print a line beside the result, on standard error."""
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def say_table(header: Sequence[str], rows: Sequence[Sequence[str]], *, last: bool = True) -> None:
    """Print names on the left and figures to their right, between blank lines. No cell is cut short."""
    from rich.cells import cell_len

    encoding = sys.stdout.encoding or "utf-8"
    table = [
        [printable(c).encode(encoding, "polyobs-ascii").decode(encoding) for c in r] for r in (header, *rows)
    ]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    print()
    for name, *cells in table:
        figures = (
            " " * (width - cell_len(cell)) + cell for cell, width in zip(cells, widths[1:], strict=True)
        )
        print("  ".join([name + " " * (widths[0] - cell_len(name)), *figures]))
    if last:
        print()


@contextmanager
def progress_display(*, quiet: bool = False) -> Iterator[Any]:
    """A `progress` callback that shows long work on standard error: a bar, or a line now and then."""
    if quiet:
        yield None
    elif not sys.stderr.isatty():
        yield _ProgressLines()
    else:
        bar = _ProgressBar()
        try:
            yield bar
        finally:
            bar.display.stop()


class _ProgressLines:
    def __init__(self) -> None:
        self.due = time.monotonic() + _LINE_DELAY

    def __call__(self, progress: "Progress") -> None:
        if time.monotonic() >= self.due:
            self.due = time.monotonic() + _LINE_INTERVAL
            share = f"{100 * progress.done // progress.total} %" if progress.total else progress.done
            note(f"{progress.stage}: {share}")


class _ProgressBar:
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self.display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True),
            transient=True,
            redirect_stdout=False,
        )
        self.stage, self.task = "", self.display.add_task("")

    def __call__(self, progress: "Progress") -> None:
        if progress.stage != self.stage:
            self.display.remove_task(self.task)
            self.stage, self.task = (
                progress.stage,
                self.display.add_task(printable(progress.stage), total=None),
            )
        self.display.update(self.task, completed=progress.done, total=progress.total)
        self.display.start()


def _spelt_in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(
        _IN_ASCII.get(c) or ascii(c)[1:-1] for c in error.object[error.start : error.end]
    ), error.end
