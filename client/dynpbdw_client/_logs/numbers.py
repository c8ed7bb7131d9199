"""Numbers with a decimal point or a decimal comma. One file has one of the two."""

import math
import re
from collections.abc import Iterable

from dynpbdw_client._logs.types import Cell

_MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "-nan",
    "null",
    "none",
}
_LARGEST = 1e100
# NFKC would do this too, but would also read a squared ten as 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    ord(odd): ord(plain) for odd, plain in zip("\u2212\u00a0\u202f\u2009\u2019", "-   '", strict=True)
}


def _grammar(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d+|\.(?<=[{mark}]))?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_GRAMMARS = {"point": _grammar(".", ","), "comma": _grammar(",", ".")}
_TO_PYTHON = {"point": str.maketrans("dD", "ee", ", '"), "comma": str.maketrans("dD,", "ee.", ". '")}


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    return _fits(text, "point") or _fits(text, "comma")


def decimal_mark(cells: Iterable[Cell], point_is_usual: bool) -> str:
    """The mark that the first telling number shows. Those like 1.234 or 1,234 tell nothing."""
    doubtful = None
    for cell in cells:
        point, comma = _fits(cell.text, "point"), _fits(cell.text, "comma")
        if point != comma:
            return "point" if point else "comma"
        if point and not doubtful and ("," in cell.text or ("." in cell.text and not point_is_usual)):
            doubtful = cell
    if doubtful:
        raise doubtful.error(
            "may hold a decimal mark or a thousands separator, and no other number tells which; "
            "pass --decimal point or --decimal comma"
        )
    return "point"


def parse_number(cell: Cell, mark: str) -> float:
    """NaN if it is missing."""
    if _fits(cell.text, mark):
        value = float(cell.text.translate(_TO_ASCII).translate(_TO_PYTHON[mark]))
        if abs(value) > _LARGEST:
            raise cell.error(f"is beyond {_LARGEST:g}; correct it, or leave the cell empty")
        return value
    if is_missing(cell.text):
        return math.nan
    if is_number(cell.text):
        raise cell.error(
            f"does not fit the decimal {mark} that this file is read with; "
            "use one mark throughout, or name it with --decimal"
        )
    raise cell.error("is not a finite number; write one such as -1.5, or leave the cell empty")


def _fits(text: str, mark: str) -> bool:
    return _GRAMMARS[mark].fullmatch(text if text.isascii() else text.translate(_TO_ASCII)) is not None
