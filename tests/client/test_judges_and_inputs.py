"""Replays with sensors held back, with derived quantities, and with a model's inputs."""

import numpy as np
import pandas as pd
import pytest

from dynpbdw import Filter
from dynpbdw_client import Client, replay
from dynpbdw_client._logs import LogError
from tests.support.cases import SMALL, merged
from tests.support.server import Server

MODEL = """
import numpy as np
from dynpbdw import Grid, Model

class Filling(Model):
    name, fields, parameters = "filling", ("u",), {"height": [0.5, 1.5]}
    grid, external_inputs = Grid([0], [6], [12]), {"inflow": 0.0}

    def initial(self, grid, theta):
        return [theta["height"] * (2 + np.cos(grid.axes[0] * np.pi / 3))]

    def rhs(self, state, grid, theta):
        return [theta.inputs["inflow"] + 0 * state[0]]
"""
SPEC = {
    "model": {"name": "filling"},
    "estimator": "bayes",
    "basis": {"dimension": 2, "step": 0.05},
    "sensors": {"positions": [[0.0], [3.0]], "move": False, "width": 0, "noise": {"u": [0.01, 0.03]}},
}
T = np.arange(13) / 4
LEVELS = np.array([3, 1, 2]) + 0.5 * T[:, None] + np.random.default_rng(1).normal(0, 0.03, (13, 3))
LOG = pd.DataFrame(LEVELS, pd.Index(T, name="time"), ["near", "far", "middle"]).assign(pump=0.5)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("model") / "filling.py").write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def own_server(model):
    with Server(model.parent, "--model", model, precompile=False) as server:
        yield server


@pytest.fixture
def client(own_server):
    with Client(own_server.url) as client:
        yield client


def test_scores_are_those_of_a_filters_own_forecasts(client, model):
    options = {
        "judge": "middle",
        "judge_position": {"middle": 1.5},
        "input": {"inflow": "pump"},
        "every": 0.5,
    }
    done = replay(LOG, SPEC, client=client, lead=0.75, judge_after=1, **options)
    assert done.session.spec["sensors"]["names"] == ["near", "far"]
    local, predicted, stds = Filter(done.session.spec, models=[model]), [], []
    for index in range(0, 10, 2):
        local.update(T[index], {"u": LEVELS[index, :2]}, inputs={"inflow": 0.5})
        (forecast,) = local.query(T[index + 3], positions=[[1.5]])
        predicted.append(forecast.values["u"].item())
        stds.append(forecast.std["u"].item())
    readings = LEVELS[5::2, 2]
    errors, (score,) = readings - predicted[1:], done.scores
    assert (score.judge, score.quantity, score.count, score.noise) == ("middle", "u", 4, 0.02)
    assert score.relative_error == pytest.approx(np.sqrt(np.mean(errors**2)) / readings.std())
    assert score.relative_error < 0.25
    assert score.within_two_std == np.mean(np.abs(errors) <= 2 * np.hypot(stds[1:], 0.02))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"judge": "middle"}, "--judge-position middle="),
        ({"judge": "middle", "judge_position": {"middle": [1, 2]}}, "expected 1 coordinate"),
        ({"sensors": ["near", "far"], "lead": 1}, "name it with --judge"),
    ],
)
def test_a_judge_that_cannot_judge_leaves_nothing(client, options, message):
    before = len(client.sessions())
    with pytest.raises(LogError, match=message):
        replay(LOG.drop(columns="pump"), SPEC, client=client, **options)
    assert len(client.sessions()) == before


def test_both_streams_send_inputs(client_of, own_server):
    client = client_of(own_server.url)
    with client.stream(session := client.create(SPEC)) as stream:
        for t in (0, 1):
            estimate = stream.update(t, {"u": None if t else [3, 1]}, inputs={"inflow": np.float32(2)})
    assert estimate.reconstruction["u"][0] == pytest.approx(5, abs=0.01)
    assert client.history(session)[0]["inputs"] == {"inflow": 2}


@pytest.mark.parametrize(
    ("sensors", "options"), [({"reads": ["intensity"]}, {}), ({}, {"sensors": {"intensity": ["a", "b"]}})]
)
def test_columns_of_a_derived_quantity(client, sensors, options):
    spec = merged(SMALL, estimator="bayes", sensors={"positions": [[0], [1]], "noise": 0.1, **sensors})
    done = replay(pd.DataFrame({"time": [0], "a": [2.0], "b": [0.8]}), spec, client=client, **options)
    assert done.session.quantities == ("q", "p", "intensity")
    assert client.history(done.session)[0]["values"]["intensity"] == [2, 0.8]
