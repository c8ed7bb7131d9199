"""`dynpbdw sessions`: look after the sessions that a server stores."""

import argparse
import dataclasses

import orjson

from dynpbdw import DynPBDWError
from dynpbdw_client import Client
from dynpbdw_client._commands.options import add_server
from dynpbdw_client._output.terminal import table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=["list", "show", "delete"], default="list")
    parser.add_argument("ids", nargs="*", metavar="ID", help="the sessions to show or delete")
    add_server(parser)


def run(options: argparse.Namespace) -> None:
    if (options.action == "list") == bool(options.ids):
        raise DynPBDWError("expected 'sessions', 'sessions show ID...' or 'sessions delete ID...'")
    with Client(options.url) as client:
        if options.action == "list":
            rows = [
                [s.id, s.created, s.spec["model"].get("name", "snapshots"), s.spec["estimator"], str(s.seq)]
                for s in client.sessions()
            ]
            print(
                table([["id", "created", "model", "estimator", "batches"], *rows]) if rows else "No sessions."
            )
        for identifier in options.ids:
            if options.action == "show":
                session = dataclasses.asdict(client.session(identifier))
                print(orjson.dumps(session, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY).decode())
            else:
                client.delete(identifier)
                print(f"Deleted {identifier}")
