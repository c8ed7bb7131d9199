"""Headless Chromium, and a tab that records what the tests forbid."""

from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.support.needs import program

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
