"""Writing files whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from polyobs.errors import InputError

FilePath = str | os.PathLike[str]

_REMEDIES = {
    errno.ENOSPC: "free some space, or write to another disk",
    errno.EDQUOT: "free some space, or write to another disk",
    errno.ENOENT: "create its folder first",
    errno.EISDIR: "name a file, not a folder",
}


def as_path(value: Any) -> Path:
    """A file name, checked."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"expected a file name but got {type(value).__name__}: give a string or a Path")
    name = os.fsdecode(value)
    with suppress(UnicodeError):
        if name and b"\0" not in os.fsencode(name):
            return Path(os.path.expanduser(name))
    raise InputError(f"{name!r} is not a file name: name a file")


@contextmanager
def atomic_write(path: FilePath, *, binary: bool = False, encoding: str = "utf-8") -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only if the block ends without an exception.

    Text is written with its line ends as they are. A failure to write raises `InputError`. A device or a
    pipe cannot be replaced, so it is written directly.
    """
    target = as_path(path)
    with _reported(target), _draft_of(target) as draft:
        with _opened(draft or target, binary, encoding) as stream:
            yield stream
        if draft is not None:
            os.replace(draft, target.resolve())


def write_files(contents: Mapping[Any, str | bytes]) -> None:
    """Write files that belong together, text as UTF-8: all of them change, or none does."""
    with ExitStack() as cleanup:
        drafts = {}
        for path, content in contents.items():
            target = as_path(path)
            with _reported(target):
                draft = cleanup.enter_context(_draft_of(target))
                with _opened(draft or target, isinstance(content, bytes), "utf-8") as stream:
                    stream.write(content)
            if draft is not None:
                drafts[target] = draft
        with ExitStack() as undo:
            for target, draft in drafts.items():
                with _reported(target):
                    real = target.resolve()
                    if real.exists():
                        backup = cleanup.enter_context(_temporary_beside(real))
                        shutil.copy2(real, backup)
                        undo.callback(os.replace, backup, real)
                    else:
                        undo.callback(real.unlink, missing_ok=True)
                    os.replace(draft, real)
            undo.pop_all()


def require_writable(path: FilePath) -> None:
    """Refuse now a file that could not be written later."""
    target = as_path(path)
    with _reported(target), _draft_of(target):
        pass


def require_distinct(output: FilePath, others: Iterable[FilePath]) -> None:
    """Refuse an output that would overwrite one of the other files, under whatever name."""
    target = as_path(output)
    for other in map(as_path, others):
        try:
            same = target.samefile(other) and target.is_file()
        except OSError:
            same = os.path.realpath(target) == os.path.realpath(other)
        if same:
            raise InputError(f"writing {target} would overwrite {other}: choose another name")


@contextmanager
def _reported(target: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "choose another file or folder")
        raise InputError(f"cannot write {target} ({error.strerror or error}): {remedy}") from None


@contextmanager
def _draft_of(target: Path) -> Iterator[Path | None]:
    """An empty file that can be renamed to `target`; None if that is a device or a pipe."""
    try:
        target.stat()
    except FileNotFoundError:
        exists = False
    else:
        exists = True
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if exists and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    if exists and not target.is_file():
        yield None
        return
    with _temporary_beside(target.resolve()) as draft:
        if exists:
            with suppress(OSError):  # Some file systems have no modes.
                shutil.copymode(target, draft)
        yield draft


@contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    # Not tempfile, whose files only their owner may read.
    temporary = target.with_name(f".polyobs-{secrets.token_hex(8)}.tmp")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _opened(path: Path, binary: bool, encoding: str) -> Iterator[IO[Any]]:
    with open(path, "wb") if binary else open(path, "w", encoding=encoding, newline="") as stream:
        yield stream
        stream.flush()
        if path.is_file():
            os.fsync(stream.fileno())  # A full disk may show only now.
