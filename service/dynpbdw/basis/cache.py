"""Computing each lattice state once: shared among sessions, and ahead of them.

A state is a deterministic function of the one before, so nothing here can change a result.
"""

import queue
import threading
import weakref
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass

from dynpbdw.basis.integrator import Integrator
from dynpbdw.basis.low_rank import LowRank
from dynpbdw.basis.source import Poll
from dynpbdw.errors import DynPBDWError

#: The share of the budget that keeps the first states, where every new session starts.
_OPENING_SHARE = 1 / 16
#: The share of the budget that one session may fill ahead of itself.
_AHEAD_SHARE = 1 / 16


@dataclass(frozen=True, eq=False)
class Bookmark:
    """A reader's place on the lattice. While it lives, the states after it are worth keeping."""

    index: int
    state: LowRank


class BasisCache:
    """The tracks in use and the memory they share. With `workers`, threads compute ahead."""

    def __init__(self, budget: int, workers: int = 0) -> None:
        self.budget = budget
        self.lock = threading.Condition()
        self._tracks: weakref.WeakValueDictionary[Hashable, Track] = weakref.WeakValueDictionary()
        self._wanted: queue.SimpleQueue[Track | None] = queue.SimpleQueue()
        self._workers = [threading.Thread(target=self._work, daemon=True) for _ in range(workers)]
        for worker in self._workers:
            worker.start()

    @property
    def used(self) -> int:
        with self.lock:
            return sum(track.used for track in self._tracks.values())

    def track(self, key: Hashable, make: Callable[[], Integrator]) -> "Track":
        with self.lock:
            track = self._tracks.get(key)
        if track is None:
            track = Track(self, make())
            with self.lock:
                track = self._tracks.setdefault(key, track)
        return track

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for _ in workers:
            self._wanted.put(None)
        for worker in workers:
            worker.join()

    def schedule(self, track: "Track") -> bool:
        if self._workers:
            self._wanted.put(track)
        return bool(self._workers)

    def make_room(self, size: int) -> bool:
        """Evict states until `size` bytes fit, from the track that holds most. Hold the lock."""
        while self.used + size > self.budget:
            largest = max(self._tracks.values(), key=lambda track: track.used)
            if not largest.evict():
                return False
        return True

    def _work(self) -> None:
        while (track := self._wanted.get()) is not None:
            track.work_ahead()
            del track


class Track:
    """The lattice states of one model, grid and set of basis settings."""

    def __init__(self, cache: BasisCache, integrator: Integrator) -> None:
        self.integrator, self.used = integrator, 0
        self._cache, self._lock = cache, cache.lock
        self._initial: LowRank | None = None
        self._states: dict[int, LowRank] = {}
        self._computing: set[int] = set()
        self._bookmarks: weakref.WeakSet[Bookmark] = weakref.WeakSet()
        #: The states below this index are the opening.
        self._opening = 1
        #: Where to compute ahead: (bookmark, last index).
        self._ahead: tuple[Bookmark, int] | None = None
        self._scheduled = False

    def initial(self) -> LowRank:
        if self._initial is None:
            self._initial = self.integrator.start()
        return self._initial

    def bookmark(self, index: int, state: LowRank) -> Bookmark:
        mark = Bookmark(index, state)
        with self._lock:
            self._bookmarks.add(mark)
        return mark

    def known(self, index: int) -> LowRank | None:
        return self._states.get(index)

    def reach(self, start: Bookmark, index: int, poll: Poll) -> Bookmark:
        if (known := self._states.get(index)) is not None:
            return self.bookmark(index, known)
        state = start.state
        for next_index in range(start.index + 1, index + 1):
            poll()
            state = self._step(next_index, state, start)
        return self.bookmark(index, state)

    def prefetch(self, start: Bookmark, index: int) -> None:
        index = min(index, start.index + int(_AHEAD_SHARE * self._cache.budget) // start.state.nbytes)
        if index <= start.index or index in self._states:
            return
        with self._lock:
            self._ahead = start, index
            self._scheduled = self._scheduled or self._cache.schedule(self)

    def work_ahead(self) -> None:
        """Compute one missing state, then queue again, so that tracks take turns."""
        with self._lock:
            request = self._ahead
            assert request is not None
            start, last = request
            index, state = start.index + 1, start.state
            while index <= last and index in self._states:
                state, index = self._states[index], index + 1
        try:
            if index <= last:
                with suppress(DynPBDWError):  # The session that gets there is told.
                    self._step(index, state, None)
        finally:
            with self._lock:
                again = self._ahead is not request or (index < last and index in self._states)
                self._scheduled = again and self._cache.schedule(self)
                if not self._scheduled:
                    self._ahead = None

    def evict(self) -> bool:
        """Drop the oldest state beyond the opening, else the opening's last. Hold the lock."""
        if not self._states:
            return False
        self._drop(next((index for index in self._states if index >= self._opening), self._opening - 1))
        self._opening = min(self._opening, len(self._states) + 1)
        return True

    def _step(self, index: int, previous: LowRank, passing: Bookmark | None) -> LowRank:
        with self._lock:
            while index in self._computing:
                self._lock.wait()
            if index in self._states:
                return self._states[index]
            self._computing.add(index)
        state = None
        try:
            state = self.integrator.advance(previous, index - 1)
            if passing is None:  # Before a waiting reader gets the state, or both would make its frame.
                self.integrator.frame(state)
            return state
        finally:
            with self._lock:
                self._computing.remove(index)
                if state is not None:
                    self._keep(index, state, passing)
                self._lock.notify_all()

    def _keep(self, index: int, state: LowRank, passing: Bookmark | None) -> None:
        """Store a state if a reader other than the one `passing` through it has yet to get there."""
        slowest = min((mark.index for mark in self._bookmarks), default=index)
        for passed in [known for known in self._states if self._opening <= known <= slowest]:
            self._drop(passed)
        opens = index == self._opening and index * state.nbytes <= _OPENING_SHARE * self._cache.budget
        wanted = any(mark.index < index and mark is not passing for mark in self._bookmarks)
        if (opens or wanted) and self._cache.make_room(state.nbytes):
            self._states[index] = state
            self.used += state.nbytes
            if opens and index == self._opening:
                self._opening += 1

    def _drop(self, index: int) -> None:
        self.used -= self._states.pop(index).nbytes
