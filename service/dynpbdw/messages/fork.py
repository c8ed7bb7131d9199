"""The key `from` of a spec, which makes the new session a fork of a stored one."""

from typing import Annotated

from pydantic import Field

from dynpbdw.messages.validation import Strict


class Fork(Strict):
    """Which batches of which session a fork takes. Other keys of the spec are merged over that session's."""

    session: str = Field(description="The id of the original, which stays as it is.")
    until: int | None = Field(None, ge=0, le=2**53, description="The last seq to take; by default all.")
    skip: list[Annotated[int, Field(ge=1, le=2**53)]] = Field(
        default_factory=list, fail_fast=True, description="The seq of each batch to leave out."
    )
