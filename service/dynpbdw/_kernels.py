"""Decorators that compile a function with Numba, all with the same settings."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Full fastmath would assume that NaN and infinity never occur, and hide a divergence.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}


def kernel(function: _Function, *, nogil: bool = True) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a directory is writable."""
    # Numba notices a change in a kernel's own file only, so after an upgrade it could run old callees.
    # It names its cache files by this.
    function.__qualname__ += f"_{_digest_of_kernels()}"
    options = {**_OPTIONS, "nogil": nogil}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**options)(function))


def brief_kernel(function: _Function) -> _Function:
    """A kernel that keeps the GIL, for work that takes less time than winning it back."""
    return kernel(function, nogil=False)


def by_address(function: _Function, *examples: object) -> _Function:
    """A kernel as an argument to another, which is then compiled once for all of this signature."""
    dispatcher, types = cast(Any, function), tuple(map(numba.typeof, examples))
    dispatcher.compile(types)
    return cast(_Function, numba.types.CompileResultWAP(dispatcher.overloads[types]))


@cache
def _digest_of_kernels() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    kernels = (source for source in sources if re.search(rb"^@\w*kernel|^def kernel", source, re.MULTILINE))
    return hashlib.sha256(b"".join(kernels)).hexdigest()[:12]


def subkernel(function: _Function) -> _Function:
    """A function that only kernels call. It has no Python wrapper, which shortens compilation."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


def template(function: _Function) -> _Function:
    """A subkernel that takes another as its argument. Numba caches its callers only if it is inlined."""
    return cast(_Function, numba.njit(inline="always")(function))
