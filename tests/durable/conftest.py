import contextlib

import pytest

from tests.api.chats.conftest import node, open_tab, sdk, window  # noqa: F401  They are fixtures.
from tests.api.chats.talking import User
from tests.support.server import Server
from tests.support.waiting import until

APP = "tests.durable.app:make_app()"


class Notes:
    """What a run's agent has done, and the gates that hold it."""

    def __init__(self, folder):
        self.folder, self.data = folder, {"folder": str(folder)}
        (folder / "notes").touch()

    def hold(self, place):
        (self.folder / place).touch()

    def release(self, place):
        (self.folder / place).unlink()

    def read(self):
        return (self.folder / "notes").read_text().splitlines()

    def reached(self, place):
        until(lambda: place in self.read(), what=f"the agent to reach {place!r}")


@pytest.fixture
def notes(tmp_path):
    return Notes(tmp_path)


@pytest.fixture
def user(site):
    with User(site.url) as user:
        yield user


@pytest.fixture(scope="module")
def site(cluster):
    """A worker that a test may kill, if it starts it again."""
    server = Server(cluster.new_database(), 1, APP, ARBITER_LEASE_SECONDS=2)
    with contextlib.closing(server):
        yield server.start()
