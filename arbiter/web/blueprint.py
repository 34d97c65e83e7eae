"""The blueprint that every dialect is made of."""

from collections.abc import Sequence
from contextlib import suppress

from flask import Blueprint, Response, current_app, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from arbiter.web.answers import NOSNIFF
from arbiter.web.cors import allow_origins
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.runtime import Service, current_installation


class Api(Blueprint):
    """Routes with one error shape, and the services that work behind them."""

    def __init__(
        self,
        name: str,
        errors: ErrorShape = ErrorShape.PROBLEM,
        services: Sequence[type[Service]] = (),
    ) -> None:
        super().__init__(f"arbiter_{name}", __name__)
        self.errors, self.services = errors, services
        self.register_error_handler(Exception, lambda error: error_response(error, errors))
        self.after_request(add_common_headers)


def add_common_headers(response: Response) -> Response:
    response.headers.set(*NOSNIFF)
    if origins := current_installation().settings.cors_origins:
        allow_origins(origins, response)
    return response


def api_of(endpoint: str | None) -> Api | None:
    blueprint = current_app.blueprints.get((endpoint or "").rpartition(".")[0])
    return blueprint if isinstance(blueprint, Api) else None


def refuse_wrong_method(error: MethodNotAllowed) -> Response | None:
    """A 405 belongs to no blueprint. Answer it if the path is ours, and leave the host's alone."""
    adapter = current_app.create_url_adapter(request)
    for method in error.valid_methods or ():
        with suppress(HTTPException):
            if adapter and (api := api_of(adapter.match(method=method)[0])):
                return add_common_headers(error_response(error, api.errors))
    return None


def refuse_unrouted(error: Exception) -> Response:
    """In the stand-alone app, an error outside our routes takes the shape of the nearest one."""
    depth = 3 if request.path.startswith("/v1/") else 2
    area = request.path.split("/")[:depth]
    nearby = (
        rule for rule in current_app.url_map.iter_rules() if rule.rule.split("/")[:depth] == area
    )
    api = next((api_of(rule.endpoint) for rule in nearby), None)
    return add_common_headers(error_response(error, api.errors if api else ErrorShape.PROBLEM))
