"""The factory of the stand-alone Flask app, which `arbiter serve` runs."""

from collections.abc import Mapping
from typing import Any

from flask import Flask

from arbiter.console.pages import pages
from arbiter.extension import Arbiter
from arbiter.web.blueprint import refuse_unrouted


def create_app(config: Mapping[str, Any] | None = None, arbiter: Arbiter | None = None) -> Flask:
    """Create a Flask app that serves only Arbiter: its routes, and the console at `/`.

    :param config: Values for `app.config`, such as `ARBITER_DATABASE_URL`.
    :param arbiter: The extension to install, with the agents that you registered on it. By default,
        a new one.
    :return: The app. It has not yet connected to the database.
    :raises SetupError: If a setting or the agents' TOML file is invalid.
    """
    app = Flask("arbiter", static_folder=None)
    app.config.update(config or {})
    app.logger.setLevel("INFO")  # It is the logger of the whole package, and now has a handler.
    app.url_map.merge_slashes = False
    (arbiter or Arbiter()).init_app(app)
    app.register_blueprint(pages("console"))
    for status in (404, 405, 500):
        app.register_error_handler(status, refuse_unrouted)
    return app
