"""Which column holds the time, judged by its name and its content. A tie is the user's to settle."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from dynpbdw_client._logs.names import folded, listed, plain_name, rejoined, without_unit
from dynpbdw_client._logs.numbers import is_number
from dynpbdw_client._logs.times import TIME_OF_DAY, is_date, is_epoch, is_time, time_unit_in
from dynpbdw_client._logs.types import LogError

if TYPE_CHECKING:
    from dynpbdw_client._logs.table import Table

_NAMES = (
    "time[ _]?stamp|date[ _/-]?time|time|date|t|x_value|zeit|uhrzeit|zeitstempel|datum|temps|heure|tiempo"
    "|fecha|hora|tempo|tijd|tid|czas|время|дата|时间|時間|時刻|日時"
)
_TIME_NAME = re.compile(rf"(?:{_NAMES})(?:[ _/]+(?:s|secs?|seconds|ms|min|h|utc|gmt)(?:[+-][\d:]+)?)?")
_HINT = re.compile(
    r"(?<![a-z])(?:t|ts|unix|posix|utc|gmt|millis|micros|elapsed|secs?|seconds|dates?|datum)(?![a-z])(?!.?\d)"
    r"|time|epoch|zeit"
)
#: In order. The second "mm" is the minute.
_DATE_PARTS = (
    "yy|yyyy|yr|year",
    "mm|mo|mon|month",
    "dd|dy|day",
    "hh|hr|hour",
    "mm|mi|mn|min|minute",
    "ss|sec|second",
)
_CLOCK = re.compile(r"\d\d?:\d\d.*")
# How strongly a column claims to be the time. The strongest claim wins, if it is the only one so strong.
_NAMED_CLOCK, _NAMED_OR_CLOCK, _LETTER_T, _PLAUSIBLE = range(4)


class TimeColumns(NamedTuple):
    """The columns that together give the time, and others that hold times and so no readings."""

    columns: tuple[int, ...]
    others: frozenset[int] = frozenset()
    #: A column of milliseconds, just after times that have whole seconds.
    milliseconds: int | None = None

    @property
    def used(self) -> tuple[int, ...]:
        """Every column that the time is read from."""
        return self.columns if self.milliseconds is None else (*self.columns, self.milliseconds)


def is_time_name(name: str) -> bool:
    """Whether a name says "time" and no more, but for a unit or a zone."""
    return _TIME_NAME.fullmatch(plain_name(name)) is not None


def hints_at_time(name: str) -> bool:
    """Whether a name has a word of time in it, as GPS_Epoch_Time has."""
    return is_time_name(name) or _HINT.search(folded(without_unit(name))) is not None


def find_time_columns(table: "Table") -> TimeColumns:
    """The stated columns, or else those with the one strongest claim."""
    claims = _claims(table)
    if stated := rejoined(table.choices.time_column, table.names):
        columns = tuple(map(table.column, stated))
        if len(columns) == 1 and not table.choices.time_format:
            columns = next((pair for pair in claims if len(pair) == 2 and columns[0] in pair), columns)
    else:
        columns = _strongest(table, claims)
    # Beside the time, a column T is a temperature; and a column claims nothing by its place alone.
    others = [
        one for one, claim in claims.items() if claim < _LETTER_T or (claim == _PLAUSIBLE and table.header)
    ]
    unused = frozenset(at for one in others for at in one) - set(columns)
    return TimeColumns(columns, unused, _milliseconds(table, columns[-1]))


def _milliseconds(table: "Table", last: int) -> int | None:
    column, times = last + 1, table.sampled(last)
    if column == len(table.names) or not re.fullmatch(
        r"ms|msec|milliseconds?", plain_name(table.names[column])
    ):
        return None
    whole = all(re.search(r":\d\d:\d\d(?![.,\d])", text) for text in times)
    return column if whole and all(re.fullmatch(r"\d{1,3}", text) for text in table.sampled(column)) else None


def counts_rows(texts: Sequence[str]) -> bool:
    """Whether a column's cells are whole numbers that go up, or down, by one."""
    steps = {int(b) - int(a) for a, b in pairwise(texts)} if all(map(str.isdecimal, texts)) else set()
    return steps in ({1}, {-1})


def _strongest(table: "Table", claims: dict[tuple[int, ...], int]) -> tuple[int, ...]:
    def varies(columns: tuple[int, ...]) -> bool:
        return any(len(set(table.sampled(at))) > 1 for at in columns)

    varying = [columns for columns in claims if varies(columns)]
    # A date that never changes is a detail, unless whole numbers beside it may be its time of day.
    if any(not all(map(str.isdecimal, table.sampled(columns[0]))) for columns in varying):
        claims = {one: claim for one, claim in claims.items() if one in varying or claim == _NAMED_CLOCK}
    best = [columns for columns, claim in claims.items() if claim == min(claims.values())]
    if len(best) == 1:
        return best[0]
    if best:
        raise LogError(
            f"the time may be in {' or '.join('+'.join(map(table.label, one)) for one in best)}; choose with "
            "--time-column, which also takes several columns that together give the time"
        )
    raise LogError(
        f"no column is evidently the time; choose from {listed(table.names)} with --time-column, or, "
        "if those are not the columns' names, give the line of the header with --header-line"
    )


def _claims(table: "Table") -> dict[tuple[int, ...], int]:
    claims: dict[tuple[int, ...], int] = {}
    for columns in _split_dates(table):
        named = len(columns) > 2 or any(is_time_name(table.names[at]) for at in columns)
        claims[columns] = _NAMED_CLOCK if named else _NAMED_OR_CLOCK
    taken = {at for columns in claims for at in columns}
    for column in range(len(table.names)):
        if column not in taken and (claim := _claim(table, column)) is not None:
            claims[(column,)] = claim
    unsettled = table.header is None and not table.choices.time_column
    if unsettled and not claims.keys() & {(0,), (0, 1)} and _mostly(is_time, table.sampled(0)):
        claims |= dict.fromkeys(_unnamed_claims(table), _PLAUSIBLE)
    return claims


def _claim(table: "Table", column: int) -> int | None:
    name, texts = table.names[column], table.sampled(column)
    numbers, hinted = _numbers(texts), hints_at_time(name)
    dated = _mostly(is_date, texts) and (hinted or not numbers or (column == 0 and _runs_one_way(numbers)))
    epoch = len(numbers) > (0 if hinted else 2) and all(map(is_epoch, numbers))
    if is_time_name(name):
        if epoch or (dated and any(len(text) > len("2026-01-31") for text in texts)):
            return _NAMED_CLOCK
        return _LETTER_T if plain_name(name) == "t" and not dated else _NAMED_OR_CLOCK
    if dated or (epoch and hinted):
        return _NAMED_OR_CLOCK
    in_seconds = column == 0 and time_unit_in(table.unit(column)) is not None
    if (hinted or epoch or in_seconds) and (_runs_one_way(numbers) or len(numbers) == len(table.sample) == 1):
        return _PLAUSIBLE
    return _PLAUSIBLE if _mostly(TIME_OF_DAY.fullmatch, texts) else None


def _unnamed_claims(table: "Table") -> list[tuple[int, ...]]:
    """Without a header the time comes first, unless that column is a year, or a count beside a time."""
    texts = [table.sampled(column) for column in range(len(table.names))]
    numbers = [_numbers(column) for column in texts]
    calendar = ((1900, 2100), (1, 12), (1, 31))
    if len(numbers) > 3 and all(
        column and all(value.is_integer() and low <= value <= high for value in column)
        for column, (low, high) in zip(numbers, calendar, strict=False)
    ):
        raise LogError("the first columns may be a date's parts; list them, as in --time-column 1,2,3,4,5")
    second = numbers[1] if len(numbers) > 2 and len(numbers[1]) > 2 and _runs_one_way(numbers[1]) else []
    steady = second and all(b != a for a, b in pairwise(second)) and not counts_rows(texts[1])
    if steady and (counts_rows(texts[0]) or not _runs_one_way(numbers[0]) or _repeats(texts[0], texts)):
        return [(0,), (1,)]
    return [(0,)]


def _repeats(first: Sequence[str], texts: Sequence[Sequence[str]]) -> bool:
    """Whether the first column repeats itself in a table of numbers, which has no sensors' names."""
    return len(set(first)) < len(first) and all(_mostly(is_number, column) for column in texts)


def _split_dates(table: "Table") -> list[tuple[int, ...]]:
    """Year, month, day and so on in columns of their own; or a date with its time of day in another."""
    columns = range(len(table.names))
    clocks = [at for at in columns if _mostly(_CLOCK.fullmatch, table.sampled(at))]
    parts: list[int] = []
    for pattern in _DATE_PARTS:
        named = (at for at in columns if re.fullmatch(f"(?:{pattern})s?", plain_name(table.names[at])))
        if (column := next((at for at in named if at not in parts), None)) is None:
            break
        parts.append(column)
    if len(parts) >= 3:
        return [(*parts, *clocks) if len(parts) == 3 and len(clocks) == 1 else tuple(parts)]
    days = [at for at in columns if _mostly(lambda text: is_date(f"{text} 00:00"), table.sampled(at))]
    if len(days) == len(clocks) == 1:
        return [(days[0], clocks[0])]
    after = [(day, day + 1) for day in days if day + 1 in clocks]
    return [*(after or [(day, day - 1) for day in days if day - 1 in clocks])]


def _mostly(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    """A damaged cell must not hide its column, or the error would not name its line."""
    return bool(texts) and 2 * sum(bool(test(text)) for text in texts) >= len(texts)


def _numbers(texts: Sequence[str]) -> list[float]:
    """Roughly, as the decimal mark is not yet known; empty unless the cells are mostly numbers."""
    numbers = []
    for text in filter(is_number, texts):
        with suppress(ValueError):
            numbers.append(float(text.replace(",", ".")))
    return numbers if 2 * len(numbers) >= len(texts) else []


def _runs_one_way(numbers: Sequence[float]) -> bool:
    """Nine steps in ten suffice, as a long log may start anew for each sensor."""
    steps = [b > a for a, b in pairwise(numbers) if b != a]
    return bool(steps) and max(steps.count(True), steps.count(False)) >= 0.9 * len(steps)
