"""Sessions, their batches and checkpoints, and snapshots. Every method blocks and is thread-safe."""

import re
import secrets
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson

from dynpbdw.errors import BusyError, InUseError, NotFoundError
from dynpbdw.messages.validation import brief
from dynpbdw.server.stores.database import Database, Execute
from dynpbdw.server.stores.schema import prepare
from dynpbdw.wire.codecs import to_json

_ID = re.compile(r"[0-9a-f]{32}")
_LAST = "FROM dynpbdw_batches WHERE session = s.id ORDER BY seq DESC LIMIT 1"


class Head(NamedTuple):
    owner: str
    epoch: int
    seq: int


class Record(NamedTuple):
    batch: dict[str, Any]
    answer: dict[str, Any]
    seconds: float


def new_id() -> str:
    """Ids sort by the time of their making."""
    return f"{time.time_ns() // 1000:014x}{secrets.token_hex(9)}"


def missing(kind: str, identifier: str) -> NotFoundError:
    return NotFoundError(f"no {kind} {brief(identifier)}: it was deleted, or belongs to another key or store")


class Store:
    def __init__(self, database: Database) -> None:
        try:
            prepare(database)
        except BaseException:
            database.close()
            raise
        self._database, self._execute = database, database.execute

    def close(self) -> None:
        self._database.close()

    def ping(self) -> None:
        self._execute("SELECT version FROM dynpbdw_format")

    def check_room(self, kind: str, most: int, execute: Execute | None = None) -> None:
        """`kind` is "sessions" or "snapshots"."""
        if (execute or self._execute)(f"SELECT COUNT(*) FROM dynpbdw_{kind}", ())[0][0] >= most:
            raise BusyError(f"the store is at the limit max_{kind}={most}; delete some {kind}, or raise it")

    def create_session(self, owner: str, description: dict[str, Any], checkpoint: bytes, most: int) -> None:
        session, snapshots = description["id"], description["spec"]["model"].get("snapshots")
        with self._database.exclusively() as execute:
            self.check_room("sessions", most, execute)
            if snapshots and not execute("SELECT 1 FROM dynpbdw_snapshots WHERE id = ?", [snapshots]):
                raise missing("snapshots", snapshots)
            execute(
                "INSERT INTO dynpbdw_sessions (id, owner, description, snapshots) VALUES (?, ?, ?, ?)",
                [session, owner, _text(description), snapshots],
            )
            execute("INSERT INTO dynpbdw_checkpoints VALUES (?, 0, ?)", [session, checkpoint])

    def session(self, owner: str, session: str) -> dict[str, Any]:
        for found in self._sessions("id = ?", [owner, _checked(session)]):
            return found
        raise missing("session", session)

    def sessions(self, owner: str, after: str | None, limit: int, newest_first: bool) -> list[dict[str, Any]]:
        if newest_first:
            return self._sessions("id < ? ORDER BY id DESC LIMIT ?", [owner, after or "g", limit])
        return self._sessions("id > ? ORDER BY id LIMIT ?", [owner, after or "", limit])

    def delete_session(self, owner: str, session: str) -> None:
        statement = "DELETE FROM dynpbdw_sessions WHERE owner = ? AND id = ? RETURNING 1"
        if not self._execute(statement, [owner, _checked(session)]):
            raise missing("session", session)

    def heads(self, sessions: Sequence[str]) -> dict[str, Head]:
        rows = self._execute(
            f"SELECT id, owner, epoch, COALESCE((SELECT seq {_LAST}), 0) FROM dynpbdw_sessions s "
            f"WHERE id IN ({', '.join('?' * len(sessions))})",
            [_checked(session) for session in sessions],
        )
        return {row[0]: Head(*row[1:]) for row in rows}

    def head(self, session: str) -> Head:
        for head in self.heads([session]).values():
            return head
        raise missing("session", session)

    def claim(self, session: str) -> int:
        """A new epoch. From its return on, no write under an earlier one succeeds."""
        statement = "UPDATE dynpbdw_sessions SET epoch = epoch + 1 WHERE id = ? RETURNING epoch"
        for (epoch,) in self._execute(statement, [session]):
            return int(epoch)
        raise missing("session", session)

    def append(self, session: str, epoch: int, seq: int, record: Record) -> bool:
        """False, with nothing written, if the session is gone, has a newer epoch, or has this `seq`."""
        return bool(
            self._execute(
                "INSERT INTO dynpbdw_batches SELECT id, ?, ?, ?, ? FROM dynpbdw_sessions "
                f"WHERE id = ? AND epoch = ?{self._database.for_share} ON CONFLICT DO NOTHING RETURNING 1",
                [seq, _text(record.batch), _text(record.answer), record.seconds, session, epoch],
            )
        )

    def records(self, session: str, after: int, limit: int) -> list[Record]:
        rows = self._execute(
            "SELECT batch, answer, seconds FROM dynpbdw_batches WHERE session = ? AND seq > ? "
            "ORDER BY seq LIMIT ?",
            [session, after, limit],
        )
        return [Record(orjson.loads(batch), orjson.loads(answer), seconds) for batch, answer, seconds in rows]

    def save_checkpoint(self, session: str, epoch: int, seq: int, content: bytes) -> None:
        self._execute(
            "UPDATE dynpbdw_checkpoints SET seq = ?, content = ? WHERE session = ? AND seq < ? AND EXISTS "
            f"(SELECT 1 FROM dynpbdw_sessions WHERE id = ? AND epoch = ?{self._database.for_share})",
            [seq, content, session, seq, session, epoch],
        )

    def checkpoint(self, session: str) -> bytes:
        for (content,) in self._execute(
            "SELECT content FROM dynpbdw_checkpoints WHERE session = ?", [session]
        ):
            return bytes(content)
        raise missing("session", session)

    def add_snapshots(self, owner: str, summary: dict[str, Any], content: bytes, most: int) -> None:
        with self._database.exclusively() as execute:
            self.check_room("snapshots", most, execute)
            values = [summary["id"], owner, _text(summary), content]
            execute("INSERT INTO dynpbdw_snapshots VALUES (?, ?, ?, ?)", values)

    def snapshot_summaries(self, owner: str) -> list[dict[str, Any]]:
        rows = self._execute("SELECT summary FROM dynpbdw_snapshots WHERE owner = ? ORDER BY id", [owner])
        return [orjson.loads(summary) for (summary,) in rows]

    def snapshot_content(self, snapshots: str) -> bytes:
        for (content,) in self._execute("SELECT content FROM dynpbdw_snapshots WHERE id = ?", [snapshots]):
            return bytes(content)
        raise missing("snapshots", snapshots)

    def delete_snapshots(self, owner: str, snapshots: str) -> None:
        values = [owner, _checked(snapshots)]
        with self._database.exclusively() as execute:
            users = execute(
                "SELECT id FROM dynpbdw_sessions WHERE owner = ? AND snapshots = ? LIMIT 3", values
            )
            if users:
                raise InUseError(
                    f"sessions need these snapshots; first delete {', '.join(u for (u,) in users)}"
                )
            if not execute("DELETE FROM dynpbdw_snapshots WHERE owner = ? AND id = ? RETURNING 1", values):
                raise missing("snapshots", snapshots)

    def _sessions(self, condition: str, values: Sequence[object]) -> list[dict[str, Any]]:
        query = f"SELECT description, (SELECT answer {_LAST}) FROM dynpbdw_sessions s WHERE owner = ? AND "
        sessions = []
        for description, answer in self._execute(query + condition, values):
            last = orjson.loads(answer) if answer else {}
            sessions.append(orjson.loads(description) | {key: last[key] for key in ("seq", "next") if last})
        return sessions


def _checked(identifier: str) -> str:
    """Text that is no id matches nothing. PostgreSQL would fail on a NUL in it."""
    return identifier if _ID.fullmatch(identifier) else ""


def _text(value: object) -> str:
    return to_json(value).decode()
