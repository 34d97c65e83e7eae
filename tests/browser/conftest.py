import contextlib

import pytest

from tests.browser.tabs import APP, Tabs
from tests.support.proxy import DatabaseProxy
from tests.support.server import Server


@pytest.fixture(scope="module")
def host(cluster):
    with contextlib.closing(Server(cluster.new_database(), 2, APP)) as server:
        yield server.start()


@pytest.fixture
def relay(host):
    """The network between the browser and the host. This proxy relays any TCP."""
    with contextlib.closing(DatabaseProxy(f"{host.url}/")) as relay:
        yield relay


@pytest.fixture
def tabs(profile):
    return Tabs(profile)
