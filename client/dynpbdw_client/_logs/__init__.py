"""Recorded logs: from a CSV file, as people save them, to checked readings."""

from dynpbdw_client._logs.reader import read_log
from dynpbdw_client._logs.types import DATE_STYLES, DECIMAL_MARKS, Choices, Log, LogError, Selection

__all__ = ["DATE_STYLES", "DECIMAL_MARKS", "Choices", "Log", "LogError", "Selection", "read_log"]
