import pytest

from dynpbdw_client import Client
from tests.support.browser import Tab, chromium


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
