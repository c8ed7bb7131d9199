"""PostgreSQL, through a pool of connections."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg_pool import ConnectionPool

from dynpbdw.errors import UnavailableError
from dynpbdw.server.monitoring.logs import log
from dynpbdw.server.stores.database import Execute

#: A lost server must show as an error within seconds. The URL may override each of these.
_PATIENCE = {"connect_timeout": 5, "tcp_user_timeout": 15000, "keepalives_idle": 10, "keepalives_interval": 5}
_ADVISORY_LOCK = int.from_bytes(b"dynpbdw")


class Postgres:
    blob, for_share = "BYTEA", " FOR SHARE"

    def __init__(self, url: str) -> None:
        # Without the encoding, a database in SQL_ASCII would give bytes for text.
        options = {**_PATIENCE, **_parsed(url), "autocommit": True, "client_encoding": "UTF8"}
        try:
            psycopg.connect(**options).close()
        except psycopg.Error as error:
            raise UnavailableError(f"cannot reach the store: {error}".strip()) from None
        self._pool: ConnectionPool[Any] = ConnectionPool(
            kwargs=options, min_size=1, max_size=8, timeout=3, reconnect_timeout=2, open=True
        )
        # Threads queue here, or those that wait for another replica would hold every connection.
        self._turn = threading.Lock()

    def execute(self, statement: str, values: Sequence[object] = ()) -> list[tuple[Any, ...]]:
        with self._connection() as connection:
            return _run(connection, statement, values)

    @contextmanager
    def exclusively(self) -> Iterator[Execute]:
        with self._turn, self._connection() as connection, connection.transaction():
            # A replica that freezes or is cut off while it holds the lock must lose it.
            _run(connection, "SET LOCAL idle_in_transaction_session_timeout = '60s'", ())
            _run(connection, "SELECT pg_advisory_xact_lock(?)", [_ADVISORY_LOCK])
            yield partial(_run, connection)

    def close(self) -> None:
        self._pool.close(timeout=1)

    @contextmanager
    def _connection(self) -> Iterator[psycopg.Connection[Any]]:
        try:
            with self._pool.connection() as connection:
                yield connection
        except psycopg.Error as error:
            log("store failed", level=logging.ERROR, reason=str(error))
            # After a restart of the database the idle connections are dead too.
            self._pool.drain()
            raise UnavailableError(
                f"the store failed ({type(error).__name__}); check the database, then resend"
            ) from error


def _parsed(url: str) -> dict[str, Any]:
    """The library's own messages would quote a password, or the part of one that it took for an address."""
    with suppress(psycopg.Error):
        options = conninfo_to_dict(url)
        if not any("@" in str(options.get(part, "")) for part in ("host", "port", "dbname")):
            return options
    raise UnavailableError(
        "the store's URL is malformed: expected postgresql://USER:PASSWORD@HOST/DB, "
        "with the password percent-encoded or in PGPASSWORD"
    )


def _run(
    connection: psycopg.Connection[Any], statement: str, values: Sequence[object]
) -> list[tuple[Any, ...]]:
    cursor = connection.execute(statement.replace("?", "%s").encode(), values, binary=True)
    return cursor.fetchall() if cursor.description else []
