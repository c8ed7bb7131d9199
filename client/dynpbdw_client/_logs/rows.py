"""Finding the separator, and splitting text into rows of trimmed cells."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from dynpbdw_client._logs.numbers import is_missing, is_number
from dynpbdw_client._logs.types import LogError

WHITESPACE = " "
_SAMPLED_LINES = 200
# A spreadsheet's errors, such as #N/A and #DIV/0!, or its ##### for a narrow column, are no comments.
_COMMENT = re.compile(r"(?!#N/A|#[A-Z/0]+[!?]|###+[,;\t])(?:#|%|//)+\s*")
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\0\u200b\u200e\u200f]")
_DECLARED = re.compile(r'"?sep=(.)"?[ \t]*\n', re.IGNORECASE)
# Between whitespace columns, a date keeps its time of day and a name keeps its unit.
_WORD = re.compile(
    r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+|\d\d? [a-z]{3,9} \d{4})(?: +\d\d?:[^ \t]+(?: [AP]M\b)?)?(?![^ \t])'
    r"|date[ \t]+time\b|[^ \t]+(?: [(\[][^\d)\]][^)\]]*[)\]])?)",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: Its marker is removed, as the header is often written as a comment.
    comment: bool


def split_rows(text: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator."""
    text = _INVISIBLE.sub("", text)
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() - 1 :], declared[1]
    else:
        separator = _separator(text)
    rows = []
    lines = text.split("\n")
    comments = {index for index, line in enumerate(lines) if _COMMENT.match(line.lstrip())}
    for index in comments:
        # A quote that a comment opens must not swallow the lines below.
        lines[index] = _COMMENT.sub("", lines[index].lstrip(), 1).replace('"', "")
    for line, cells in _split("\n".join(lines), separator):
        trimmed = [cell.strip() for cell in cells]
        if not all(map(is_missing, trimmed)):
            rows.append(Row(line, trimmed, line - 1 in comments))
    return rows, separator


def _separator(text: str) -> str:
    """Judged from the last lines, which are data whatever stands above the table."""
    lines = [line.strip(" ") for line in text.rstrip().rsplit("\n", _SAMPLED_LINES)[-_SAMPLED_LINES:]]
    lines = [re.sub(r'"[^"]*"', "0", line) for line in lines if not _COMMENT.match(line)]
    lines = [line for line in lines if re.search(r"\d", line)]
    lines = lines[len(lines) // 2 :]
    for separator, pattern in ((";", ";"), ("\t", r"(?<![,\t])\t"), ("|", r"\|")):
        if 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines):
            return separator
    return WHITESPACE if 2 * sum(map(_commas_are_decimal, lines)) > len(lines) else ","


def _commas_are_decimal(line: str) -> bool:
    words = _words(line)
    return len(words) > 1 and all(is_number(word) for word in words if "," in word)


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == WHITESPACE:
        yield from enumerate(map(_words, text.split("\n")), 1)
        return
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    swallowed_row = re.compile(rf"\n.*\d.*{re.escape(separator)}|\n.*{re.escape(separator)}.*\d")
    try:
        for cells in reader:
            if reader.line_num > line and any(map(swallowed_row.search, cells)):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise LogError(f"line {line}: a quote is not closed on its line; close or remove it") from None
