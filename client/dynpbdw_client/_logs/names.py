"""Matching and ordering the names of columns, sensors and fields."""

import re
import unicodedata
from collections.abc import Sequence

from dynpbdw_client._logs.types import LogError
from dynpbdw_client._text_files.decoding import is_undecoded

_UNIT = re.compile(r"(?<=\S)\s*[(\[](?!\d+[)\]])[^()\[\]]*[)\]]$")


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def without_unit(name: str) -> str:
    return _UNIT.sub("", name)


def find(name: str, known: Sequence[str]) -> int | None:
    """The index of the one best match: exact, else in any letter case, else without a unit."""
    for form in (str, folded, lambda text: folded(without_unit(text))):
        matches = [index for index, other in enumerate(known) if form(other) == form(name)]
        if matches:
            return matches[0] if len(matches) == 1 else None
    return None


def require(name: str, known: Sequence[str], what: str) -> int:
    index = find(name, known)
    if index is None:
        hint = ". Some are not UTF-8: pass --encoding" if any(map(is_undecoded, known)) else ""
        raise LogError(f"{name!r} does not name one {what}; choose from {listed(known)}{hint}")
    return index


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def by_number(names: Sequence[str]) -> list[str] | None:
    """The names in order, if they are one word counted from 0 or 1, such as g1, g2, g3."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", folded(without_unit(name))) for name in names]
    numbers = [int(part[2]) for part in parts if part]
    stems = {(part[1], part[3]) for part in parts if part}
    if len(stems) != 1 or sorted(numbers) not in ([*range(len(names))], [*range(1, len(names) + 1)]):
        return None
    return [name for _, name in sorted(zip(numbers, names, strict=True))]


def unordered(names: Sequence[str]) -> LogError:
    return LogError(
        f"nothing says which of the sensors {listed(names)} stands at which of sensors.positions; "
        "list them in that order with --sensors NAME,NAME"
    )
