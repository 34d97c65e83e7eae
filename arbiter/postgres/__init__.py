"""Postgres access that knows nothing of streams: pools, migrations and the embedded server."""
