"""A host with every kind of stream, whose pages are never cached, and that may trust its proxy."""

import gzip

from flask import Blueprint, Flask, request
from werkzeug.middleware.proxy_fix import ProxyFix

from arbiter import Arbiter

app, arbiter, pages = Flask("host"), Arbiter(), Blueprint("pages", __name__)
arbiter.init_app(app)


@arbiter.agent("unfinished")
def unfinished(run):
    yield "So far"
    run.cancelled.wait()


@pages.get("/feed")
def feed():
    return arbiter.stream("feed")


@pages.get("/<path:page>")
def single_page(page):
    return "the page"


@pages.after_request
def forbid_caching(response):
    response.headers["Cache-Control"] = "private, no-cache"
    return response


@app.after_request
def tell_script_root(response):
    response.headers["X-Script-Root"] = request.script_root
    return response


@app.after_request
def compress_as_flask_compress_does(response):
    if "X-Compress" in request.headers and "Content-Encoding" not in response.headers:
        response.headers["Content-Encoding"] = "gzip"
        response.response = map(gzip.compress, response.iter_encoded())
    return response


app.register_blueprint(pages)
app.register_blueprint(arbiter.chat_blueprint("unfinished", lambda: "me"), url_prefix="/api/chat")
app.register_blueprint(arbiter.console_blueprint(lambda: True), url_prefix="/admin")
app.wsgi_app = ProxyFix(app.wsgi_app, x_for=0, x_proto=0, x_prefix=1)
