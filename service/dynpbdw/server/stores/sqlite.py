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

# Without the size limit the log would stay as large as the largest upload.
_PRAGMAS = ("journal_mode=WAL", f"journal_size_limit={16 * 2**20}", "foreign_keys=ON")


class SQLite:
    blob, for_share = "BLOB", ""

    def __init__(self, path: str, sync: str) -> None:
        self._lock = threading.Lock()
        try:
            self._connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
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
        with self._alone():
            return self._run(statement, values)

    @contextmanager
    def exclusively(self) -> Iterator[Execute]:
        with self._alone(), self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            yield self._run

    def close(self) -> None:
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
