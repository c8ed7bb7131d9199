"""Long logs: a row for each reading, which names its sensor and may give its position."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dynpbdw_client._logs.names import by_number, find, folded, listed, require, unordered, without_unit
from dynpbdw_client._logs.table import Table
from dynpbdw_client._logs.types import Layout, LogError, Note, Selection, Series
from dynpbdw_client._text_files.decoding import is_undecoded

_SENSOR = r"(?:sensor|station|gauge)(?:[ _]?(?:id|name))?"
#: These name a sensor only beside a value: in a wide log, "id" may count the rows.
_SENSOR_BESIDE_VALUE = r"id|name|(?:node|device|channel)(?:[ _]?id)?"
_FIELD = r"field|variable|quantity"
_VALUE = r"value|reading"
_AXES = (r"(?:pos(?:ition)?[ _]?)?x|pos(?:ition)?", r"(?:pos(?:ition)?[ _]?)?y", r"(?:pos(?:ition)?[ _]?)?z")


class LongColumns(NamedTuple):
    sensor: int
    field: int | None
    #: None if each field has a column of its own name.
    value: int | None
    positions: list[int]


def long_columns(table: Table, fields: Sequence[str]) -> LongColumns | None:
    """None if the log is wide."""
    sensor, field, value = (_named(table, role) for role in (_SENSOR, _FIELD, _VALUE))
    others = [column for column in range(len(table.names)) if column not in table.time_columns]
    if sensor is None and value is not None:
        sensor = _named(table, _SENSOR_BESIDE_VALUE)
    if sensor is not None and len(others) > 1:
        axes = [column for column in (_named(table, axis) for axis in _AXES) if column is not None]
        return LongColumns(sensor, field, value, [at for at in axes if table.names[at] not in fields])
    first = table.rows[0].cells
    if len(others) > 2 and others[1] < len(first) and find(first[others[1]], fields) is not None:
        return LongColumns(others[0], others[1], others[2], others[3:])
    # Read as wide, the values of all sensors would be taken for one sensor's.
    if value is not None and (field is not None or any(table.names[at] for at in others if at < value)):
        raise LogError(f"the header has {listed(table.names)}; name the column of the sensors 'sensor'")
    return None


def long_layout(
    table: Table, columns: LongColumns, fields: Sequence[str], chosen: Sequence[Selection], note: Note
) -> Layout:
    rows_of = _rows_by_sensor(table, columns.sensor)
    names = list(rows_of)
    positions = [column for column in columns.positions if table.filled(column)]
    used = {columns.sensor, columns.field, columns.value, *columns.positions, *table.time_columns}
    if not chosen:
        ordered = by_number(names)
        # The order of first appearance would change with one lost reading.
        if ordered is None and len(names) > 1 and not positions:
            raise unordered(names)
        chosen = [Selection(None, tuple(ordered or names))]
    series = []
    for field, wanted in chosen:
        only = None if field is None else require(field, fields, "field")
        for sensor, name in enumerate(wanted):
            rows = rows_of[names[require(name, names, "sensor")]]
            series += _series(table, columns, fields, only, sensor, rows)
    used |= {one.column for one in series}
    for column, name in enumerate(table.names):
        if column not in used and table.filled(column):
            note(f"column {name or column + 1} is left out")
    return Layout(list(chosen[0].names), series, positions)


def _named(table: Table, role: str) -> int | None:
    found = [at for at, name in enumerate(table.names) if re.fullmatch(role, folded(without_unit(name)))]
    return found[0] if len(found) == 1 else None


def _rows_by_sensor(table: Table, column: int) -> dict[str, list[int]]:
    rows_of = defaultdict(list)
    spellings: dict[str, str] = {}
    for row in range(len(table.rows)):
        cell = table.cell(row, column)
        if not cell.text:
            raise LogError(f"line {cell.line} names no sensor; fill it in, or delete the line")
        rows_of[spellings.setdefault(folded(cell.text), cell.text)].append(row)
    undecoded = [rows[0] for name, rows in rows_of.items() if is_undecoded(name)]
    if undecoded and any(not name.isascii() and not is_undecoded(name) for name in rows_of):
        raise table.cell(undecoded[0], column).error("may be another spelling of a sensor; retype it")
    return dict(rows_of)


def _series(
    table: Table, columns: LongColumns, fields: Sequence[str], only: int | None, sensor: int, rows: list[int]
) -> list[Series]:
    if columns.value is None:
        own = {field: find(name, table.names) for field, name in enumerate(fields) if only in (None, field)}
        if all(column is None for column in own.values()):
            raise LogError(f"a long log needs a column named value, or one for each of {listed(fields)}")
        return [Series(sensor, field, rows, column) for field, column in own.items() if column is not None]
    if columns.field is None:
        if only is None and len(fields) > 1:
            raise LogError(
                f"no column says which of the fields {listed(fields)} a value is; "
                f"add one named field, or pass --sensors {fields[0]}=NAME,NAME"
            )
        return [Series(sensor, only or 0, rows, columns.value)]
    rows_of, indices = defaultdict(list), {}
    for row in rows:
        cell = table.cell(row, columns.field)
        if cell.text not in indices:
            indices[cell.text] = find(cell.text, fields)
        field = indices[cell.text]
        if field is None and only is None:
            raise cell.error(
                f"is none of the fields {listed(fields)}; correct it, "
                f"or choose the fields to use with --sensors {fields[0]}=NAME,NAME"
            )
        if field is not None and only in (None, field):
            rows_of[field].append(row)
    return [Series(sensor, field, own_rows, columns.value) for field, own_rows in rows_of.items()]
