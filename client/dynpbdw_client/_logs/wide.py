"""Wide logs: a row for each time, and a column for each sensor and field."""

import re
from collections.abc import Sequence

from dynpbdw_client._logs.names import by_number, find, folded, listed, require, unordered, without_unit
from dynpbdw_client._logs.numbers import is_number
from dynpbdw_client._logs.table import Table
from dynpbdw_client._logs.types import Layout, LogError, Note, Selection, Series

_JOINT = r"[\s_.:/@-]+"


def wide_layout(table: Table, fields: Sequence[str], chosen: Sequence[Selection], note: Note) -> Layout:
    rows = range(len(table.rows))
    columns = [column for column in range(len(table.names)) if column not in table.time_columns]
    if chosen and (chosen[0].field is not None or len(fields) == 1):
        names = [table.names[column] for column in columns]
        series = [
            Series(sensor, require(field or fields[0], fields, "field"), rows, columns[at])
            for field, wanted in chosen
            for sensor, at in enumerate(require(name, names, "column") for name in wanted)
        ]
        return Layout(list(chosen[0].names), series)

    if not chosen:
        columns = [column for column in columns if _holds_readings(table, column, note)]
    found = _sensor_columns(table, columns, fields, ignore_others=bool(chosen))
    sensors = list(found)
    if chosen:
        sensors = [sensors[require(name, sensors, "sensor")] for name in chosen[0].names]
    elif numbered := by_number(sensors):
        sensors = numbered
    elif len(sensors) > 1 and columns[0] < table.time_columns[0]:
        raise unordered(sensors)  # Only "time, then a column a sensor" vouches for the order.
    series = [
        Series(sensor, field, rows, column)
        for sensor, name in enumerate(sensors)
        for field, column in found[name].items()
    ]
    return Layout(sensors, series)


def _holds_readings(table: Table, column: int, note: Note) -> bool:
    name, filled = table.names[column], table.filled(column)
    if filled and not any(map(is_number, filled)):
        note(f"column {name or column + 1} holds no number and is left out")
        return False
    if filled and not name:
        note(f"column {column + 1} has no name and is left out")
    return bool(name)


def _sensor_columns(
    table: Table, columns: Sequence[int], fields: Sequence[str], ignore_others: bool
) -> dict[str, dict[int, int]]:
    """For each sensor, the column of each field."""
    found: dict[str, dict[int, int]] = {}
    spellings: dict[str, str] = {}
    for column in columns:
        name = table.names[column]
        parts = (0, name) if len(fields) == 1 else _field_and_sensor(name, fields)
        if parts is None and ignore_others and table.has_header:
            continue
        if parts is None:
            raise LogError(
                f"column {name} does not say which of the fields {listed(fields)} it holds; name columns "
                f"like {fields[0]}_1, or list each field's with --sensors {fields[0]}=COLUMN,COLUMN"
            )
        field, sensor = parts
        own = found.setdefault(spellings.setdefault(folded(sensor), sensor), {})
        if own.setdefault(field, column) != column:
            raise LogError(f"columns {own[field] + 1} and {column + 1} are both {name}; rename one")
    return found


def _field_and_sensor(name: str, fields: Sequence[str]) -> tuple[int, str] | None:
    """From q1, q[1], q_west or west.q. The longest field wins, so that u_x_1 is not a reading of u."""
    name = without_unit(name)
    if (whole := find(name, fields)) is not None:
        return whole, "1"
    for field in sorted(fields, key=len, reverse=True):
        own = f"(?P<field>{re.escape(field)})"
        for pattern in (
            rf"{own}(?:{_JOINT}|(?=\d))(?P<sensor>.+)",
            rf"{own}[(\[](?P<sensor>\d+)[)\]]",
            rf"(?P<sensor>.+?){_JOINT}{own}",
        ):
            parts = re.fullmatch(pattern, name, re.IGNORECASE)
            if parts and (index := find(parts["field"], fields)) is not None:
                return index, parts["sensor"]
    return None
