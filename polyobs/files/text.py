"""Text as people save it: encodings, letter case, and showing it safely."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polyobs.errors import InputError, LimitError, PolyobsError

WESTERN = "cp1252"
CODE_PAGES = (
    WESTERN,
    *(f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)),
)

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed",
    b"\x89PNG": "a picture",
    b"%PDF": "a PDF",
    b"\x93NUMPY": "a single array",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN_LETTERS = {0xDC00 + byte: bytes([byte]).decode(WESTERN, "replace") for byte in range(128, 256)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\0"))
# Control codes, line breaks, overrides of the writing direction, and halves of a character.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Make every error about a file one of polyobs's own, with the file's name."""
    try:
        yield
    except PolyobsError as error:
        raise type(error)(f"{path}: {error}") from None
    except UnicodeError:
        raise InputError(f"{path}: its UTF-16 or UTF-32 text is damaged: save it again as UTF-8") from None
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror or error}): check the name") from None


def read_bytes(path: Path, limit: int) -> bytes:
    """A whole file, of at most `limit` bytes."""
    with path.open("rb") as stream:
        # A pipe or a device states no size, so count too.
        pieces, size = [], path.stat().st_size
        while size <= limit and (piece := stream.read(2**20)):
            pieces.append(piece)
            size = max(size, (len(pieces) - 1) * 2**20 + len(piece))
    if size > limit:
        raise LimitError(
            f"the file is past the limit of {limit / 2**20:g} MiB: check that it is the right one"
        )
    return b"".join(pieces)


def encoding_of(start: bytes) -> tuple[str, str]:
    """The codec and error handler for a file that begins so. `repaired` mends what is not UTF-8."""
    for signature, kind in _NOT_TEXT.items():
        if start.startswith(signature):
            raise InputError(f"the file is {kind}, not text: save its contents as plain text")
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding, "strict"
    start = start[:256]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    return "utf-8-sig", "surrogateescape"


def has_stray_bytes(text: str) -> bool:
    """Whether the text was decoded from bytes that are not UTF-8."""
    return not text.isascii() and _STRAY_BYTE.search(text) is not None


def repaired(text: str, page: str = WESTERN) -> str:
    """The text with the bytes that were not UTF-8 read in a Windows code page."""
    if not has_stray_bytes(text):
        return text
    if page == WESTERN:
        return text.translate(_WESTERN_LETTERS)
    return text.encode("utf-8", "surrogateescape").decode(page, "replace")


def folded(name: str) -> str:
    """A key or a header without what typing varies: letter case, spaces, hyphens and Unicode forms."""
    plain = unicodedata.normalize("NFKC", name[:256]).translate(_INVISIBLE).casefold().strip()
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", "_", plain)


def printable(text: str) -> str:
    """The text with its control codes spelt out, so that a terminal does not obey them."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)
