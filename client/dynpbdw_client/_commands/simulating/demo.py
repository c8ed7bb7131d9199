"""`dynpbdw demo`: compare moving with static sensors, on a server of our own."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from dynpbdw import Filter
from dynpbdw._blas import one_blas_thread
from dynpbdw.models.registry import load_models
from dynpbdw.specs.presets import PRESETS
from dynpbdw.twin.simulator import Faults, batch_count, simulate
from dynpbdw.twin.truth import Truth, duration, hidden_parameters
from dynpbdw_client import Client
from dynpbdw_client._commands.options import add_run
from dynpbdw_client._commands.simulating.local_server import local_server
from dynpbdw_client._commands.simulating.pacing import shown
from dynpbdw_client._output.terminal import Summary, table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=PRESETS, default="schrodinger-1d")
    add_run(parser)


@one_blas_thread()
def run(options: argparse.Namespace) -> None:
    with (
        local_server() as url,
        Client(url) as client,
        ExitStack() as streams,
        ThreadPoolExecutor(1) as beside,
    ):
        print(f"{options.preset}: {PRESETS[options.preset].description}")
        print(f"Dashboard: {url}/" + ("" if options.pace else "   (--pace runs slowly enough to watch)"))
        print("Starting; the first run compiles for some seconds.", flush=True)
        unmoving = {"preset": options.preset, "sensors": {"move": False}}
        # Both processes share the kernels' cache: the server compiles placement while this does the rest.
        created = beside.submit(client.create, {"preset": options.preset})
        _compile_for(unmoving)
        sessions = [created.result(), client.create(unmoving)]
        static, moving = Summary(), Summary()
        spec = sessions[0].spec
        hidden, until = hidden_parameters(spec, {}, options.seed), duration(spec, options.until)
        truth = Truth(spec, load_models()[spec["model"]["name"]], np.array([list(hidden.values())]))
        # In step with each other, the two sessions share the truth here and the basis on the server.
        moving_steps, static_steps = (
            simulate(
                streams.enter_context(client.stream(session)),
                spec,
                session.fields,
                truth,
                until=until,
                faults=Faults(),
                seed=options.seed,
            )
            for session in sessions
        )
        for _ in shown(moving_steps, batch_count(spec, until), options.preset, options.pace, moving):
            step = next(static_steps)
            static.add(step.estimate, step.seconds, step.error)
        _print_summary(hidden, moving, static)
        if options.pace and sys.stdin.isatty():
            with suppress(EOFError):
                input("\nThe dashboard is still up. Press Enter to stop its server. ")


def _compile_for(spec: dict[str, Any]) -> None:
    local = Filter(spec)
    local.update(0.0, dict.fromkeys(local.fields, np.zeros(len(local.next.positions))))


def _print_summary(hidden: dict[str, float], moving: Summary, static: Summary) -> None:
    print(
        "Hidden parameters:", ", ".join(f"{name}={value:.5g}" for name, value in hidden.items()), end="\n\n"
    )
    rows = [[name, value, static.rows()[name]] for name, value in moving.rows().items()]
    print(table([["", "moving sensors", "static sensors"], *rows]))
