"""A spec from a JSON or TOML file. What the keys mean is the server's to check."""

import json
import math
import re
import tomllib
from datetime import date, time
from pathlib import Path
from typing import Any

from dynpbdw.errors import InvalidSpecError
from dynpbdw_client._text_files.decoding import NotTextError, is_undecoded, read_text


def read_spec(path: Path) -> dict[str, Any]:
    """The spec in a file, as JSON's types. A key given twice or a number that is not finite is refused."""
    try:
        text = read_text(path)
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        spec = _plain(_parse(text, is_json) if text.strip() else None, "")
    except (NotTextError, InvalidSpecError, ValueError) as error:
        raise InvalidSpecError(f"{path}: {error}") from None
    except RecursionError:
        raise InvalidSpecError(f"{path}: it is nested far deeper than a spec; check the file") from None
    if not spec or not isinstance(spec, dict):
        raise InvalidSpecError(f'{path}: it holds no spec; the shortest is {{"preset": "schrodinger-1d"}}')
    return spec


def _parse(text: str, is_json: bool) -> object:
    try:
        return json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
    except json.JSONDecodeError as error:
        cure = "JSON takes straight double quotes, no comments and no comma before a closing bracket"
        raise _syntax(text, error.lineno, f"{error.msg} at column {error.colno}", cure) from None
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).partition(" (at ")
        line = int(found[1]) if (found := re.match(r"line (\d+)", place)) else text.rstrip().count("\n") + 1
        twice = cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate"))
        cure = "give each key once" if twice else "TOML takes key = value, with text in straight quotes"
        raise _syntax(text, line, cause, cure) from None


def _syntax(text: str, line: int, cause: str, cure: str) -> InvalidSpecError:
    written = text.split("\n")[line - 1].strip()
    if is_undecoded(written):
        cause, cure = "the text is not UTF-8", "save the file as UTF-8"
    return InvalidSpecError(f"line {line}, {written[:60]!r}: {cause}; {cure}")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InvalidSpecError(f"the key {key!r} is given twice; keep one")
        found[key] = value
    return found


def _plain(value: object, key: str) -> object:
    if isinstance(value, dict):
        return {name: _plain(item, f"{key}.{name}" if key else name) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, f"{key}[{index}]") for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        raise InvalidSpecError(f"{key} is {value}; give a finite number, or leave the key out")
    return value.isoformat() if isinstance(value, date | time) else value
