from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
import sqlalchemy
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

import arbiter.app
import arbiter.store.models  # noqa: F401  With the app, it declares every table.
from arbiter.errors import SetupError
from arbiter.postgres.connections import parse_url
from arbiter.postgres.models import metadata
from arbiter.postgres.schema import VERSION_TABLES, migrate
from tests.support.odd_servers import relayed
from tests.support.postgres import sql
from tests.support.server import cli
from tests.support.waiting import free_port


def test_the_migrated_schema_is_the_declared_one(database):
    engine = sqlalchemy.create_engine(database.replace("://", "+psycopg2://"))
    with engine.connect() as connection:
        options = {
            "include_schemas": True,
            "include_name": lambda name, *_: name not in VERSION_TABLES.values(),
        }
        assert (
            compare_metadata(MigrationContext.configure(connection, opts=options), metadata) == []
        )
    engine.dispose()


def test_servers_that_start_together_migrate_once_and_only_their_schema(cluster):
    url = cluster.new_database("template0")
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:
        list(pool.map(migrate, [parse_url(url.replace("postgresql", "postgres", 1))] * 3))
    assert sql(url, "SELECT count(*) FROM arbiter.pulse") == [(1,)]
    assert sql(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == []


def test_a_newer_schema_is_refused(database):
    sql(database, "UPDATE arbiter.schema_version SET version_num = '9999'")
    with pytest.raises(SetupError, match="9999, which is newer"):
        migrate(parse_url(database))


def test_a_later_releases_additions_are_no_obstacle_and_the_releases_version_stays(database):
    sql(database, "UPDATE arbiter.schema_additions SET version_num = '9999'")
    migrate(parse_url(database))
    assert sql(database, "SELECT * FROM arbiter.schema_additions") == [("9999",)]
    assert sql(database, "SELECT * FROM arbiter.schema_version") == [("0001",)]


@pytest.mark.slow
def test_a_postgres_before_13_is_refused_at_start_in_one_line(database):
    with relayed(database, version="13.0") as url:
        migrate(parse_url(url))
    with relayed(database, version="12.22") as url:
        result = cli("serve", "--port", free_port(), DATABASE_URL=url)
    assert result.returncode == 1
    assert result.stderr == b"Error: the database runs Postgres 12; Arbiter needs 13 or later\n"
