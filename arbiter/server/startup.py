"""The checks before the server starts, made early so that one line can report a fault."""

import psycopg2

from arbiter.agents.registry import load_agents
from arbiter.errors import SetupError
from arbiter.postgres.connections import connect, describe, parse_url
from arbiter.postgres.schema import open_database
from arbiter.settings import Settings


def prepare(settings: Settings) -> None:
    """Check the agents' file and ARBITER_LISTEN_URL, and migrate the database."""
    load_agents(settings.agents)
    if settings.listen_url:
        try:
            connect(parse_url(settings.listen_url, "ARBITER_LISTEN_URL"), None, quiet=True).close()
        except psycopg2.Error as error:
            raise SetupError(f"cannot reach ARBITER_LISTEN_URL: {describe(error)}") from None
    open_database(settings)
