"""This checkout beside another, such as the last release: round trips, the first start, and large fields."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import encode, machine, markdown, record, round_trips, serve, spread
from dynpbdw import Filter
from dynpbdw._support.arrays import Array
from dynpbdw._support.blas import one_blas_thread
from dynpbdw.specs.presets import PAPER_PRESETS
from dynpbdw.wire.codecs import to_msgpack

#: The versions take turns this often, so that a change in the machine's speed hits both.
_ROUNDS = 11
_TANK = {
    "model": {"name": "wave-tank", "options": {"depth": 0.5, "period": 1.5}},
    "interval": 0.05,
    "sensors": {"positions": [[0.0], [0.6], [0.9]]},
}


def _row(name: str, seconds: Array) -> list[str]:
    """From this checkout's times and the other's, `(2, rounds)`: their medians, and their ratios."""
    medians = np.median(seconds, axis=1)
    times = (f"{time:.1f} s" if time >= 1 else f"{1e3 * time:.3g} ms" for time in medians)
    return [name, *times, spread(seconds[0] / seconds[1])]


def serving(paths: list[str], count: int) -> list[list[str]]:
    """The ratio of mean round trips: of a session that computes its basis, and of one that follows it."""
    rows = []
    with serve(PYTHONPATH=paths[0]) as ours, serve(PYTHONPATH=paths[1]) as theirs:
        for preset in PAPER_PRESETS:
            messages = encode(Filter({"preset": preset}).fields, record({"preset": preset}, count))
            seconds = np.empty((2, 2, _ROUNDS))
            for index in range(_ROUNDS):
                # A step that differs in its last digits keeps the rounds from sharing a basis.
                spec = {"preset": preset, "basis": {"step": 0.01 + 1e-15 * index}}
                for version, server in enumerate((ours, theirs)):
                    for case, session in enumerate([server.create(spec) for _ in range(2)]):
                        with server.stream(session) as socket:
                            seconds[case, version, index] = round_trips(socket, messages)[0].mean()
                        server.delete(session)  # Else the rounds would fill the cache.
            for name, both in zip(("nothing cached", "basis shared"), seconds, strict=True):
                rows.append(_row(f"{preset}, {name}", both))
    return rows


def kalman(paths: list[str]) -> list[list[str]]:
    """The ratio of mean round trips under `kalman`, over 60 batches 0.1 apart."""
    rows = []
    with serve(PYTHONPATH=paths[0]) as ours, serve(PYTHONPATH=paths[1]) as theirs:
        for preset in PAPER_PRESETS:
            spec = {"preset": preset, "estimator": "kalman", "interval": 0.1, "sensors": {"noise": 1e-3}}
            messages = encode(Filter(spec).fields, record(spec, 60, 1e-3), located=True)
            seconds = np.empty((2, _ROUNDS))
            for index, version in np.ndindex(_ROUNDS, 2):
                server = (ours, theirs)[version]
                with server.stream(server.create(spec)) as socket:
                    seconds[version, index] = round_trips(socket, messages)[0].mean()
            rows.append(_row(f"{preset}, kalman", seconds))
    return rows


def _first_estimate(path: str, spec: dict[str, Any]) -> float:
    """The seconds from starting a server that has compiled nothing to the first estimate of a session."""
    local = Filter(spec)
    read = local.spec["sensors"]["reads"] or local.fields
    batch = {"type": "batch", "t": 0.0, "values": dict.fromkeys(read, [0.0] * len(local.next.positions))}
    started = time.perf_counter()
    with (
        tempfile.TemporaryDirectory() as cache,
        serve(ready=False, PYTHONPATH=path, NUMBA_CACHE_DIR=cache) as server,
        server.stream(server.create(spec)) as socket,
    ):
        round_trips(socket, [to_msgpack(batch)])
        return time.perf_counter() - started


def starting(paths: list[str]) -> list[list[str]]:
    """Each first estimate here, against that of `schrodinger-1d` in the other checkout."""
    specs = {"schrodinger-1d": {"preset": "schrodinger-1d"}, "wave-tank": _TANK}
    runs = [(paths[1], specs["schrodinger-1d"]), *((paths[0], spec) for spec in specs.values())]
    other, *ours = np.transpose([[_first_estimate(*run) for run in runs] for _ in range(3)])
    return [
        _row(f"{name}, first estimate", np.array([new, other])) for name, new in zip(specs, ours, strict=True)
    ]


def large(paths: list[str]) -> list[list[str]]:
    """Round trips of shallow water on 512 x 512 nodes, over enough batches to include checkpoints.

    The median, which leaves those out, is of pairs of batches, as the basis is stepped in pairs.
    """
    rows = []
    for estimator, count, rounds in (("pbdw", 100, 2), ("kalman", 40, 1)):
        spec = {"preset": "shallow-water-2d", "grid": {"points": [512, 512]}, "estimator": estimator}
        coarse = {"preset": "shallow-water-2d", "grid": {"points": [128, 128]}}
        spec["sensors"] = {"noise": 1e-3 * (estimator == "kalman")}
        messages = encode(("h", "phi"), record(coarse, count), located=True)
        seconds = np.empty((2, 2, rounds))
        # One after the other, as each computes ahead when idle.
        for index, version in np.ndindex(rounds, 2):
            with serve(PYTHONPATH=paths[version]) as server, server.stream(server.create(spec)) as socket:
                pairs = round_trips(socket, messages)[0][2:].reshape(-1, 2).mean(axis=1)
            seconds[:, version, index] = pairs.mean(), np.median(pairs)
        for name, both in zip(("mean", "median"), seconds, strict=True):
            rows.append(_row(f"512 x 512, {estimator}, {name}", both))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--only", choices=["serving", "kalman", "starting", "large"])
    parser.add_argument("--batches", type=int, default=300)
    options = parser.parse_args()
    paths = [str(root.resolve() / "service") for root in (Path(__file__).parents[1], options.other)]
    tables = {
        "serving": partial(serving, count=options.batches),
        "kalman": kalman,
        "starting": starting,
        "large": large,
    }
    rows = [row for name, table in tables.items() if options.only in (None, name) for row in table(paths)]
    print(machine(), end="\n\n")
    print(markdown([["", "this checkout", "the other", "ratio"], *rows]))


if __name__ == "__main__":
    with one_blas_thread():
        main()
