"""What the store needs of a database."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias

#: Runs a statement with `?` placeholders and returns its rows.
Execute: TypeAlias = Callable[[str, Sequence[object]], list[tuple[Any, ...]]]


class Database(Protocol):
    """Every failure of the database itself is raised as `UnavailableError`."""

    blob: str
    #: Ends a SELECT whose rows must not change until its statement commits.
    for_share: str

    def execute(self, statement: str, values: Sequence[object] = ()) -> list[tuple[Any, ...]]:
        """One statement, committed on return."""

    def exclusively(self) -> AbstractContextManager[Execute]:
        """A transaction that runs beside no other such transaction, on any replica."""

    def close(self) -> None: ...
