"""Uploaded snapshots: stored whole, and unpacked once for all the sessions that use them."""

import threading
import weakref
from datetime import UTC, datetime
from typing import Any

from dynpbdw.basis.snapshots import Snapshots
from dynpbdw.errors import InvalidSpecError
from dynpbdw.messages.validation import brief
from dynpbdw.server.settings import Settings
from dynpbdw.server.stores.store import Store, new_id
from dynpbdw.snapshot_files.npz import read_snapshots


class SnapshotRepository:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._unpacked: weakref.WeakValueDictionary[str, Snapshots] = weakref.WeakValueDictionary()
        # One file is unpacked at a time, which bounds the memory that it takes.
        self._lock = threading.Lock()

    def add(self, owner: str, content: bytes) -> dict[str, Any]:
        with self._lock:
            snapshots = read_snapshots(content, self._settings.max_snapshot_bytes)
        summary = {
            "id": new_id(),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "bytes": len(content),
            "fields": snapshots.fields,
            "times": len(snapshots.times),
            "span": snapshots.times[[0, -1]].tolist(),
            "samples": snapshots.samples,
            "points": snapshots.points,
            "parameters": 0 if snapshots.parameters is None else snapshots.parameters.shape[1],
        }
        self._store.add_snapshots(owner, summary, content, self._settings.max_snapshots)
        return summary

    def get(self, owner: str, identifier: str) -> Snapshots:
        if all(summary["id"] != identifier for summary in self._store.snapshot_summaries(owner)):
            raise InvalidSpecError(
                f"model.snapshots: no snapshots {brief(identifier)}; give an id from POST /v1/snapshots"
            )
        with self._lock:
            snapshots = self._unpacked.get(identifier)
            if snapshots is None:
                snapshots = self._unpacked[identifier] = read_snapshots(
                    self._store.snapshot_content(identifier)
                )
            return snapshots
