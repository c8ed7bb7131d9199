"""Shortening Numba's compilation, which is the wait at the first start.

Numba optimises and assembles every function by itself, and again inside each of its callers, so code that is
called four deep goes through LLVM five times. Here only what Python calls goes through it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

#: `_Library` relies on Numba's internals. A release that it was not tested with compiles in the usual way.
_TESTED = (0, 62) <= tuple(map(int, numba.__version__.split(".")[:2])) <= (0, 68)


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """The code of one function. Unless Python can call it, it is only kept for linking into its callers."""

    _callable = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # The passes over the whole module do the rest.

    def _optimize_final_module(self) -> None:
        self._callable = any(item.name.startswith("_ZN7cpython") for item in self._final_module.functions)
        if self._callable:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._callable:
            super()._finalize_final_module()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """What Numba tells the address of a function's environment, which only assembled code has."""
        return self._codegen if self._callable else self

    def set_env(self, name: str, environment: object) -> None:
        """There is no code to store it in."""


@contextmanager
def compiling(*, vectorise: bool) -> Iterator[None]:
    """The settings for one of our kernels. Numba's lock keeps them from a user's own compiled functions."""
    config: Any = numba.config
    with global_compiler_lock:
        cpu_target.target_context.refresh()  # Numba's runtime must be assembled in the usual way.
        codegen = cpu_target.target_context.codegen()
        usual = codegen._library_class, config.LOOP_VECTORIZE
        if _TESTED:
            codegen._library_class, config.LOOP_VECTORIZE = _Library, vectorise and usual[1]
        try:
            yield
        finally:
            codegen._library_class, config.LOOP_VECTORIZE = usual
