"""Headless Chromium, a tab that records what the tests forbid, and ways to read the dashboard."""

import json
import re
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.support.needs import program

MARKUP = "<img src=x onerror=alert(1)>"

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
#: It only keeps a failure from hanging.
_PATIENCE_MS = 60_000


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


class Tab:
    def __init__(self, browser, **options):
        self.page = browser.new_page(**options)
        self.page.set_default_timeout(_PATIENCE_MS)
        self.urls, self.console_errors, self.exceptions = [], [], []
        self.page.on("request", lambda request: self.urls.append(request.url))
        self.page.on("websocket", lambda socket: self.urls.append(socket.url))
        self.page.on("pageerror", lambda error: self.exceptions.append(error.stack))
        self.page.on("console", lambda line: line.type == "error" and self.console_errors.append(line.text))

    @property
    def hosts(self):
        return {urlsplit(url).netloc for url in self.urls if not url.startswith("data:")}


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


def pixels(plot, colour, tolerance=12):
    """Where a figure's plotting area has an RGBA `colour`: pairs of shares across and upwards."""
    found = plot.locator(".uplot").evaluate(
        """(plot, [colour, tolerance]) => {
            const { offsetLeft, offsetTop, offsetWidth: width, offsetHeight: height } =
                plot.querySelector(".u-over");
            const context = plot.querySelector("canvas").getContext("2d");
            const { data } = context.getImageData(offsetLeft, offsetTop, width, height);
            const found = [];
            for (let at = 0; at < width * height; at++) {
                if (colour.every((value, channel) => Math.abs(data[4 * at + channel] - value) <= tolerance)) {
                    found.push([((at % width) + 0.5) / width, 1 - (Math.floor(at / width) + 0.5) / height]);
                }
            }
            return JSON.stringify(found); // Playwright is slow to pass a long list.
        }""",
        [colour, tolerance],
    )
    return json.loads(found)
