"""Glitches of the clock, models that see the time, and forecasts."""

import numpy as np
import pytest

from dynpbdw import Filter, Limits, errors
from tests.support import coasts
from tests.support.cases import SMALL, merged, run, truth_for


def jumps(local, times, **options):
    return [t for t in times if "time_jump" in [w.code for w in local.update(t, {}, **options).warnings]]


def test_a_glitch_of_the_clock_is_warned_of_and_the_next_batch_is_told_the_cure():
    local = Filter(SMALL)
    assert jumps(local, [0, 0.01, 0.02, 3.03]) == [3.03]
    with pytest.raises(errors.StaleTimeError, match=r"sessions fork ID --until 3\b"):
        local.update(0.03, {})


def test_a_gap_that_was_announced_or_is_the_streams_habit_is_no_jump():
    local = Filter(SMALL)
    local.update(0, {}, next_t=1.5)
    assert not jumps(local, [1.5, 3.0])


def test_max_gap_refuses_the_glitch_and_the_campaign_goes_on():
    local = Filter(SMALL | {"max_gap": 0.5})
    local.update(0.6, {})
    with pytest.raises(errors.TimeGapError, match=r"max_gap=0\.5"):
        local.update(15.03, {})
    assert local.update(1.1, {}).seq == 2


@pytest.mark.parametrize("estimator", ["pbdw", "bayes", "kalman"])
@pytest.mark.parametrize("model", [coasts.TimedChannel, coasts.Channel], ids=["time", "inputs"])
def test_a_wave_that_is_driven_from_rest_meets_its_closed_form(model, estimator):
    spec = {
        "model": {"name": model.name},
        "estimator": estimator,
        "interval": 0.05,
        "basis": {"dimension": 3},
    }
    local = Filter(spec | {"sensors": {"count": 5, "width": 0, "noise": 5e-3}}, models=[model])
    for t in 0.05 * np.arange(61):
        inputs = {"inflow": coasts.inflow(t)} if model.external_inputs else None
        last = local.update(t, {"u": coasts.inflow(t - local.next.positions[:, 0] / 1.05)}, inputs=inputs)
    assert last.reconstruction["u"] == pytest.approx(coasts.inflow(3 - local.grid.axes[0] / 1.05), abs=0.02)


def test_inputs_hold_when_left_out_and_unknown_ones_are_refused():
    local = Filter({"model": {"name": "channel"}}, models=[coasts.Channel])
    local.update(0.1, {}, inputs={"inflow": 2.0})
    assert local.update(3, {}).reconstruction["u"][:30].mean() == pytest.approx(2, abs=0.05)
    with pytest.raises(errors.InvalidMessageError, match="did you mean 'inflow'"):
        local.update(4, {}, inputs={"inflo": 1})


@pytest.mark.parametrize("estimator", ["pbdw", "pbdw-corrected", "bayes", "kalman"])
def test_a_query_repeats_the_estimate_forecasts_the_truth_and_changes_nothing(estimator):
    local = Filter(merged(SMALL, estimator=estimator, sensors={"noise": 1e-3}, interval=0.1))
    truth = truth_for(local.spec)
    last, before = run(local, 1, truth=truth, noise=1e-3)[-1].estimate, local.checkpoint()
    later, now = local.query([2.0, last.t])
    assert all((now.values[name] == field).all() for name, field in last.reconstruction.items())
    truth.advance(2.0)
    assert truth.error(np.array(list(later.values.values())))[0] < (0.03 if "pbdw" in estimator else 0.01)
    if "pbdw" in estimator:
        assert later.std is None
    else:
        assert local.grid.norm(list(now.std.values())) == pytest.approx(last.uncertainty, rel=1e-3)
    (at_nodes,) = local.query(last.t, positions=local.grid.axes[0][60:63, None])
    assert at_nodes.values["q"] == pytest.approx(now.values["q"][60:63])
    assert Filter.restore(before).update(1.1, {}).uncertainty == local.update(1.1, {}).uncertainty


@pytest.mark.parametrize("estimator", ["bayes", "kalman"])
def test_a_forecast_is_calibrated(estimator):
    spec = {
        "model": {"name": "transport"},
        "grid": {"lower": [-8], "upper": [12], "points": [80]},
        "interval": 0.5,
    }
    spec |= {"estimator": estimator, "basis": {"step": 0.05}, "sensors": {"count": 3, "noise": 3e-3}}
    standard = []
    for seed in range(30):
        local = Filter(spec)
        run(local, 2, truth=(truth := truth_for(local.spec, seed)), seed=seed, noise=3e-3)
        truth.advance(4.0)
        (forecast,) = local.query(4.0, positions=[[3.0], [4.0], [5.0]])
        standard.append((forecast.values["u"] - truth.states[0, 0, [44, 48, 52]]) / forecast.std["u"])
    assert 0.7 < np.sqrt(np.mean(np.square(standard))) < 1.3


def test_a_query_is_bounded():
    local = Filter(SMALL, limits=Limits(max_work=1e7, max_ensemble_values=10_000))
    local.update(0.1, {})
    for t, error in (
        (5.0, errors.TimeGapError),
        ([0.2] * 5, errors.TooLargeError),
        (0.0, errors.StaleTimeError),
    ):
        with pytest.raises(error):
            local.query(t)
