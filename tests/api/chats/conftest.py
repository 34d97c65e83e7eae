import contextlib

import pytest

from tests.api.chats.app import make_app
from tests.api.chats.talking import APP, LISTED_ORIGIN, Gate, User
from tests.support import ai_sdk
from tests.support.server import Server


@pytest.fixture(scope="module")
def site(cluster):
    """Two workers of a host, shared by the tests that need only a user of their own."""
    origins = f"{LISTED_ORIGIN} *"
    server = Server(cluster.new_database(), 2, APP, ARBITER_CORS_ORIGINS=origins)
    with contextlib.closing(server):
        yield server.start()


@pytest.fixture
def log_in():
    with contextlib.ExitStack() as stack:
        yield lambda server, name=None: stack.enter_context(User(server.url, name))


@pytest.fixture
def user(site, log_in):
    return log_in(site)


@pytest.fixture
def gate(tmp_path):
    yield (gate := Gate(tmp_path / "gate"))
    gate.open()


@pytest.fixture
def host(arbiter, database):
    """Makes a host in this process. Its test client is logged in."""

    def host(**options):
        app = make_app(arbiter, **{"user": lambda: "me", "DATABASE_URL": database} | options)
        return app.test_client()

    host.arbiter = arbiter
    return host


@pytest.fixture(scope="session")
def node():
    with ai_sdk.node() as ask:
        yield ask


@pytest.fixture(params=ai_sdk.VERSIONS)
def sdk(request):
    return request.param


@pytest.fixture
def open_tab(node):
    def open_tab(sdk, user, chat="c", messages=(), path="/api/chat", **more):
        api = str(user.base_url.join(path))
        return ai_sdk.Tab(node, sdk, api, chat, user.login, messages, **more)

    return open_tab


@pytest.fixture
def window(open_tab, user):
    opened = []

    def window(sdk, path="/api/kept"):
        opened.append(open_tab(sdk, user, path=path, linked=True, automatic=True))
        return opened[-1]

    yield window
    for tab in opened:
        tab.call("close")
