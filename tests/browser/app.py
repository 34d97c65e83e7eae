"""A host whose users each have a feed. The cookie `user` is its login."""

from flask import Flask, abort, request, send_from_directory

from arbiter import Arbiter, StreamFrames, TextFrames
from arbiter.live.frames import frame
from tests.support.ai_sdk import FOLDER

app = Flask("host")
arbiter = Arbiter(app)

HTMX = """<script src="/node/htmx.org/dist/htmx.js"></script>
<script src="/node/htmx-ext-sse/sse.js"></script>
<script type="module">
  import { ArbiterSource } from "/arbiter.js";
  htmx.createEventSource = (url) => new ArbiterSource(url);
</script>
<ul hx-ext="sse" sse-connect="/rows" sse-swap="message" hx-swap="beforeend"></ul>"""


def user():
    return request.cookies.get("user") or abort(401)


class Greeting(StreamFrames):
    def __init__(self, name):
        self.name = name

    def event(self, event):
        return frame(f"{self.name} {event.data}", id=event.seq)


@app.get("/")
def page():
    return "<title>Feed</title>"


@app.get("/htmx")
def htmx_page():
    return HTMX


@app.get("/node/<path:name>")
def package(name):
    return send_from_directory(FOLDER / "node_modules", name)


@app.get("/feed")
def feed():
    return arbiter.stream(user(), reader=user())


@app.get("/rows")
def rows():
    return arbiter.stream(user(), frames=TextFrames())


@app.get("/room")
def room():
    return arbiter.stream("room", reader=user())


@app.get("/greetings")
def greetings():
    return arbiter.stream("room", frames=Greeting(user()))
