"""Holding a session's computation in its middle, on a server that has loaded `gated_model.py`."""

import itertools
from contextlib import contextmanager
from pathlib import Path

from tests.support.server import eventually

_NUMBERS = itertools.count(1)


def gated(folder):
    """The server's settings. Without the cache no step is computed ahead, so only a batch meets a gate."""
    return {"model": Path(__file__).with_name("gated_model.py"), "gates": folder, "basis_cache_bytes": 0}


class Gate:
    def __init__(self, server):
        number = next(_NUMBERS)
        self.file = Path(server.settings["gates"], str(number))
        self.spec = {
            "model": {"name": "gated", "parameters": {"gate": number}},
            "basis": {"dimension": 2, "samples": [3]},
            "sensors": {"count": 6, "width": 0.3},
        }

    @contextmanager
    def shut(self):
        self.file.with_suffix(".shut").touch()
        try:
            yield
        finally:
            self.file.with_suffix(".shut").unlink()

    def wait_until_reached(self):
        eventually(self.file.with_suffix(".reached").exists)
