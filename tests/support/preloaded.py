"""What the fork server imports once, so that each server process starts in a fraction of a second."""

from dynpbdw._blas import one_blas_thread
from dynpbdw.engine.warmup import compile_kernels
from dynpbdw.server import cli
from dynpbdw.server.stores import postgres

__all__ = ["cli", "postgres"]

with one_blas_thread():
    compile_kernels()
