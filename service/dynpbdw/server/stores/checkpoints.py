"""A session's checkpoints: the newest, from which it resumes, and those kept for forks and queries."""

import math
import time
import zlib
from collections.abc import Callable
from typing import NamedTuple

from dynpbdw.server.stores.database import Database
from dynpbdw.server.stores.rows import let_others_in
from dynpbdw.server.stores.schema import PART_BYTES

#: Checkpoints up to this size are all kept. It is what 250 batches of a few sensors take in the store.
_SMALL_BYTES = 2**18
#: Checkpoints up to this size are written at the usual interval. Writing one takes about a tenth of that
#: interval. With more, writing slows the stream; with less, a session takes longer to resume.
_LARGE_BYTES = 2**24
_COLUMNS = "seq, part, written, passed, checksum, content"
_NEWEST = "FROM dynpbdw_checkpoints WHERE session = ? AND seq <= ? AND part = 0 ORDER BY seq DESC LIMIT 1"


class Checkpoint(NamedTuple):
    """A filter's state after batch `seq`."""

    seq: int
    #: None if it fails its checksum.
    content: bytes | None


def intervals(size: int) -> float:
    """Checkpoints of `size` bytes are written this many usual intervals apart."""
    return max(1.0, size / _LARGE_BYTES)


def spacing(size: int) -> int:
    """Of checkpoints of `size` bytes, one in this many is kept.

    Storage falls with the time between kept ones and replay grows with it, so their weighted sum is least
    where that time goes as the square root of the size, as in Young's rule for checkpoints.
    """
    return max(1, math.ceil(math.sqrt(size / _SMALL_BYTES) / intervals(size)))


class Checkpoints:
    """The table of checkpoints. Each can be computed again from an earlier one and the batches."""

    def __init__(self, database: Database) -> None:
        self._execute, self._for_share = database.execute, database.for_share

    def newest(self, session: str, until: int) -> Checkpoint | None:
        """The last at or before the batch `until`."""
        query = "SELECT content FROM dynpbdw_checkpoints WHERE session = ? AND seq = ? AND part = ?"
        while rows := self._execute(f"SELECT seq, checksum, content {_NEWEST}", [session, until]):
            ((seq, checksum, first),) = rows
            if not isinstance(first, bytes):
                return Checkpoint(seq, None)
            parts = [first]
            while len(parts[-1]) == PART_BYTES and (more := self._execute(query, [session, seq, len(parts)])):
                parts.append(more[0][0])
            if checksum in (None, zlib.crc32(content := b"".join(parts))):
                return Checkpoint(seq, content)
            if self.newest_seq(session, seq) == seq:  # Else a newer one replaced it while it was being read.
                return Checkpoint(seq, None)
        return None

    def newest_seq(self, session: str, until: int) -> int:
        """The `seq` of `newest`, without reading it; -1 if there is none."""
        return next((int(seq) for (seq,) in self._execute(f"SELECT seq {_NEWEST}", [session, until])), -1)

    def save(self, session: str, epoch: int, seq: int, content: bytes) -> None:
        """Add the session's newest, in place of the one before unless that is kept. It needs the `epoch`."""
        before, passed = next(iter(self._execute(f"SELECT seq, passed {_NEWEST}", [session, seq])), (0, 0))
        count = passed + 1 if passed + 1 < spacing(len(content)) else 0
        if self._insert(session, epoch, seq, count, content):
            # Any rows after the one before are parts that a killed server left.
            statement = "DELETE FROM dynpbdw_checkpoints WHERE session = ? AND seq >= ? AND seq < ?"
            self._execute(statement, [session, before if passed else before + 1, seq])

    def keep(self, session: str, seq: int, content: bytes) -> None:
        """Add one that stays, such as the first, or one that a replay has found lacking."""
        self._insert(session, None, seq, 0, content)

    def discard(self, session: str, seq: int) -> None:
        """Remove one that is damaged."""
        self._execute("DELETE FROM dynpbdw_checkpoints WHERE session = ? AND seq = ?", [session, seq])

    def copy(self, source: str, target: str, first: int, last: int, poll: Callable[[], None]) -> None:
        """Give the session `target` those of `source` with `first <= seq <= last`."""
        for seq, part in self._execute(
            "SELECT seq, part FROM dynpbdw_checkpoints WHERE session = ? AND seq BETWEEN ? AND ? "
            "ORDER BY seq, part DESC",
            [source, first, last],
        ):
            poll()
            self._execute(
                f"INSERT INTO dynpbdw_checkpoints (session, {_COLUMNS}) "
                f"SELECT ?, {_COLUMNS} FROM dynpbdw_checkpoints WHERE session = ? AND seq = ? AND part = ?",
                [target, source, seq, part],
            )
            let_others_in()

    def _insert(self, session: str, epoch: int | None, seq: int, passed: int, content: bytes) -> bool:
        """Part 0 goes last, so a checkpoint that can be found is whole. Returns whether that was written."""
        statement = (
            f"INSERT INTO dynpbdw_checkpoints (session, {_COLUMNS}) SELECT id, ?, ?, ?, ?, ?, ? "
            f"FROM dynpbdw_sessions WHERE id = ? AND epoch = COALESCE(?, epoch){self._for_share} "
            "ON CONFLICT DO NOTHING RETURNING 1"
        )
        shared = [time.time(), passed, zlib.crc32(content)]

        def write(part: int) -> bool:
            piece = content[part * PART_BYTES : (part + 1) * PART_BYTES]
            return bool(self._execute(statement, [seq, part, *shared, piece, session, epoch]))

        for part in range(1, math.ceil(len(content) / PART_BYTES)):
            write(part)
            let_others_in()
        return write(0)
