"""Authenticating a request by its key or ticket, and checking its scopes."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

from flask import request

from arbiter.access.keys import DEFAULT_MAX_STREAMS, Grant, Scope
from arbiter.errors import ArbiterError, Forbidden, Unauthorized
from arbiter.web.answers import View, contract_of
from arbiter.web.blueprint import api_of
from arbiter.web.current import current_installation, current_request, current_runtime
from arbiter.web.errors import ErrorShape, error_response

_GRANT = "arbiter.grant"


def requires(*scopes: Scope, either: bool = False, public: bool = False) -> Callable[[View], View]:
    """Decorate a view so that it needs an Arbiter key or ticket with the given scopes.

    A request without a valid one gets 401, and one without the scopes 403. An ArbiterError from the
    view becomes an error response too, so this works on your blueprints as on Arbiter's.

    :param scopes: The scopes that the key must have.
    :param either: Accept a key that has any one of `scopes`.
    :param public: Let anyone read the view without a key, as the tenant in ARBITER_PUBLIC_TENANT,
        if that is set. It is meant for a stream or a page of events.
    :return: The decorator. Put it below the route's.
    """
    needed = frozenset(scopes)
    wording = (" or " if either else " and ").join(scopes)

    def decorate(view: View) -> View:
        contract = contract_of(view)
        contract.scopes = wording

        @wraps(view)
        def guarded(**arguments: Any) -> Any:
            try:
                environ = current_request().environ
                grant = environ[_GRANT] = environ.get(_GRANT) or _identify(environ, public)
                if not (needed & grant.scopes if either else needed <= grant.scopes):
                    raise Forbidden(f"this needs a key with the scope {wording}")
                return view(**arguments)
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


def _identify(environ: dict[str, Any], public: bool) -> Grant:
    if (header := environ.get("HTTP_AUTHORIZATION")) is not None:
        scheme, _, rest = header.partition(" ")
        token = rest if scheme.lower() == "bearer" else header
        return current_runtime().keyring.by_token(token.strip())
    reads = request.method in ("GET", "HEAD")
    if (ticket := request.args.get("ticket")) is not None:
        path = request.script_root + request.path
        grant = current_runtime().tickets.redeem(ticket, path, request.args.to_dict(flat=False))
        if not reads:
            raise Forbidden("a ticket is for reading only")
        return grant
    if public and reads and (tenant := current_installation().settings.public_tenant):
        return Grant("public", tenant, frozenset({Scope.EVENTS_READ}), DEFAULT_MAX_STREAMS)
    raise Unauthorized("send a key in the header Authorization: Bearer atr_..., or use a ticket")
