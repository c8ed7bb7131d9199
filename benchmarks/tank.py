"""`wave-tank` with its defaults: its errors on logs, its reflection coefficient, and its speed."""

import argparse
import itertools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness import machine, markdown, round_trips, serve
from benchmarks.tank_cases import (
    DATA,
    FILES,
    SIMULATED,
    Case,
    least_squares,
    linear_error,
    linear_sea,
    measured,
    score,
    simulated,
)
from dynpbdw import Filter
from dynpbdw.models.dispersion import wavenumber
from dynpbdw.wire.codecs import to_msgpack
from dynpbdw_client._tank.faults import likeliest_fault
from dynpbdw_client._tank.record import Record, thinned
from dynpbdw_client._tank.report import Report
from dynpbdw_client._tank.runs import all_runs, filtered

Rows = Iterator[list[str]]


def _range(values: list[float], digits: int = 2) -> str:
    return f"{np.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def _errors(seeds: range) -> Rows:
    yield ["log", "linear theory", "error", "error over `std`", "batches that blame a gauge"]
    for name in (*FILES, *SIMULATED):
        cases = [measured(name) if name in FILES else simulated(name, seed) for seed in seeds]
        scores = list(map(score, cases, seeds))
        yield [
            name,
            f"{np.mean([linear_error(case) for case in cases]):.2f}",
            _range([one.error for one in scores]),
            _range([one.error / one.std for one in scores], 1),
            str(max(one.blamed for one in scores)),
        ]


def _layouts(seeds: range) -> Rows:
    """Choices of three or four gauges with the first among them, as linear theory needs one upstream."""
    yield ["log", "choices", "better than linear theory", "error over that of linear theory"]
    for name in FILES:
        case = measured(name)
        others = range(1, len(case.x))
        choices = [[0, *rest] for count in (2, 3) for rest in itertools.combinations(others, count)]
        tried = np.random.default_rng(0).permutation(len(choices))[: 2 * len(seeds)]
        cases = [replace(case, used=choices[index]) for index in tried]
        ratios = [score(one).error / linear_error(one) for one in cases]
        yield [name, str(len(ratios)), str(sum(ratio < 1 for ratio in ratios)), _range(ratios)]


def report_of(case: Case, seed: int) -> Report:
    """As `dynpbdw tank` makes it, at one place alone and with none left out."""
    record, x = (
        Record([*map(str, case.x)], case.values, case.interval, 0, False),
        np.mean(case.x[:2], keepdims=True),
    )
    run, settling = filtered(case.spec(seed), case.values, x), 3 * case.options["period"]
    return Report("", case.spec(seed), record, 0 * x, x, x, run, case.values, settling, x[0])


def _reflection(seeds: range) -> Rows:
    yield ["log", "expected", "found"]
    length = 2 * np.pi / float(wavenumber(2 * np.pi / 1.5, 0.5))
    for label, places in (("0, 0.1 and 0.27", [0, 0.1, 0.27]), ("0, 0.2 and 0.5", [0, 0.2, 0.5])):
        cases = [linear_sea([length * x for x in places], 0.5, 1.5, 0.03, 0.3, seed=seed) for seed in seeds]
        found = [report_of(case, seed).reflection for case, seed in zip(cases, seeds, strict=True)]
        yield [f"a linear sea, with gauges at {label} wavelengths", "0.3", _range(found, 3)]
    values, x = np.loadtxt(DATA / "three-probes.csv", delimiter=",", skiprows=1)[:6000], [0, 0.6, 0.9]
    record = thinned(Record(["", "", ""], values - values.mean(axis=0), 0.01, 0, False), 1.33)
    case = Case(record.values, record.step, x, [0, 1, 2], {"period": 1.33, "depth": 0.25})
    reports, (height, reflection) = (
        [report_of(case, seed) for seed in seeds],
        least_squares(values, 0.01, x, 0.25),
    )
    yield [
        "`three-probes.csv`, against least squares",
        f"{reflection:.3f}",
        _range([one.reflection for one in reports], 3),
    ]
    yield ["its incident Hm0, in m", f"{height:.4f}", _range([4 * one.parts[0].std() for one in reports], 4)]


def _hindsight(seeds: range) -> Rows:
    """On `bar`, at a gauge 6.4 m before the first one in use. The times are ratios of CPU time."""
    yield ["error without hindsight", "with it", "over `std`", "time with it", "for ten times the log"]
    bar, gauges = measured("bar"), [0, 1, 2, 4]
    case = replace(bar, values=bar.values[:, gauges], x=[bar.x[gauge] for gauge in gauges], used=[1, 2, 3])
    readings, place, figures = case.values[:, case.used], np.array(case.x[:1]), []
    for seed in seeds:
        spec, started = case.spec(seed), time.process_time()
        run = filtered(spec, readings, place)
        smoothing = time.process_time() - started
        started, local, plain = time.process_time(), Filter(spec), []
        for t, values in zip(case.times.tolist(), readings, strict=True):
            local.update(t, {"eta": values})
            plain.append(local.query(t, positions=place[:, None])[0].values["eta"])
        error = case.relative(run.values["eta"] - case.values[:, :1])
        figures.append(
            [
                case.relative(plain - case.values[:, :1]),
                error,
                error / case.relative(run.std["eta"]),
                smoothing / (time.process_time() - started),
            ]
        )
    long, seconds = linear_sea([0, 0.3, 0.9], 0.5, 1.5, 0.03, periods=300), []
    for rows in (len(long.values) // 10, len(long.values)):
        started = time.process_time()
        filtered(long.spec(), long.values[:rows], np.zeros(1))
        seconds.append(time.process_time() - started)
    yield [*(_range(list(column)) for column in zip(*figures, strict=True)), f"{seconds[1] / seconds[0]:.1f}"]


def _faults(seeds: range) -> Rows:
    """Each of five gauges in turn gets one fault. A live warning counts if it lasts two periods in all."""
    yield ["log", "named with no fault", "`dynpbdw tank`: right, wrong, none", "live: right, wrong, none"]
    faults = [(0.75, 0), (1.4, 0), (1, 0.07), (-1, 0), (0.5, 0)]  # A gain, and a delay in periods.
    logs = {"bar": [0, 2, 3, 4, 5], "slope": [1, 3, 5, 7, 8], "wall": range(5), "deep water": range(5)}
    for name, gauges in logs.items():
        case = measured(name) if name in FILES else simulated(name)
        case = replace(case, values=case.values[:600], used=list(gauges))
        outcomes = np.zeros((2, 3), int)
        for gauge, fault in enumerate(faults):
            for row, named in enumerate(_named(case, gauge, *fault)):
                outcomes[row, 0 if named == {gauge} else 1 if named else 2] += 1
        clean = set.union(*_named(case, 0, 1, 0))
        yield [name, str(len(clean)), *(", ".join(map(str, counts)) for counts in outcomes)]


def _named(case: Case, gauge: int, gain: float, delay: float) -> tuple[set[int], set[int]]:
    """The gauges that the command names for their gain or clock, and those that the live filter names."""
    values, period = case.values[:, case.used], case.options["period"]
    values[:, gauge] = gain * np.interp(case.times - delay * period, case.times, values[:, gauge])
    record = Record([*map(str, case.used)], values, case.interval, 0, False)
    run, predicted = all_runs(case.spec(), record, np.array(case.x[:1]))
    values[case.times < min(case.after, 5 * period)] = np.nan
    found = likeliest_fault(case.times, values, predicted, period)
    live = {one for one, count in run.doubts.items() if count * case.interval > 2 * period}
    return {found.gauge} if found else set(), live


def _speed(seeds: range) -> Rows:
    yield ["log", "times real time", "the server's CPU time for a batch, in ms"]
    case = measured("slope")
    messages = [
        to_msgpack({"type": "batch", "t": t, "values": {"eta": values[case.used].tolist()}})
        for t, values in zip(case.times.tolist(), case.values, strict=True)
    ]
    speeds, costs = [], []
    with serve() as server:
        for seed in seeds:
            with server.stream(server.create(case.spec(seed))) as socket:
                started, used = time.perf_counter(), sum(server.process.cpu_times()[:2])
                round_trips(socket, messages)
                speeds.append(case.times[-1] / (time.perf_counter() - started))
                costs.append(1e3 * (sum(server.process.cpu_times()[:2]) - used) / len(messages))
    yield ["slope, at 20 Hz", _range(speeds, 1), _range(costs, 1)]


_TABLES = {
    "errors": _errors,
    "layouts": _layouts,
    "reflection": _reflection,
    "hindsight": _hindsight,
    "faults": _faults,
    "speed": _speed,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(_TABLES)}; default all")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print(machine())
    for name in options.tables or _TABLES:
        print(f"\n{markdown(list(_TABLES[name](range(options.seeds))))}", flush=True)


if __name__ == "__main__":
    main()
