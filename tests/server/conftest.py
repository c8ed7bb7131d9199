import pytest

from tests.support.cases import SMALL
from tests.support.forked import ForkedServer
from tests.support.gates import gated


@pytest.fixture
def session(server):
    return server.create(SMALL)["id"]


@pytest.fixture(scope="session", params=["sqlite", "postgres"])
def replicas(request, tmp_path_factory):
    """Two servers on one store, with the gated model, for tests that stop neither."""
    folder = tmp_path_factory.mktemp("replicas")
    on_file = request.param == "sqlite"
    store = folder / "store.db" if on_file else request.getfixturevalue("postgres").new_database()
    with (
        ForkedServer(folder / "first", store=store, **gated(folder)) as first,
        ForkedServer(folder / "second", store=store, **gated(folder)) as second,
    ):
        yield first, second
