"""Alembic's entry point. `arbiter.postgres.schema.migrate` supplies the connection and the lock."""

from alembic import context

from arbiter.postgres.schema import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], **VERSION_TABLE)
context.run_migrations()
