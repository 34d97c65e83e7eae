"""The embedded Postgres: a real server that Arbiter runs itself when no database is configured."""

from arbiter.postgres.embedded.server import EmbeddedPostgres

__all__ = ["EmbeddedPostgres"]
