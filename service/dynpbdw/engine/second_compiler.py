"""The process that fills an empty cache of kernels while its parent serves. It ends when that does."""

import gc
import os
import sys
import threading

import numpy as np

from dynpbdw.basis.frame import Frame
from dynpbdw.domains.base import geometry
from dynpbdw.domains.grid import Grid
from dynpbdw.sensing.gaussians import averages
from dynpbdw.sensing.sensors import Sensors


def main() -> None:
    """A new session compiles the sensors' kernels last. They come first here, so both cores work for it."""
    gc.freeze()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    grid, place, modes = Grid([0], [1], [8]), np.zeros((1, 1)), np.ones((1, 8, 1))
    Sensors(grid, 0.1).matrices(Frame(modes, False, place), place)
    averages(modes, False, geometry(grid), 0.1, 1.0, place)

    from dynpbdw.engine.warmup import compile_kernels  # Only now, as it imports the whole engine.

    compile_kernels(parallel=False)


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # The pipe closes when the parent dies.
    os._exit(0)


if __name__ == "__main__":
    main()
