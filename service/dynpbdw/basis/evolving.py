"""A model's basis at any time, from states on the lattice `k * step`."""

import math
from collections.abc import Mapping

import numpy as np

from dynpbdw._numerics import Array
from dynpbdw.basis.cache import Bookmark, Track
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.integrator import LowRank
from dynpbdw.basis.source import Poll


class EvolvingBasis:
    """Other times are reached by a side step that is thrown away, so V(t) is a function of t alone."""

    span = (0.0, math.inf)

    def __init__(self, track: Track) -> None:
        self._track, self._integrator = track, track.integrator
        self._step = track.integrator.step
        # Epoch seconds resolve 2.4e-7; without this, every such batch would pay for a side step.
        self._snap = min(1e-4 * self._step, 5e-7)

    def start(self) -> Bookmark:
        return self._track.bookmark(0, self._track.initial())

    def steps_between(self, cursor: Bookmark, time: float) -> int:
        return self._index(time) - cursor.index

    def seek(self, cursor: Bookmark, time: float, poll: Poll) -> tuple[Bookmark, Frame]:
        index = self._index(time)
        if index > cursor.index:
            cursor = self._track.reach(cursor, index, poll)
        state, remainder = cursor.state, time - cursor.index * self._step
        if remainder > self._snap:
            state = self._integrator.advance(state, cursor.index * self._step, remainder)
        return cursor, self._integrator.frame(state, time)

    def prefetch(self, cursor: Bookmark, time: float) -> None:
        self._track.prefetch(cursor, self._index(time))

    def dump(self, cursor: Bookmark) -> dict[str, Array]:
        arrays = {name: np.asarray(value) for name, value in vars(cursor.state).items()}
        return {"index": np.array(cursor.index), **arrays}

    def load(self, arrays: Mapping[str, Array]) -> Bookmark:
        state = LowRank(arrays["mixing"], arrays["strengths"], arrays["modes"], float(arrays["drift"]))
        return self._track.bookmark(int(arrays["index"]), state)

    def _index(self, time: float) -> int:
        return math.floor((time + self._snap) / self._step)
