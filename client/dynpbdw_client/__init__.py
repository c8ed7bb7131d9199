"""Clients of a dynpbdw server. Estimates and errors are those of `dynpbdw`.

Each name is loaded when it is first used, so a program pays only for the client that it runs.
"""

from typing import TYPE_CHECKING

from dynpbdw._lazy import lazy_names

if TYPE_CHECKING:
    from dynpbdw_client._api.asynchronous import AsyncClient, AsyncStream
    from dynpbdw_client._api.blocking import Client, Stream
    from dynpbdw_client._api.calls import Session
    from dynpbdw_client._replay.function import Replay, replay
    from dynpbdw_client._replay.judges import Score
    from dynpbdw_client._snapshots.conversion import Simulations, convert_snapshots
else:
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "_api.asynchronous": ["AsyncClient", "AsyncStream"],
            "_api.blocking": ["Client", "Stream"],
            "_api.calls": ["Session"],
            "_replay.function": ["Replay", "replay"],
            "_replay.judges": ["Score"],
            "_snapshots.conversion": ["Simulations", "convert_snapshots"],
        },
    )

__all__ = [
    "AsyncClient",
    "AsyncStream",
    "Client",
    "Replay",
    "Score",
    "Session",
    "Simulations",
    "Stream",
    "convert_snapshots",
    "replay",
]
