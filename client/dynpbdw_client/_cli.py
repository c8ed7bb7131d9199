"""The command `dynpbdw`."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version

from dynpbdw import DynPBDWError
from dynpbdw._blas import one_blas_thread
from dynpbdw_client._commands import demo, experiment, replay, sessions, simulate


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="dynpbdw", description="Filter travelling waves with moving sensors."
    )
    parser.add_argument("--version", action="version", version=version("dynpbdw"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, simulate, replay, experiment, sessions):
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        subparser.set_defaults(run=command.run)
        command.add_arguments(subparser)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Users' names for sensors and files may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Unwind as for Ctrl-C, so that files are closed and a server of our own is stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with one_blas_thread():
            options.run(options)
    except (DynPBDWError, OSError) as error:
        sys.exit(f"dynpbdw: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
