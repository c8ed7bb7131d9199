"""The dashboard's modules on their own, in Chromium."""

import json

import numpy as np
import pytest

from dynpbdw.messages.clock import seconds_between
from tests.support.browser import in_module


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
        new Backfill("sessions/any", {}, finishNearTheEnd).fillTo(last);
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


@pytest.mark.parametrize(
    ("sensors", "expected"),
    [
        ({"noise": 0.5}, [{"h": 0.5, "phi": 0.5}] * 2),
        ({"noise": [1, 2], "reads": ["u", "h"]}, [{"u": 1, "h": 2}] * 2),
        (
            {"noise": {"h": [1, 2]}, "reads": [["h"], ["constructor", "h"]]},
            [{"h": 1}, {"constructor": 0, "h": 2}],
        ),
    ],
)
def test_every_spelling_of_the_noise_is_understood(page, server, sensors, expected):
    noises = """({ sensorsOf }, session) =>
        JSON.stringify(sensorsOf(session).map(({ noise }) => Object.fromEntries(noise)))"""
    session = {"fields": ["h", "phi"], "spec": {"sensors": {"count": 2, **sensors}}}

    assert json.loads(in_module(page, server, "sensors", noises, session)) == expected


def test_a_slow_sensor_is_not_silent_and_one_that_has_stopped_is(page, server):
    silent = """({ assess }) => {
        const sensors = [0, 1, 2].map((index) => ({ index, noise: new Map([["h", 0]]) }));
        const window = Array.from({ length: 100 }, (_, at) => ({
            warnings: [],
            values: { h: [0, at % 25 ? null : 0, at < 85 ? 0 : null] },
        }));
        return [...assess(sensors, window).silent].map(({ index }) => index);
    }"""

    assert in_module(page, server, "sensors", silent) == [2]


def test_requests_take_a_small_share_of_a_busy_stream_and_fill_the_waits_of_a_slow_one(page, server):
    count = """async ({ Pacer }, slacks) => {
        let now = 0;
        performance.now = () => now;
        window.fetch = async () => ((now += 10), Response.json({}));
        const { get } = await import("/static/api.js");
        const counts = [];
        for (const slackMs of slacks) {
            const pacer = new Pacer(() => {});
            let runs = 0;
            const job = () => (runs++, get("sessions"));
            for (const end = now + 60_000; now < end; now += 990) await pacer.offer(job, slackMs);
            counts.push(runs);
        }
        return counts;
    }"""
    busy, slow = in_module(page, server, "pacer", count, [0, 990])

    assert 0 < 10 * busy <= 0.005 * 60_000
    assert slow == 60


def test_a_pause_between_frames_is_no_lull_while_the_session_moves_on(page, server):
    slacks = """async ({ SessionFeed }, storedSeqs) => {
        const spec = { start_time: 0 };
        const sockets = [];
        window.WebSocket = function () {
            sockets.push(Object.assign(this, { close() {} }));
        };
        const asked = {};
        window.fetch = async (url) => {
            const seq = Number(url.match(/sessions.(\\d+)/)[1]);
            if (!url.includes("history")) asked[seq] = (asked[seq] ?? 0) + 1;
            return Response.json({ spec, seq, items: [] });
        };
        const until = async (done) => {
            while (!done()) await new Promise((resolve) => setTimeout(resolve, 10));
        };
        const feeds = storedSeqs.map((seq) => new SessionFeed(String(seq), { onChange() {} }));
        await until(() => sockets.length === 2);
        const frame = (seq) => ({ type: "estimate", seq, t: seq, latency: 0.001, warnings: [] });
        for (const message of [{ type: "ready", seq: 0 }, frame(1), frame(2)]) {
            for (const socket of sockets) socket.onmessage({ data: JSON.stringify(message) });
        }
        await until(() => storedSeqs.every((seq) => asked[seq] === 2) && feeds[1].slackMs === Infinity);
        return feeds.map(({ slackMs }) => slackMs > 0);
    }"""

    assert in_module(page, server, "session-feed", slacks, [900, 2]) == [False, True]
