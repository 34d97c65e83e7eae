"""Bringing the `arbiter` schema up to date."""

import psycopg2
import sqlalchemy

from arbiter.errors import SetupError
from arbiter.postgres.connections import Address, connect, describe
from arbiter.postgres.credentials import address_in
from arbiter.postgres.embedded import EmbeddedPostgres
from arbiter.postgres.indexes import index_small_tables
from arbiter.settings import Settings, shipped

#: The Alembic version table for each folder of migrations. None has Alembic's usual name, so a
#: host's history cannot mistake it for its own. A server refuses a schema whose `versions` are
#: newer than its own. `additions` only add, so older servers run on beside the one that applied
#: them.
VERSION_TABLES = {"versions": "schema_version", "additions": "schema_additions"}

OLDEST_POSTGRES = 13


class Unreachable(SetupError):
    """Migration could not reach the database, through a wrong setting or a transient fault."""


def open_database(settings: Settings, address: Address | None = None) -> Address:
    """Migrate the configured database, or else an embedded one, and return its address.

    An embedded Postgres is started if need be, and runs until this process ends.
    """
    if address is None and settings.database_url:
        address = address_in(settings, settings.database_url, "DATABASE_URL")
    elif address is None:
        address = EmbeddedPostgres(settings.data_dir).use()
    migrate(address, quiet=True)
    return address


def migrate(address: Address, *, quiet: bool = False) -> None:
    """Apply the migrations that are missing, under a lock. Refuse a schema from a later release.

    `quiet` is for a command, which prints the error: a failure to connect is not logged as well.
    """
    engine = sqlalchemy.create_engine(
        "postgresql+psycopg2://",
        creator=lambda: _connect(address, quiet),
        poolclass=sqlalchemy.NullPool,
        isolation_level="READ COMMITTED",
    )
    try:
        with engine.begin() as connection:
            if not _missing(connection):
                return
            connection.exec_driver_sql("SELECT pg_advisory_xact_lock(hashtext('arbiter.migrate'))")
            encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
            if encoding not in ("UTF8", "SQL_ASCII"):
                raise SetupError(f"the database's encoding is {encoding}; Arbiter needs UTF8")
            if not sqlalchemy.inspect(connection).has_schema("arbiter"):
                connection.exec_driver_sql("CREATE SCHEMA arbiter")
            for folder in _missing(connection):
                _upgrade(connection, folder)
            index_small_tables(connection)
    except sqlalchemy.exc.OperationalError as error:
        raise Unreachable(f"cannot migrate the database: {describe(error)}") from None
    except sqlalchemy.exc.DBAPIError as error:
        raise SetupError(f"cannot migrate the database: {describe(error)}") from None


def _connect(address: Address, quiet: bool) -> psycopg2.extensions.connection:
    try:
        connection = connect(address, timeout=None, quiet=quiet)
    except psycopg2.Error as error:
        problem = describe(error)
        raise Unreachable(f"cannot reach the database; check DATABASE_URL: {problem}") from None
    if (major := connection.info.server_version // 10_000) < OLDEST_POSTGRES:
        connection.close()
        raise SetupError(
            f"the database runs Postgres {major}; Arbiter needs {OLDEST_POSTGRES} or later"
        )
    connection.autocommit = False
    return connection


def _missing(connection: sqlalchemy.Connection) -> list[str]:
    """List the migration folders that have revisions to apply. Refuse a newer schema.

    A migration file's name begins with its revision.
    """
    missing = []
    for folder, table in VERSION_TABLES.items():
        files = (shipped("migrations") / folder).glob("[0-9]*.py")
        *older, newest = sorted(file.name.partition("_")[0] for file in files)
        version = None
        if sqlalchemy.inspect(connection).has_table(table, "arbiter"):
            version = connection.exec_driver_sql(f"SELECT * FROM arbiter.{table}").scalar()
        if version is None or version in older:
            missing.append(folder)
        elif version != newest and folder == "versions":
            raise SetupError(
                f"the database has schema version {version}, which is newer than this Arbiter's "
                f"{newest}; upgrade Arbiter"
            )
    return missing


def _upgrade(connection: sqlalchemy.Connection, folder: str) -> None:
    # Imported late: most starts have nothing to migrate, and Alembic is slow to load.
    from alembic import command
    from alembic.config import Config

    config = Config()
    home = str(shipped("migrations")).replace("%", "%%")
    config.set_main_option("script_location", home)
    config.set_main_option("path_separator", "newline")
    config.set_main_option("version_locations", f"{home}/{folder}")
    config.attributes.update(
        connection=connection, version_table=VERSION_TABLES[folder], version_table_schema="arbiter"
    )
    command.upgrade(config, "head")
