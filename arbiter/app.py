"""The stand-alone application."""

from collections.abc import Mapping
from typing import Any

from flask import Flask

from arbiter.console.pages import pages
from arbiter.extension import Arbiter
from arbiter.web.blueprint import refuse_unrouted


def create_app(config: Mapping[str, Any] | None = None, arbiter: Arbiter | None = None) -> Flask:
    """An app that is all Arbiter. Pass `arbiter` to bring agents registered in Python."""
    app = Flask("arbiter", static_folder=None)
    app.config.update(config or {})
    app.logger.setLevel("INFO")  # It is the logger of the whole package, and now has a handler.
    app.url_map.merge_slashes = False
    (arbiter or Arbiter()).init_app(app)
    app.register_blueprint(pages("console"))
    for status in (404, 405, 500):
        app.register_error_handler(status, refuse_unrouted)
    return app
