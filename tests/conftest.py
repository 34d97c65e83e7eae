import contextlib
import gc
import resource
import shutil
import signal

import pytest
from flask import Flask
from hypothesis import HealthCheck, settings

from arbiter import Arbiter
from arbiter.concurrency import failures
from arbiter.postgres.connections import parse_url
from arbiter.store.log import Log
from tests.support import browser
from tests.support.dialects import DIALECTS
from tests.support.folders import open_folder
from tests.support.host import make_host
from tests.support.postgres import Cluster, debian_binaries
from tests.support.proxy import DatabaseProxy
from tests.support.server import Server

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

with contextlib.suppress(ValueError):
    _hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(_hard, 16_384) if _hard > 0 else 10_000, _hard))

# A shell's background job ignores Ctrl-C, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

SLOW_FIXTURES = {"chromium", "proxy", "own_cluster", "serve", "data_dir"}
SLOW_FOLDERS = {"acceptance", "browser", "cli", "faults"}
FIRST_FOLDERS = {"live", "store"}


def pytest_addoption(parser):
    parser.addoption(
        "--debian-postgres",
        action="store_true",
        help="run the tests that need a database and no server, on Debian's own Postgres",
    )


def pytest_collection_modifyitems(config, items):
    """Mark what `make check` leaves out, and let the engine's tests fail first.

    The files that use the shared server come last, since it takes a core's twentieth while idle.
    """
    for item in items:
        if SLOW_FIXTURES & set(item.fixturenames) or item.path.parent.name in SLOW_FOLDERS:
            item.add_marker(pytest.mark.slow)
    last = {item.path for item in items if "server" in item.fixturenames}
    items.sort(key=lambda item: (item.path in last, item.path.parent.name not in FIRST_FOLDERS))
    if config.getoption("debian_postgres"):
        config.hook.pytest_deselected(items=[item for item in items if not _only_database(item)])
        items[:] = filter(_only_database, items)


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk all that the test modules have imported.


def _only_database(item):
    used = item.fixturenames
    return "cluster" in used and "server" not in used and not item.get_closest_marker("slow")


@pytest.fixture(autouse=True)
def _log_failures_anew():
    """Or a test would miss the line of a failure that another has had within the minute."""
    failures._logged_at.clear()


@pytest.fixture(scope="session")
def cluster(pytestconfig):
    binaries = debian_binaries() if pytestconfig.getoption("debian_postgres") else None
    with contextlib.closing(Cluster(binaries=binaries)) as cluster:
        cluster.configure(fsync="off")  # It is never crashed, and makes a thousand databases.
        yield cluster


@pytest.fixture
def own_cluster():
    """One that the test may stop or crash. It flushes each commit."""
    with contextlib.closing(Cluster()) as cluster:
        yield cluster


@pytest.fixture
def database(cluster):
    """The URL of a migrated database of the test's own."""
    url = cluster.new_database()
    yield url
    cluster.sql(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")


@pytest.fixture
def log(database):
    with contextlib.closing(Log(parse_url(database), 10)) as log:
        yield log


@pytest.fixture
def arbiter(database):
    """An extension in this process, which shuts down before the test's database goes."""
    yield (arbiter := Arbiter())
    arbiter.shutdown()


@pytest.fixture
def app(arbiter, database):
    """A bare host of that extension."""
    app = Flask("host")
    app.config["DATABASE_URL"] = database
    arbiter.init_app(app)
    return app


@pytest.fixture
def hosts():
    made = []
    yield lambda *given, **config: made.append(make_host(*given, **config)) or made[-1]
    for host in made:
        if "arbiter" in host.app.extensions:
            host.arbiter.shutdown(host.app)
        with host.app.app_context():
            host.db.engine.dispose()


@pytest.fixture
def proxy(database):
    with contextlib.closing(DatabaseProxy(database)) as proxy:
        yield proxy


@pytest.fixture
def data_dir():
    folder = open_folder()
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def serve(database):
    """Starts a server on the test's database."""
    with contextlib.ExitStack() as stack:

        def serve(workers=1, database=database, **options):
            server = Server(database, workers, **options)
            stack.callback(server.close)
            return server.start()

        yield serve


@pytest.fixture(scope="session")
def server(cluster):
    """Two workers, shared by the tests that need only a tenant of their own."""
    with contextlib.closing(Server(cluster.new_database(), workers=2)) as server:
        yield server.start()


@pytest.fixture
def api(server):
    with contextlib.closing(server.api()) as api:
        yield api


@pytest.fixture(params=DIALECTS)
def dialect_type(request):
    return DIALECTS[request.param]


@pytest.fixture
def dialect(dialect_type, api):
    return dialect_type(api)


@pytest.fixture(scope="module")
def chromium():
    with browser.launch() as chromium:
        yield chromium


@pytest.fixture
def profile(chromium):
    """Tabs that share cookies and storage, with no other test."""
    with chromium.new_context() as profile:
        yield profile


@pytest.fixture
def page(profile):
    return profile.new_page()
