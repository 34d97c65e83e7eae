"""The checks before the server starts, made early so that one line can report a fault."""

import psycopg2

from arbiter.agents.registry import load_agents
from arbiter.errors import SetupError
from arbiter.postgres.connections import connect, describe
from arbiter.postgres.credentials import address_in
from arbiter.postgres.schema import open_database
from arbiter.settings import Settings


def prepare(settings: Settings) -> None:
    """Check the agents' file and ARBITER_LISTEN_URL, and migrate the database."""
    load_agents(settings.agents)
    if settings.listen_url:
        try:
            address = address_in(settings, settings.listen_url, "ARBITER_LISTEN_URL")
            connect(address, None, quiet=True).close()
        except psycopg2.Error as error:
            raise SetupError(f"cannot reach ARBITER_LISTEN_URL: {describe(error)}") from None
    open_database(settings)
