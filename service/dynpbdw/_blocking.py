"""Attempting a call without blocking, as a non-blocking read does: it fails where it would have to wait.

The server answers short batches in this way on its event loop. Code that may wait, run long or run a user's
model says so first, with `may_block`, at a point where giving up leaves nothing half done.
"""

import threading
import time
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")


class WouldBlock(Exception):
    """Ends an attempt. The same call can be made again where blocking is allowed."""


class _Thread(threading.local):
    attempting = False
    #: The calls of `may_block` so far.
    blocks = 0


_thread = _Thread()


def attempt(function: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
    """Call `function`, and raise `WouldBlock` if it reaches `may_block`."""
    _thread.attempting = True
    try:
        return function(*arguments)
    finally:
        _thread.attempting = False


def attempting() -> bool:
    """Whether this thread is within `attempt`."""
    return _thread.attempting


def may_block() -> None:
    """Raise `WouldBlock` within `attempt`."""
    _thread.blocks += 1
    if _thread.attempting:
        raise WouldBlock


class Stopwatch:
    """Times a `with` block that recurs, to tell whether it is worth attempting the next time."""

    def __init__(self, most_seconds: float) -> None:
        #: Whether the block last ended within `most_seconds`, with no error and no call of `may_block`.
        self.brief = False
        self._most_seconds, self._deadline, self._blocks = most_seconds, 0.0, 0

    def __enter__(self) -> None:
        self.brief = False
        self._deadline, self._blocks = time.perf_counter() + self._most_seconds, _thread.blocks

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.brief = kind is None and _thread.blocks == self._blocks and time.perf_counter() < self._deadline
