"""Dropping the connections that uvicorn would keep for ever, and that no limit counts."""

import time
from collections.abc import Iterable
from typing import Any


class StalledConnections:
    """Those that send no request, and those whose peer takes nothing of what is left to send."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._since: dict[tuple[Any, object, int], float] = {}

    def drop(self, connections: Iterable[Any]) -> None:
        """Call it now and then, with uvicorn's protocol objects."""
        now, earlier, self._since = time.monotonic(), self._since, {}
        for connection in list(connections):
            request = getattr(connection, "cycle", None)
            idle = hasattr(connection, "cycle") and (request is None or request.response_complete)
            unsent = connection.transport.get_write_buffer_size()
            if idle or unsent:
                standing = connection, request, unsent
                self._since[standing] = since = earlier.get(standing, now)
                if now - since > self._patience:
                    connection.transport.abort()
