"""Round trips and placement on the three presets, beside their peers. This is `make bench`."""

import argparse
import time

import numpy as np

from benchmarks import placement
from benchmarks.etkf import ETKF
from benchmarks.harness import encode, machine, markdown, open_socket, record, round_trips, serve
from dynpbdw import Filter
from dynpbdw._numerics import one_blas_thread
from dynpbdw.protocol.presets import PRESETS

#: Ours and the peer take turns in chunks, so that a change in the machine's speed hits both.
_CHUNK = 100


def serving(preset: str, count: int) -> dict[str, str]:
    spec = {"preset": preset}
    local, batches = Filter(spec), record(spec, count)
    messages, peer = encode(local.fields, batches), ETKF(local.spec, noise=1e-3, seed=0)
    chunks = [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
    cold, cycles, shared, floor = [], [], [], []
    # Not in chunks: a pause would let the server compute ahead.
    with serve() as server, server.stream(server.create(spec)) as socket:
        cold, size = round_trips(socket, messages)
    for t, positions, readings in batches:
        started = time.perf_counter()
        peer.cycle(t, positions, readings)
        cycles.append(time.perf_counter() - started)
    with (
        serve() as server,
        serve("benchmarks.echo") as echo,
        server.stream(server.create(spec)) as leader,
        server.stream(server.create(spec)) as follower,
        open_socket(f"{echo.url}/{size}") as mirror,
    ):
        for chunk in chunks:
            round_trips(leader, messages[chunk])
            time.sleep(0.2)
            shared.extend(round_trips(follower, messages[chunk])[0])
            floor.extend(round_trips(mirror, messages[chunk])[0])
    median, tail = np.percentile(shared, [50, 99])
    return {
        "ETKF cycle, mean": _ms(np.mean(cycles)),
        "round trip, nothing cached, mean": _ms(np.mean(cold)),
        "**over the ETKF** (target 0.5)": f"{np.mean(cold) / np.mean(cycles):.2f}",
        "echo floor, median": _ms(np.median(floor)),
        "round trip, basis shared, median": _ms(median),
        "**over the floor** (target 4)": f"{median / np.median(floor):.1f}",
        "**p99 over the median** (target 5)": f"{tail / median:.1f}",
    }


def placing(preset: str, count: int) -> dict[str, str]:
    seconds, beta = placement.ours({"preset": preset}, count)
    plain_seconds, plain_beta = placement.baseline({"preset": preset}, count)
    return {
        "plain placement, mean": _ms(plain_seconds),
        "our placement, mean": _ms(seconds),
        "**over the plain one** (target 1/100)": f"1/{plain_seconds / seconds:.0f}",
        "least beta, ours / plain": f"{beta:.3f} / {plain_beta:.3f}",
    }


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["serving", "placing"])
    parser.add_argument("--batches", type=int, help="default: the whole run")
    options = parser.parse_args()
    columns: dict[str, dict[str, str]] = {name: {} for name in PRESETS}
    for name, preset in PRESETS.items():
        for part in (serving, placing):
            if options.only in (None, part.__name__):
                columns[name] |= part(name, options.batches or round(preset.duration / 0.01) + 1)
    labels = next(iter(columns.values()))
    print(machine(), end="\n\n")
    print(markdown([["", *columns], *([label, *(c[label] for c in columns.values())] for label in labels)]))


if __name__ == "__main__":
    with one_blas_thread():
        main()
