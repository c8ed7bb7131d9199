"""`dynpbdw sessions`, and users' text on its way to the terminal."""

import json
import re
import signal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dynpbdw_client import Client
from dynpbdw_client._cli import main
from tests.support.cases import SMALL, batch

CODES = "\x1b]0;title\x07\x9b2J\u202e"


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture
def command(server, tmp_path, monkeypatch, capsys):
    """Runs in this process, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def command(*arguments):
        try:
            main([*arguments, "--url", server.url])
        except SystemExit as exit:
            print(exit)
        return "".join(capsys.readouterr())

    return command


def campaign(client, spec=SMALL, times=(0, 0.01, 0.02, 0.5)):
    with client.stream(session := client.create(spec)) as stream:
        return session, [stream.update(t, batch(t)["values"]) for t in times]


def test_a_fork_leaves_a_glitch_behind(client_of, client, server):
    session, estimates = campaign(client)
    fork = client_of(server.url).fork(session, until=np.int64(3))
    assert_array_equal(fork.next.positions, estimates[2].next.positions)
    with client.stream(fork) as stream:
        assert stream.update(0.03, batch()["values"]).seq == 4
    assert client.history(session)[-1]["t"] == 0.5


def test_the_fork_command_skips_batches_and_changes_keys(client, command, tmp_path):
    session, _ = campaign(client)
    (tmp_path / "changes.toml").write_text('estimator = "pbdw-corrected"')
    printed = command("sessions", "fork", session.id, "--skip", "2,4-4", "--spec", "changes.toml")
    fork = client.session(printed.split()[1])
    assert [item["t"] for item in client.history(fork)] == [0, 0.02]
    assert fork.spec["estimator"] == "pbdw-corrected"
    assert "--skip goes with 'sessions fork' only" in command("sessions", "delete", session.id, "--skip", "2")


def test_escape_codes_in_names_are_spelt_out(command, tmp_path):
    np.savez("odd.npz", t=[0, 1], **{f"h{CODES}": [[np.arange(5.0), np.ones(5)]] * 2})
    spec = {"grid": {"lower": [0], "upper": [4]}, "sensors": {"positions": [[1], [3]]}}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    (tmp_path / "log.csv").write_text(f"time,a{CODES},b,note{CODES}\n0,1,2,calm", encoding="utf-8")
    replay = ["replay", "log.csv", "--spec", "spec.json", "--snapshots", "odd.npz"]
    printed = [command(*replay), command(*replay, "--sensors", "u=a,b")]
    printed.append(command("sessions", "show", printed[0].split("Session ")[1].split()[0]))
    for text in printed:
        assert "]0;title" in text
        assert all(line.isprintable() for line in re.split("[\r\n]", text))
