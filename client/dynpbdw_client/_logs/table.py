"""Telling the header and the data from titles, units and comments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from statistics import mode

from dynpbdw_client._logs.names import listed, require, unit_in
from dynpbdw_client._logs.numbers import components, is_marked, is_missing, is_number
from dynpbdw_client._logs.time_columns import hints_at_time, is_time_name
from dynpbdw_client._logs.times import is_time
from dynpbdw_client._logs.types import Cell, Choices, LogError, Row, Source

#: The header is sought among the first rows, and a column's content is judged from its first cells.
_LEADING_ROWS, _SAMPLED_ROWS = 2000, 200
#: So many rows of totals or remarks may close a short table.
_FOOTER_ROWS = 5
_TOTALS = {"total", "totals", "sum", "summe", "mean", "average", "min", "max", "std"}
_NO_READINGS = "it holds no readings; expected lines of a time and numbers, such as 0.5,1.2,1.3"


@dataclass
class Table:
    """A log's columns, and its rows of data, which are read anew at each pass."""

    source: Source
    choices: Choices
    #: Without a header, the columns' numbers from 1.
    names: list[str]
    header: Row | None
    #: The rows between the header and the data, such as units.
    subheadings: list[Row]
    #: The first rows of data.
    sample: list[Row]
    #: What the latest pass left out: for each reason, the number of lines and the first of them.
    skipped: dict[str, tuple[int, int]] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        """Every row of data, in the file's order."""
        # A logger that restarts writes its header, and any row of units, again.
        repeats = [row.cells for row in (self.header, *self.subheadings) if row]
        self.skipped = {}
        for row in self.source.rows():
            if row.line < self.sample[0].line:
                continue
            if row.comment or row.cells in repeats or (row.phrases and row.phrases in repeats):
                self._skip("the comments and repeated headers", row)
            elif row.cells[0].lower().rstrip(":") in _TOTALS and _is_datum(self.sample[0].cells[0]):
                self._skip("the totals", row)
            elif self.choices.skip_lines and any(row.line in span for span in self.choices.skip_lines):
                continue
            else:
                if any(row.cells[len(self.names) :]):
                    self._check_extra_cells(row)
                yield row

    def column(self, name: str) -> int:
        """The index of a column that the user gives by name or by number."""
        return require(name, self.names, "column", numbered=True)

    def label(self, column: int) -> str:
        """A column's name, or its number if it has none of its own."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else str(column + 1)

    def unit(self, column: int) -> str:
        """A column's unit, from its name or from the row below the header."""
        below = [row.cells[column] for row in self.subheadings[:1] if column < len(row.cells)]
        return unit_in(self.names[column]) or "".join(below).strip("[]() ")

    def cell(self, row: Row, column: int) -> Cell:
        """A cell that must be there."""
        if column >= len(row.cells):
            raise LogError(
                f"line {row.line} ends after {len(row.cells)} of {len(self.names)} columns; "
                f"complete it, with NA for what is missing, or pass --skip-lines {row.line}"
            )
        return Cell(row.line, row.cells[column])

    def sampled(self, column: int) -> list[str]:
        """A column's first cells, without the missing ones."""
        texts = (row.cells[column] for row in self.sample if column < len(row.cells))
        return [text for text in texts if not is_missing(text)]

    @cached_property
    def contents(self) -> list[str]:
        """For each column: "numbers" if it has any, else "text", "empty", or "absent" from every row."""
        contents, undecided = ["absent"] * len(self.names), set(range(len(self.names)))
        texts: dict[int, str] = {}
        for row in self.rows():
            for column in [at for at in undecided if at < len(row.cells) and row.cells[at] != texts.get(at)]:
                text = texts[column] = row.cells[column]
                if is_number(text) or components(text):
                    contents[column] = "numbers"
                    undecided.remove(column)
                elif contents[column] != "text":
                    contents[column] = (
                        "empty" if is_missing(text) or is_marked(text, self.choices.missing) else "text"
                    )
            if not undecided:
                break
        return contents

    def _check_extra_cells(self, row: Row) -> None:
        """A word past the header is a flag or a remark. A number there may be half of a split cell."""
        last = len(self.names) - 1
        regular = [one.cells[last] for one in self.sample if _width(one) == len(self.names)]
        shifted = is_number(row.cells[last]) and regular and not any(map(is_number, regular))
        if (shifted or any(map(is_number, row.cells[last + 1 :]))) and not self.choices.ignore_extra_cells:
            raise LogError(
                f"line {row.line} has {_width(row)} cells, but the table has {len(self.names)} columns, "
                f"{listed(self.names)}; quote any cell that holds the separator. If the names are over their "
                "columns, pass --ignore-extra-cells; if not, give --header-line, where 0 numbers the columns"
            )
        self._skip("the cells past the header", row)

    def _skip(self, reason: str, row: Row) -> None:
        count, first = self.skipped.get(reason, (0, row.line))
        self.skipped[reason] = count + 1, first


def find_table(source: Source, choices: Choices) -> Table:
    """The table in a source. `choices.header_line` settles its header; 0 says that there is none."""
    kept = (row for row in source.rows() if not any(row.line in span for span in choices.skip_lines))
    stated = 1 if source.has_names else choices.header_line
    rows = list(islice((row for row in kept if row.line >= (stated or 0) - 1), _LEADING_ROWS))
    # Between whitespace columns a name may hold single spaces, which only the data's width shows.
    width = mode(len(row.cells) for row in reversed(rows[-_FOOTER_ROWS:])) if rows else 0
    rows = [
        row._replace(cells=row.phrases) if len(row.phrases) == width != len(row.cells) else row
        for row in rows
    ]
    if stated:
        header = next((at for at, row in enumerate(rows) if row.line == stated), None)
        if header is None:
            raise LogError(f"--header-line: line {stated} is empty, or past the end")
        start = header + 1 if source.has_names else _first_data_below(rows, header)
    else:
        header, start = _header_and_start(rows, choices.time_column, seek_header=stated is None)
    subheadings = [] if header is None else rows[header + 1 : start]
    repeats = [row.cells for row in rows[header or 0 : start]]
    sample = [row for row in rows[start:] if not row.comment and row.cells not in repeats][:_SAMPLED_ROWS]
    if not sample:
        raise LogError(_NO_READINGS)
    if header is None:
        names = [str(number + 1) for number in range(max(map(_width, sample)))]
        return Table(source, choices, names, None, [], sample)
    names = _distinct(rows[header].cells, [*rows[max(0, header - 1) : header], *subheadings])
    return Table(source, choices, names, rows[header], subheadings, sample)


def _width(row: Row) -> int:
    return max((index for index, cell in enumerate(row.cells, 1) if cell), default=0)


def _is_datum(text: str) -> bool:
    return is_time(text) or components(text) is not None


def _first_data_below(rows: list[Row], header: int) -> int:
    """Broad, so that a damaged first row is refused and not taken for a row of units."""

    def may_be_datum(text: str) -> bool:
        return _is_datum(text) or (text.lstrip("+-(")[:1].isdigit() and any(mark in text for mark in ".,:"))

    below = (at for at in range(header + 1, len(rows)) if not rows[at].comment)
    return next((at for at in below if any(map(may_be_datum, rows[at].cells))), len(rows))


def _header_and_start(
    rows: list[Row], time_names: Sequence[str], seek_header: bool
) -> tuple[int | None, int]:
    """The indices of the header and of the first data. The last rows show what a row of data looks like."""
    last = [row for row in rows if not row.comment][-_FOOTER_ROWS:]
    shapes = [[at for at, cell in enumerate(row.cells) if _is_datum(cell)] for row in last]
    shape = max(reversed(shapes), key=lambda one: (len(one) > 1, shapes.count(one) > 1, len(one)), default=[])
    if not shape:
        # Its times may be spelt in a way that only --time-format tells.
        named = (at for at, row in enumerate(rows[:-1]) if seek_header and _names_time(row, time_names))
        header = next(named, None)
        return header, len(rows) if header is None else header + 1

    def data_share(row: Row) -> float:
        cells = [row.cells[at] for at in shape if at < len(row.cells)]
        return 0 if row.comment else sum(map(_is_datum, cells)) / len(shape)

    full = [at for at, row in enumerate(rows) if data_share(row) == 1 and not _names_time(row, ())]
    # One line of numbers, such as the table's size, may stand above the header.
    start = next((at for at in full[:-1] if at + 1 in full), full[-1] if full else len(rows) - 1)
    widths = {_width(row) for row in rows[start : start + _SAMPLED_ROWS] if not row.comment}
    named_rows = [
        at
        for at, row in enumerate(rows[:start])
        # A comment in prose may well hold the word "time", and so may a detail of the export.
        if seek_header and _names_time(row, time_names) and (not row.comment or _width(row) in widths)
    ]
    if named_rows:
        best = max(named_rows, key=lambda at: (_width(rows[at]) >= min(widths), not rows[at].comment, at))
        header = next(at for at in named_rows if rows[at].cells == rows[best].cells)
        return header, _first_data_below(rows, header)
    # Rows with a damaged or missing cell are data too, and are refused by their line.
    start = min([start, *full[:1]])
    while start and (data_share(rows[start - 1]) >= 0.5 or _starts_as_data(rows[start - 1], shape)):
        start -= 1
    return (_unnamed_header(rows, start) if seek_header else None), start


def _starts_as_data(row: Row, shape: Sequence[int]) -> bool:
    return not row.comment and len(row.cells) > max(shape[0], 1) and _is_datum(row.cells[shape[0]])


def _names_time(row: Row, stated: Sequence[str]) -> bool:
    """Whether a row can be the header, by naming the time column and holding no time itself."""
    wanted = {name.casefold() for name in stated if not name.isdecimal()}
    named = any(is_time_name(cell) or cell.casefold() in wanted for cell in row.cells)
    holds_a_time = named and any(is_time(cell) and not is_number(cell) for cell in row.cells)
    return named and _width(row) > 1 and not holds_a_time and not is_time(row.cells[0])


def _unnamed_header(rows: list[Row], start: int) -> int | None:
    """Of the rows just above the data that are wide enough, the top one that hints at a time, or the top."""
    width = max(at for at, cell in enumerate(rows[start].cells, 1) if _is_datum(cell) or at == 1)
    block = []
    for at in reversed(range(start)):
        row, names = rows[at], [cell for cell in rows[at].cells if cell]
        if row.comment and (_width(row) != _width(rows[start]) or any(map(is_number, names))):
            break
        if _width(row) >= width and len(names) > 1:
            block.append(at)
        elif block or len(row.cells) < width:
            break
    hinting = [at for at in block if any(map(hints_at_time, rows[at].cells))]
    return min(hinting or block, key=lambda at: (bool(hinting) and rows[at].comment, at), default=None)


def _distinct(names: list[str], neighbours: Sequence[Row]) -> list[str]:
    """Names that repeat take a prefix from a second header row, if that tells them apart."""
    repeated = [at for at, name in enumerate(names) if name and names.count(name) > 1]
    for row in neighbours if repeated else ():
        # A merged cell leaves those to its right empty.
        prefixes = [next(filter(None, row.cells[at::-1]), "") for at in range(len(names))]
        longer = [
            f"{prefixes[at]} {name}".strip() if at in repeated else name for at, name in enumerate(names)
        ]
        if all(longer.count(longer[at]) == 1 for at in repeated):
            return longer
    return names
