"""Letting the pages of listed origins use our routes."""

from flask import Response, request


def allow_origins(origins: frozenset[str], response: Response) -> None:
    """Credentials travel in headers and tickets, never in cookies, so none are allowed."""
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
