"""Computing each step of the basis once: shared among sessions, and ahead of them.

The states lie on the lattice of times `index * step`. Each is a deterministic function of the one before, so
nothing here can change a result.
"""

import queue
import threading
import time
import weakref
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass

from dynpbdw.basis.frame import Frame
from dynpbdw.basis.integrator import Integrator
from dynpbdw.basis.low_rank import LowRank
from dynpbdw.basis.source import Poll

#: The share of the budget that keeps the first states, where every new session starts.
_PINNED_SHARE = 1 / 16
#: The share of the budget that one session may fill ahead of itself.
_AHEAD_SHARE = 1 / 16


@dataclass(frozen=True, eq=False)
class LatticeCursor:
    """A session's state at time `index * step`. While it lives, the states after it are worth keeping."""

    index: int
    state: LowRank


class BasisCache:
    """The trajectories in use, within `budget` bytes in all. With `workers`, threads compute ahead."""

    def __init__(self, budget: int, workers: int = 0) -> None:
        self.budget = budget
        self.lock = threading.Condition()
        self._trajectories: weakref.WeakValueDictionary[Hashable, Trajectory] = weakref.WeakValueDictionary()
        self._wanted: queue.SimpleQueue[Trajectory | None] = queue.SimpleQueue()
        self._workers = [threading.Thread(target=self._work, daemon=True) for _ in range(workers)]
        for worker in self._workers:
            worker.start()

    @property
    def used(self) -> int:
        """The bytes that the stored states take."""
        with self.lock:
            return sum(trajectory.used for trajectory in self._trajectories.values())

    def trajectory(self, key: Hashable, make: Callable[[], Integrator]) -> "Trajectory":
        """The trajectory for `key`. If none is in use, `make` gives the integrator of a new one."""
        with self.lock:
            trajectory = self._trajectories.get(key)
        if trajectory is None:
            trajectory = Trajectory(self, make())
            with self.lock:
                trajectory = self._trajectories.setdefault(key, trajectory)
        return trajectory

    def close(self) -> None:
        """Stop the worker threads, and wait for them."""
        workers, self._workers = self._workers, []
        for _ in workers:
            self._wanted.put(None)
        for worker in workers:
            worker.join()

    def schedule(self, trajectory: "Trajectory") -> bool:
        """Queue a call of `trajectory.work_ahead`. False if there are no workers."""
        if self._workers:
            self._wanted.put(trajectory)
        return bool(self._workers)

    @property
    def contended(self) -> bool:
        """Whether a trajectory is waiting for a worker."""
        return not self._wanted.empty()

    def make_room(self, size: int) -> bool:
        """Evict states until `size` bytes fit. The caller holds the lock.

        They go from the trajectory with the largest product of size and idle time (size-adjusted LRU). A
        second is added to that time, so that among those in use the size alone decides.
        """
        now = time.monotonic()
        while self.used + size > self.budget:
            victim = max(self._trajectories.values(), key=lambda each: each.used * (1 + now - each.read_at))
            if not victim.evict():
                return False
        return True

    def _work(self) -> None:
        while (trajectory := self._wanted.get()) is not None:
            trajectory.work_ahead()
            del trajectory


class Trajectory:
    """The low-rank states over time of one model, grid and set of basis settings."""

    def __init__(self, cache: BasisCache, integrator: Integrator) -> None:
        self.integrator, self.used = integrator, 0
        #: When a session last moved along it.
        self.read_at = time.monotonic()
        self._cache, self._lock = cache, cache.lock
        self._initial: LowRank | None = None
        self._states: dict[int, LowRank] = {}
        #: A frame lives as long as its state, whether the cache or a cursor holds that.
        self._frames: weakref.WeakKeyDictionary[LowRank, Frame] = weakref.WeakKeyDictionary()
        self._computing: set[int] = set()
        self._cursors: weakref.WeakSet[LatticeCursor] = weakref.WeakSet()
        #: The states below this index are pinned: kept for new sessions, though no cursor is before them.
        self._pinned = 1
        #: Where to compute ahead: (cursor, last index).
        self._ahead: tuple[LatticeCursor, int] | None = None
        self._scheduled = False

    def initial(self) -> LowRank:
        """The state at time 0."""
        if self._initial is None:
            self._initial = self.integrator.start()
        return self._initial

    def cursor(self, index: int, state: LowRank) -> LatticeCursor:
        """A new cursor at `state`, which the cache then takes into account."""
        cursor, self.read_at = LatticeCursor(index, state), time.monotonic()
        with self._lock:
            self._cursors.add(cursor)
        return cursor

    def cached(self, index: int) -> LowRank | None:
        """The state at `index`, if it is stored."""
        return self._states.get(index)

    def frame(self, state: LowRank) -> Frame:
        """The frame of `state`. Every caller gets the same object."""
        if (frame := self._frames.get(state)) is None:
            frame = self.integrator.frame(state)
            with self._lock:
                frame = self._frames.setdefault(state, frame)
        return frame

    def advance(self, start: LatticeCursor, index: int, poll: Poll) -> LatticeCursor:
        """A cursor at `index`, after `start`. States that are not stored are computed."""
        if (cached := self._states.get(index)) is not None:
            return self.cursor(index, cached)
        state = start.state
        for next_index in range(start.index + 1, index + 1):
            poll()
            state = self._step(next_index, state, start)
        return self.cursor(index, state)

    def prefetch(self, start: LatticeCursor, index: int) -> None:
        """Ask the workers for the states after `start` up to `index`, as far as the budget allows.

        They are woken only when half of these are missing. A worker that is woken for each step finds the
        core's cache cold, and takes a quarter longer.
        """
        index = min(index, start.index + int(_AHEAD_SHARE * self._cache.budget) // start.state.nbytes)
        if index <= start.index or (not self._scheduled and (start.index + index + 1) // 2 in self._states):
            return
        with self._lock:
            self._ahead = start, index
            self._scheduled = self._scheduled or self._cache.schedule(self)

    def work_ahead(self) -> None:
        """Compute the missing states. If another trajectory is waiting, queue behind it after each."""
        while True:
            request = self._ahead
            assert request is not None
            again = self._step_ahead(*request)
            with self._lock:
                if not again and self._ahead is request:
                    self._ahead, self._scheduled = None, False
                    return
            if self._cache.contended and self._cache.schedule(self):
                return

    def _step_ahead(self, start: LatticeCursor, last: int) -> bool:
        """Compute the first missing state after `start`, up to the index `last`. Returns whether to go on."""
        with self._lock:
            index, state = start.index + 1, start.state
            while index <= last and index in self._states:
                state, index = self._states[index], index + 1
        if index > last:
            return False
        with suppress(Exception, SystemExit):  # The session that gets there meets it again, and is told.
            self._step(index, state, None)
        # In a full cache a new state evicts the first one ahead, which would be redone for ever.
        return index in self._states and start.index + 1 in self._states

    def evict(self) -> bool:
        """Drop the oldest state that is not pinned, else the last pinned one. The caller holds the lock."""
        if not self._states:
            return False
        self._drop(next((index for index in self._states if index >= self._pinned), self._pinned - 1))
        self._pinned = min(self._pinned, len(self._states) + 1)
        return True

    def _step(self, index: int, previous: LowRank, reader: LatticeCursor | None) -> LowRank:
        """The state at `index`, computed by one thread only. `reader` is None for a worker."""
        with self._lock:
            while index in self._computing:
                self._lock.wait()
            if index in self._states:
                return self._states[index]
            self._computing.add(index)
        state = None
        try:
            state = self.integrator.advance(previous, index - 1)
            if reader is None:  # Before a waiting reader gets the state, or both would make its frame.
                self.frame(state)
            return state
        finally:
            with self._lock:
                self._computing.remove(index)
                if state is not None:
                    self._keep(index, state, reader)
                self._lock.notify_all()

    def _keep(self, index: int, state: LowRank, reader: LatticeCursor | None) -> None:
        """Store a state if it can be pinned, or if a cursor other than `reader` has yet to get there."""
        slowest = min((cursor.index for cursor in self._cursors), default=index)
        for passed in [cached for cached in self._states if self._pinned <= cached <= slowest]:
            self._drop(passed)
        pins = index == self._pinned and index * state.nbytes <= _PINNED_SHARE * self._cache.budget
        wanted = any(cursor.index < index and cursor is not reader for cursor in self._cursors)
        if (pins or wanted) and self._cache.make_room(state.nbytes):
            self._states[index] = state
            self.used += state.nbytes
            if pins and index == self._pinned:
                self._pinned += 1

    def _drop(self, index: int) -> None:
        self.used -= self._states.pop(index).nbytes
