"""The command's entry point: every way that it can end, as a line of text and an exit status."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from polyobs.cli.terminal import note, prepare_streams
from polyobs.errors import NumericalError, PolyobsError, VerificationError

DONE, FAILED, BAD_INPUT = 0, 1, 2
# What a shell reports of a program that the signal ended.
_INTERRUPTED, _PIPE_CLOSED, _TERMINATED = 130, 141, 143


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    prepare_streams()
    try:
        with _orderly_termination(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", UserWarning)
            status = _run(argv)
            sys.stdout.flush()
            return status
    except (VerificationError, NumericalError) as error:
        return _ended(FAILED, f"error: {error}")
    except PolyobsError as error:
        return _ended(BAD_INPUT, f"error: {error}")
    except KeyboardInterrupt:
        return _ended(_INTERRUPTED, "interrupted")
    except BrokenPipeError:
        return _ended(_PIPE_CLOSED)
    except OSError as error:
        return _ended(BAD_INPUT, f"error: cannot write the result ({error}): check the disk and the output")
    except MemoryError:
        return _ended(BAD_INPUT, "error: out of memory: close other programs, or make the problem smaller")
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        return _ended(
            FAILED,
            f"internal error ({type(error).__name__}: {error}): please report it, with what "
            f"python -X dev -m polyobs prints for the same arguments",
        )


def _run(argv: Sequence[str] | None) -> int:
    from polyobs.cli.arguments import parser

    try:
        arguments = parser().parse_args(argv)
    except SystemExit as stop:
        return DONE if not stop.code else BAD_INPUT
    # Each command is imported only when it runs, so that --help is quick.
    passed = import_module(f"polyobs.cli.{arguments.command}").run(arguments)
    return DONE if passed else FAILED


def _ended(status: int, message: str | None = None) -> int:
    try:
        sys.stdout.flush()
    except OSError:
        # Or else Python would try again as it exits, and print that failure.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if message is not None:
        note(f"polyobs: {message}")
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"polyobs: warning: {message}")


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, so that no draft of a file stays behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
