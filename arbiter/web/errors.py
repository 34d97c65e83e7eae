"""Turning exceptions into HTTP responses, in the error shape of the route's dialect."""

from enum import Enum, auto
from http import HTTPStatus
from typing import Any

from flask import Response, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from arbiter import errors
from arbiter.concurrency.failures import log_failure
from arbiter.live.frames import retry_soon
from arbiter.web.answers import EVENT_STREAM, event_stream, json_answer

RETRY_AFTER_SECONDS = 1
#: The environ key that marks a request to a route that `EventSource` never calls.
NOT_EVENT_SOURCE = "arbiter.not_event_source"

_STATUSES: dict[type, int] = {
    errors.Invalid: 400,
    errors.Unauthorized: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.CursorExpired: 410,
    errors.TooLarge: 413,
    errors.Unsupported: 415,
    errors.OverLimit: 429,
    errors.Unavailable: 503,
}
_CODES = {
    400: "validation_error",
    403: "insufficient_scope",
    410: "cursor_expired",
    413: "payload_too_large",
    429: "rate_limited",
    500: "internal_error",
}


class ErrorShape(Enum):
    """The JSON format in which a dialect reports errors."""

    #: An error as a bare message: `{"error": "message"}`.
    MESSAGE = auto()
    #: An error with a code: `{"error": {"code", "message", "details"}}`.
    CODED = auto()
    #: An error as problem details, of the type `application/problem+json`.
    PROBLEM = auto()


def may_be_event_source() -> bool:
    """Whether the request may come from an `EventSource`, which cannot send Authorization."""
    return "HTTP_AUTHORIZATION" not in request.environ and NOT_EVENT_SOURCE not in request.environ


def error_response(error: Exception, shape: ErrorShape, streams: bool = False) -> Response:
    """Build the HTTP response for an exception. An unexpected one is logged, and gives 500.

    In place of a 429 or a 503, a browser that asks for a stream gets a 200 that tells it to retry.
    """
    status = next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), None)
    message = str(error)
    if isinstance(error, HTTPException):
        status, message = error.code, _reason(error)
    if status is None:
        log_failure(f"{request.method} {request.url_rule}", error)
        status, message = 500, "internal server error"
    temporary = status in (429, 503)
    if temporary and may_be_event_source() and (streams or _accepts_stream()):
        return event_stream(retry_soon())  # At any other status, EventSource gives up for good.
    response = json_answer(_body(error, shape, status, message), status)
    if shape is ErrorShape.PROBLEM:
        response.content_type = "application/problem+json"
    if temporary:
        response.headers["Retry-After"] = str(RETRY_AFTER_SECONDS)
    elif status == 401:
        response.headers["WWW-Authenticate"] = 'Bearer realm="arbiter"'
    if isinstance(error, MethodNotAllowed):
        response.headers["Allow"] = ", ".join(sorted(error.valid_methods or ()))
    elif isinstance(error, HTTPException):  # A host's own Retry-After or WWW-Authenticate.
        response.headers.update([each for each in error.get_headers() if each[0] != "Content-Type"])
    return response


def _reason(error: HTTPException) -> str:
    """Return an HTTPException's message: the description that a host gave it, or else its name.

    Werkzeug's stock descriptions are not used, since they are meant for an HTML page.
    """
    stock = type(error).__module__ == HTTPException.__module__ and "description" not in vars(error)
    return error.name.lower() if stock or not error.description else str(error.description)


def _accepts_stream() -> bool:
    return request.headers.get("Accept") == EVENT_STREAM


def _body(error: Exception, shape: ErrorShape, status: int, message: str) -> dict[str, Any]:
    known = next((each for each in HTTPStatus if each == status), None)
    fault, title = None, known.phrase if known else "Error"
    if isinstance(error, errors.Invalid):
        fault = {"location": error.location, "message": error.problem}
    if shape is ErrorShape.MESSAGE:
        return {"error": message}
    if shape is ErrorShape.CODED:
        code = _CODES.get(status, known.name.lower() if known else "error")
        return {"error": {"code": code, "message": message, "details": fault or {}}}
    problem = {"type": "about:blank", "title": title, "status": status, "detail": message}
    return problem | ({"errors": [fault]} if fault else {})
