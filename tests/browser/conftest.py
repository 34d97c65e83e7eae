import contextlib

import pytest

from tests.browser.tabs import APP, Tabs
from tests.support.browser import chromium_page
from tests.support.server import Server


@pytest.fixture(scope="module")
def host(cluster):
    with contextlib.closing(Server(cluster.new_database(), 2, APP)) as server:
        yield server.start()


@pytest.fixture
def tabs():
    with chromium_page() as page:
        yield Tabs(page.context.browser.new_context())
