"""Reading a log as the command's flags say, into arrays that tests can compare."""

from types import SimpleNamespace

import numpy as np

from dynpbdw_client._cli import build_parser
from dynpbdw_client._commands.log_flags import log_choices
from dynpbdw_client._logs import ModelNames, read_log

_PARSER = build_parser("replay")


def read_whole(source, *flags, fields=("u",), start_time=None, **names):
    choices, notes = log_choices(_PARSER.parse_args(["replay", "log", *flags])), []
    spec = {} if start_time is None else {"start_time": start_time}
    log, judges = read_log(source, ModelNames(tuple(fields), **names), choices, spec, notes.append)
    return _whole(log, notes=notes, judges=judges and _whole(judges))


def _whole(log, **more):
    batches = list(log.batches())
    return SimpleNamespace(
        times=[batch.t for batch in batches],
        clock=log.is_clock,
        sensors=log.sensors,
        quantities=log.quantities,
        values=np.array([batch.values for batch in batches]),
        positions=None if log.first_positions is None else np.array([batch.positions for batch in batches]),
        inputs=[batch.inputs for batch in batches],
        missing=log.missing,
        **more,
    )
