"""`kalman` under random forcing, where the estimate follows a gauge with a wrong gain or clock."""

import io

import numpy as np
import pytest

from benchmarks.tank_cases import linear_sea
from dynpbdw import Filter
from tests.estimators.test_gauges import blamed
from tests.estimators.test_recovery import AtRest

SEA = linear_sea([0, 0.5, 1.3, 2.2, 3], 0.5, 1.5, 0.03, 0.2, periods=40, seed=3)


def tank(values, times=SEA.times):
    """The filter on the first four gauges, and its estimates."""
    spec = SEA.spec() | {"sensors": {"positions": np.c_[SEA.x[:4]]}}
    local = Filter(spec)
    return local, [local.update(t, {"eta": row[:4]}) for t, row in zip(times.tolist(), values, strict=False)]


def test_a_response_is_the_derivative_of_the_estimate_by_the_fault():
    sensors = {"noise": 0.1, "width": 0, "move": False, "positions": [[2], [3], [4]]}
    spec = {"model": {"name": "driven"}, "estimator": "kalman", "interval": 0.2, "sensors": sensors}
    readings = 0.05 * np.random.default_rng(0).normal(size=(30, 3))

    def run(size):
        local = Filter(spec | {"ensemble": {"model_error": 0}}, models=[AtRest])
        spoilt = readings + size * np.diff(readings, axis=0, prepend=readings[:1]) * [0, 1, 0]
        *_, last = (local.update(index / 5, {"u": row}) for index, row in enumerate(spoilt))
        return local, last.reconstruction["u"]

    (local, sound), (_, spoilt) = run(0), run(0.01)
    responses = np.load(io.BytesIO(local.checkpoint()))["estimator.leading.signatures.responses"]
    assert np.abs(spoilt - sound).max() > 1e-4
    # Not to rounding, as the interpolation's error, which is part of the noise, depends on the state.
    assert 0.01 * responses[1, 1, :, 0] == pytest.approx(spoilt - sound, abs=5e-7)


@pytest.mark.parametrize(
    ("gauge", "gain", "delay"),
    [
        (0, 1.3, 0),
        pytest.param(1, 0.6, 0, marks=pytest.mark.long),
        pytest.param(3, 0.7, 0, marks=pytest.mark.long),
        pytest.param(1, 1, 0.1, marks=pytest.mark.long),
        pytest.param(2, -1, 0, marks=pytest.mark.long),
    ],
)
def test_the_faulty_gauge_is_named_and_not_the_next_one_downstream(gauge, gain, delay):
    values = SEA.values[:500].copy()
    values[:, gauge] = gain * np.interp(SEA.times[:500] - delay, SEA.times, SEA.values[:, gauge])
    local, run = tank(values)
    assert set(blamed(run)) == {gauge}
    (found,) = run[-1].calibration
    assert (found.sensor, found.gain, found.delay) == pytest.approx((gauge, gain, delay), abs=0.06)
    assert found.delay == pytest.approx(delay, abs=0.015)
    fitted = np.array([estimate.fitted["eta"] for estimate in run[-100:]])
    assert np.std(fitted - SEA.values[400:500, :4]) < 0.1 * SEA.values.std()

    restored, row = Filter.restore(local.checkpoint()), {"eta": SEA.values[500, :4]}
    assert restored.update(SEA.times[500], row).calibration == local.update(SEA.times[500], row).calibration


@pytest.mark.long
def test_a_correction_outlasts_missing_readings_and_a_pause_and_ends_once_the_gauge_is_mended():
    sea = linear_sea(SEA.x, 0.5, 1.5, 0.03, 0.2, periods=80, seed=4)
    values = sea.values.copy()
    values[:600, 0] *= 1.3
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    rows = np.r_[:350, 550 : len(values)]
    _, run = tank(values[rows], sea.times[rows])
    assert [found.sensor for index in (349, 380) for found in run[index].calibration] == [0, 0]
    assert not any(estimate.calibration for estimate in run[-200:])
    assert set(blamed(run)) == {0}


@pytest.mark.long
def test_a_fault_that_begins_after_all_gauges_have_proved_sound_is_found():
    sea = linear_sea(SEA.x, 0.5, 1.5, 0.03, 0.2, periods=70, seed=5)
    _, run = tank(sea.values * np.where(sea.times[:, None] > 30, [1, 1, 0.7, 1, 1], 1), sea.times)
    assert (blamed(run[:400]), set(blamed(run))) == ({}, {2})
    assert [found.gain for found in run[-1].calibration] == pytest.approx([0.7], abs=0.05)
