"""Access to the installation and the runtime of the app that is handling this request."""

from collections.abc import Callable
from typing import Any, cast

from flask import Flask, Request, current_app, request

from arbiter.runtime import Installation, Runtime

#: Keys in a request's environ: for the reader that the host named, for the list of streams that it
#: follows, and for the request's start time.
READER, LIST, STARTED_AT = "arbiter.reader", "arbiter.list", "arbiter.began"

_app: Callable[[], Flask] = cast(Any, current_app)._get_current_object
#: Returns the current request. It is quicker than `flask.request`, which looks the request up anew
#: for each attribute.
current_request: Callable[[], Request] = cast(Any, request)._get_current_object


def current_installation() -> Installation:
    installation: Installation = _app().extensions["arbiter"]
    return installation


def current_runtime() -> Runtime:
    """Return the current app's runtime, starting it if this is its first use."""
    runtime = current_installation().runtime
    if not runtime.started:
        runtime.start()
    return runtime
