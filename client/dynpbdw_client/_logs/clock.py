"""Reading each row's time, in the one way that the first rows and the user's choices settle."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from dynpbdw.messages.clock import Timestamp
from dynpbdw_client._logs import times
from dynpbdw_client._logs.numbers import is_number, parse_number
from dynpbdw_client._logs.table import Table
from dynpbdw_client._logs.time_columns import TimeColumns
from dynpbdw_client._logs.types import SECONDS_PER_UNIT, Cell, LogError, Note, Row

_SPREADSHEET_ZERO = datetime(1899, 12, 30)
#: As spreadsheet dates, these are the years 1982 to 2064.
_SPREADSHEET_DAYS = (30_000, 60_000)
#: As seconds since 1970, this is 1973; no run counts so far from its own start.
_LEAST_CLOCK_NUMBER = 1e8
#: Dates that look like numbers, by the count of their digits before any point.
_DIGIT_FORMATS = {8: "%Y%m%d", 10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
_LOCAL_ZONE = re.compile(r"\b(?:[A-Z]{1,3}[SDE]T|(?i:local))\b")


class Instant(NamedTuple):
    """A time as the session is sent it, and as a number that orders times and measures gaps."""

    seconds: float
    stamp: Timestamp


class TimeReader:
    """Reads each row's time. `start_time` is the spec's, or None: it tells what numbers stand for."""

    def __init__(self, table: Table, time: TimeColumns, mark: str, start_time: object) -> None:
        columns, self._milliseconds = time.columns, time.milliseconds
        self._table, self._columns, self._mark, self._choices = table, columns, mark, table.choices
        self._heading = " ".join(f"{table.names[at]} {table.unit(at)}" for at in columns)
        zone = self._choices.zone
        self._zone = times.parse_zone(zone) if zone else times.zone_in(self._heading)
        self._first: tuple[Cell, datetime] | None = None
        self._latest: tuple[str, Instant] | None = None
        #: Whether the times were read off a clock, so that their zero says nothing about the model's.
        self.is_clock = True
        self._parse = self._parser([self.cell(row) for row in table.sample], start_time)

    def cell(self, row: Row) -> Cell:
        """The row's time as one text. Three columns or more are year, month, day, hour and so on."""
        texts = [self._table.cell(row, column).text for column in self._columns]
        if self._milliseconds is not None:
            fraction = self._table.cell(row, self._milliseconds).text.zfill(3)
            texts[-1] = re.sub(r":\d\d:\d\d", lambda clock: f"{clock[0]}.{fraction}", texts[-1], count=1)
        if len(texts) < 3 or self._choices.time_format:
            return Cell(row.line, " ".join(texts))
        year, month, day, *clock = texts
        if len(year) == 2 and year.isdecimal():
            year = str(datetime.strptime(year, "%y").year)
        if not (clock and ":" in clock[0]):
            parts = [*clock, "0", "0"][: max(2, len(clock))]
            clock = [re.sub(r"^\d(?!\d)", r"0\g<0>", part) for part in parts]
        return Cell(row.line, f"{year}-{month}-{day} {':'.join(clock)}")

    def read(self, row: Row) -> Instant:
        """The row's time. A long log repeats each, so the latest is kept."""
        cell = self.cell(row)
        if not self._latest or self._latest[0] != cell.text:
            if not (self._choices.time_format or times.is_time(cell.text)):
                raise _no_time(cell)
            self._latest = cell.text, self._parse(cell)
        return self._latest[1]

    def bound(self, text: str, flag: str) -> float:
        """The `seconds` of a time that the user gives: a date in the log's zone, or a number as sent."""
        first, cell = self.read(self._table.sample[0]), Cell(0, text)
        dated = isinstance(first.stamp, str)
        if times.is_date(text) and not times.needs_order(text) and self.is_clock and (dated or "-" in text):
            moment = times.parse_date(cell, "year-first")
            zone = moment.tzinfo or self._zone or (self._first[1].tzinfo if self._first else None)
            return moment.replace(tzinfo=zone or UTC).timestamp()
        if not dated and is_number(text):
            return parse_number(cell, "point")
        if not dated and times.TIME_OF_DAY.fullmatch(text):
            return _from_time_of_day(cell).seconds
        raise LogError(f"{flag}: expected a time such as the log's first, {first.stamp}, got {text!r}")

    def note_doubts(self, time_scale_stated: bool, note: Note) -> None:
        """Say where the header names a unit or a zone that is not applied."""
        first = self.read(self._table.sample[0])
        if isinstance(first.stamp, str):
            zoned = self._zone or (self._first and self._first[1].tzinfo)
            has_column = any(re.match(r"tz|time[ _]?zone", name, re.IGNORECASE) for name in self._table.names)
            if not zoned and (has_column or _LOCAL_ZONE.search(self._heading)):
                note("the times seem local, but are read as UTC; give their zone with --zone")
            return
        column = self._columns[0]
        heading = self._table.unit(column) or self._table.names[column]
        unit = times.epoch_unit(first.seconds) or times.time_unit_in(heading)
        if unit not in (None, "s") and not (self._choices.time_unit or time_scale_stated):
            note(f"the times seem to be in {unit}, and are sent unchanged; --time-unit {unit} makes seconds")

    def _parser(self, cells: list[Cell], start_time: object) -> Callable[[Cell], Instant]:
        choices, first = self._choices, cells[0]
        if choices.time_format:
            return self._from_format
        if not times.is_time(first.text):
            raise _no_time(first)
        if times.TIME_OF_DAY.fullmatch(first.text):
            if isinstance(start_time, str):
                raise first.error(
                    "has no date, but start_time has; give start_time in seconds after midnight"
                )
            return _from_time_of_day
        if not is_number(first.text) or (not choices.time_unit and all(times.is_date(c.text) for c in cells)):
            order = choices.dates or "day-first"
            if not choices.dates and any(times.needs_order(cell.text) for cell in cells):
                order = times.evident_order(map(self.cell, self._table.rows()))
            elif not choices.dates:
                order = ""
            return lambda cell: self._from_date(cell, order)
        if choices.dates == "spreadsheet":
            return self._from_spreadsheet
        least = min(self._from_number(cell).seconds for cell in cells if is_number(cell.text))
        self.is_clock = least >= _LEAST_CLOCK_NUMBER
        if not choices.time_unit and start_time is None and not times.is_epoch(least):
            _refuse_dates_in_digits(cells)
        may_be_days = _SPREADSHEET_DAYS[0] <= least <= _SPREADSHEET_DAYS[1] and not choices.time_unit
        if (may_be_days and start_time is None) or (isinstance(start_time, str) and not self.is_clock):
            raise first.error(
                "may be a spreadsheet's date or a count of seconds; "
                "pass --dates spreadsheet, or give start_time in the spec as a number"
            )
        return self._from_number

    def _from_number(self, cell: Cell) -> Instant:
        if not is_number(cell.text):
            raise cell.error("is not a number, as the first time is; spell all times alike")
        unit = SECONDS_PER_UNIT[self._choices.time_unit or "s"]
        number = parse_number(cell, self._mark)
        # Dividing by 1000 rounds once, where multiplying by 0.001 would round twice.
        seconds = number * unit if unit >= 1 else number / round(1 / unit)
        return Instant(seconds, seconds)

    def _from_date(self, cell: Cell, order: str) -> Instant:
        if not order and times.needs_order(cell.text):
            raise cell.error("is not spelt as the first times are; spell all alike, or pass --dates")
        return self._from_moment(cell, times.parse_date(cell, order))

    def _from_format(self, cell: Cell) -> Instant:
        pattern = self._choices.time_format or ""
        try:
            return self._from_moment(cell, datetime.strptime(cell.text, pattern))
        except (ValueError, re.error) as error:
            raise cell.error(f"does not fit --time-format {pattern!r} ({error})") from None

    def _from_spreadsheet(self, cell: Cell) -> Instant:
        try:
            # A spreadsheet keeps milliseconds; further digits are its rounding.
            elapsed = timedelta(milliseconds=round(parse_number(cell, self._mark) * 86_400_000))
            return self._from_moment(cell, _SPREADSHEET_ZERO + elapsed)
        except OverflowError:
            raise cell.error("is no spreadsheet date; leave out --dates spreadsheet") from None

    def _from_moment(self, cell: Cell, moment: datetime) -> Instant:
        moment = moment if moment.tzinfo else moment.replace(tzinfo=self._zone)
        self._first = self._first or (cell, moment)
        if (moment.tzinfo is None) != (self._first[1].tzinfo is None):
            raise cell.error(
                f"and {self._first[0].text!r} mix times with and without a zone; give all or none, or --zone"
            )
        return Instant(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), moment.isoformat())


def _no_time(cell: Cell) -> LogError:
    return cell.error(
        "is not a time such as 12.5 or 2026-01-31 12:00:00.5; state its spelling with --time-format, "
        f"or pass --skip-lines {cell.line}, or --header-line {cell.line} if the line names the columns"
    )


def _from_time_of_day(cell: Cell) -> Instant:
    if not (found := times.TIME_OF_DAY.fullmatch(cell.text)):
        raise cell.error("is not a time of day, as the first time is; spell all times alike")
    seconds = 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))
    return Instant(seconds, seconds)


def _refuse_dates_in_digits(cells: list[Cell]) -> None:
    wholes = [cell.text.partition(".")[0] for cell in cells]
    if not (pattern := _DIGIT_FORMATS.get(len(wholes[0]))):
        return
    try:
        years = [datetime.strptime(whole, pattern).year for whole in wholes]
    except ValueError:
        return
    if all(1900 <= year < 2100 for year in years):
        raise cells[0].error(
            f"may be a date or a count; state its spelling, as in --time-format {pattern}, or a --time-unit"
        )
