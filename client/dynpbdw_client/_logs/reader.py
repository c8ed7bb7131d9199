"""From a file to its readings, gathered by time."""

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw_client._logs.long import long_columns, long_layout
from dynpbdw_client._logs.names import folded, listed
from dynpbdw_client._logs.numbers import decimal_mark, parse_number
from dynpbdw_client._logs.rows import WHITESPACE, split_rows
from dynpbdw_client._logs.table import Table, find_table
from dynpbdw_client._logs.times import parse_times
from dynpbdw_client._logs.types import Choices, Layout, Log, LogError, Note, Selection
from dynpbdw_client._logs.wide import wide_layout
from dynpbdw_client._text_files.decoding import NotTextError, is_undecoded, read_text


def read_log(path: Path, fields: Sequence[str], choices: Choices, start_time: object, note: Note) -> Log:
    """The whole log, checked. `start_time` is the spec's, or None."""
    _check_selections(choices.sensors)
    try:
        rows, separator = split_rows(read_text(path, choices.encoding))
        table = find_table(rows, choices.time_column)
        if columns := long_columns(table, fields):
            layout = long_layout(table, columns, fields, choices.sensors, note)
        else:
            layout = wide_layout(table, fields, choices.sensors, note)
        if any(map(is_undecoded, layout.sensors)):
            note("some names are not UTF-8; --encoding spells them out, and changes no reading")
        return _gather(table, layout, len(fields), choices, separator, start_time, note)
    except (LogError, NotTextError) as error:
        raise LogError(f"{path}: {error}") from None


def _check_selections(chosen: Sequence[Selection]) -> None:
    fields = [field for field, _ in chosen]
    if len(chosen) > 1 and (None in fields or len(set(fields)) < len(fields)):
        raise LogError("give --sensors once, or once for each field as FIELD=NAME,NAME")
    for _, names in chosen:
        if len(set(map(folded, names))) < len(names):
            raise LogError(f"--sensors lists a name twice in {listed(names)}; list each once")
        if len(names) != len(chosen[0].names):
            raise LogError("--sensors must list as many names for each field, one for each sensor")


def _gather(
    table: Table,
    layout: Layout,
    fields: int,
    choices: Choices,
    separator: str,
    start_time: object,
    note: Note,
) -> Log:
    rows = sorted({row for series in layout.series for row in series.rows})
    if not rows:
        raise LogError(f"it holds no readings; its columns are {listed(table.names)}")
    columns = {*table.time_columns, *layout.position_columns, *(series.column for series in layout.series)}
    mark = choices.decimal or decimal_mark(
        (table.cell(row, column) for row in rows for column in sorted(columns)),
        separator in (",", WHITESPACE),
    )
    times = parse_times([table.time(row) for row in rows], mark, choices.dates, start_time)
    _, firsts, instants = np.unique(times.seconds, return_index=True, return_inverse=True)
    instant_of = dict(zip(rows, instants.tolist(), strict=True))

    values = np.full((len(firsts), fields, len(layout.sensors)), np.nan)
    for sensor, field, own_rows, column in layout.series:
        _check_order(table, own_rows, instant_of)
        _fill(values[:, field, sensor], table, own_rows, column, instant_of, mark)
    if np.isnan(values).all():
        raise LogError(f"every reading of {listed(layout.sensors)} is missing; check the file")
    lines = [table.rows[rows[first]].line for first in firsts]
    positions = None
    if layout.position_columns:
        positions = np.full((len(firsts), len(layout.sensors), len(layout.position_columns)), np.nan)
        for sensor, _, own_rows, _ in layout.series:
            for axis, column in enumerate(layout.position_columns):
                _fill(positions[:, sensor, axis], table, own_rows, column, instant_of, mark)
        for sensor, name in enumerate(layout.sensors):
            _hold_positions(
                positions[:, sensor], ~np.isnan(values[..., sensor]).all(axis=1), name, lines, note
            )
    stamps = [times.stamps[first] for first in firsts]
    return Log(
        times=stamps,
        clock=times.clock,
        lines=lines,
        sensors=layout.sensors,
        values=values,
        positions=positions,
    )


def _check_order(table: Table, rows: Sequence[int], instant_of: dict[int, int]) -> None:
    """Oldest or newest first. Sorting anything else would hide a clock that was set back."""
    steps = [(instant_of[row] - instant_of[before], before, row) for before, row in pairwise(rows)]
    direction = 1 if sum(np.sign([step for step, _, _ in steps])) >= 0 else -1
    for step, before, row in steps:
        if step * direction < 0:
            raise table.time(row).error(
                f"is out of order after {table.time(before).text!r}; "
                "sort the lines by time or, if the clock changed, give the times a zone"
            )


def _fill(
    target: Array, table: Table, rows: Sequence[int], column: int, instant_of: dict[int, int], mark: str
) -> None:
    for row in rows:
        cell = table.cell(row, column)
        value, earlier = parse_number(cell, mark), target[instant_of[row]]
        if math.isnan(earlier):
            target[instant_of[row]] = value
        elif value != earlier and not math.isnan(value):
            raise cell.error(
                f"differs from {earlier:g}, given in column {table.names[column]} for the same sensor and "
                f"time, {table.time(row).text}; delete one, or save the times with all their digits"
            )


def _hold_positions(track: Array, has_reading: Array, sensor: str, lines: Sequence[int], note: Note) -> None:
    """A sensor stays where it last was. Before its first reading, any position will do."""
    known = np.asarray(~np.isnan(track).any(axis=1))
    first = int(known.argmax()) if known.any() else len(known)
    if first == len(known) or has_reading[:first].any():
        raise LogError(
            f"line {lines[int(has_reading.argmax())]}: sensor {sensor} has no position yet; "
            "give it one, or leave it out with --sensors"
        )
    if len(held := np.flatnonzero(has_reading & ~known)):
        note(
            f"sensor {sensor} keeps its last position at {len(held)} time(s), first at line {lines[held[0]]}"
        )
    track[:] = track[np.maximum.accumulate(np.where(known, np.arange(len(known)), first))]
