"""Spreading independent pieces of one computation over the cores.

Callers cut their work by its size alone, and combine the results in order, so no result depends on the number
of cores.
"""

import contextvars
import itertools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from dynpbdw._support.cgroups import control_groups

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


def cores(root: Path = Path("/")) -> int:
    """The number of cores that this process may use, by its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([count, *_quotas(root)])


@cache
def _quotas(root: Path) -> list[int]:
    """The quota of each control group that has one, in cores and rounded up."""
    quotas = []
    for group in control_groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # The other version's files, or "max".
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas


def blocks(length: int, count: int) -> list[slice]:
    """`range(length)` in `count` nearly equal slices, or as near to that number as there can be."""
    count = max(1, min(count, length))
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]


def in_parallel(function: Callable[[_Piece], _Result], pieces: Sequence[_Piece]) -> list[_Result]:
    """`function` of each piece, in order. The caller works too, so it never waits for a busy pool."""
    if len(pieces) == 1:
        return [function(pieces[0])]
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
    """The threads of this `process`. A forked child has none of its parent's.

    One is started only if none is idle. A low bound on their number would let a model that hangs take all.
    """
    return ThreadPoolExecutor(1024, "core")
