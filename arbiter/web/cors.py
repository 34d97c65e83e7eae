"""Which other sites' pages may use our routes."""

from flask import Response, request

from arbiter.errors import Forbidden
from arbiter.web.current import current_installation


def allow_origins(origins: frozenset[str], response: Response) -> None:
    """Credentials travel in headers and tickets, never in cookies, so none are allowed here."""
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
    """In place of a CSRF token. A browser names the page's origin in every write."""
    origin = request.headers.get("Origin")
    if origin is None or request.method in ("GET", "HEAD", "OPTIONS") or _is_listed(origin):
        return
    # A proxy in front may have ended TLS, or changed the host. Then the browser's word counts.
    own = (f"{request.scheme}://{request.host}".lower(), f"https://{request.host}".lower())
    if origin.lower() not in own and request.headers.get("Sec-Fetch-Site") != "same-origin":
        raise Forbidden("this origin may not write here; ARBITER_CORS_ORIGINS lists those that may")


def allow_cookies(response: Response) -> Response:
    if _is_listed(request.headers.get("Origin")):
        response.headers["Access-Control-Allow-Credentials"] = "true"
    return response


def _is_listed(origin: str | None) -> bool:
    """By name. A `*` is safe only with keys: any site's page can have a user's cookie sent."""
    return origin != "*" and origin in current_installation().settings.cors_origins
