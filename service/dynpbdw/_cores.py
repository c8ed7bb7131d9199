"""Spreading independent pieces of one computation over the cores.

Callers cut their work by its size alone, and combine the results in order, so no result depends on the number
of cores.
"""

import contextvars
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import TypeVar

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def blocks(length: int, count: int) -> list[slice]:
    """`range(length)` in `count` nearly equal slices, or as near to that number as there can be."""
    count = max(1, min(count, length))
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]


def in_parallel(function: Callable[[_Piece], _Result], pieces: Sequence[_Piece]) -> list[_Result]:
    """`function` of each piece, in order. The caller works too, so it never waits for a busy pool."""
    results: dict[int, _Result] = {}
    tickets, helpers = itertools.count(), list[Future[None]]()

    def work() -> None:
        while (index := next(tickets)) < len(pieces):
            results[index] = function(pieces[index])

    with suppress(RuntimeError):  # No thread can be started, as when the interpreter is shutting down.
        for _ in range(min(cores(), len(pieces)) - 1):
            # The context carries NumPy's `errstate`.
            helpers.append(_pool(os.getpid()).submit(contextvars.copy_context().run, work))
    try:
        work()
    finally:
        failures = [helper.exception() for helper in helpers if not helper.cancel()]
    for failure in filter(None, failures):
        raise failure
    return [results[index] for index in range(len(pieces))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The threads of this `process`. A forked child has none of its parent's."""
    return ThreadPoolExecutor(max(1, (os.cpu_count() or 1) - 1), "core")
