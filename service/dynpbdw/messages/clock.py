"""Timestamps, as numbers or ISO 8601 text, and the model time that they stand for."""

from datetime import UTC, datetime, timedelta
from typing import TypeAlias

from dynpbdw.errors import InvalidMessageError

Timestamp: TypeAlias = float | str


def parse_iso(text: str) -> datetime:
    """Text without an offset is UTC."""
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def seconds_between(start: Timestamp, end: Timestamp) -> float:
    """A number beside ISO text counts as seconds since 1970."""
    if isinstance(start, str) and isinstance(end, str):
        return (parse_iso(end) - parse_iso(start)).total_seconds()
    first, last = (parse_iso(at).timestamp() if isinstance(at, str) else at for at in (start, end))
    return last - first


def later(stamp: Timestamp, seconds: float) -> Timestamp:
    """`seconds` after `stamp`, in the same spelling."""
    if not isinstance(stamp, str):
        return stamp + seconds
    try:
        moment = datetime.fromisoformat(stamp) + timedelta(seconds=seconds)
    except OverflowError:
        raise InvalidMessageError(
            f"t: {seconds:g} s after {stamp} is not a date that ISO 8601 can spell; check t and interval"
        ) from None
    text = moment.isoformat(sep=" " if " " in stamp else "T")
    return text.removesuffix("+00:00") + "Z" if stamp.endswith("Z") else text
