"""A channel with a live input and a basin with an island, over real sockets and through a kill."""

import numpy as np
import pytest

from dynpbdw import Filter, errors
from dynpbdw_client import Client
from tests.support import coasts
from tests.support.cases import truth_for
from tests.support.forked import ForkedServer

#: The first stands on the island's western shore.
GAUGES = [[2.62, 2.5], [1, 1], [1, 4], [5.5, 2]]


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    with ForkedServer(tmp_path_factory.mktemp("coasts"), "--model", coasts.__file__) as server:
        yield server


def through_a_kill(victim, spec, model, count, batch):
    """A session and its estimates, which must be those of a filter that was never stopped."""
    local, estimates = Filter(spec, models=[model]), []
    with (
        Client(victim.url) as client,
        client.stream(session := client.create(spec), encoding="json") as stream,
    ):
        for index in range(count):
            if index == count // 2:
                victim.kill()
                victim.start(ready=False)
            values, inputs = batch(0.1 * index, stream.next.positions)
            estimates.append(stream.update(0.1 * index, values, inputs=inputs))
            for name, field in local.update(0.1 * index, values, inputs=inputs).reconstruction.items():
                np.testing.assert_allclose(estimates[-1].reconstruction[name], field, rtol=0, atol=1e-10)
    return session, estimates


@pytest.mark.parametrize("estimator", ["bayes", "kalman"])
def test_a_channel_follows_its_input_and_forecasts_with_those_to_come(victim, estimator):
    spec = {"model": {"name": "channel"}, "estimator": estimator, "interval": 0.1}
    spec["sensors"] = {"positions": [[0.7], [1.9]], "move": False, "width": 0, "noise": 0.01}
    session, estimates = through_a_kill(
        victim,
        spec,
        coasts.Channel,
        31,
        lambda t, x: ({"u": coasts.inflow(t - x[:, 0] / 1.05)}, {"inflow": coasts.inflow(t)}),
    )
    assert estimates[-1].parameters["speed"].mean == pytest.approx(1.05, abs=0.01)
    with Client(victim.url) as client:
        times = 3 + 0.1 * np.arange(1, 21)
        forecast = client.query(session, times, inputs={"inflow": coasts.inflow(times)})[-1]
        (past,) = client.query(session, estimates[20].t)
    assert forecast.values["u"] == pytest.approx(coasts.inflow(5 - session.grid.axes[0] / 1.05), abs=0.04)
    assert (past.values["u"] == estimates[20].reconstruction["u"]).all()


@pytest.mark.parametrize("estimator", ["pbdw", "kalman"])
def test_a_shore_gauge_reads_water_alone_and_no_sensor_crosses_the_island(victim, estimator):
    spec = {"model": {"name": "basin"}, "estimator": estimator, "interval": 0.1, "basis": {"dimension": 2}}
    spec["sensors"] = {"positions": GAUGES, "fixed": [0], "width": 0.25, "reads": ["h"], "noise": 1e-3}
    truth = truth_for(Filter(spec, models=[coasts.Basin]).spec, models=[coasts.Basin], height=1.2)
    grid, land = truth.grid, coasts.Basin().land_mask(truth.grid)

    def batch(t, positions):
        truth.advance(t)
        return {"h": truth.read(positions)[0, 0]}, None

    session, estimates = through_a_kill(victim, spec, coasts.Basin, 30, batch)
    level = estimates[-1].reconstruction["h"]
    assert (np.isnan(level) == land).all()
    assert level[~land] == pytest.approx(truth.states[0, 0][~land], abs=5e-3)
    assert estimates[0].fitted["h"][0] == pytest.approx(10.12, abs=0.05)
    path = np.array([estimate.positions[1:] for estimate in estimates])
    ways = path[:-1] + np.linspace(0, 1, 50)[:, None, None, None] * np.diff(path, axis=0)
    assert np.ptp(path, axis=0).max() > 0.5
    assert not land[tuple(np.round(ways / grid.spacing).astype(int).T)].any()
    with Client(victim.url) as client:
        (now,) = client.query(session, estimates[-1].t, positions=[[3.5, 2.5], [1, 1]])
        assert np.isnan(now.values["h"]).tolist() == [True, False]
        with pytest.raises(errors.InvalidSpecError, match="stands on land"):
            client.create(spec | {"sensors": spec["sensors"] | {"positions": [[3.5, 2.5], *GAUGES[1:]]}})
