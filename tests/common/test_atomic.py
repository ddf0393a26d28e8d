import errno
import os

import pytest

from polyobs.common.atomic import atomic_write, require_distinct, require_writable, write_files
from polyobs.errors import InputError

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_text_and_bytes_are_written_as_they_are(tmp_path):
    with atomic_write(tmp_path / "a") as stream:
        stream.write("λ\n")
    with atomic_write(tmp_path / "b", binary=True) as stream:
        stream.write(b"\xff")
    assert contents(tmp_path) == {"a": b"\xce\xbb\n", "b": b"\xff"}


def test_ctrl_c_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a") as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": b"old"}


def test_a_disk_that_fills_at_the_last_moment_leaves_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="free some space"), atomic_write(tmp_path / "a") as stream:
        stream.write("all")
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(
    "name, cause", [("no/such.json", "create its folder"), (".", "not a folder"), ("a\0", "name")]
)
def test_bad_places_are_refused_early(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        require_writable(f"{tmp_path}/{name}")
    assert contents(tmp_path) == {}


@posix
def test_a_link_and_a_mode_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with atomic_write(link) as stream:
        stream.write("new")
    assert link.is_symlink() and real.read_text() == "new" and real.stat().st_mode & 0o777 == 0o640
    with pytest.raises(InputError, match="would overwrite"):
        require_distinct(link, [real])


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with atomic_write(tmp_path / "pipe") as stream:
        stream.write("through")
    assert os.read(reader, 100) == b"through" and (tmp_path / "pipe").is_fifo()
    os.close(reader)


@pytest.mark.parametrize("before", [{}, {"a.c": b"old c", "a.h": b"old h"}])
def test_files_that_belong_together_change_together(tmp_path, monkeypatch, before):
    for name, data in before.items():
        (tmp_path / name).write_bytes(data)
    files, replace, calls = {tmp_path / "a.c": "c", tmp_path / "a.h": b"h"}, os.replace, []

    def interrupted(*paths):
        calls.append(paths)
        if len(calls) == 2:
            raise KeyboardInterrupt
        replace(*paths)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_files(files)
    assert contents(tmp_path) == before
    write_files(files)
    assert contents(tmp_path) == {"a.c": b"c", "a.h": b"h"}
