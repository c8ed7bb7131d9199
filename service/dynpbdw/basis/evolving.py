"""A model's basis at any time, from states on the lattice `k * step`."""

import math
from collections.abc import Mapping

import numpy as np

from dynpbdw._arrays import Array
from dynpbdw.basis.cache import Bookmark, Track
from dynpbdw.basis.frame import Frame
from dynpbdw.basis.low_rank import LowRank
from dynpbdw.basis.source import Poll

_STORED = ("coefficients", "modes", "velocity", "drift")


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
            state = self._integrator.side_step(state, cursor.index, remainder)
        return cursor, self._integrator.frame(state)

    def at_hand(self, time: float) -> Frame | None:
        index = self._index(time)
        state = self._track.known(index) if time - index * self._step <= self._snap else None
        return self._integrator.frame(state) if state else None

    def prefetch(self, cursor: Bookmark, time: float) -> None:
        self._track.prefetch(cursor, self._index(time))

    def dump(self, cursor: Bookmark) -> dict[str, Array]:
        arrays = {"index": np.array(cursor.index)}
        for prefix, state in (("", cursor.state), ("following.", cursor.state.following)):
            arrays |= {prefix + name: np.asarray(getattr(state, name)) for name in _STORED if state}
        return arrays

    def load(self, arrays: Mapping[str, Array]) -> Bookmark:
        def read(prefix: str, following: LowRank | None) -> LowRank:
            coefficients, modes, velocity, drift = (arrays[prefix + name] for name in _STORED)
            return LowRank(coefficients, modes, velocity, float(drift), following)

        following = read("following.", None) if "following.modes" in arrays else None
        return self._track.bookmark(int(arrays["index"]), read("", following))

    def _index(self, time: float) -> int:
        return math.floor((time + self._snap) / self._step)
