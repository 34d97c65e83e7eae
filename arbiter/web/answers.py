"""Building JSON, empty and SSE responses, and declaring a view's responses for OpenAPI."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flask import Flask, Response
from marshmallow import Schema

from arbiter.formats import jsontext

View = TypeVar("View", bound=Callable[..., Any])

NOSNIFF = ("X-Content-Type-Options", "nosniff")
EVENT_STREAM = "text/event-stream"


@dataclass
class Contract:
    """A view's scopes, inputs and responses, as its decorators declared them for OpenAPI."""

    scopes: str | None = None
    #: The view's input schemas, by location: "path", "query" or "body".
    inputs: dict[str, Any] = field(default_factory=dict)
    #: The names of the query parameters that the view reads.
    parameters: frozenset[str] = frozenset()
    reads_text: bool = False
    #: Whether its 200 may be an event stream, as well as what `answers` says.
    may_stream: bool = False
    #: The view's response body for each status: a JSON schema, a media type, or None for none.
    answers: dict[int, Any] = field(default_factory=dict)

    @property
    def streams(self) -> bool:
        return self.answers.get(200) == EVENT_STREAM


def contract_of(view: Callable[..., Any]) -> Contract:
    """Return a view's Contract, creating it if need be.

    `functools.wraps` copies the reference, so all of a view's wrappers share one.
    """
    contract: Contract = view.__dict__.setdefault("contract", Contract())
    return contract


def answers(
    status: int, body: type[Schema] | str | list[Any] | None = None
) -> Callable[[View], View]:
    """Declare a view's response for OpenAPI: its status, and its body's schema or media type.

    A list means any one of its items, and `[Schema]` inside it means an array.
    """

    def declare(view: View) -> View:
        contract_of(view).answers[status] = body
        return view

    return declare


def streams(view: View) -> View:
    """Declare that a view answers with an event stream, or with 204 if that has finished."""
    contract_of(view).answers |= {200: EVENT_STREAM, 204: None}
    return view


def may_stream(view: View) -> View:
    """Declare that a view's query may ask for an event stream in place of its usual answer."""
    contract_of(view).may_stream = True
    return view


def json_answer(body: object, status: int = 200) -> Response:
    text = jsontext.dumps(body) + "\n"
    return Response(text.encode(), status, content_type="application/json")


def no_content() -> Response:
    response = Response(status=204, headers=[("Cache-Control", "no-store"), NOSNIFF])
    del response.headers["Content-Type"]
    return response


def event_stream(body: str | Iterable[bytes]) -> Response:
    """Wrap SSE text in a response that caches do not store, and nothing compresses or buffers."""
    headers = [("Cache-Control", "no-store, no-transform"), ("X-Accel-Buffering", "no"), NOSNIFF]
    return Response(
        body,
        # Flask-Compress ignores `no-transform`, but skips a response that names its encoding.
        headers=[*headers, ("Content-Encoding", "identity")],
        content_type=f"{EVENT_STREAM}; charset=utf-8",
        direct_passthrough=not isinstance(body, str),
    )


def after_hosts_hooks(_app: Flask, response: Response) -> None:
    """Settle the headers of an `event_stream`, once every `after_request` hook has run.

    A hook may have replaced Cache-Control, and without `no-transform` a compressing proxy holds
    the events back. `identity` was only for the hooks: HTTP says not to send it.
    """
    headers = response.headers
    if headers.get("Content-Encoding") == "identity" and response.mimetype == EVENT_STREAM:
        del headers["Content-Encoding"]
        directives = ", ".join(headers.getlist("Cache-Control"))
        if "no-transform" not in directives:
            headers["Cache-Control"] = f"{directives}, no-transform".removeprefix(", ")
