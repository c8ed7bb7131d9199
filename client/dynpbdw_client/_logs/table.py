"""Telling the header and the data from titles, units and comments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dynpbdw_client._logs.names import find, folded, require, without_unit
from dynpbdw_client._logs.numbers import is_missing, is_number
from dynpbdw_client._logs.rows import Row
from dynpbdw_client._logs.times import is_date, is_time
from dynpbdw_client._logs.types import Cell, LogError

_HEADER_WITHIN = 500
#: In order of preference: beside "time", a column "T" is a temperature.
_TIME_NAMES = [
    re.compile(rf"(?:{names})(?:[ _/]+(?:s|secs?|seconds|ms|min|h|utc|gmt))?")
    for names in ("time[ _]?stamp|date[ _/]?time", "time|zeit|uhrzeit", "date|datum", "t")
]
_CLOCK = re.compile(r"\d\d?:\d\d")


@dataclass(frozen=True)
class Table:
    #: Without a header, the columns' numbers from 1.
    names: list[str]
    has_header: bool
    rows: list[Row]
    #: One column, or a date's and a time of day's.
    time_columns: tuple[int, ...]

    def cell(self, row: int, column: int) -> Cell:
        line, cells, _ = self.rows[row]
        if column >= len(cells):
            raise LogError(
                f"line {line} ends after {len(cells)} of {len(self.names)} columns; "
                "complete it, with NA for what is missing, or delete it"
            )
        return Cell(line, cells[column])

    def time(self, row: int) -> Cell:
        return Cell(self.rows[row].line, " ".join(self.cell(row, at).text for at in self.time_columns))

    def filled(self, column: int) -> list[str]:
        texts = (cells[column] for _, cells, _ in self.rows if column < len(cells))
        return [text for text in texts if not is_missing(text)]


def find_table(rows: list[Row], time_name: str | None) -> Table:
    header = _named_header(rows[:_HEADER_WITHIN], time_name)
    if header is None:
        header, below = _unnamed_header(rows)
    else:
        below = rows[rows.index(header) + 1 :]
    # A logger that restarts writes its header, and any row of units, again.
    below = [row for row in below if not row.comment]
    start = next((index for index, row in enumerate(below) if any(map(_holds_data, row.cells))), len(below))
    repeats = [row.cells for row in below[:start]] + ([header.cells] if header else [])
    data = [row for row in below[start:] if row.cells not in repeats]
    if not data:
        raise LogError("it holds no readings; expected lines of a time and numbers, such as 0.5,1.2,1.3")

    if header:
        names = header.cells
    else:
        names = [str(number) for number in range(1, max(_width(row) for row in data) + 1)]
    for row in data:
        if _width(row) > len(names):
            raise LogError(
                f"line {row.line} has {_width(row)} cells, but the header has {len(names)}; "
                "name every column, and quote any cell that holds the separator"
            )
    return Table(names, header is not None, data, _time_columns(names, data[0], time_name))


def _width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells, 1) if cell)


def _holds_data(text: str) -> bool:
    """Broad, so that a damaged first row is refused and not taken for a row of units."""
    return is_time(text) or (text.lstrip("+-(")[:1].isdigit() and "/" not in text)


def _time_named(names: Sequence[str], time_name: str | None) -> int | None:
    if time_name is not None:
        return find(time_name, names)
    keys = [folded(without_unit(name)) for name in names]
    return next((at for known in _TIME_NAMES for at, key in enumerate(keys) if known.fullmatch(key)), None)


def _named_header(rows: list[Row], time_name: str | None) -> Row | None:
    """The last row above the data that names a time column; earlier ones are details of the export."""
    header, column = None, 0
    for row in rows:
        if header and not row.comment and column < len(row.cells) and is_time(row.cells[column]):
            break
        named = _time_named(row.cells, time_name)
        is_detail = any(is_date(cell) or _CLOCK.match(cell) for cell in row.cells)
        # A comment in prose may well hold the word "time".
        is_prose = row.comment and all(_width(other) != _width(row) for other in rows if not other.comment)
        if named is None or is_detail or is_prose or _width(row) < 2 or is_time(row.cells[0]):
            continue
        if not (header and row.comment and not header.comment):
            header, column = row, named
    return header


def _unnamed_header(rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Where no column has a known name, the data starts with a time, and a header has as many cells."""
    starts = (
        at for at, row in enumerate(rows) if not row.comment and row.cells[1:] and is_time(row.cells[0])
    )
    start = next(starts, None)
    if start is None:
        if any(is_number(cell) for row in rows for cell in row.cells[1:]):
            raise LogError(
                f"line {rows[-1].line}: no line starts with a time, such as 12.5 or 2026-01-31 12:00:00; "
                "if another column holds it, name that with --time-column"
            )
        return None, []
    header, width = None, _width(rows[start])
    for index in reversed(range(start)):
        row = rows[index]
        names = [cell for cell in row.cells if cell]
        if _width(row) < width or len(names) < 2:
            break
        if not row.comment and not header and 2 * sum(map(is_number, names)) >= len(names):
            start = index  # Data with a damaged time, to be refused by its line.
        elif len(set(names)) == len(names) and _width(row) <= len(rows[start].cells):
            header = row
    return header, rows[start:]


def _time_columns(names: list[str], first: Row, time_name: str | None) -> tuple[int, ...]:
    column = require(time_name, names, "column") if time_name else _time_named(names, None) or 0
    cells = first.cells
    for date, clock in ((column - 1, column), (column, column + 1), (column + 1, column)):
        if (
            min(date, clock) >= 0
            and max(date, clock) < len(cells)
            and is_date(f"{cells[date]} {cells[clock]}")
        ):
            return date, clock
    return (column,)
