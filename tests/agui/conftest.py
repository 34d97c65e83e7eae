import contextlib

import pytest

from tests.agui.talking import Thread
from tests.api.chats.conftest import gate  # noqa: F401  They are fixtures.
from tests.durable.conftest import notes, user  # noqa: F401
from tests.support import ai_sdk
from tests.support.server import Server


@pytest.fixture(scope="module")
def site(cluster):
    """Two workers, which a test may kill."""
    server = Server(cluster.new_database(), 2, "tests.agui.app:make_app()", ARBITER_LEASE_SECONDS=2)
    with contextlib.closing(server):
        yield server.start()
        assert "Traceback" not in server.log


@pytest.fixture
def thread(user):  # noqa: F811
    return lambda agent, name="c": Thread(user, f"/{agent}", name)


@pytest.fixture(scope="module")
def node():
    with ai_sdk.node("agui.js") as ask:
        yield ask
