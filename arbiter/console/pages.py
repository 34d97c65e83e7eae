"""Serving the console's HTML page and its static files."""

from pathlib import Path
from string import Template

from flask import Blueprint, Response

from arbiter.api.ops.routes import browser_module
from arbiter.web.answers import NOSNIFF

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


def pages(name: str, keyless_api: str = "") -> Blueprint:
    """Build the blueprint that serves the console's page and static files.

    With `keyless_api`, a path relative to the page, the page calls the API there, with no key.
    """
    blueprint = Blueprint(name, __name__, static_folder="static", static_url_path="/console")
    blueprint.add_url_rule("/console/arbiter.js", view_func=browser_module)
    blueprint.after_request(_protect)

    @blueprint.get("/")
    def page() -> Response:
        html = Template(Path(__file__).with_name("page.html").read_text())
        return Response(html.substitute(keyless_api=keyless_api), mimetype="text/html")

    return blueprint


def _protect(response: Response) -> Response:
    response.headers["Content-Security-Policy"] = POLICY
    response.headers["Referrer-Policy"] = "no-referrer"
    response.headers.set(*NOSNIFF)
    return response
