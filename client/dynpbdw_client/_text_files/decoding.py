"""The text of a file, however it was saved."""

import codecs
import re
from pathlib import Path

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"MATLAB 5")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_UNDECODED = re.compile(r"\\x[89a-f][0-9a-f]")


class NotTextError(Exception):
    pass


def read_text(path: Path, encoding: str | None = None) -> str:
    """With "\\n" line ends. A code page is never guessed: a byte that is not UTF-8 stays, spelt `\\xfc`."""
    content = path.read_bytes()
    if content.startswith(_PACKED):
        raise NotTextError("it is a workbook, an archive or other binary data; save it as plain text")
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    name = marked or encoding or _unmarked(content)
    try:
        text = content.decode(name, "backslashreplace")
    except (LookupError, UnicodeError):
        raise NotTextError(f"{name!r} is no known encoding; give one such as cp1252 or gbk") from None
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text.rstrip("\x00\x1a"))


def is_undecoded(text: str) -> bool:
    return _UNDECODED.search(text) is not None


def _unmarked(content: bytes) -> str:
    """Text that is mostly ASCII shows UTF-16 by a zero in every other byte."""
    start = content[:400]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return "utf-8"
