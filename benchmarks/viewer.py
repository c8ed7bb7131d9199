"""How much an open dashboard slows a stream that runs as fast as it can.

Each round sends the same batches to three new sessions: one that nobody watches, one that Chromium shows with
a forecast picked, and one that gets Chromium's traffic without Chromium. For that, the page's requests are
recorded and sent again at the same times, by a client that also reads `watch` and draws nothing. It stands
for a browser on another machine, whose drawing would not take the server's cores.
"""

import argparse
import multiprocessing
import shutil
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple

import httpx
import numpy as np
from playwright.sync_api import Browser, Request, sync_playwright
from websockets.exceptions import ConnectionClosed

from benchmarks.harness import Running, encode, machine, markdown, open_socket, record, round_trips, serve
from dynpbdw import Filter
from dynpbdw._blas import one_blas_thread

#: Batches enough for a few seconds, in which the page repeats its paced requests.
_BATCHES = {"schrodinger-1d": 2000, "shallow-water-2d": 1000, "chaos-1d": 500}
#: This share of the batches is not timed. The page fetches all that it shows at once when a stream starts.
_LEAD_IN = 0.1


class Cost(NamedTuple):
    """The seconds that the timed batches took: of the server's CPU, and as round trips."""

    cpu: float
    round_trips: float


class Asked(NamedTuple):
    """A request of the page, `after` seconds into the stream. `{id}` in `url` stands for the session."""

    after: float
    method: str
    url: str
    body: str | None


class Turn:
    """A new session that has had its first batch, so that a viewer has something to show."""

    def __init__(self, server: Running, preset: str, messages: Sequence[bytes]) -> None:
        self.server, self._messages = server, messages
        self.session = server.create({"preset": preset})
        with server.stream(self.session) as socket:
            round_trips(socket, messages[:1])

    def stream(self) -> Cost:
        """Send the other batches, and delete the session, which ends its `watch`."""
        first = int(_LEAD_IN * len(self._messages))
        with self.server.stream(self.session) as socket:
            round_trips(socket, self._messages[1:first])
            before = sum(self.server.process.cpu_times()[:2])
            seconds, _ = round_trips(socket, self._messages[first:])
            cost = Cost(sum(self.server.process.cpu_times()[:2]) - before, float(seconds.sum()))
        httpx.delete(f"{self.server.url}/v1/sessions/{self.session}", trust_env=False).raise_for_status()
        return cost


def in_chromium(turn: Turn, browser: Browser) -> tuple[Cost, list[Asked]]:
    """The cost with the page open, and what the page asked for meanwhile."""
    requests: list[Request] = []
    with browser.new_page() as page:
        page.on("requestfinished", lambda request: requests.append(request))
        page.goto(f"{turn.server.url}/#{turn.session}")
        page.locator("#fields .u-over").first.click()
        page.wait_for_selector("#forecast figure")
        started = time.time()
        cost = turn.stream()
        duration = time.time() - started
        page.get_by_text("This session was deleted").wait_for()
        asked = [
            Asked(after, request.method, request.url.replace(turn.session, "{id}"), request.post_data)
            for request in requests
            if 0 <= (after := request.timing["startTime"] / 1000 - started) <= duration
        ]
    return cost, sorted(asked, key=lambda request: request.after)


def replayed(turn: Turn, asked: Sequence[Asked], elsewhere: Executor) -> Cost:
    """The cost with the page's traffic alone. It comes from another process, so as not to hold our GIL."""
    started = time.time() + 0.5
    viewing = elsewhere.submit(_view, turn.server.url, turn.session, asked, started)
    time.sleep(started - time.time())
    cost = turn.stream()
    if viewing.result() < 3:
        raise RuntimeError("the viewer saw nothing of the stream")
    return cost


def _view(url: str, session: str, asked: Sequence[Asked], started: float) -> int:
    """Read `watch` to its end while sending the requests. Returns the number of frames."""
    frames, ended = 0, threading.Event()

    def ask() -> None:
        with httpx.Client(trust_env=False, timeout=60) as http:
            for after, method, address, body in asked:
                if ended.wait(max(0.0, started + after - time.time())):
                    return
                http.request(method, address.replace("{id}", session), content=body)

    asking = threading.Thread(target=ask)
    asking.start()
    watch = f"ws{url[4:]}/v1/sessions/{session}/watch?values=true"
    with open_socket(watch) as socket, suppress(ConnectionClosed):
        while socket.recv(decode=False):
            frames += 1
    ended.set()
    asking.join()
    return frames


def measure(preset: str, rounds: int, browser: Browser, elsewhere: Executor) -> list[str]:
    """A row of the table: the median over the rounds of each change, with its quartiles."""
    spec = {"preset": preset}
    messages = encode(Filter(spec).fields, record(spec, _BATCHES[preset]))
    changes = []
    with serve() as server:
        Turn(server, preset, messages).stream()  # Fills the caches.
        for index in range(rounds):
            shown, asked = in_chromium(Turn(server, preset, messages), browser)
            # The two that are compared most closely swap places, so that a drift in speed favours neither.
            early = Turn(server, preset, messages).stream() if index % 2 else None
            traffic = replayed(Turn(server, preset, messages), asked, elsewhere)
            alone = early or Turn(server, preset, messages).stream()
            changes.append(100 * (np.array([traffic, shown]) / alone - 1).ravel())
    quartiles = np.percentile(changes, [25, 50, 75], axis=0).T
    return [preset, *(f"{middle:+.1f}% ({low:+.1f} to {high:+.1f})" for low, middle, high in quartiles)]


@contextmanager
def _chromium() -> Iterator[Browser]:
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", action="append", choices=list(_BATCHES), help="by default all")
    parser.add_argument("--rounds", type=int, default=12)
    options = parser.parse_args()
    costs = ("server's CPU", "round trips")
    header = ["preset", *(f"{viewer}: {cost}" for viewer in ("traffic", "Chromium") for cost in costs)]
    spawning = multiprocessing.get_context("spawn")
    with one_blas_thread(), ProcessPoolExecutor(1, spawning) as elsewhere, _chromium() as browser:
        elsewhere.submit(machine).result()  # Starts the process before anything is timed.
        rows = [measure(preset, options.rounds, browser, elsewhere) for preset in options.preset or _BATCHES]
    print(f"{machine()}\n\n{markdown([header, *rows])}")


if __name__ == "__main__":
    main()
