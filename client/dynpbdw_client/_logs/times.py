"""The time column: numbers, dates in their common spellings, or times of day."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from dynpbdw.messages.clock import Timestamp
from dynpbdw_client._logs.numbers import is_number, parse_number
from dynpbdw_client._logs.types import Cell

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, len(name))
}
_CLOCK = (
    r"(?:(?:\s*T|[\s_]+|,\s*)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(day + _CLOCK, re.IGNORECASE | re.ASCII)
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/.](?P<other>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)\.?[- ](?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
    )
]
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)T?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)?(Z?)")
_TIME_OF_DAY = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
#: As spreadsheet dates, these are the years 1982 to 2064.
_SPREADSHEET_DAYS = (30_000, 60_000)
#: As seconds since 1970, this is 1973; no run counts so far from its own start.
_LEAST_CLOCK_NUMBER = 1e8


class Times(NamedTuple):
    stamps: Sequence[Timestamp]
    #: For order and equality only.
    seconds: Sequence[float]
    clock: bool


def is_date(text: str) -> bool:
    return _parts(text) is not None


def is_time(text: str) -> bool:
    return is_number(text) or is_date(text) or _TIME_OF_DAY.fullmatch(text) is not None


def parse_times(cells: Sequence[Cell], mark: str, style: str | None, start_time: object) -> Times:
    """`start_time` is the spec's, or None. It tells what plain numbers stand for."""
    for cell in cells:
        if not is_time(cell.text):
            raise cell.error(
                "is not a time; write one such as 12.5 or 2026-01-31 12:00:00.5, or delete the line"
            )
    first = cells[0]
    if _TIME_OF_DAY.fullmatch(first.text):
        if isinstance(start_time, str):
            raise first.error("has no date, but start_time has; give start_time in seconds after midnight")
        seconds = [_seconds_of_day(cell) for cell in cells]
        return Times(seconds, seconds, True)
    if not is_number(first.text) or all(is_date(cell.text) for cell in cells):
        return _from_moments(cells, _dates(cells, style))
    numbers = [parse_number(cell, mark) for cell in cells]
    if style == "spreadsheet":
        return _from_moments(cells, list(map(_from_spreadsheet, cells, numbers)))
    clock = min(numbers) >= _LEAST_CLOCK_NUMBER
    may_be_days = _SPREADSHEET_DAYS[0] <= min(numbers) <= _SPREADSHEET_DAYS[1]
    if (may_be_days and start_time is None) or (isinstance(start_time, str) and not clock):
        raise first.error(
            "may be a spreadsheet's date or a count of seconds; "
            "pass --dates spreadsheet, or give start_time in the spec as a number"
        )
    return Times(numbers, numbers, clock)


def _seconds_of_day(cell: Cell) -> float:
    if not (found := _TIME_OF_DAY.fullmatch(cell.text)):
        raise cell.error("is not a time of day, as the first time is; spell all times alike")
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))


def _from_spreadsheet(cell: Cell, days: float) -> datetime:
    try:
        # A spreadsheet keeps milliseconds; further digits are its rounding.
        return _SPREADSHEET_ZERO + timedelta(milliseconds=round(days * 86_400_000))
    except OverflowError:
        raise cell.error("is no spreadsheet date; leave out --dates spreadsheet") from None


def _from_moments(cells: Sequence[Cell], moments: Sequence[datetime]) -> Times:
    for cell, moment in zip(cells, moments, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise cell.error(f"and {cells[0].text!r} mix times with and without a zone; give all or none")
    seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
    return Times([moment.isoformat() for moment in moments], seconds, True)


def _parts(text: str) -> dict[str, str] | None:
    if compact := _COMPACT.fullmatch(text):
        text = "{}T{}:{}:{}{}".format(*compact.groups("00"))
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    return found.groupdict("") if found else None


def _dates(cells: Sequence[Cell], style: str | None) -> list[datetime]:
    dates = []
    for cell in cells:
        if not (parts := _parts(cell.text)):
            raise cell.error("is not a date, as the first time is; spell all times alike")
        dates.append((cell, parts))
    if style not in ("day-first", "month-first"):
        style = _evident_order([(cell, parts) for cell, parts in dates if "first" in parts])
    moments = []
    for cell, parts in dates:
        try:
            moments.append(_moment(parts, style == "day-first"))
        except ValueError:
            order = f", read {style}" if "first" in parts else ""
            raise cell.error(f"is no date and time of the calendar{order}; correct it") from None
    return moments


def _evident_order(dates: Sequence[tuple[Cell, dict[str, str]]]) -> str:
    doubtful = None
    for cell, parts in dates:
        first, other = int(parts["first"]), int(parts["other"])
        # With a two-digit year, a large first number might be that year.
        if len(parts["year"]) == 4 and max(first, other) > 12:
            return "day-first" if first > 12 else "month-first"
        if first != other or len(parts["year"]) < 4:
            doubtful = doubtful or cell
    if doubtful:
        raise doubtful.error(
            "may have the day or the month first; pass --dates day-first or --dates month-first"
        )
    return "day-first"


def _moment(parts: dict[str, str], day_first: bool) -> datetime:
    if "first" in parts:
        day, month = (parts["first"], parts["other"]) if day_first else (parts["other"], parts["first"])
    else:
        day, month = parts["day"], parts["month"]
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    zone = "Z" if parts["zone"].isalpha() else parts["zone"]
    return datetime.fromisoformat(
        f"{year:04}-{int(_MONTH_NUMBERS.get(month.lower(), month)):02}-{int(day):02}"
        f"T{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}{zone}"
    )
