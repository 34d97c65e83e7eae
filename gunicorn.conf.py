"""gunicorn reads this file by itself. It gives `gunicorn wsgi:app` what `arbiter serve` has."""

from arbiter.server.config import *  # noqa: F403
