"""Decorators that compile a function with Numba, all with the same settings.

With `NUMBA_DISABLE_JIT=1` the functions stay Python, for a debugger or for coverage.
"""

import hashlib
import logging
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from dynpbdw._jit.cache import KernelCache, say_once

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Full fastmath would assume that NaN and infinity never occur, and hide a divergence.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_NOTICE = "dynpbdw is compiling the numerical kernels that it needs; this takes some seconds, once"
_CACHES: list[KernelCache] = []


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a directory is writable."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    # Numba notices a change in a kernel's own file only, so after an upgrade it could run old callees.
    # It names its cache files by this.
    function.__qualname__ += f"_{_digest_of_kernels()}"
    jit = partial(numba.njit, function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    try:
        dispatcher = jit(cache=True)
    except RuntimeError:  # No directory is writable.
        return cast(_Function, jit())
    _CACHES.append(stored := KernelCache(dispatcher.stats.cache_path, function))
    dispatcher.compile = partial(stored.guarded, dispatcher.compile)
    return cast(_Function, dispatcher)


def subkernel(function: _Function) -> _Function:
    """A function that only kernels call. It is inlined, or LLVM would optimise it again in each caller."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def shared_subkernel(function: _Function) -> _Function:
    """A subkernel that is called from several places, and so is compiled once by itself."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


def awaits_caching() -> bool:
    """Whether some kernel is not on disk yet, and could be put there."""
    return not all(stored.files() for stored in _CACHES)


@cache
def _digest_of_kernels() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    kernels = (source for source in sources if re.search(rb"^@\w*kernel|^def kernel", source, re.MULTILINE))
    return hashlib.sha256(b"".join(kernels)).hexdigest()[:12]


class _Notice(event.Listener):  # type: ignore[misc]
    """Says why there is a wait: in a server's log, and to a user at a terminal."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith("dynpbdw."):
            say_once(_NOTICE, logging.WARNING if sys.stderr and sys.stderr.isatty() else logging.INFO)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
