"""The stored format. Columns named in a comment as JSON hold UTF-8 text."""

from dynpbdw.errors import UnavailableError
from dynpbdw.server.stores.database import Database

FORMAT = 1

_TABLES = (
    # summary: JSON. content: the .npz as it was uploaded.
    """CREATE TABLE dynpbdw_snapshots (
        id TEXT PRIMARY KEY, owner TEXT NOT NULL, summary TEXT NOT NULL, content {blob} NOT NULL)""",
    # description: JSON of the session as it was created. epoch: counts the streams that took it over.
    """CREATE TABLE dynpbdw_sessions (
        id TEXT PRIMARY KEY, owner TEXT NOT NULL, description TEXT NOT NULL,
        snapshots TEXT REFERENCES dynpbdw_snapshots (id), epoch BIGINT NOT NULL DEFAULT 0)""",
    # content: the filter's state after batch `seq`.
    """CREATE TABLE dynpbdw_checkpoints (
        session TEXT PRIMARY KEY REFERENCES dynpbdw_sessions (id) ON DELETE CASCADE,
        seq BIGINT NOT NULL, content {blob} NOT NULL)""",
    # batch: JSON as it was sent. answer: JSON of its estimate, without the field. seconds: time to compute.
    """CREATE TABLE dynpbdw_batches (
        session TEXT NOT NULL REFERENCES dynpbdw_sessions (id) ON DELETE CASCADE, seq BIGINT NOT NULL,
        batch TEXT NOT NULL, answer TEXT NOT NULL, seconds DOUBLE PRECISION NOT NULL,
        PRIMARY KEY (session, seq))""",
)


def prepare(database: Database) -> None:
    """Create the tables in an empty database, and refuse one from a newer release untouched."""
    with database.exclusively() as execute:
        execute("CREATE TABLE IF NOT EXISTS dynpbdw_format (version INTEGER NOT NULL)", ())
        found = execute("SELECT version FROM dynpbdw_format", ())
        if not found:
            for table in _TABLES:
                execute(table.format(blob=database.blob), ())
            execute("INSERT INTO dynpbdw_format VALUES (?)", [FORMAT])
        elif found[0][0] > FORMAT:
            raise UnavailableError(
                f"the store has format {found[0][0]}, and this release reads up to format {FORMAT}; "
                "upgrade dynpbdw"
            )
