"""SQLite in WAL mode, through one connection."""

import sqlite3
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dynpbdw._blocking import WouldBlock, attempting, may_block
from dynpbdw.errors import UnavailableError
from dynpbdw.server.stores.database import Execute

if sys.platform != "win32":
    import fcntl

#: The first with RETURNING and DROP COLUMN.
_LEAST_VERSION = (3, 35)
_PRAGMAS = (
    # It takes effect in a new file, and in an older one at its next VACUUM.
    "auto_vacuum=INCREMENTAL",
    "journal_mode=WAL",
    # Without it the log would stay as large as the largest transaction.
    f"journal_size_limit={16 * 2**20}",
    "foreign_keys=ON",
    # On macOS a plain fsync leaves the data in the drive's cache. Other systems ignore this.
    "fullfsync=ON",
)
_INCREMENTAL = 2
#: Pages of 4 KiB to give back at once, which takes some milliseconds.
_RELEASED_PAGES = 500
#: SQLite's and Python's defaults: wait 5 s for a lock, and fold the log into the file at 1,000 pages.
_WAITS, _FOLDS = ("busy_timeout", 5000), ("wal_autocheckpoint", 1000)
#: Folding the log flushes the disk, so only one append in this many does it. They write about 500 pages.
_APPENDS_PER_FOLD = 200


class SQLite:
    """The `Database` in a file. Threads and processes take turns at it."""

    blob, for_share = "BLOB", ""
    find_table = "SELECT 1 FROM sqlite_master WHERE name = ?"

    def __init__(self, path: str, sync: str) -> None:
        if sqlite3.sqlite_version_info < _LEAST_VERSION:
            raise UnavailableError(
                f"this Python has SQLite {sqlite3.sqlite_version}, and the store needs 3.35 or later; "
                "use a Python from python.org, conda or uv, or give --store a postgresql:// URL"
            )
        self._lock, self._flushes_each = threading.Lock(), sync == "full"
        #: Which of `_WAITS` and `_FOLDS` are in force.
        self._enabled = {_WAITS: True, _FOLDS: True}
        #: The appends so far, and the connection's `total_changes` after the last that did not fold the log.
        self._appends, self._unfolded_changes = 0, -1
        try:
            self._connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            # A damaged row must reach its reader, and not fail the query for all the others.
            self._connection.text_factory = lambda text: text.decode(errors="surrogateescape")
            self._run("PRAGMA schema_version", ())  # Fails on a file that is no database.
            # Before 3.51.3, two connections that write at once can, rarely, corrupt the log.
            self._turn = None if path == ":memory:" else open(f"{path}-lock", "ab")  # noqa: SIM115
        except (sqlite3.Error, OSError) as error:
            raise UnavailableError(
                f"cannot open the store {path}: {error}; --store needs a writable SQLite file or a new one"
            ) from error
        # In turn, as two servers that switch a new file to WAL at once find it locked.
        for pragma in (*_PRAGMAS, f"synchronous={sync}"):
            self.execute(f"PRAGMA {pragma}")

    def execute(self, statement: str, values: Sequence[object] = ()) -> list[tuple[Any, ...]]:
        """One statement, committed on return."""
        with self._in_turn():
            return self._run(statement, values)

    def append(self, statement: str, values: Sequence[object]) -> bool:
        """Insert one row at most, and return whether it was.

        An attempt gives up if it would wait for a lock or for a flush. With `synchronous=normal` only two
        commits flush: one that folds the log into the file, and the next, which starts the log afresh. That
        one may be an attempt after all, if another process has done the folding.
        """
        waits, connection = not attempting(), self._connection
        with self._alone(waits):
            folds = self._appends % _APPENDS_PER_FOLD == 0
            if self._flushes_each or folds or connection.total_changes != self._unfolded_changes:
                may_block()
            self._configure(waits, folds)
            inserted = connection.execute(statement, values).rowcount > 0
            self._appends += 1
            self._unfolded_changes = -1 if folds else connection.total_changes
            return inserted

    @contextmanager
    def exclusively(self, patient: bool = False) -> Iterator[Execute]:
        """A transaction that holds the file's write lock."""
        with self._in_turn(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._run

    def check_writable(self, tables: Sequence[str]) -> None:
        """A file has no rights by table and is no standby, so a read must do."""
        self.execute(f"SELECT 1 FROM {tables[0]} LIMIT 1")

    def release_space(self) -> bool:
        """Cut some free pages off the file. Returns whether there are more."""
        with self._in_turn():
            free = self._run("PRAGMA freelist_count", ())[0][0]
            # Checkpoints come and go all the time, so a little free space is about to be used again.
            if free < _RELEASED_PAGES or self._run("PRAGMA auto_vacuum", ())[0][0] != _INCREMENTAL:
                return False
            self._connection.executescript(f"PRAGMA incremental_vacuum({_RELEASED_PAGES})")
            if free >= 2 * _RELEASED_PAGES:
                return True
            self._run("PRAGMA wal_checkpoint(PASSIVE)", ())  # The file shrinks only then.
            return False

    def compact(self, tables: Sequence[str]) -> None:
        """Rewrite the whole file."""
        self.execute("VACUUM")
        self.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        """Close the connection, which folds the log into the file."""
        with self._in_turn():
            self._connection.close()

    def _run(self, statement: str, values: Sequence[object]) -> list[tuple[Any, ...]]:
        return self._connection.execute(statement, values).fetchall()

    def _configure(self, waits: bool, folds: bool) -> None:
        for setting, enabled in ((_WAITS, waits), (_FOLDS, folds)):
            if self._enabled[setting] != enabled:
                self._run(f"PRAGMA {setting[0]}={setting[1] if enabled else 0}", ())
                self._enabled[setting] = enabled

    @contextmanager
    def _in_turn(self) -> Iterator[None]:
        """The connection with its default settings, once it is free."""
        may_block()
        with self._alone(waits=True):
            self._configure(waits=True, folds=True)
            yield

    @contextmanager
    def _alone(self, waits: bool) -> Iterator[None]:
        """Hold the locks against other threads and processes. Unless it `waits`, they must be free."""
        if not self._lock.acquire(waits):
            raise WouldBlock
        try:
            if sys.platform != "win32" and self._turn:
                fcntl.flock(self._turn, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
            yield
        except BlockingIOError:
            raise WouldBlock from None
        except sqlite3.Error as error:
            raise UnavailableError(f"the store failed ({error}); check its disk, then resend") from error
        finally:
            try:
                if sys.platform != "win32" and self._turn:
                    fcntl.flock(self._turn, fcntl.LOCK_UN)
            finally:
                self._lock.release()
