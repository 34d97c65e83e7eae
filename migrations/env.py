"""Alembic's entry point. `arbiter.store.schema.migrate` supplies the connection and the lock."""

from alembic import context

from arbiter.store.schema import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], **VERSION_TABLE)
context.run_migrations()
