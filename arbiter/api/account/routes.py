"""The routes that describe a key, and issue its tickets."""

from typing import cast
from urllib.parse import SplitResult, parse_qs, unquote, urlsplit

from flask import Response

from arbiter.access.keys import Grant, Scope
from arbiter.api.account import schemas
from arbiter.errors import Invalid
from arbiter.store.idempotency import create_once
from arbiter.web.answers import answers, json_answer
from arbiter.web.auth import current_grant, requires
from arbiter.web.blueprint import Api
from arbiter.web.bodies import idempotency
from arbiter.web.current import current_runtime
from arbiter.web.inputs import body
from arbiter.web.prefixes import prefix_of

blueprint = Api("account")


@blueprint.get("/v1/key")
@requires(*Scope, either=True)
@answers(200, schemas.Key)
def describe_key() -> Response:
    """Say which tenant and scopes this request's key has."""
    grant = cast(Grant, current_grant())
    return json_answer({"tenant": grant.tenant, "scopes": sorted(grant.scopes)})


@blueprint.post("/v1/tickets")
@requires(Scope.EVENTS_READ)
@body(schemas.TicketRequest)
@answers(201, schemas.Ticket)
def issue_ticket(url: str, ttl_seconds: float) -> Response:
    """Make a URL readable without a key. The parameters that it has are pinned."""
    parts = _split(url)
    path, pinned = unquote(parts.path), parse_qs(parts.query, keep_blank_values=True)
    if "ticket" in pinned:
        raise Invalid("body.url", "has a ticket already")
    if path.rstrip("/").endswith("/v1/sse") and "stream" not in pinned:
        raise Invalid("body.url", "must name its streams, as in /v1/sse?stream=a&stream=b")
    runtime, key_id = current_runtime(), cast(Grant, current_grant()).key_id
    ticket, expires_at = runtime.tickets.issue(key_id, path, pinned, ttl_seconds, prefix_of(path))
    url = parts._replace(query=f"{parts.query}&ticket={ticket}".lstrip("&"), fragment="").geturl()
    issued = {"ticket": ticket, "url": url, "expires_at": expires_at}
    if once := idempotency():
        with runtime.db.transaction() as tx:
            issued = create_once(tx, once, issued.copy)
    return json_answer(issued, 201)


def _split(url: str) -> SplitResult:
    try:
        if (parts := urlsplit(url)).path.startswith("/"):
            return parts
    except ValueError:
        pass
    raise Invalid("body.url", "must be a path like /v1/streams/orders/sse, or a whole URL")
