"""`dynpbdw replay`: stream a recorded log through a running server."""

import argparse
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from dynpbdw.errors import DynPBDWError, InvalidSpecError, UnavailableError
from dynpbdw_client import Client, Session
from dynpbdw_client._commands.options import add_out, add_server
from dynpbdw_client._logs import DATE_STYLES, DECIMAL_MARKS, Choices, Log, Selection, read_log
from dynpbdw_client._output.netcdf import check_output, lacks_last_batch, recording
from dynpbdw_client._output.terminal import Summary, progress, table
from dynpbdw_client._replay.fit import check_fit, completed, fields_of, last_estimate, positions_at, replay
from dynpbdw_client._text_files.spec import read_spec


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "log",
        type=Path,
        metavar="LOG",
        help="a CSV file with a column for each sensor, or a row for each reading",
    )
    add_server(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--spec", type=Path, metavar="FILE", help="a spec in JSON or TOML")
    source.add_argument("--session", metavar="ID", help="continue this session after its last batch")
    parser.add_argument("--snapshots", type=Path, metavar="FILE.npz", help="upload these as the spec's model")
    add_out(parser)
    reading = parser.add_argument_group("reading the log")
    reading.add_argument(
        "--sensors",
        action="append",
        type=_selection,
        default=[],
        metavar="[FIELD=]NAME,...",
        help="the sensors or columns to use, in the order of sensors.positions; with FIELD, once for each",
    )
    reading.add_argument("--time-column", metavar="NAME", help="default: the one named time, or the first")
    reading.add_argument("--dates", choices=DATE_STYLES, help="how to read 01/02/2026, or 46054.5")
    reading.add_argument("--decimal", choices=DECIMAL_MARKS, help="how to read 1.234 and 1,234")
    reading.add_argument("--encoding", metavar="NAME", help="of a log that is not Unicode, such as cp1252")


def run(options: argparse.Namespace) -> None:
    if options.session and options.snapshots:
        raise InvalidSpecError("a session keeps its snapshots; leave out --snapshots or --session")
    for path in (options.log, options.spec, options.snapshots):
        if path and (path.is_dir() or not path.exists()):
            raise DynPBDWError(f"there is no file {path}; check the path")
    check_output(options.out)
    summary = Summary()
    with Client(options.url) as client:
        session, log = _resume(client, options) if options.session else _begin(client, options)
        print(f"Session {session.id}")
        for name, position in zip(log.sensors, positions_at(session, log, 0), strict=True):
            verb = "stands" if log.positions is None else "starts"
            print(f"Sensor {name} {verb} at {', '.join(f'{value:g}' for value in position)}")
        sys.stdout.flush()
        unwritten = last_estimate(client, session, log) if lacks_last_batch(options.out, session) else None
        try:
            with (
                client.stream(session, reconstruction=options.out is not None) as stream,
                recording(options.out, session, sensors=log.sensors) as record,
            ):
                if unwritten:
                    record(unwritten, None)
                remaining = len(log.times) - session.seq
                for estimate, seconds in progress(replay(stream, session, log), remaining, "replay"):
                    record(estimate, None)
                    summary.add(estimate, seconds)
        except (KeyboardInterrupt, UnavailableError):
            _note(f"to continue, give --session {session.id} in place of --spec and --snapshots")
            raise
    print(table(list(summary.rows().items())))


def _begin(client: Client, options: argparse.Namespace) -> tuple[Session, Log]:
    """If the log and the spec do not fit, nothing is left on the server."""
    request = read_spec(options.spec)
    with ExitStack() as undo:
        if options.snapshots:
            if request.get("model"):
                raise InvalidSpecError(f"{options.spec} has a model; leave that out, or --snapshots")
            snapshots = client.upload_snapshots(options.snapshots)
            undo.callback(_quietly, client.delete_snapshots, snapshots)
            request["model"] = {"snapshots": snapshots}
        log = _read(options, fields_of(client, request), request.get("start_time"))
        session = client.create(completed(request, log))
        undo.callback(_quietly, client.delete, session.id)
        check_fit(client, session, log)
        undo.pop_all()
    if options.snapshots:
        print(f"Snapshots {snapshots}")
    return session, log


def _resume(client: Client, options: argparse.Namespace) -> tuple[Session, Log]:
    session = client.session(options.session)
    log = _read(options, session.fields, session.spec["start_time"])
    check_fit(client, session, log)
    return session, log


def _read(options: argparse.Namespace, fields: Sequence[str], start_time: object) -> Log:
    choices = Choices(
        sensors=options.sensors,
        time_column=options.time_column,
        encoding=options.encoding,
        decimal=options.decimal,
        dates=options.dates,
    )
    return read_log(options.log, fields, choices, start_time, _note)


def _note(text: str) -> None:
    print(f"dynpbdw: note: {text}", file=sys.stderr)


def _quietly(delete: Callable[[str], None], identifier: str) -> None:
    """A failure to tidy up must not hide the error that called for it."""
    with suppress(DynPBDWError):
        delete(identifier)


def _selection(text: str) -> Selection:
    field, equals, listing = text.partition("=")
    names = tuple(name.strip() for name in (listing if equals else text).split(","))
    if not all(names) or not field.strip():
        raise argparse.ArgumentTypeError(f"expected names such as west,east or h=west,east, got {text!r}")
    return Selection(field.strip() if equals else None, names)
