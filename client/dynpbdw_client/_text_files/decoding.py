"""The text of a file, however it was saved."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP = b"\x1f\x8b"
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", _GZIP, b"\x89HDF", b"CDF\x01", b"CDF\x02", b"MATLAB 5")
_FENCE = re.compile(r"\A```\w*[ \t]*$")
_UNDECODED = re.compile(r"\\x[89a-f][0-9a-f]")


class NotTextError(Exception):
    """A file cannot be read as text. The message leaves its name to the caller."""


def read_text(path: Path) -> str:
    """The whole text of a small file, as `read_lines` gives it."""
    return "".join(_decoded(io.BytesIO(path.read_bytes()), None))


def read_lines(path: Path, encoding: str | None = None) -> Iterator[str]:
    """The lines of a file, plain or gzipped, with "\\n" line ends.

    A code page is never guessed: a byte that is not UTF-8 stays, spelt `\\xfc`.
    """
    with path.open("rb") as file:
        if not file.peek(2).startswith(_GZIP):
            yield from _decoded(file, encoding)
            return
        try:
            with gzip.GzipFile(fileobj=file) as unpacked:
                yield from _decoded(unpacked, encoding)
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise NotTextError(f"it is a damaged gzip file ({error}); fetch it again") from None


def _decoded(file: io.BytesIO | io.BufferedReader | gzip.GzipFile, encoding: str | None) -> Iterator[str]:
    start = file.read(400)
    file.seek(0)
    if start.startswith(_PACKED):
        raise NotTextError("it is a workbook, an archive or other binary data; save it as plain text")
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    name = marked or encoding or _unmarked(start)
    try:
        with io.TextIOWrapper(file, name, "backslashreplace") as lines:
            for line in lines:
                # Loggers pad their last block with zeros, and DOS ends a file with Ctrl-Z.
                yield _FENCE.sub("", line.replace("\ufeff", "").rstrip("\x00\x1a"))
    except (LookupError, UnicodeError):
        raise NotTextError(f"{name!r} is no known encoding; give one such as cp1252 or gbk") from None


def is_undecoded(text: str) -> bool:
    """Whether the text holds a byte of some code page, which decoding has left spelt out."""
    return _UNDECODED.search(text) is not None


def _unmarked(start: bytes) -> str:
    """Text that is mostly ASCII shows UTF-16 by a zero in every other byte."""
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return "utf-8"
