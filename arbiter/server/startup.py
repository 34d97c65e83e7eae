"""What has to be right before anything is served, checked where one line can report it."""

from contextlib import closing

import psycopg2

from arbiter.agents.registry import load_agents
from arbiter.errors import SetupError
from arbiter.settings import Settings
from arbiter.store.connections import Address, connect, describe, parse_url
from arbiter.store.embedded import EmbeddedPostgres
from arbiter.store.schema import migrate


def open_database(settings: Settings) -> Address:
    """The address of a migrated database. An embedded one runs until this process ends."""
    if settings.database_url:
        address = parse_url(settings.database_url)
    else:
        address = EmbeddedPostgres(settings.data_dir).use()
    migrate(address)
    return address


def prepare(settings: Settings) -> Address:
    load_agents(settings.agents)
    if settings.listen_url:
        try:
            with closing(connect(parse_url(settings.listen_url, "ARBITER_LISTEN_URL"), None)):
                pass
        except psycopg2.Error as error:
            raise SetupError(f"cannot reach ARBITER_LISTEN_URL: {describe(error)}") from None
    return open_database(settings)
