"""The spellings of a time: dates in their common forms, times of day, zones and units."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from dynpbdw_client._logs.numbers import is_number
from dynpbdw_client._logs.types import Cell, LogError

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, len(name))
}
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_ZONE = re.compile(rf"Z|(?:UTC|GMT)|(?:UTC|GMT)? ?{_OFFSET}", re.IGNORECASE)
_ZONE_IN_HEADER = re.compile(rf"(?<![a-z])(?:UTC|GMT)(?: ?{_OFFSET})?(?![a-z])|[+-]\d\d:\d\d", re.IGNORECASE)
_CLOCK = (
    r"(?:(?:\s*T|[\s_]+|,\s*)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)?)?"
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
_COMPACT = re.compile(
    r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[T._ -]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)?|([0-2]\d))(Z?)"
)
TIME_OF_DAY = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_UNITS = {
    "ns": "ns|nanoseconds?",
    "us": "[uµμ]s|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
#: As seconds since 1970, these are the years 1989 to 2039.
_EPOCH_SECONDS = (6e8, 2.2e9)
_ORDERS = ("day-first", "month-first", "year-first")


def is_date(text: str) -> bool:
    """Whether a cell is spelt as a date, with or without a time of day."""
    return _parts(text) is not None


def is_time(text: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    return is_number(text) or is_date(text) or TIME_OF_DAY.fullmatch(text) is not None


def epoch_unit(number: float) -> str | None:
    """The unit in which a number is a present-day time since 1970, if there is one."""
    scales = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
    low, high = _EPOCH_SECONDS
    return next((unit for unit, scale in scales.items() if low <= number / scale <= high), None)


def is_epoch(number: float) -> bool:
    """Whether a number is a present-day time since 1970, in seconds or a decimal fraction of them."""
    return epoch_unit(number) is not None


def time_unit_in(text: str) -> str | None:
    """The unit of time that a column's name or unit spells out, as a key of `SECONDS_PER_UNIT`."""
    words = re.findall(r"[^\W\d_]+", text.lower().partition(" since ")[0])[-1:]
    return next((unit for unit, names in _UNITS.items() if words and re.fullmatch(names, words[0])), None)


def parse_zone(text: str) -> tzinfo:
    """From UTC, an offset such as +02:00 or GMT-5, or a name such as Europe/Lisbon."""
    try:
        if not (found := _ZONE.fullmatch(text)):
            return ZoneInfo(text)
        offset = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
        return timezone(-offset if found["sign"] == "-" else offset)
    except (ValueError, KeyError, OSError):
        raise LogError(f"{text!r} is no time zone; give --zone one such as +02:00 or Europe/Lisbon") from None


def zone_in(heading: str) -> tzinfo | None:
    """The zone that a heading such as "Date Time, GMT+02:00" states."""
    return parse_zone(found[0]) if (found := _ZONE_IN_HEADER.search(heading)) else None


def evident_order(cells: Iterable[Cell]) -> str:
    """Whether dates such as 01/02/26 have the day, the month or the year first. Reads until one is left."""
    possible, doubtful = set(_ORDERS), None
    for cell in cells:
        parts = _parts(cell.text)
        if not parts or "first" not in parts:
            continue
        dates = {order: date for order in possible if (date := _valid_moment(parts, order))}
        if len(dates) == 1:
            return next(iter(dates))
        possible = set(dates) or possible
        if len(set(dates.values())) > 1:
            doubtful = doubtful or cell
    if doubtful:
        flags = " or ".join(f"--dates {order}" for order in _ORDERS if order in possible)
        raise doubtful.error(f"can be read as more than one date; pass {flags}")
    return min(possible)


def needs_order(text: str) -> bool:
    """Whether a date's spelling leaves the order of its parts open."""
    return "first" in (_parts(text) or {})


def parse_date(cell: Cell, order: str) -> datetime:
    """A date in any of the known spellings. `order` is that of `evident_order`."""
    if not (parts := _parts(cell.text)):
        raise cell.error("is not a date, as the first time is; spell all times alike")
    if not (moment := _valid_moment(parts, order)):
        read = f", read {order}" if "first" in parts else ""
        raise cell.error(f"is no date and time of the calendar{read}; correct it")
    return moment


def _parts(text: str) -> dict[str, str] | None:
    if compact := _COMPACT.fullmatch(text):
        day, hour, minute, second, lone_hour, zone = compact.groups("")
        text = f"{day}T{hour or lone_hour}:{minute or '00'}:{second or '00'}{zone}"
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    return found.groupdict("") if found else None


def _valid_moment(parts: dict[str, str], order: str) -> datetime | None:
    if "first" not in parts:
        year, month, day = parts["year"], parts["month"], parts["day"]
    elif order == "year-first":
        year, month, day = parts["first"], parts["other"], parts["year"]
    else:
        year = parts["year"]
        day, month = (parts["first"], parts["other"])[:: 1 if order == "day-first" else -1]
    if len(year) == 1:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    second, _, fraction = parts["second"].replace(",", ".").partition(".")
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    next_day = (hour, minute, int(second or 0)) == (24, 0, 0)
    try:
        date = century + int(year), int(_MONTH_NUMBERS.get(month.lower(), month)), int(day)
        clock = 0 if next_day else hour, minute, int(second or 0), int(fraction[:6].ljust(6, "0"))
        zone = parse_zone(parts["zone"]) if parts["zone"] else None
        return datetime(*date, *clock, zone) + timedelta(days=next_day)
    except (ValueError, OverflowError, LogError):
        return None
