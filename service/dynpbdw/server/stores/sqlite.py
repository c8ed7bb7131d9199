"""SQLite in WAL mode, through one connection."""

import sqlite3
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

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
        self._lock = threading.Lock()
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
        with self._alone():
            return self._run(statement, values)

    @contextmanager
    def exclusively(self, patient: bool = False) -> Iterator[Execute]:
        """A transaction that holds the file's write lock."""
        with self._alone(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._run

    def check_writable(self, tables: Sequence[str]) -> None:
        """A file has no rights by table and is no standby, so a read must do."""
        self.execute(f"SELECT 1 FROM {tables[0]} LIMIT 1")

    def release_space(self) -> bool:
        """Cut some free pages off the file. Returns whether there are more."""
        with self._alone():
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
        with self._alone():
            self._connection.close()

    def _run(self, statement: str, values: Sequence[object]) -> list[tuple[Any, ...]]:
        return self._connection.execute(statement, values).fetchall()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        with self._lock:
            try:
                if sys.platform != "win32" and self._turn:
                    fcntl.flock(self._turn, fcntl.LOCK_EX)
                yield
            except sqlite3.Error as error:
                raise UnavailableError(f"the store failed ({error}); check its disk, then resend") from error
            finally:
                if sys.platform != "win32" and self._turn:
                    fcntl.flock(self._turn, fcntl.LOCK_UN)
