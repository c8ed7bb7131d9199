"""Wide logs: a row for each time, and a column for each sensor and quantity."""

import re
from collections.abc import Collection, Sequence

from dynpbdw_client._logs.layout import Layout, Reading, named_by_spec, selections
from dynpbdw_client._logs.names import (
    by_number,
    find,
    folded,
    listed,
    plain_name,
    require,
    unordered,
    without_unit,
)
from dynpbdw_client._logs.table import Table
from dynpbdw_client._logs.time_columns import TimeColumns, counts_rows
from dynpbdw_client._logs.types import LogError, ModelNames, Note

_JOINT = r"[\s_.:/@-]+"
_COUNTER = re.compile(
    r"#|index|idx|no\.?|nr\.?|n|(?:\w+[ _])?id|seq|row|record|recno|sample|scan|count(?:er)?|unnamed: 0"
)
_REMARKS = re.compile(r"(?:comment|note|remark)s?")
_SYMBOL = r"(?:[kcdhmuµμ]?(?:m|s|g|V|A|W|N|Pa|Hz|bar)|sec|min|ft|in|kts?|psi|psu|K|[°º]?[CF]|deg\w*|rad|°|%)"
#: A bracket after a name may also hold a place or a serial number.
_UNIT = re.compile(rf"{_SYMBOL}(?:[ /*^.-]*(?:{_SYMBOL}|\d)){{0,4}}")


def wide_layout(
    table: Table, time: TimeColumns, taken: Collection[int], model: ModelNames, note: Note
) -> Layout:
    """The layout of the columns that are neither the time nor `taken` as inputs."""
    choices, quantities = table.choices, (*model.quantities, *model.derived)
    chosen = selections(choices.sensors, choices.judge, table.names, quantities)
    if chosen and (chosen[0].quantity is not None or len(model.quantities) == 1):
        readings = [
            Reading(_reading_column(table, name, time), sensor, quantity or quantities[0])
            for quantity, names in chosen
            for sensor, name in enumerate(names)
        ]
        sensors = [table.label(one.column) for one in readings[: len(chosen[0].names)]]
        if len(set(sensors)) < len(sensors):
            raise LogError(f"--sensors and --judge give a column twice in {listed(sensors)}; list each once")
        return Layout(sensors, {(): readings})

    columns = [at for at in range(len(table.names)) if at not in (*time.used, *taken)]
    if not chosen:
        columns = [column for column in columns if _holds_readings(table, column, time, note)]
    found = _sensor_columns(table, columns, model, ignore_others=bool(chosen or model.sensors))
    sensors = list(found)
    if wanted := chosen[0].names if chosen else named_by_spec(model.sensors, choices.judge, sensors):
        sensors = [sensors[require(name, sensors, "sensor")] for name in wanted]
    else:
        _sensor_columns(table, columns, model, ignore_others=False)
        _check_units(table, found)
        if numbered := by_number(sensors):
            sensors = numbered
        elif len(sensors) > 1 and columns[0] < time.columns[0]:
            raise unordered(sensors)  # Only "time, then a column a sensor" vouches for the order.
    readings = [
        Reading(column, sensor, quantity)
        for sensor, name in enumerate(sensors)
        for quantity, column in found[name].items()
    ]
    return Layout(sensors, {(): readings})


def _reading_column(table: Table, name: str, time: TimeColumns) -> int:
    others = [at for at in range(len(table.names)) if at not in time.columns]
    if not name.isdecimal():
        return others[require(name, [table.names[at] for at in others], "column")]
    if (column := table.column(name)) in time.columns:
        raise LogError(f"column {name} holds the time; columns are counted from 1, with the time's")
    return column


def _holds_readings(table: Table, column: int, time: TimeColumns, note: Note) -> bool:
    name, content = table.names[column], table.contents[column]
    may_count = column < time.columns[0] or _COUNTER.fullmatch(plain_name(name))
    if column in time.others:
        reason = "holds another time"
    elif content in ("text", "absent") or (content == "empty" and _REMARKS.fullmatch(plain_name(name))):
        reason = "holds no number"
    elif may_count and counts_rows(table.sampled(column)):
        reason = "counts the rows"
    elif not name:
        reason = "has no name"
    else:
        return True
    if name or content not in ("empty", "absent"):  # Else it is only a separator at the end of each line.
        note(f"column {table.label(column)} {reason} and is left out")
    return False


def _check_units(table: Table, found: dict[str, dict[str, int]]) -> None:
    """Columns in different units are not all readings of one quantity, unless they are scaled to be."""
    for quantity in {quantity for own in found.values() for quantity in own}:
        columns = [own[quantity] for own in found.values() if quantity in own]
        units = {table.unit(at) for at in columns if _UNIT.fullmatch(table.unit(at))}
        if len(units) > 1 and not table.choices.scale:
            raise LogError(
                f"the columns {listed([table.label(at) for at in columns])} have different units, "
                f"{listed(sorted(units))}; choose those that are meant with --sensors NAME,NAME"
            )


def _sensor_columns(
    table: Table, columns: Sequence[int], model: ModelNames, ignore_others: bool
) -> dict[str, dict[str, int]]:
    """For each sensor, the column of each quantity."""
    found: dict[str, dict[str, int]] = {}
    spellings: dict[str, str] = {}
    first, quantities = model.quantities[0], (*model.quantities, *model.derived)
    for column in columns:
        name = table.names[column]
        parts = (first, name) if len(model.quantities) == 1 else _field_and_sensor(name, quantities)
        if parts is None and ignore_others and table.header:
            continue
        if parts is None:
            raise LogError(
                f"column {name} does not say which of the fields {listed(quantities)} it holds; name columns "
                f"like {first}_1, or list each field's with --sensors {first}=COLUMN,COLUMN"
            )
        quantity, sensor = parts
        own = found.setdefault(spellings.setdefault(folded(sensor), sensor), {})
        if own.setdefault(quantity, column) != column:
            numbers = own[quantity] + 1, column + 1
            raise LogError(
                f"columns {numbers[0]} and {numbers[1]} are both {name}; "
                f"give the columns by number, as in --sensors {numbers[0]},{numbers[1]}"
            )
    return found


def _field_and_sensor(name: str, fields: Sequence[str]) -> tuple[str, str] | None:
    """From q1, q[1], q_west or west.q. The longest field wins, so that u_x_1 is not a reading of u."""
    name = without_unit(name)
    if (whole := find(name, fields)) is not None:
        return fields[whole], "1"
    for field in sorted(fields, key=len, reverse=True):
        own = f"(?P<field>{re.escape(field)})"
        for pattern in (
            rf"{own}(?:{_JOINT}|(?=\d))(?P<sensor>.+)",
            rf"{own}[(\[](?P<sensor>\d+)[)\]]",
            rf"(?P<sensor>.+?){_JOINT}{own}",
        ):
            parts = re.fullmatch(pattern, name, re.IGNORECASE)
            if parts and (index := find(parts["field"], fields)) is not None:
                return fields[index], parts["sensor"]
    return None
