"""Freeing the space of what is deleted or has expired, and an operator's work on whole keys."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from dynpbdw.server.stores.database import Database
from dynpbdw.server.stores.rows import CHUNK_ROWS, VISIBLE
from dynpbdw.server.stores.schema import TABLES


class Holdings(NamedTuple):
    """What one owner has in the store."""

    sessions: int
    batches: int
    snapshots: int


class Upkeep:
    """Bulk work on a store.

    `purge` and `expire` yield after each short statement, so their caller sets the pace. They may be cut off
    anywhere, and may run on several replicas at once.
    """

    def __init__(self, database: Database) -> None:
        self._database, self._execute = database, database.execute

    def purge(self) -> Iterator[None]:
        """Remove what was deleted or left half written, and give its space back."""
        for (session,) in self._execute(
            "SELECT id FROM dynpbdw_sessions WHERE purge_after < ?", [time.time()]
        ):
            yield from self._delete("batches", "session", session, "seq", 2**62, CHUNK_ROWS)
            yield from self._delete("checkpoints", "session", session, "seq", 2**62, 1)
            self._execute("DELETE FROM dynpbdw_sessions WHERE id = ?", [session])
        for (upload,) in self._execute(
            "SELECT id FROM dynpbdw_snapshots WHERE purge_after < ?", [time.time()]
        ):
            yield from self._delete("snapshot_parts", "snapshots", upload, "part", 2**62, 1)
            self._execute("DELETE FROM dynpbdw_snapshots WHERE id = ?", [upload])
        while self._database.release_space():
            yield

    def expire(self, before: float) -> Iterator[None]:
        """Drop each session's history up to its last kept checkpoint that was written `before` that time.

        A checkpoint always has a batch after it, so every session still has its last batch and can go on.
        """
        for session, seq in self._execute(
            "SELECT session, MAX(seq) FROM dynpbdw_checkpoints c "
            "WHERE part = 0 AND passed = 0 AND written < ? AND EXISTS "
            "(SELECT 1 FROM dynpbdw_batches b WHERE b.session = c.session AND b.seq = c.seq) AND EXISTS "
            f"(SELECT 1 FROM dynpbdw_sessions WHERE id = c.session AND {VISIBLE}) GROUP BY session",
            [before],
        ):
            self._execute(
                "UPDATE dynpbdw_sessions SET expired = ? WHERE id = ? AND expired < ?", [seq, session, seq]
            )
            yield from self._delete("checkpoints", "session", session, "seq", seq - 1, 1)
            yield from self._delete("batches", "session", session, "seq", seq, CHUNK_ROWS)

    def owners(self) -> dict[str, Holdings]:
        """Everyone who has something in the store. The owner "" stands for a server without keys."""
        last = "COALESCE((SELECT MAX(seq) FROM dynpbdw_batches WHERE session = s.id), 0)"
        rows = self._execute(
            "SELECT owner, SUM(sessions), SUM(batches), SUM(uploads) FROM ("
            f"SELECT owner, 1 AS sessions, {last} - expired AS batches, 0 AS uploads FROM dynpbdw_sessions s "
            f"WHERE {VISIBLE} UNION ALL SELECT owner, 0, 0, 1 FROM dynpbdw_snapshots WHERE {VISIBLE}"
            ") AS held GROUP BY owner ORDER BY owner"
        )
        return {owner: Holdings(*map(int, counts)) for owner, *counts in rows}

    def transfer(self, owner: str, heir: str) -> None:
        """Give all that `owner` has to `heir`. The owner's open streams can write no more."""
        with self._database.exclusively(patient=True) as execute:
            execute("UPDATE dynpbdw_sessions SET owner = ?, epoch = epoch + 1 WHERE owner = ?", [heir, owner])
            execute("UPDATE dynpbdw_snapshots SET owner = ? WHERE owner = ?", [heir, owner])

    def delete_owner(self, owner: str) -> None:
        """Hide all that `owner` has, for `purge` to remove."""
        with self._database.exclusively(patient=True) as execute:
            execute(
                "UPDATE dynpbdw_sessions SET purge_after = 0, epoch = epoch + 1, snapshots = NULL "
                "WHERE owner = ?",
                [owner],
            )
            execute("UPDATE dynpbdw_snapshots SET purge_after = 0 WHERE owner = ?", [owner])

    def compact(self) -> None:
        """Rewrite the store without its free space. Servers wait meanwhile."""
        self._database.compact(TABLES)

    def _delete(self, table: str, parent: str, key: str, order: str, last: int, rows: int) -> Iterator[None]:
        """Delete the rows of one parent up to `last` in their `order`, oldest first and `rows` at a time."""
        where = f"FROM dynpbdw_{table} WHERE {parent} = ? AND {order} BETWEEN ? AND ?"
        start = 0
        while found := self._execute(f"SELECT {order} {where} ORDER BY {order} LIMIT 1", [key, start, last]):
            start = found[0][0] + rows
            self._execute(f"DELETE {where}", [key, found[0][0], min(start - 1, last)])
            yield
