"""The command `dynpbdw-server store`, with which an operator looks after a store, running or not."""

import argparse
import sys
from collections.abc import Collection
from contextlib import closing

from pydantic import ValidationError

from dynpbdw.errors import DynPBDWError
from dynpbdw.server.api.access import owner_of
from dynpbdw.server.settings import Settings
from dynpbdw.server.stores import is_absent, open_store
from dynpbdw.server.stores.rows import let_others_in
from dynpbdw.server.stores.schema import FORMAT
from dynpbdw.server.stores.store import Store

#: The name of the owner "", who made everything on a server without keys.
_NO_KEY = "no-key"
_SHOWN_DIGITS = 12


def main(arguments: list[str]) -> None:
    """Run one command on the store."""
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        settings = Settings(store=options.store) if "store" in options else Settings()
        if options.command != "upgrade" and is_absent(settings.store):
            raise DynPBDWError(f"there is no store {settings.store}; name one with --store")
        with closing(
            open_store(settings.store, settings.sqlite_sync, settings.store_timeout_seconds)
        ) as store:
            print(_run(store, options, [owner_of(key) for key in settings.api_keys]))
    except ValidationError as error:
        parser.error("; ".join(f"DYNPBDW_{str(e['loc'][0]).upper()}: {e['msg']}" for e in error.errors()))
    except DynPBDWError as error:
        sys.exit(f"dynpbdw-server: {error}")


def _parser() -> argparse.ArgumentParser:
    where = argparse.ArgumentParser(add_help=False, argument_default=argparse.SUPPRESS)
    where.add_argument(
        "--store", metavar="FILE_OR_POSTGRES_URL", help="default: DYNPBDW_STORE, or dynpbdw.db"
    )
    parser = argparse.ArgumentParser(
        prog="dynpbdw-server store",
        description="Look after a store. An owner stands for one API key, and 'owners' lists their names.",
        parents=[where],
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, parents=[where])

    add("owners", "list who has data, and which of DYNPBDW_API_KEYS each is")
    transfer = add("transfer", "hand all sessions and snapshots of one owner to another")
    transfer.add_argument("owner")
    transfer.add_argument("heir")
    delete = add("delete", "delete all sessions and snapshots of an owner")
    delete.add_argument("owner")
    delete.add_argument("--yes", action="store_true", help="do it; else it only says what would go")
    add("upgrade", "create the tables, or bring them to this release's format")
    add("compact", "rewrite the store without its free space; stop the servers first")
    return parser


def _run(store: Store, options: argparse.Namespace, current: list[str]) -> str:
    """`current` holds the owners of the configured keys."""
    upkeep = store.upkeep
    if options.command == "upgrade":
        return f"The store has format {FORMAT}."
    if options.command == "compact":
        _purge(store)
        upkeep.compact()
        return "Compacted the store."
    holdings = upkeep.owners()
    if options.command == "owners":
        lines = [f"{'owner':14}{'key':10}{'sessions':>10}{'batches':>12}{'snapshots':>11}"]
        for owner in dict.fromkeys([*current, *holdings]):
            key = f"number {current.index(owner) + 1}" if owner in current else "retired" if current else "-"
            sessions, batches, snapshots = holdings.get(owner, (0, 0, 0))
            lines.append(f"{_name(owner):14}{key:10}{sessions:10}{batches:12}{snapshots:11}")
        return "\n".join(lines)
    owner = _find(options.owner, holdings)
    what = (
        f"{holdings[owner].sessions} session(s) and {holdings[owner].snapshots} upload(s) of {_name(owner)}"
    )
    if options.command == "transfer":
        heir = _find(options.heir, {"", *current, *holdings})
        upkeep.transfer(owner, heir)
        return f"Handed {what} to {_name(heir)}."
    if not options.yes:
        raise DynPBDWError(f"this would delete {what} for good; add --yes to do it")
    upkeep.delete_owner(owner)
    _purge(store)
    return f"Deleted {what}."


def _purge(store: Store) -> None:
    for _ in store.upkeep.purge():
        let_others_in()


def _name(owner: str) -> str:
    return owner[:_SHOWN_DIGITS] or _NO_KEY


def _find(name: str, owners: Collection[str]) -> str:
    for owner in owners:
        if name in (_name(owner), owner or _NO_KEY):
            return owner
    # What was typed is not repeated, as it may be a key.
    raise DynPBDWError(
        f"no such owner; expected one of {', '.join(sorted(map(_name, owners))) or 'none'}. "
        "A key without data shows as an owner once it is in DYNPBDW_API_KEYS"
    )
