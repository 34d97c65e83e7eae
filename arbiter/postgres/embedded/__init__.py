"""A real Postgres of our own, for when no DATABASE_URL is given."""

from arbiter.postgres.embedded.server import EmbeddedPostgres

__all__ = ["EmbeddedPostgres"]
