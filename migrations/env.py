"""Alembic's entry point. `arbiter.postgres.schema.migrate` supplies the connection and the lock."""

from alembic import context

context.configure(**context.config.attributes)
context.run_migrations()
