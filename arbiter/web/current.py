"""The installation and the runtime of the app that is handling this request."""

from collections.abc import Callable
from typing import Any, cast

from flask import Flask, Request, current_app, request

from arbiter.runtime import Installation, Runtime

#: In a request's environ: the key of the reader that the host has named, and when it began.
READER, BEGAN = "arbiter.reader", "arbiter.began"

_app: Callable[[], Flask] = cast(Any, current_app)._get_current_object
#: Quicker than `flask.request`, which looks the request up anew for each attribute.
current_request: Callable[[], Request] = cast(Any, request)._get_current_object


def current_installation() -> Installation:
    installation: Installation = _app().extensions["arbiter"]
    return installation


def current_runtime() -> Runtime:
    """The started runtime of the current app."""
    runtime = current_installation().runtime
    if not runtime.started:
        runtime.start()
    return runtime
