"""Logs as one JSON object per line, on standard error. They hold no header, query or reading."""

import json
import logging
from datetime import UTC, datetime

_logger = logging.getLogger("dynpbdw")


def log(
    event: str, *, level: int = logging.INFO, error: BaseException | None = None, **fields: object
) -> None:
    """Write one entry, with `fields` as its keys and the traceback of `error`."""
    _logger.log(level, event, exc_info=error, extra={"fields": fields})


class _JsonFormatter(logging.Formatter):
    """Any library's record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        """The line."""
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def configure(level: str) -> None:
    """Send all logging to standard error, ours from `level` up."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    # Libraries stay at warnings: below that, uvicorn logs queries and websockets logs headers.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())
