"""Uploaded snapshots, stored in parts so that no file is ever in memory whole."""

import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from dynpbdw.errors import InUseError, UnavailableError
from dynpbdw.server.stores.database import Database
from dynpbdw.server.stores.rows import (
    DRAFT_SECONDS,
    VISIBLE,
    check_room,
    checked,
    from_text,
    let_others_in,
    missing,
    to_text,
)
from dynpbdw.server.stores.schema import PART_BYTES


class Uploads:
    """The tables of snapshots. An upload is visible only once all of it is stored."""

    def __init__(self, database: Database) -> None:
        self._database, self._execute = database, database.execute

    def add(
        self, owner: str, summary: dict[str, Any], file: IO[bytes], most: int, poll: Callable[[], None]
    ) -> None:
        """Store the rest of `file` under `summary["id"]`, unless the store has `most` uploads."""
        upload = summary["id"]
        self._execute(
            "INSERT INTO dynpbdw_snapshots (id, owner, summary, purge_after) VALUES (?, ?, ?, ?)",
            [upload, owner, to_text(summary), time.time() + DRAFT_SECONDS],
        )
        try:
            for part, content in enumerate(iter(lambda: file.read(PART_BYTES), b"")):
                self._execute("INSERT INTO dynpbdw_snapshot_parts VALUES (?, ?, ?)", [upload, part, content])
                let_others_in()
                poll()
            with self._database.exclusively() as execute:
                check_room(execute, "snapshots", most)
                statement = "UPDATE dynpbdw_snapshots SET purge_after = NULL WHERE id = ? AND purge_after > ?"
                if not execute(f"{statement} RETURNING 1", [upload, time.time()]):
                    raise UnavailableError("the store took too long over the upload; send it again")
        except BaseException:
            with suppress(UnavailableError):  # It is then purged as a draft that was left behind.
                self._execute("UPDATE dynpbdw_snapshots SET purge_after = 0 WHERE id = ?", [upload])
            raise

    def summaries(self, owner: str) -> dict[str, dict[str, Any] | None]:
        """What each of an owner's uploads holds, by id, oldest first; None where that is damaged."""
        query = f"SELECT id, summary FROM dynpbdw_snapshots WHERE owner = ? AND {VISIBLE} ORDER BY id"
        keys = ("id", "fields", "times", "samples", "points")
        return {upload: from_text(text, *keys) for upload, text in self._execute(query, [owner])}

    def read(self, upload: str, file: IO[bytes], poll: Callable[[], None]) -> None:
        """Write the `.npz`, as it was uploaded, to `file`."""
        query = "SELECT content FROM dynpbdw_snapshot_parts WHERE snapshots = ? AND part = ?"
        for part in itertools.count():
            poll()
            if not (rows := self._execute(query, [upload, part])):
                break
            file.write(rows[0][0])
        if not self._execute(f"SELECT 1 FROM dynpbdw_snapshots WHERE id = ? AND {VISIBLE}", [upload]):
            raise missing("snapshots", upload)

    def delete(self, owner: str, upload: str) -> None:
        """Hide an upload that no session uses. `Upkeep.purge` frees its space."""
        values = [owner, checked(upload)]
        with self._database.exclusively() as execute:
            query = f"SELECT id FROM dynpbdw_sessions WHERE owner = ? AND snapshots = ? AND {VISIBLE} LIMIT 3"
            if users := execute(query, values):
                raise InUseError(
                    f"sessions need these snapshots; first delete {', '.join(u for (u,) in users)}"
                )
            statement = (
                f"UPDATE dynpbdw_snapshots SET purge_after = 0 WHERE owner = ? AND id = ? AND {VISIBLE}"
            )
            if not execute(f"{statement} RETURNING 1", values):
                raise missing("snapshots", upload)
            # Forks that are still being written lose their snapshots, and so fail.
            execute(
                "UPDATE dynpbdw_sessions SET purge_after = 0, snapshots = NULL WHERE snapshots = ?", [upload]
            )
