"""What the reader is told, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from dynpbdw._arrays import Array
from dynpbdw.errors import InvalidMessageError
from dynpbdw.messages.clock import Timestamp
from dynpbdw_client._text_files.decoding import is_undecoded

DECIMAL_MARKS = ("point", "comma")
DATE_STYLES = ("day-first", "month-first", "spreadsheet")

#: Told of whatever the reader leaves out or fills in.
Note: TypeAlias = Callable[[str], None]


class LogError(InvalidMessageError):
    pass


class Cell(NamedTuple):
    line: int
    text: str

    def error(self, problem: str) -> LogError:
        hint = ". It is not UTF-8: name its code page with --encoding" if is_undecoded(self.text) else ""
        return LogError(f"line {self.line}: {self.text[:60]!r} {problem}{hint}")


class Selection(NamedTuple):
    """Sensors by name, in the spec's order; with a `field`, only their readings of that field."""

    field: str | None
    names: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user has settled, where a file cannot say."""

    sensors: Sequence[Selection] = ()
    time_column: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None


class Series(NamedTuple):
    """One sensor's readings of one field, not yet parsed."""

    sensor: int
    field: int
    #: Indices into the table's rows.
    rows: Sequence[int]
    column: int


class Layout(NamedTuple):
    sensors: list[str]
    series: list[Series]
    position_columns: Sequence[int] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Log:
    #: Strictly increasing: numbers, or ISO 8601 text.
    times: list[Timestamp]
    #: Whether the times were read off a clock, so that their zero says nothing about the model's.
    clock: bool
    #: The first line of each time.
    lines: list[int]
    sensors: list[str]
    #: Shape `(times, fields, sensors)`; NaN is missing.
    values: Array
    #: Shape `(times, sensors, axes)`.
    positions: Array | None
