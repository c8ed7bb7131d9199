"""`dynpbdw tank`, and `wave-tank` on logs."""

import json
import re

import netCDF4
import numpy as np
import pytest

from benchmarks.tank_cases import FILES, least_squares, linear_error, linear_sea, measured, score
from dynpbdw import Filter
from dynpbdw_client._cli import main
from dynpbdw_client._logs import Choices, ModelNames, read_log
from dynpbdw_client._tank.faults import likeliest_fault
from dynpbdw_client._tank.record import evenly_spaced, rough_period, still_levels, thinned
from tests.support.needs import outside_data
from tests.support.server import dynpbdw

FLUME = ["--positions", "0,0.3,0.8", "--depth", "0.5"]
SEA = linear_sea([0, 0.3, 0.8], 0.5, 1.5, 0.03, 0.3, periods=40)


def write(path, values=SEA.values, times=SEA.times, header="time,a,b,c"):
    np.savetxt(path, np.column_stack([times, values]), "%.6f", ",", header=header, comments="")
    return path


def record_of(path):
    return evenly_spaced(read_log(path, ModelNames(("eta",)), Choices(), {}, print)[0])


@pytest.mark.long
def test_a_log_in_centimetres_with_gaps_gives_the_two_waves_a_file_and_a_figure(tmp_path):
    values = 100 * SEA.values + [50, 51, 49]
    values[300:330, 1] = np.nan
    write(tmp_path / "run.csv", values, SEA.times + 1000, header=r"time,$\a$ (cm),b (cm),c (cm)")
    printed = dynpbdw("tank", "run.csv", *FLUME, cwd=tmp_path)
    assert "note" not in printed.stderr
    with netCDF4.Dataset(tmp_path / "run-tank.nc") as found:
        assert float(found["reflection_coefficient"][:]) == pytest.approx(0.3, abs=0.02)
        assert f"{float(found['reflection_coefficient'][:]):.3f}" in printed.stdout
        assert float(found["peak_period"][:]) == pytest.approx(1.5, rel=0.05)
        assert np.interp(0.5, found["x"][:], found["incident_hm0"][:]) == pytest.approx(0.03, rel=0.08)
        assert found["still_level"][:].tolist() == pytest.approx([0.5, 0.51, 0.49], abs=3e-4)
        assert (found["time"][0], found["reading"][:].mask.sum()) == (1000, 30)
        assert found["left_out_error"][1] < 0.15
        between = linear_sea([0, 0.55, 0.8], 0.5, 1.5, 0.03, 0.3, periods=40).values[100:, 1]
        eta = [np.interp(0.55, found["x"][:], row) for row in found["eta"][100:]]
        assert np.std(eta - between) < 0.12 * between.std()
    assert (tmp_path / "run-tank.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_gauges_in_the_wrong_order_are_not_passed_in_silence(tmp_path):
    log = write(tmp_path / "run.csv", SEA.values[:300], SEA.times[:300])
    assert (
        "check --positions"
        in dynpbdw("tank", log, "--positions", "0.8,0.5,0", *FLUME[2:], cwd=tmp_path).stderr
    )


@pytest.mark.long
def test_a_first_gauge_with_a_wrong_gain_is_named_and_not_the_ones_behind_it(tmp_path):
    sea = linear_sea([0, 0.5, 1.3, 2.2], 0.5, 1.5, 0.03, 0.2, periods=20, seed=3)
    log = write(tmp_path / "run.csv", sea.values * [1.4, 1, 1, 1], sea.times, "time,a,b,c,d")
    notes = dynpbdw("tank", log, "--positions", "0,0.5,1.3,2.2", *FLUME[2:], cwd=tmp_path).stderr
    ((name, gain),) = re.findall(r"gauge '(\w)' reads (\S+) times", notes)
    assert (name, float(gain)) == ("a", pytest.approx(1.4, abs=0.05))
    assert set(re.findall(r"gauge '(\w)'", notes)) == {"a"}


@pytest.mark.parametrize(("gain", "delay"), [(0.7, 0), (-1, 0), (1, 0.09), (1.2, -0.15)])
def test_a_gain_and_a_delay_are_read_off_a_gauges_miss(gain, delay):
    def wave(t):
        return np.sin(4 * t) + 0.5 * np.sin(5.3 * t + 1)

    t, random = np.arange(400) * 0.075, np.random.default_rng(0)
    predicted = wave(t)[:, None] + random.normal(0, [0.02, 0.02, 0.2, 0.02], (400, 4))
    readings = np.column_stack([wave(t), gain * wave(t - delay), 0.85 * wave(t), 0 * t])
    predicted[:30], readings[100:120] = np.nan, np.nan
    assert likeliest_fault(t, readings, predicted, 1.5)[:3] == pytest.approx((1, gain, delay), abs=0.01)
    assert likeliest_fault(t, readings[:, [0, 2, 3]], predicted[:, [0, 2, 3]], 1.5) is None
    assert likeliest_fault(t, readings, np.nan * predicted, 1.5) is None


@pytest.mark.long
def test_regular_waves_agree_with_least_squares(tmp_path):
    log = outside_data("three-probes.csv")
    flags = "--rate 100 --until 40 --positions 0,0.6,0.9 --depth 0.25 --out run.nc"
    dynpbdw("tank", log, *flags.split(), cwd=tmp_path)
    height, reflection = least_squares(
        np.loadtxt(log, delimiter=",", skiprows=1)[:4000], 0.01, [0, 0.6, 0.9], 0.25
    )
    with netCDF4.Dataset(tmp_path / "run.nc") as found:
        assert float(found["reflection_coefficient"][:]) == pytest.approx(reflection, abs=0.02)
        assert np.interp(0, found["x"][:], found["incident_hm0"][:]) == pytest.approx(height, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("name", FILES)
def test_measured_waves_are_found_between_the_gauges(name):
    outside_data(FILES[name])
    case = measured(name)
    found = score(case)
    assert found.error < 0.5 * linear_error(case)
    assert 0.5 < found.error / found.std < 2
    assert not found.blamed


def test_the_printed_spec_is_one_that_a_filter_takes(tmp_path, capsys):
    main(
        ["tank", str(write(tmp_path / "run.csv")), *FLUME[:3], "-1:0.5,4:0.3", "--wall", "5", "--print-spec"]
    )
    spec = Filter(json.loads(capsys.readouterr().out)).spec
    options = {
        "depth": [[-1, 0.5], [4, 0.3]],
        "period": pytest.approx(1.5, rel=0.1),
        "wall": 5,
        "width": None,
    }
    assert (spec["model"]["options"], spec["interval"]) == (options, pytest.approx(0.075))
    assert spec["sensors"]["names"] == ["a", "b", "c"]


def test_the_example_has_the_waves_that_it_states(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["tank", "--example", "--print-spec"])
    assert json.loads(capsys.readouterr().out)["sensors"]["positions"][:3] == [[0], [0.4], [1.1]]
    flat = np.loadtxt("example.csv", delimiter=",", skiprows=1)[:, 1:4]
    assert least_squares(flat, 0.05, [0, 0.4, 1.1], 0.6) == pytest.approx((0.03, 0.3), rel=0.15)
    (tmp_path / "example.csv").write_text("mine")
    with pytest.raises(SystemExit, match="is another file"):
        main(["tank", "--example"])


def test_a_fast_log_with_rounded_times_is_thinned_without_aliases_or_delay(tmp_path):
    times = np.arange(6000) / 300
    wave = 0.02 * np.cos(2 * np.pi * times / 1.3)
    hum = 0.002 * np.cos(2 * np.pi * 50 * times)
    record = record_of(write(tmp_path / "run.csv", wave + hum, times.round(5), "time,a"))
    assert rough_period(record, np.zeros(1)) == pytest.approx(1.3, rel=0.05)
    record = thinned(record, 1.3)
    assert record.step == pytest.approx(0.065, rel=0.03)
    expected = 0.02 * np.cos(2 * np.pi * record.times / 1.3)
    assert record.values[5:-5, 0] == pytest.approx(expected[5:-5], abs=2e-4)


def test_a_solitary_wave_has_a_period_and_its_still_level_is_read_before_it(tmp_path):
    times = np.arange(500) / 20
    record = record_of(
        write(tmp_path / "run.csv", 0.3 + 0.05 / np.cosh((times - 12) / 0.3) ** 2, times, "t,a")
    )
    period = rough_period(record, np.zeros(1))
    assert 1.5 < period < 3
    assert [one.tolist() for one in still_levels(record, period)] == [[pytest.approx(0.3)], [True]]


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (SEA.values, "--depth 0", "the depth is 0"),
        (SEA.values, "--depth 50", "give it in metres"),
        (SEA.values, "--depth 0:0.5,0.6:0", "x = 0.8 is on dry land"),
        (SEA.values, "--wall 0.5", "x = 0.8 is behind the wall"),
        (SEA.values, "--period 0.2", "cannot resolve a period of 0.2 s"),
        (SEA.values, "--until 3", "3 periods"),
        (SEA.values, "--positions 0,1", "the log has 3 gauge(s): a, b, c"),
        (SEA.values, "--positions 1,1,1", "two places or more"),
        (SEA.values, "--positions 0,3000,8000", "positions are in metres"),
        (SEA.values, "--still-level 0.5", "further from a gauge's mean"),
        (SEA.values, "--at 9", "--at: expected a place in the flume"),
        (SEA.values, "--out run.csv", "is no earlier result"),
        (SEA.values, "--out nowhere/run.nc", "cannot be written"),
        (SEA.values, "--figure run.csv", "ends in .png"),
        (100 * SEA.values, "", "give --unit cm"),
        (100 * SEA.values, "--unit m", "give --unit cm"),
        (12 * SEA.values, "", "say which, with --unit"),
        (SEA.values * [1, 0, 1], "", "gauge 'b' never changes"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch, values, flags, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as refusal:
        main(["tank", str(write(tmp_path / "run.csv", values)), *FLUME, *flags.split()])
    assert message in str(refusal.value)
    assert [path.name for path in tmp_path.iterdir()] == ["run.csv"]
