"""The console for a host app, with its own copy of the API behind the host's access check."""

import inspect
from collections.abc import Callable

import werkzeug
from flask import Blueprint, Response, abort, current_app, request

from arbiter.access.keys import Grant, Scope
from arbiter.api import BLUEPRINTS
from arbiter.console.pages import pages
from arbiter.web.auth import admit
from arbiter.web.cors import refuse_other_sites
from arbiter.web.errors import NOT_EVENT_SOURCE

#: The path of the console's API. It is not `/v1`, so both can be under one URL prefix.
API_PATH = "console-api/"
#: The blueprints that the console leaves out. It needs no tickets or webhooks, and they would
#: outlast a login.
_UNUSED = ("arbiter_account", "arbiter_webhooks")


def hosted_console(allow: Callable[[], object], tenant: str) -> Blueprint:
    """Build a console whose requests get every scope of `tenant` whenever `allow()` is true."""
    blueprint = pages("arbiter_console", API_PATH)
    for dialect in BLUEPRINTS:
        if dialect.name not in _UNUSED:
            blueprint.register_blueprint(dialect, url_prefix=f"/{API_PATH}")
    grant = Grant("console", tenant, frozenset(Scope), max_streams=0)

    @blueprint.before_request
    def guard() -> werkzeug.Response | None:
        verdict = current_app.ensure_sync(allow)()
        # Each of these would count as true: a decorator's redirect, and a method left uncalled.
        if isinstance(verdict, werkzeug.Response):
            return verdict
        if inspect.isroutine(verdict) or inspect.isawaitable(verdict):
            raise TypeError("a console's allow() must return true or false")
        # Flask-Login's anonymous user is an object, and so is true.
        if not verdict or getattr(verdict, "is_anonymous", False) is True:
            abort(403, "you may not use this console; log in again")
        refuse_other_sites()
        admit(grant)
        request.environ[NOT_EVENT_SOURCE] = True  # The page reads statuses, so none is hidden.
        return None

    @blueprint.after_request
    def keep_private(response: Response) -> Response:
        """Forbid caches to store a console response, and other sites' pages to read it."""
        response.headers["Cache-Control"] = "no-store"
        response.headers.remove("Access-Control-Allow-Origin")
        return response

    return blueprint
