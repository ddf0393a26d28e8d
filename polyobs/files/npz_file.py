"""numpy's .npz archives, as a table of arrays, text and tables. Nothing is unpickled."""

import io
import math
import warnings
import zipfile
from typing import Any

import numpy as np

from polyobs.errors import InputError, LimitError, PolyobsError
from polyobs.files.documents import MAX_NESTING, MAX_VALUES
from polyobs.model.matlab_syntax import quoted

_MAX_MEMBERS = 1000


def parse_npz(data: bytes, limit: int) -> dict[str, Any]:
    """The arrays of an archive that unpacks to at most `limit` bytes; "a.b" is the key b of the table a."""
    if data.count(b"PK\x01\x02") > _MAX_MEMBERS:
        raise LimitError(f"the archive is past the limit of {_MAX_MEMBERS} arrays: save only the problem's")
    table: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*created on Python 2", UserWarning)
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise LimitError(f"the file unpacks past the limit of {limit / 2**20:g} MiB: save less in it")
            for member in archive.infolist():
                _put(table, member.filename.removesuffix(".npy"), _value(archive, member))
    except PolyobsError:
        raise
    except Exception:  # zipfile, zlib and numpy's header parser raise a dozen kinds between them.
        raise InputError("not a .npz archive, or a damaged one: save it again with numpy.savez") from None
    return table


def _value(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    name = quoted(member.filename.removesuffix(".npy"))
    # zipfile unpacks the other methods without a bound.
    plain = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if not plain or not member.filename.endswith(".npy"):
        raise InputError(f"{name} in the archive is not an array: save the problem with numpy.savez")
    with archive.open(member) as source:
        stream = io.BytesIO(source.read(member.file_size))
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)
    if dtype.kind not in "biufcSU":
        raise InputError(
            f"{name} holds Python objects, which are never unpickled: save numbers or text, and a table's "
            f"entries under names such as 'noise.lower'"
        )
    if math.prod(max(abs(size), 1) for size in shape) > MAX_VALUES:
        raise LimitError(f"{name} is past the limit of {MAX_VALUES:,} values: make it smaller")
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise ValueError
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    if dtype.kind in "SU":
        if array.ndim > 1:
            raise InputError(f"{name} is a matrix of text: save numbers, or a flat list of names")
        return np.char.decode(array, "utf-8").tolist() if dtype.kind == "S" else array.tolist()
    return array if array.ndim else array.item()


def _put(table: dict[str, Any], name: str, value: Any) -> None:
    home, (*path, key) = table, name.split(".", MAX_NESTING)
    for part in path:
        home = home.setdefault(part, {}) if isinstance(home, dict) else home
    outer = ".".join(path)
    if not isinstance(home, dict) or key in home:
        raise InputError(f"the key {quoted(outer or key)} is given twice: keep one")
    home[key] = value
