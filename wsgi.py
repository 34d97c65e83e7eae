"""The stand-alone application: `gunicorn wsgi:app`."""

from arbiter import create_app

app = create_app()
