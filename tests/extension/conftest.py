import pytest
import sqlalchemy as sa


@pytest.fixture
def driver():
    """A test that parametrizes this runs on psycopg 3 too."""
    return "psycopg2"


@pytest.fixture
def host(hosts, database, driver):
    host = hosts(database, driver)
    host.arbiter.init_app(host.app, host.db, url_prefix="/events")

    @host.app.get("/feed/<name>")
    def feed(name):
        host.db.session.execute(sa.text("SELECT 1"))  # As a login would.
        return host.arbiter.stream(name)

    host.app.add_url_rule("/run/<request_id>", "run", host.arbiter.stream_run)
    with host.app.app_context():
        host.db.create_all()
    return host


@pytest.fixture
def session(host):
    with host.app.app_context():
        yield host.db.session
