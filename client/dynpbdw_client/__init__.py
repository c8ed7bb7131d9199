"""Clients of a dynpbdw server. Estimates and errors are those of `dynpbdw`."""

from dynpbdw_client._async import AsyncClient, AsyncStream
from dynpbdw_client._calls import Session
from dynpbdw_client._sync import Client, Stream

__all__ = ["AsyncClient", "AsyncStream", "Client", "Session", "Stream"]
