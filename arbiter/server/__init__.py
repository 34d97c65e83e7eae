"""Running Arbiter under gunicorn: the configuration, the hooks and the worker class."""
