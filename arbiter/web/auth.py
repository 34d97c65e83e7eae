"""Authenticating a request by its key or ticket, and checking its scopes."""

import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import Any, cast

from flask import current_app, request

from arbiter.access.keys import DEFAULT_MAX_STREAMS, Grant, Scope
from arbiter.access.tickets import FREE_PARAMETERS
from arbiter.errors import ArbiterError, Forbidden, Unauthorized
from arbiter.web.answers import View, contract_of
from arbiter.web.blueprint import api_of
from arbiter.web.current import current_installation, current_request, current_runtime
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.prefixes import browsers_paths

_GRANT = "arbiter.grant"


def requires(
    *scopes: Scope,
    either: bool = False,
    public: bool = False,
    ticket_may_add: Iterable[str] | None = None,
) -> Callable[[View], View]:
    """Decorate a view, plain or async, so that it needs a key or ticket with the given scopes.

    A request without a valid one gets 401, and one without the scopes 403. An ArbiterError from the
    view becomes an error response too, so this works on your blueprints as on Arbiter's.

    :param scopes: The scopes that the key must have.
    :param either: Accept a key that has any one of `scopes`.
    :param public: Let anyone read the view without a key, as the tenant in ARBITER_PUBLIC_TENANT,
        if that is set. It is meant for a stream or a page of events.
    :param ticket_may_add: The query parameters that a ticket's holder may add, besides
        `last_event_id`. Any other that the ticket does not pin gets 403. By default every one
        reaches your view, so give this if a parameter makes the view show more.
    :return: The decorator. Put it below the route's.
    """
    needed = frozenset(scopes)
    wording = (" or " if either else " and ").join(scopes)
    listed = [ticket_may_add] if isinstance(ticket_may_add, str) else ticket_may_add
    free = None if listed is None else {*listed, "ticket", "last_event_id"}

    def decorate(view: View) -> View:
        contract = contract_of(view)
        contract.scopes = wording
        is_async = inspect.iscoroutinefunction(view)

        def must_pin() -> Collection[str]:
            if free is None:
                return contract.parameters - FREE_PARAMETERS
            return request.args.keys() - free

        @wraps(view)
        def guarded(**arguments: Any) -> Any:
            try:
                environ = current_request().environ
                grant = environ.get(_GRANT)
                # A ticket that a hook has accepted has yet to meet this view's parameters.
                if grant is None or grant.expires_at is not None:
                    grant = environ[_GRANT] = _identify(environ, public, must_pin)
                if not (needed & grant.scopes if either else needed <= grant.scopes):
                    raise Forbidden(f"this needs a key with the scope {wording}")
                return (current_app.ensure_sync(view) if is_async else view)(**arguments)
            except ArbiterError as error:
                api = api_of(request.endpoint)
                shape = api.errors if api else ErrorShape.PROBLEM
                return error_response(error, shape, contract.streams)

        return cast(View, guarded)

    return decorate


def admit(grant: Grant) -> None:
    """Authenticate the current request as `grant`, so that `requires` asks for no key."""
    current_request().environ[_GRANT] = grant


def current_grant() -> Grant | None:
    """Return the request's tenant and scopes, or None in a view behind the host's own login."""
    return cast(Grant | None, current_request().environ.get(_GRANT))


def current_tenant() -> str:
    """Return the tenant of the current request, in a view that `requires` guards.

    :return: The tenant of the request's key or ticket, or the public tenant if it needed neither.
    :raises KeyError: If `requires` has not authenticated this request.
    """
    return cast(Grant, current_request().environ[_GRANT]).tenant


def _identify(
    environ: dict[str, Any], public: bool, must_pin: Callable[[], Collection[str]]
) -> Grant:
    if (header := environ.get("HTTP_AUTHORIZATION")) is not None:
        scheme, _, rest = header.partition(" ")
        token = rest if scheme.lower() == "bearer" else header
        return current_runtime().keyring.by_token(token.strip())
    reads = request.method in ("GET", "HEAD")
    if (ticket := request.args.get("ticket")) is not None:
        query = request.args.to_dict(flat=False)
        grant = current_runtime().tickets.redeem(ticket, browsers_paths, query, must_pin())
        if not reads:
            raise Forbidden("a ticket is for reading only")
        return grant
    if public and reads and (tenant := current_installation().settings.public_tenant):
        return Grant("public", tenant, frozenset({Scope.EVENTS_READ}), DEFAULT_MAX_STREAMS)
    raise Unauthorized("send a key in the header Authorization: Bearer atr_..., or use a ticket")
