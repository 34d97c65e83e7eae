"""CORS headers, and the origin check that refuses writes from other sites' pages."""

from flask import Response, request

from arbiter.errors import Forbidden
from arbiter.web.current import current_installation


def allow_origins(origins: frozenset[str], response: Response) -> None:
    """Add CORS headers to a response if the request's origin is among `origins`.

    Cookies are not allowed, since Arbiter's credentials travel in headers and tickets.
    """
    response.vary.add("Origin")
    origin = request.headers.get("Origin")
    if origin is None or not ("*" in origins or origin in origins):
        return
    headers = response.headers
    own = [name for name, _ in headers if name.startswith("X-")]
    headers["Access-Control-Allow-Origin"] = origin
    headers["Access-Control-Expose-Headers"] = ", ".join(["Retry-After", "WWW-Authenticate", *own])
    if request.method == "OPTIONS":
        headers["Access-Control-Allow-Methods"] = headers.get("Allow", "GET")
        headers["Access-Control-Allow-Headers"] = request.headers.get(
            "Access-Control-Request-Headers", "Authorization"
        )
        headers["Access-Control-Max-Age"] = "600"


def refuse_other_sites() -> None:
    """Raise Forbidden for a write from another site's page, unless its origin is listed.

    This takes the place of a CSRF token: a browser names the page's origin in every write.
    """
    origin = request.headers.get("Origin")
    if origin is None or request.method in ("GET", "HEAD", "OPTIONS") or _is_listed(origin):
        return
    # A proxy in front may have ended TLS, or changed the host. Then Sec-Fetch-Site decides.
    own = (f"{request.scheme}://{request.host}".lower(), f"https://{request.host}".lower())
    if origin.lower() not in own and request.headers.get("Sec-Fetch-Site") != "same-origin":
        raise Forbidden("this origin may not write here; ARBITER_CORS_ORIGINS lists those that may")


def allow_cookies(response: Response) -> Response:
    """Let a page send cookies across origins, if ARBITER_CORS_ORIGINS names its origin."""
    if _is_listed(request.headers.get("Origin")):
        response.headers["Access-Control-Allow-Credentials"] = "true"
    return response


def _is_listed(origin: str | None) -> bool:
    """Whether ARBITER_CORS_ORIGINS lists this origin by name.

    A `*` does not count. It is safe only with keys, since any page can have a user's cookie sent.
    """
    return origin != "*" and origin in current_installation().settings.cors_origins
