"""Point sensors, noise for each sensor, and derived quantities, through every estimator."""

import numpy as np
import pytest

from dynpbdw import Filter, Grid, Model, errors
from tests.support.cases import SMALL, merged, run
from tests.support.needs import ROOT

KDV = [ROOT / "examples/kdv.py"]
WATER = {
    "preset": "shallow-water-1d",
    "grid": {"lower": [-8], "upper": [8], "points": [160]},
    "interval": 0.1,
}


def soliton(x, t):
    return 1.04 / 2 / np.cosh(np.sqrt(1.04) / 2 * (x + 10.2 - 1.04 * t)) ** 2


def track(estimator, sensors, measure, count=21):
    spec = {"model": {"name": "kdv"}, "estimator": estimator, "interval": 0.05, "sensors": sensors}
    local = Filter(spec | {"basis": {"samples": [7, 7]}}, models=KDV)
    times = 0.05 * np.arange(count)
    estimates = [local.update(t, {"u": measure(local.next.positions[:, 0], t)}) for t in times]
    exact = soliton(local.grid.axes[0], times[-1])
    return estimates, np.linalg.norm(estimates[-1].reconstruction["u"] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("estimator", ["pbdw", "bayes"])
def test_exact_averages_of_the_closed_form_raise_no_alarm(estimator):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    estimates, error = track(
        estimator,
        {"count": 10, "width": 0.4},
        lambda x, t: soliton(x[:, None] + 0.4 * nodes, t) @ weights / weights.sum(),
    )
    assert not any(estimate.warnings for estimate in estimates)
    assert error < 1e-4


def test_points_of_the_closed_form_are_weighed_by_each_sensors_noise():
    noise, random = [1e-4, 1e-4, 1e-4, 3e-2], np.random.default_rng(0)
    estimates, error = track(
        "bayes", {"width": 0, "noise": {"u": noise}}, lambda x, t: random.normal(soliton(x, t), noise)
    )
    assert error < 1e-3
    assert not any(estimate.warnings for estimate in estimates[2:])


def test_pbdw_weighs_each_sensor_too():
    def error(stated):
        spec = merged(SMALL, sensors={"noise": {"q": stated, "p": stated}, "move": False}, interval=0.1)
        return np.mean([step.error for step in run(Filter(spec), 1, noise=np.array([true, true]))])

    true = [1e-4, 1e-4, 0.1, 1e-4, 1e-4, 1e-4]
    assert error(true) < 0.3 * error([1e-4] * 6)


@pytest.mark.parametrize("estimator", ["pbdw", "pbdw-corrected", "bayes", "kalman"])
def test_a_mix_of_gauges_and_current_meters_serves_every_estimator(estimator):
    sensors = {
        "reads": [["h"], ["u"], ["h", "u"]] * 4 + [["phi"]],
        "width": [0, 0.1, 0.2] * 4 + [0],
        "noise": 1e-4,
    }
    local = Filter(
        merged(WATER, estimator=estimator, sensors=sensors, basis={"dimension": 8, "samples": [4, 7]})
    )
    last = run(local, 1, noise=1e-4)[-1]
    assert last.error < (0.02 if "pbdw" in estimator else 1e-3)
    assert not last.estimate.warnings
    (now,) = local.query(last.estimate.t)
    assert now.values["u"] == pytest.approx(local.grid.derivative(last.truth[1]), abs=0.01)
    with pytest.raises(errors.InvalidMessageError, match=r"values\.u\[0\]: sensors\.reads"):
        local.update(2.0, {"u": [0.0] * 13})


@pytest.mark.parametrize("estimator", ["bayes", "kalman"])
def test_intensity_alone_gives_the_field_with_its_phase(estimator):
    spec = merged(
        SMALL, sensors={"reads": ["intensity"], "noise": 1e-2}, basis={"samples": [6, 6]}, interval=0.1
    )
    last = run(Filter(spec | {"estimator": estimator}), 2, noise=1e-2)[-1]
    assert last.error < min(0.02, 3 * last.estimate.uncertainty)
    assert not last.estimate.warnings


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ({"reads": ["intensity"]}, 'take estimator "kalman" or "bayes"'),
        ({"reads": ["intensty"]}, "did you mean 'intensity'"),
        ({"count": 3, "names": ["a", "b"]}, "count is 3, but sensors.names lists 2"),
        ({"width": [0.1, 0.2], "noise": {"q": [1, 2, 3]}}, "width lists 2, but sensors.noise.q lists 3"),
        ({"noise": [0.1] * 6}, "For one for each sensor, write"),
        ({"names": ["a", "a"]}, "distinct names"),
    ],
)
def test_instruments_that_make_no_sense_are_refused_with_the_cure(sensors, message):
    with pytest.raises(errors.InvalidSpecError, match=message):
        Filter(merged(SMALL, sensors=sensors))


class Scaled(Model):
    name, fields, parameters = "scaled", ("u",), {"height": (1.0, 3.0)}
    grid = Grid([0], [1], [8])

    def initial(self, grid, theta):
        return [theta["height"]]

    def rhs(self, state, grid, theta):
        return [0.0]

    def derived_quantities(self, state, grid, theta):
        return {"p": theta["height"] * state[0]}


@pytest.mark.parametrize("estimator", ["bayes", "kalman"])
def test_a_quantity_that_depends_on_a_parameter_is_forecast_with_the_learnt_one(estimator):
    sensors = {"reads": ["p"], "positions": [[0.5]], "move": False, "noise": 0.05, "width": 0}
    local = Filter({"model": {"name": "scaled"}, "estimator": estimator, "sensors": sensors}, models=[Scaled])
    for index in range(16):
        local.update(0.01 * index, {"p": [7.84]})
    (ahead,) = local.query(1.0, positions=[[0.5]])
    assert ahead.values["p"] == pytest.approx(7.84, abs=0.03)
    assert ahead.std["p"] == pytest.approx(0.05 / 4, rel=0.3 if estimator == "bayes" else 1)


def test_a_quantity_that_depends_on_an_input_is_refused():
    class Tidal(Scaled):
        external_inputs = {"tide": 0.0}

        def derived_quantities(self, state, grid, theta):
            return {"p": state[0] + theta.inputs["tide"]}

    with pytest.raises(errors.ModelError, match="cannot use the input 'tide'"):
        Filter({"model": {"name": "scaled"}}, models=[Tidal])
