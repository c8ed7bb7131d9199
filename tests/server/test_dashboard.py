"""The dashboard and the API reference, in Chromium against a real server."""

import io
import json
import re
from itertools import islice

import numpy as np
import pytest
from playwright.sync_api import expect

from dynpbdw.messages.clock import seconds_between
from dynpbdw.twin.simulator import Faults, simulate
from dynpbdw_client import Client
from tests.support.browser import Tab, chromium
from tests.support.cases import SMALL, SMALL_2D, batch, merged, run, truth_for
from tests.support.server import Server, eventually

# In base64 the first has "+", "/" and padding, none of which a subprotocol may hold.
KEYS = ["0123456789abcdef-a~~~???é", "another-key-0123456789abcdef"]
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def tab(browser):
    # Away from UTC, so that a timestamp taken as local time would show.
    tab = Tab(browser, timezone_id="Asia/Kolkata")
    yield tab
    tab.page.close()
    assert tab.exceptions == []


@pytest.fixture
def page(tab):
    return tab.page


@pytest.fixture
def client(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("guarded"), api_keys=",".join(KEYS)) as running:
        yield running


def send(server, session, t=0.0, headers=None):
    server.http.post(f"/v1/sessions/{session}/batches", json=batch(t), headers=headers).raise_for_status()


def bearer(key):
    return {"Authorization": f"Bearer {key}".encode()}


def enter_key(page, key):
    page.get_by_label("API key").fill(key)
    page.get_by_role("button", name="Connect").click()


def drawn(page, batches):
    expect(page.locator("#coverage")).to_contain_text(re.compile(f"^{batches} of {batches} batch"))


def pictures(page, plots="figure"):
    return page.locator(f"{plots} canvas").evaluate_all("all => all.map((canvas) => canvas.toDataURL())")


def status(page):
    return page.get_by_role("status")


def in_module(page, server, name, function, argument=None):
    """The result of a JavaScript `function(module, argument)`."""
    page.goto(f"{server.url}/healthz")
    return page.evaluate(f"async (given) => ({function})(await import('/static/{name}.js'), given)", argument)


def bump_session(client, field, points, centre):
    """A session from snapshots of a bump in the bounded unit box, after one batch."""
    nodes = np.meshgrid(*(np.linspace(0, 1, count) for count in points), indexing="ij")
    bump = np.exp(-60 * sum((x - at) ** 2 for x, at in zip(nodes, centre, strict=True)))
    content = io.BytesIO()
    np.savez(content, t=[0.0, 1.0], **{field: [[bump, 2 * bump]] * 2})
    session = client.create(
        {
            "model": {"snapshots": client.upload_snapshots(content.getvalue())},
            "grid": {"lower": [0] * len(points), "upper": [1] * len(points), "periodic": False},
            "basis": {"dimension": 1},
            "sensors": {"positions": [[at + 0.1 for at in centre]], "move": False},
        }
    )
    with client.stream(session) as stream:
        stream.update(0.0, {field: [1.0]})
    return session


@pytest.mark.parametrize(("spec", "plots"), [(SMALL, 6), (SMALL_2D, 7)], ids=["1d", "2d"])
def test_every_plot_changes_during_a_live_run(tab, page, server, client, spec, plots):
    session = client.create(spec)
    page.goto(f"{server.url}/#{session.id}")
    expect(status(page)).to_have_text("Waiting for the first batch")
    with client.stream(session) as stream:
        truth = truth_for(session.spec)
        steps = simulate(stream, session.spec, session.fields, truth, until=0.3, faults=Faults(), seed=0)
        drawn(page, len(list(islice(steps, 3))))
        before = pictures(page)
        drawn(page, 3 + len(list(steps)))

    assert [old != new for old, new in zip(before, pictures(page), strict=True)] == [True] * plots
    expect(page.locator("[data-reading=t]")).to_have_text("0.3")
    expect(page.locator("[data-reading=latency]")).to_have_text(re.compile(r"^[\d.]+ ms$"))
    assert tab.console_errors == []
    assert tab.hosts == {server.url.removeprefix("http://")}


def test_a_late_join_shows_the_past_with_its_parameters_and_warnings(tab, page, server, client):
    spec = merged(SMALL, estimator="bayes", sensors={"noise": 0.01}, start_time="2026-03-01T12:00:00")
    session = client.create(spec)
    with client.stream(session) as stream:
        stream.update("2026-03-01T12:00:00", {})
        last = run(stream, 0.2, about=session, noise=0.01)[-1].estimate
    page.goto(f"{server.url}/#{session.id}")

    drawn(page, 22)
    expect(page.locator("[data-reading=t]")).to_have_text(last.t)
    expect(page.locator(".warnings")).to_contain_text("underdetermined (last at t = 2026-03-01T12:00:00)")
    expect(page.locator("figure", has_text="Stability")).to_contain_text("exactly 0")
    expect(page.locator("figure", has_text="Uncertainty")).to_be_visible()
    mean = last.parameters["alpha"].mean
    expect(page.locator("figure", has_text="Parameter alpha")).to_contain_text(f"{mean:.6g}, std")
    assert tab.console_errors == []


def test_a_field_name_with_markup_shows_as_text(tab, page, server, client):
    page.goto(f"{server.url}/#{bump_session(client, MARKUP, [40], [0.5]).id}")

    expect(page.locator("#fields figcaption")).to_have_text(f"Field {MARKUP}")
    assert page.locator("img").count() == 0
    assert tab.console_errors == []


def test_a_heat_map_has_x_across_and_y_upwards(page, server, client):
    page.goto(f"{server.url}/#{bump_session(client, 'u', [21, 11], [0.75, 0.2]).id}")
    drawn(page, 1)

    centre_of_yellow = page.locator("#fields .uplot").evaluate("""(plot) => {
        const { offsetLeft, offsetTop, offsetWidth, offsetHeight } = plot.querySelector(".u-over");
        const context = plot.querySelector("canvas").getContext("2d");
        const { data } = context.getImageData(offsetLeft, offsetTop, offsetWidth, offsetHeight);
        const yellow = [];
        for (let at = 0; 4 * at < data.length; at++) {
            if (data[4 * at] > 180 && data[4 * at + 1] > 200 && data[4 * at + 2] < 70) yellow.push(at);
        }
        const mean = (of) => yellow.reduce((sum, at) => sum + of(at), 0) / yellow.length;
        const [column, row] = [mean((at) => at % offsetWidth), mean((at) => at / offsetWidth)];
        return [column / offsetWidth, 1 - row / offsetHeight];
    }""")
    assert centre_of_yellow == pytest.approx([0.75, 0.2], abs=0.01)


def test_three_axes_are_shown_a_plane_at_a_time_and_fit_a_phone(page, server, client):
    page.goto(f"{server.url}/#{bump_session(client, 'u', [9, 7, 5], [0.5, 0.5, 0.5]).id}")
    drawn(page, 1)
    middle = pictures(page, "#fields")
    page.get_by_role("slider").fill("0")
    expect(page.locator(".slice")).to_contain_text(re.compile("z = 0$"))
    assert pictures(page, "#fields") != middle

    page.set_viewport_size({"width": 360, "height": 640})
    right_edges = "all => all.map((node) => node.getBoundingClientRect().right)"
    eventually(lambda: max(page.locator("canvas, main .card").evaluate_all(right_edges)) <= 360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_dragging_zooms_and_a_double_click_zooms_out(page, server, client):
    page.goto(f"{server.url}/#{bump_session(client, 'u', [40], [0.5]).id}")
    drawn(page, 1)
    plot, whole = page.locator("#fields .u-over"), pictures(page, "#fields")

    plot.drag_to(plot, source_position={"x": 50, "y": 50}, target_position={"x": 300, "y": 50})
    eventually(lambda: pictures(page, "#fields") != whole)
    plot.dblclick()
    assert eventually(lambda: pictures(page, "#fields") == whole)


def test_a_deleted_or_unknown_session_is_called_so(page, server, client):
    session = client.create(SMALL)
    page.goto(f"{server.url}/#{session.id}")
    expect(status(page)).to_have_text("Waiting for the first batch")
    client.delete(session)
    expect(status(page)).to_have_text("This session was deleted")

    page.goto(f"{server.url}/#nonsense")
    expect(status(page)).to_have_text("There is no such session")


def test_a_refused_socket_shows_the_reason(page, server, client):
    def refuse(socket):
        socket.send(json.dumps({"type": "error", "seq": None, "code": "busy", "message": MARKUP}))
        sockets.append(socket)

    sockets = []
    page.route_web_socket(re.compile("/watch$"), refuse)
    page.goto(f"{server.url}/#{client.create(SMALL).id}")
    eventually(lambda: page.title() and sockets)[0].close(code=4429)

    expect(status(page)).to_have_text(f"Error: {MARKUP}. Trying again")


def test_the_key_is_asked_for_and_stays_out_of_urls(tab, page, guarded):
    session = guarded.create(SMALL, headers=bearer(KEYS[0]))["id"]
    send(guarded, session, headers=bearer(KEYS[0]))
    page.goto(guarded.url)
    enter_key(page, "wrong")
    expect(page.get_by_text("The server refused that key")).to_be_visible()

    enter_key(page, KEYS[0])
    drawn(page, 1)
    page.reload()
    drawn(page, 1)
    assert not [url for url in [*tab.urls, page.url] if re.search("0123456789abcdef-a|MDEyMzQ1|wrong", url)]

    page.get_by_role("button", name="Forget key").click()
    expect(page.locator("figure")).to_have_count(0)
    page.reload()
    expect(page.get_by_label("API key")).to_be_visible()


def test_the_list_starts_empty_follows_the_newest_and_pages(page, guarded):
    page.goto(guarded.url)
    enter_key(page, KEYS[1])
    expect(page.get_by_text("No sessions yet")).to_be_visible()

    still = merged(SMALL, sensors={"move": False})
    oldest, *_, newest = (guarded.create(still, headers=bearer(KEYS[1]))["id"] for _ in range(11))
    expect(page.locator(".heading")).to_contain_text(newest)
    expect(page.get_by_text("No sessions yet")).to_be_hidden()
    expect(page.locator("#sessions a")).to_have_count(10)

    page.get_by_role("button", name="Older").click()
    expect(page.locator("#sessions a")).to_have_count(1)
    page.locator("#sessions a").click()
    expect(page.locator(".heading")).to_contain_text(oldest)
    page.get_by_role("link", name="Follow the newest").click()
    expect(page.locator(".heading")).to_contain_text(newest)


def test_it_reconnects_and_fills_in_what_it_missed(page, guarded):
    key = bearer(KEYS[0])
    session = guarded.create(SMALL, headers=key)["id"]
    send(guarded, session, headers=key)
    page.goto(f"{guarded.url}/#{session}")
    enter_key(page, KEYS[0])
    drawn(page, 1)

    guarded.kill()
    try:
        expect(status(page)).to_contain_text("Disconnected")
        expect(page.locator("#problem")).to_contain_text("The server does not answer")
        expect(page.locator("#fields canvas")).to_have_count(2)
    finally:
        guarded.start()
    for step in range(1, 6):
        send(guarded, session, 0.01 * step, key)
    drawn(page, 6)
    expect(page.locator("#problem")).to_be_hidden()


def test_a_long_session_is_thinned_without_losing_its_ends_or_a_dip(page, server):
    thin = """({ Timeline }) => {
        const timeline = new Timeline({ start_time: 0, time_scale: 1 });
        for (let seq = 1; seq <= 100000; seq++) {
            timeline.add({ seq, t: seq, beta: seq === 54321 ? 0 : 1 + Math.sin(seq) / 2, warnings: [] });
        }
        return timeline.rows().map(({ seq }) => seq);
    }"""
    kept = in_module(page, server, "timeline", thin)

    assert 600 <= len(kept) <= 1202
    assert kept == sorted(set(kept))
    assert {1, 54321, 100_000} <= set(kept)


def test_joining_a_very_long_session_samples_its_history(page, server):
    join = """({ Backfill }, last) => new Promise((resolve) => {
        const asked = [];
        window.fetch = async (url) => {
            const query = new URL(url, location.href).searchParams;
            asked.push([Number(query.get("after")), Number(query.get("limit"))]);
            return Response.json({ items: [] });
        };
        const finishNearTheEnd = () => asked.at(-1)[0] >= 0.99 * last && resolve([...asked]);
        new Backfill("sessions/any", {}, finishNearTheEnd).saw(last);
    })"""
    asked = np.array(in_module(page, server, "backfill", join, 10**7))

    assert asked[0, 0] == 0
    assert asked[:, 1].sum() <= 200


def test_timestamps_mean_the_same_as_on_the_server(page, server):
    start = "2026-03-01T12:00:00Z"
    stamps = [
        1772366400.25,
        "2026-03-01T12:00:00.000125",
        "2026-03-01 14:30:00,5+02:30",
        "2026-03-01T07:15-0500",
        "20260301T130000Z",
        "2026-03-02",
        "2026-W10-3T01",
    ]
    convert = "({ modelTime }, [stamps, spec]) => stamps.map((t) => modelTime(t, spec))"
    times = in_module(page, server, "clock", convert, [stamps, {"start_time": start, "time_scale": 2}])

    assert times == pytest.approx([2 * seconds_between(start, stamp) for stamp in stamps], abs=1e-6)


def test_the_api_reference_needs_no_other_host(tab, page, server):
    page.goto(f"{server.url}/docs")

    expect(page.get_by_text("Create Session")).to_be_visible()
    assert tab.console_errors == []
    assert tab.hosts == {server.url.removeprefix("http://")}
