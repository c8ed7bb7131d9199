"""Damage in the store, and a model file that was edited, end no campaign."""

import pytest

from tests.support.cases import SMALL, batch
from tests.support.forked import ForkedServer
from tests.support.stores import checkpoints, flip_a_bit, sql
from tests.support.wire import feed, post, refusal

BATCHES = [batch(index / 500) for index in range(256)]


def damage(server, session, seq, column, text="'{\"seq\": 1'"):
    statement = f"UPDATE dynpbdw_batches SET {column} = {text} WHERE session = ? AND seq = ?"
    sql(server.settings["store"], statement, session, seq)


@pytest.fixture(scope="module")
def campaign(replicas):
    session = replicas[0].create(SMALL)["id"]
    return session, feed(replicas[0], session, BATCHES)[-1]


@pytest.mark.parametrize("damaged", [slice(-1, None), slice(None)], ids=["last", "all"])
def test_a_checkpoint_with_a_flipped_bit_is_rebuilt(replicas, campaign, damaged):
    here, there = replicas
    session, last = here.create({"from": {"session": campaign[0]}})["id"], campaign[1]
    before = checkpoints(here, session)
    for seq in before[damaged]:
        flip_a_bit(here, session, seq)
    resent = post(there, session, BATCHES[-1] | {"seq": len(BATCHES)}).json()
    assert (resent["next"], resent["reconstruction"]) == (last["next"], last["reconstruction"])
    for event in ("damaged checkpoint", "checkpoint rebuilt"):
        assert sorted(e["seq"] for e in there.events(event) if e["session"] == session) == before[damaged]
    assert checkpoints(here, session) == before
    here.create({"from": {"session": session}})
    assert [e for e in here.events("damaged checkpoint") if e["session"] == session] == []


def test_a_damaged_answer_spoils_no_list_and_no_session(replicas):
    here, there = replicas
    session, twin = (here.create(SMALL)["id"] for _ in range(2))
    feed(here, session, BATCHES[:3])
    expected = feed(here, twin, BATCHES[:4])[-1]
    damage(here, session, 3, "answer")
    on_file = not str(here.settings["store"]).startswith("postgresql")
    damage(here, session, 1, "answer", "CAST(x'7bff' AS TEXT)" if on_file else "'[]'")
    listed = there.http.get("/v1/sessions?order=newest&limit=2").json()["items"]
    assert [(item["seq"], item.get("damaged")) for item in listed] == [(4, None), (3, True)]
    page = there.http.get(f"/v1/sessions/{session}/history").json()
    assert ([item["seq"] for item in page["items"]], page["damaged"]) == ([2], [1, 3])
    assert post(there, session, BATCHES[3]).json() == expected


def test_a_damaged_batch_is_named_with_the_fork_that_leaves_it_out(replicas):
    here, there = replicas
    session = here.create(SMALL)["id"]
    feed(here, session, BATCHES[:3])
    damage(here, session, 2, "batch")
    response = post(there, session, BATCHES[3])
    assert (refusal(response), '"skip": [2]' in response.json()["message"]) == ((500, "internal"), True)
    forked = there.create({"from": {"session": session, "skip": [2]}})["id"]
    assert [item["t"] for item in there.history(forked)] == [0, 0.004]


def test_a_session_whose_spec_is_damaged_is_named_read_and_deleted(replicas):
    here, there = replicas
    session = here.create(SMALL)["id"]
    feed(here, session, BATCHES[:1])
    sql(here.settings["store"], "UPDATE dynpbdw_sessions SET description = '{' WHERE id = ?", session)
    assert there.http.get("/v1/sessions?order=newest").json()["damaged"] == [session]
    assert "is damaged" in there.http.get(f"/v1/sessions/{session}").text
    assert len(there.history(session)) == 1
    assert there.http.delete(f"/v1/sessions/{session}").status_code == 204
    assert "damaged" not in there.http.get("/v1/sessions?order=newest").json()


MODEL = """
import numpy as np
from dynpbdw import Grid, Model

class Drift(Model):  # A comment.
    name, fields, parameters, grid = "drift", ("u",), {"speed": (0.9, 1.1)}, Grid([-8], [8], [32])

    def initial(self, grid, theta):
        return [np.exp(-grid.coordinates[0] ** 2 * theta["speed"])]

    def rhs(self, state, grid, theta):
        return theta["speed"] * (np.roll(state, 1, -1) - np.roll(state, -1, -1))
"""


def test_a_model_that_behaves_differently_is_warned_of_until_it_is_restored(tmp_path):
    def codes(session, t, **extra):
        estimate = post(server, session, {"t": t, "values": {}, **extra}).json()
        return [warning["code"] for warning in estimate["warnings"]].count("model_changed")

    def restart_with(old, new):
        assert old in MODEL
        server.kill()
        file.write_text(MODEL.replace(old, new))
        server.start()

    (file := tmp_path / "drift.py").write_text(MODEL)
    with ForkedServer(tmp_path, model=file) as server:
        session = server.create({"model": {"name": "drift"}, "basis": {"dimension": 2}})["id"]
        assert codes(session, 0) == 0
        restart_with("return theta", "return 1e-4 * state**3 + theta")
        assert (codes(session, 0.1), codes(session, 0.2)) == (1, 1)
        assert "model_changed" in server.http.post(f"/v1/sessions/{session}/query", json={"t": [0]}).text
        copied, analysed = (
            server.create({"from": {"session": session}} | k)["id"] for k in ({}, {"model": {}})
        )
        assert (codes(copied, 0.3), codes(analysed, 0.3)) == (1, 0)
        restart_with("** 2 *", "** 2 * 1.0001 *")
        assert codes(session, 0.3) == 1
        restart_with("A comment.", "Another comment, and a new line.\n")
        assert (codes(session, 0.3, seq=4), codes(session, 0.4)) == (1, 0)
