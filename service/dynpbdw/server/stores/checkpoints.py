"""A session's checkpoints: the newest, from which it resumes, and those kept for forks and queries."""

import math
import time
import zlib
from collections.abc import Callable
from typing import NamedTuple

from dynpbdw.server.stores.database import Database, Execute
from dynpbdw.server.stores.rows import let_others_in

#: Checkpoints up to this size are all kept. It is what 250 batches of a few sensors take in the store.
_SMALL_BYTES = 2**18
_COLUMNS = "seq, written, passed, checksum, content"
_NEWEST = "FROM dynpbdw_checkpoints WHERE session = ? AND seq <= ? ORDER BY seq DESC LIMIT 1"


class Checkpoint(NamedTuple):
    """A filter's state after batch `seq`."""

    seq: int
    #: None if it fails its checksum.
    content: bytes | None


def spacing(size: int) -> int:
    """Of checkpoints of `size` bytes, one in this many is kept.

    Storage falls as 1 / spacing and replay grows as spacing, so their weighted sum is least at the square
    root of the size, as in Young's rule for the interval between checkpoints.
    """
    return max(1, math.ceil(math.sqrt(size / _SMALL_BYTES)))


class Checkpoints:
    """The table of checkpoints. Each can be computed again from an earlier one and the batches."""

    def __init__(self, database: Database) -> None:
        self._execute, self._for_share = database.execute, database.for_share

    def newest(self, session: str, until: int) -> Checkpoint | None:
        """The last at or before the batch `until`."""
        for seq, checksum, content in self._execute(
            f"SELECT seq, checksum, content {_NEWEST}", [session, until]
        ):
            sound = isinstance(content, bytes) and checksum in (None, zlib.crc32(content))
            return Checkpoint(seq, content if sound else None)
        return None

    def newest_seq(self, session: str, until: int) -> int:
        """The `seq` of `newest`, without reading it; -1 if there is none."""
        return next((int(seq) for (seq,) in self._execute(f"SELECT seq {_NEWEST}", [session, until])), -1)

    def save(self, session: str, epoch: int, seq: int, content: bytes) -> None:
        """Add the session's newest, in place of the one before unless that is kept. It needs the `epoch`."""
        before, passed = next(iter(self._execute(f"SELECT seq, passed {_NEWEST}", [session, seq])), (0, 0))
        count = passed + 1 if passed + 1 < spacing(len(content)) else 0
        if self._insert(self._execute, session, epoch, seq, count, content) and passed:
            self._execute(
                "DELETE FROM dynpbdw_checkpoints WHERE session = ? AND seq = ? AND passed > 0",
                [session, before],
            )

    def keep(self, session: str, seq: int, content: bytes, execute: Execute | None = None) -> None:
        """Add one that stays, such as the first, or one that a replay has found lacking."""
        self._insert(execute or self._execute, session, None, seq, 0, content)

    def discard(self, session: str, seq: int) -> None:
        """Remove one that is damaged."""
        self._execute("DELETE FROM dynpbdw_checkpoints WHERE session = ? AND seq = ?", [session, seq])

    def copy(self, source: str, target: str, first: int, last: int, poll: Callable[[], None]) -> None:
        """Give the session `target` those of `source` with `first <= seq <= last`."""
        query = "SELECT seq FROM dynpbdw_checkpoints WHERE session = ? AND seq BETWEEN ? AND ?"
        for (seq,) in self._execute(query, [source, first, last]):
            poll()
            self._execute(
                f"INSERT INTO dynpbdw_checkpoints (session, {_COLUMNS}) "
                f"SELECT ?, {_COLUMNS} FROM dynpbdw_checkpoints WHERE session = ? AND seq = ?",
                [target, source, seq],
            )
            let_others_in()

    def _insert(
        self, execute: Execute, session: str, epoch: int | None, seq: int, passed: int, content: bytes
    ) -> bool:
        return bool(
            execute(
                f"INSERT INTO dynpbdw_checkpoints (session, {_COLUMNS}) SELECT id, ?, ?, ?, ?, ? "
                f"FROM dynpbdw_sessions WHERE id = ? AND epoch = COALESCE(?, epoch){self._for_share} "
                "ON CONFLICT DO NOTHING RETURNING 1",
                [seq, time.time(), passed, zlib.crc32(content), content, session, epoch],
            )
        )
