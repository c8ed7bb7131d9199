"""Looking into a server's store from outside, and damaging it."""

import sqlite3
from contextlib import closing

import psycopg


def sql(location, statement, *values):
    """The rows of one statement, with `?` placeholders, on a SQLite file or at a PostgreSQL URL."""
    if str(location).startswith("postgresql://"):
        with psycopg.connect(location, autocommit=True) as connection:
            cursor = connection.execute(statement.replace("?", "%s"), values or None)
            return cursor.fetchall() if cursor.description else []
    with closing(sqlite3.connect(location, timeout=60)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def checkpoints(server, session):
    """The `seq` of each checkpoint of a session."""
    query = "SELECT seq FROM dynpbdw_checkpoints WHERE session = ? AND part = 0 ORDER BY seq"
    return [seq for (seq,) in sql(server.settings["store"], query, session)]


def flip_a_bit(server, session, seq):
    """In the middle of a checkpoint."""
    store, where = server.settings["store"], "WHERE session = ? AND seq = ? AND part = 0"
    content = bytearray(sql(store, f"SELECT content FROM dynpbdw_checkpoints {where}", session, seq)[0][0])
    content[len(content) // 2] ^= 4
    sql(store, f"UPDATE dynpbdw_checkpoints SET content = ? {where}", bytes(content), session, seq)
