"""Decorators that compile a function with Numba, all with the same settings."""

import hashlib
import logging
import pickle
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize
from numba.core.registry import CPUDispatcher

from dynpbdw._compiler import compiling

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Full fastmath would assume that NaN and infinity never occur, and hide a divergence.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
#: Compiling in the background waits until nothing else has needed the compiler for this long, which bridges
#: the gap between creating a session and its first batch.
_QUIET_SECONDS = 1.0
_NOTICE = "dynpbdw is compiling its numerical kernels; this happens once, and takes up to half a minute"


class _CheckedFiles:
    """Numba's cache files for one kernel. Whatever is wrong with them costs a compilation and no more.

    Numba itself raises on a truncated file or a full disk, and would run damaged machine code.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: object) -> Any:
        """The entry for a signature, or None if it must be compiled."""
        try:
            if (entry := self._files.load(key)) is None:
                if sys.stderr and sys.stderr.isatty():
                    _warn_once(_NOTICE)
                return None
            digest, content = entry
            if digest == hashlib.sha256(content).digest():
                saved_key, data = pickle.loads(content)
                # Numba writes its index first, so after a failed write that may point to an older entry.
                return data if saved_key == key else None
        except Exception:  # Unpickling damaged bytes can raise anything.
            _tolerant(self.flush)()
        _warn_once("the cache of compiled kernels is damaged; compiling them again")
        return None

    def save(self, key: object, data: object) -> None:
        """Store an entry with its checksum, if the disk allows."""
        content = serialize.dumps((key, data))
        _tolerant(self._files.save)(key, (hashlib.sha256(content).digest(), content))


def _tolerant(write: Callable[..., None]) -> Callable[..., None]:
    def attempt(*arguments: object) -> None:
        try:
            write(*arguments)
        except Exception:  # Besides OSError: saving reads an index that could not be repaired.
            _warn_once(
                "compiled kernels cannot be cached, so each start compiles them again; "
                "free some disk space, or set NUMBA_CACHE_DIR to a writable folder"
            )

    return attempt


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("dynpbdw").warning(message)


class _Precedence(threading.local):
    """Lets kernels that somebody is waiting for be compiled before those that are compiled in advance."""

    #: Whether this thread compiles in advance.
    in_advance = False
    #: Shared by all threads: when one that does not last finished with the compiler.
    needed_at = [0.0]  # noqa: RUF012


_precedence = _Precedence()


@contextmanager
def in_advance() -> Iterator[None]:
    """Kernels that this thread compiles give way to those of any other."""
    _precedence.in_advance = True
    try:
        yield
    finally:
        _precedence.in_advance = False


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that Python calls. To another kernel it is the same code as a subkernel."""

    inner: Any = None
    vectorise = False

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.inner)

    def compile(self, signature: Any) -> Any:
        """Compile it for one signature, or load that from the cache."""
        while True:
            with compiling(vectorise=self.vectorise):
                if not _precedence.in_advance:
                    try:
                        return super().compile(signature)
                    finally:
                        _precedence.needed_at[0] = time.monotonic()
                if time.monotonic() - _precedence.needed_at[0] > _QUIET_SECONDS:
                    return super().compile(signature)
            time.sleep(_QUIET_SECONDS / 4)


def kernel(function: _Function, *, nogil: bool = True, vectorise: bool = False) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a directory is writable."""
    # Numba notices a change in a kernel's own file only, so after an upgrade it could run old callees.
    # It names its cache files by this.
    function.__qualname__ += f"_{_digest_of_kernels()}"
    options = {**_OPTIONS, "nopython": True, "nogil": nogil, "no_cfunc_wrapper": not vectorise}
    dispatcher = _Kernel(function, targetoptions=options)
    dispatcher.inner, dispatcher.vectorise = subkernel(function), vectorise
    with suppress(RuntimeError):  # No directory is writable.
        stored = caching.FunctionCache(function)
        stored._cache_file = _CheckedFiles(stored._cache_file)
        stored._impl.locator.ensure_cache_path = _tolerant(stored._impl.locator.ensure_cache_path)
        dispatcher._cache = stored
    return cast(_Function, dispatcher)


def grid_kernel(function: _Function) -> _Function:
    """A kernel that loops over whole fields. Only such loops repay the time that vectorising them takes."""
    return kernel(function, vectorise=True)


def brief_kernel(function: _Function) -> _Function:
    """A kernel that keeps the GIL, for work that takes less time than winning it back."""
    return kernel(function, nogil=False, vectorise=True)


def by_address(function: _Function, *examples: object) -> _Function:
    """A grid kernel as an argument to another kernel, which then neither contains nor depends on it."""
    dispatcher, types = cast(Any, function), tuple(map(numba.typeof, examples))
    dispatcher.compile(types)
    address = numba.types.CompileResultWAP(dispatcher.overloads[types])
    address._numba_type_ = numba.typeof(address)  # Else Numba works that out in Python, at every call.
    return cast(_Function, address)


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
