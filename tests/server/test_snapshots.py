"""The routes for uploaded simulations."""

import io
import zipfile
from pathlib import Path

import numpy as np

from tests.support.forked import ForkedServer
from tests.support.uploads import npz, pulses, spec_for
from tests.support.wire import post, refusal

READINGS = {"seq": 1, "t": 0.5, "values": {"u": [0.2, 0.9, 0.4]}}


def test_snapshots_outlive_the_server_and_stay_while_they_are_used(tmp_path, store_location):
    with ForkedServer(tmp_path, store=store_location) as server:
        response = server.http.post("/v1/snapshots", content=pulses())
        summary = response.json()
        assert (response.status_code, summary["fields"], summary["points"]) == (201, ["u"], [48])
        session, path = server.create(spec_for(summary["id"]))["id"], f"/v1/snapshots/{summary['id']}"
        estimate = post(server, session, READINGS).json()
        server.kill()
        server.start()
        assert server.http.get("/v1/snapshots").json()["items"] == [summary]
        assert refusal(server.http.delete(path)) == (409, "in_use")
        assert post(server, session, READINGS).json() == estimate
        server.http.delete(f"/v1/sessions/{session}")
        assert server.http.delete(path).status_code == 204
        assert server.http.get("/v1/snapshots").json()["items"] == []
        assert refusal(server.http.delete(path)) == (404, "not_found")
        assert refusal(server.http.post("/v1/sessions", json=spec_for(summary["id"]))) == (
            422,
            "invalid_spec",
        )


def test_the_size_is_checked_before_unpacking(server):
    """The file holds only a header, so unpacking it would give another error."""
    file, header = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (2, 10**5, 10**5)}
    with zipfile.ZipFile(file, "w") as archive, archive.open("u.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)
    response = server.http.post("/v1/snapshots", content=file.getvalue())
    assert (refusal(response), "max_snapshot_bytes" in response.text) == ((413, "too_large"), True)


def test_nothing_is_unpickled(server, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    content = npz(t=[0.0, 1.0], u=np.full((2, 2, 4), Marker(), object))
    assert refusal(server.http.post("/v1/snapshots", content=content)) == (422, "invalid_spec")
    assert not (tmp_path / "unpickled").exists()


def test_a_damaged_file_is_refused_and_not_stored(server):
    whole, before = pulses(), server.http.get("/v1/snapshots").json()
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    for content in (b"", whole[:-30], flipped, npz(t=[0, 1], u=np.full((2, 2, 4), np.nan)), npz(t=[0, 1])):
        assert refusal(server.http.post("/v1/snapshots", content=content)) == (422, "invalid_spec")
    assert server.http.get("/v1/snapshots").json() == before
