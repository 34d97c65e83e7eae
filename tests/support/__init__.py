"""Real parts for the tests: Postgres, gunicorn, clients and faults."""
