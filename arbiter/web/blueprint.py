"""The blueprint class of every dialect, and the errors for requests that match no route."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from flask import Blueprint, Flask, Response, current_app, request
from werkzeug import exceptions
from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import Rule

from arbiter.errors import ArbiterError, NotFound
from arbiter.web.answers import NOSNIFF
from arbiter.web.cors import allow_origins
from arbiter.web.current import STARTED_AT, current_installation, current_request
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.uploads import keep_body


class Api(Blueprint):
    """A dialect's blueprint, which turns its routes' errors into responses of one shape."""

    def __init__(
        self,
        name: str,
        errors: ErrorShape = ErrorShape.PROBLEM,
        name_rules: Mapping[str, str] | None = None,
    ) -> None:
        """Create the blueprint `arbiter_<name>`.

        `name_rules` maps a path prefix to the rule for the name that follows it. The 404 for a name
        with a slash quotes that rule.
        """
        super().__init__(f"arbiter_{name}", __name__)
        self.errors, self.name_rules = errors, name_rules or {}
        self.register_error_handler(Exception, self._answer_error)
        self.after_request(add_common_headers)

    def _answer_error(self, error: Exception) -> Any:
        """Turn a route's exception into a response, or pass it to the host's handler for its type.

        Flask asks a blueprint first, even about an exception that the host has a handler for.
        """
        hosts = current_app.error_handler_spec.get(None, {}).get(None, {})
        if not isinstance(error, ArbiterError | HTTPException):
            for kind in type(error).__mro__:
                if kind in hosts and kind is not Exception:
                    return current_app.ensure_sync(hosts[kind])(error)
        return error_response(error, self.errors)

    def add_url_rule(self, rule: str, *arguments: Any, **options: Any) -> None:
        super().add_url_rule(rule, *arguments, strict_slashes=False, **options)


def add_common_headers(response: Response) -> Response:
    response.headers.set(*NOSNIFF)
    if origins := current_installation().settings.cors_origins:
        allow_origins(origins, response)
    return response


def api_of(endpoint: str | None) -> Api | None:
    """Return the Api blueprint that an endpoint belongs to, or None if it is not Arbiter's."""
    blueprint = current_app.blueprints.get((endpoint or "").rpartition(".")[0])
    return blueprint if isinstance(blueprint, Api) else None


def mount(app: Flask, apis: Sequence[Api], url_prefix: str | None) -> None:
    """Register the blueprints on `app`, with a hook that explains their 404s and 405s."""
    for api in apis:
        app.register_blueprint(api, url_prefix=url_prefix)
    prefix = (url_prefix or "").rstrip("/")

    @app.before_request
    def explain_unrouted() -> Response | None:
        if request.routing_exception is None:
            return None
        return _refuse_wrong_method() or _refuse_name_with_slash(apis, prefix)


def before_hosts_hooks(app: Flask) -> None:
    """Prepare a request before the host's `before_request` hooks run.

    It notes the start time. On Arbiter's routes it also keeps the body, and lets a host's own
    `/healthz` or the like win.
    """
    asked = current_request()
    environ, rule = asked.environ, asked.url_rule
    environ[STARTED_AT] = time.monotonic()
    if rule is not None and rule.endpoint.startswith("arbiter_"):
        if asked.method not in ("GET", "HEAD"):
            keep_body(environ)
        if rule.endpoint.startswith("arbiter_ops."):
            _prefer_hosts_route(app, rule)


def _prefer_hosts_route(app: Flask, ours: Rule) -> None:
    """Send the request to the host's own `/healthz` or the like, even if that was added later."""
    for rule in app.url_map.iter_rules():
        if rule.rule == ours.rule and rule is not ours and request.method in (rule.methods or ()):
            request.url_rule = rule


def _refuse_wrong_method() -> Response | None:
    """Return a 405 in the dialect's error shape if the path is Arbiter's, or else None.

    Flask gives a 405 to no blueprint's error handler.
    """
    if not isinstance(error := request.routing_exception, MethodNotAllowed):
        return None
    adapter = current_app.create_url_adapter(request)
    for method in error.valid_methods or ():
        with suppress(HTTPException):
            if adapter and (api := api_of(adapter.match(method=method)[0])):
                return add_common_headers(error_response(error, api.errors))
    return None


def _refuse_name_with_slash(apis: Sequence[Api], prefix: str) -> Response | None:
    """Return a 404 that states the naming rule, if a name in the path may hold a slash."""
    if isinstance(request.routing_exception, exceptions.NotFound):
        for api in apis:
            for start, rule in api.name_rules.items():
                if request.path.startswith(prefix + start):
                    error = NotFound(f"no route has this path; a name holds no slash, and {rule}")
                    return add_common_headers(error_response(error, api.errors))
    return None


def refuse_unrouted(error: Exception) -> Response:
    """Answer an error outside the stand-alone app's routes, in the nearest route's error shape."""
    depth = 3 if request.path.startswith("/v1/") else 2
    area = request.path.split("/")[:depth]
    nearby = (
        rule for rule in current_app.url_map.iter_rules() if rule.rule.split("/")[:depth] == area
    )
    api = next((api_of(rule.endpoint) for rule in nearby), None)
    return add_common_headers(error_response(error, api.errors if api else ErrorShape.PROBLEM))
