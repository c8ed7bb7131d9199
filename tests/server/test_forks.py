"""Forks, against sessions that were fed the same batches from the start."""

import pytest

from tests.support.cases import SMALL, batch, merged
from tests.support.stores import checkpoints, sql
from tests.support.uploads import pulses, spec_for
from tests.support.wire import feed, post, refusal

SPEC = merged(SMALL, sensors={"noise": 0.01, "max_speed": 3, "foresight": 0.05})
BATCHES = [batch(index / 500) for index in range(270)]


@pytest.fixture(scope="module")
def campaign(replicas):
    """A server, a session of it that reaches past its second checkpoint, and its estimates."""
    session = replicas[0].create(SPEC)
    return replicas[0], session, feed(replicas[0], session["id"], BATCHES)


def fork(server, session, until=None, skip=(), **changes):
    return server.create({"from": {"session": session["id"], "until": until, "skip": list(skip)}, **changes})


def as_measured(estimates, batches=BATCHES):
    return [batches[e["seq"] - 1] | {"positions": e["positions"]} for e in estimates]


@pytest.mark.parametrize("until", [0, 1, 250, 251, 269])
def test_a_fork_stands_where_its_original_stood(campaign, replicas, until):
    server, session, estimates = campaign
    forked = fork(server, session, until)
    assert (forked["seq"], forked["spec"]) == (until, session["spec"])
    assert forked["next"] == [session, *estimates][until]["next"]
    assert forked["from"] == {"session": session["id"], "until": until, "skip": []}
    assert replicas[1].http.get(f"/v1/sessions/{forked['id']}").json() == forked
    assert server.history(forked["id"]) == server.history(session["id"])[:until]
    if until:
        assert (
            post(replicas[1], forked["id"], BATCHES[until - 1] | {"seq": until}).json()
            == estimates[until - 1]
        )
    assert post(server, forked["id"], BATCHES[until]).json() == estimates[until]
    assert len(server.history(session["id"])) == len(BATCHES)


def test_a_fork_outlives_its_original_and_computes_nothing_before_its_checkpoint(campaign, replicas):
    server, session, estimates = campaign
    middle = fork(server, session)
    assert middle["seq"] == len(BATCHES)
    early = checkpoints(server, middle["id"])[1]
    assert 0 < early <= 250
    # No replay could get past these.
    statement = "UPDATE dynpbdw_batches SET batch = '' WHERE session = ? AND seq <= ?"
    sql(server.settings["store"], statement, middle["id"], early)
    forked = fork(server, middle, 260)
    server.http.delete(f"/v1/sessions/{middle['id']}")
    assert post(replicas[1], forked["id"], BATCHES[260]).json() == estimates[260]


def test_a_glitch_in_time_is_left_out(replicas):
    server, batches = replicas[0], [batch(t) for t in (0, 0.01, 0.02, 1.03)]
    session, twin = server.create(SMALL), server.create(SMALL)
    feed(server, session["id"], batches)
    assert refusal(post(server, session["id"], batch(0.03))) == (409, "stale_time")
    expected = feed(server, twin["id"], [*batches[:3], batch(0.03)])[-1]
    for cure in ({"until": 3}, {"skip": [4]}):
        assert post(server, fork(server, session, **cure)["id"], batch(0.03)).json() == expected


def test_batches_after_a_skipped_one_count_where_they_were_measured(campaign):
    server, session, estimates = campaign
    forked, twin = fork(server, session, 12, [9, 4, 200]), server.create(SPEC)
    later = [estimate for estimate in estimates[3:12] if estimate["seq"] not in (4, 9)]
    feed(server, twin["id"], [*BATCHES[:3], *as_measured(later)])
    assert (forked["seq"], server.history(forked["id"])) == (10, server.history(twin["id"]))


@pytest.mark.parametrize(("old", "new"), [("pbdw", "bayes"), ("bayes", "kalman"), ("kalman", "pbdw")])
def test_another_estimator_gets_its_own_defaults_and_the_same_readings(server, old, new):
    spec = {"model": {"name": "transport"}, "estimator": old, "sensors": {"count": 6, "noise": 0.1}}
    session, batches = server.create(spec), [batch(t, values={"u": [t, 1, 0.5, 0, 0, 0]}) for t in (0, 0.1)]
    estimates = feed(server, session["id"], batches)
    forked = fork(server, session, estimator=new, sensors={"noise": 0.2})
    positions = session["spec"]["sensors"]["positions"]
    assert (
        forked["spec"]
        == server.create(merged(spec, estimator=new, sensors={"noise": 0.2, "positions": positions}))["spec"]
    )
    twin = server.create(forked["spec"])
    feed(server, twin["id"], as_measured(estimates, batches))
    assert server.history(forked["id"]) == server.history(twin["id"])
    assert ("uncertainty" in server.history(forked["id"])[-1]) == (new != "pbdw")


def test_a_fork_may_take_other_snapshots_and_keeps_them(replicas):
    server = replicas[0]
    first, second = (server.http.post("/v1/snapshots", content=pulses()).json()["id"] for _ in range(2))
    session = server.create(spec_for(first))
    post(server, session["id"], {"t": 0.5, "values": {"u": [0.2, 0.9, 0.4]}})
    forked = fork(server, session, model={"snapshots": second})
    assert server.history(forked["id"])[0]["residual"] == server.history(session["id"])[0]["residual"]
    assert refusal(server.http.delete(f"/v1/snapshots/{second}")) == (409, "in_use")


@pytest.mark.parametrize(
    ("source", "changes", "code", "text"),
    [
        ({"session": "0" * 32}, {}, "not_found", "no session"),
        ({"until": 271}, {}, "invalid_spec", "last batch is 270"),
        ({"skip": [271]}, {}, "invalid_spec", "from.skip"),
        ({"untill": 3}, {}, "invalid_spec", "did you mean 'until'"),
        ({}, {"estimater": "bayes"}, "invalid_spec", "did you mean 'estimator'"),
        ({}, {"model": 3}, "invalid_spec", "model: expected an object"),
        ({}, {"preset": "shallow-water-1d"}, "invalid_spec", "preset"),
        ({}, {"grid": {"points": [10**9]}}, "too_large", "max_ensemble_values"),
        ({}, {"start_time": 0.1}, "stale_time", "cannot take batch 1"),
    ],
)
def test_a_fork_that_is_refused_leaves_nothing(campaign, source, changes, code, text):
    server, session, _ = campaign
    newest = "/v1/sessions?order=newest&limit=1"
    before = server.http.get(newest).json()
    response = server.http.post(
        "/v1/sessions", json={"from": {"session": session["id"], **source}, **changes}
    )
    assert (refusal(response)[1], text in response.text) == (code, True), response.text
    assert server.http.get(newest).json() == before
