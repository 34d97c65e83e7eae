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

#: Logs in as its query's `user`, and follows its `url`.
TAB = """<title>Tab</title><link rel="icon" href="data:,">
<script type="module">
  import { follow } from "/arbiter.js";
  const query = new URLSearchParams(location.search);
  document.cookie = `user=${query.get("user")}`;
  Object.assign(window, { seen: [], states: [], requests: 0, reading: 0, wasCached: false });
  addEventListener("pageshow", ({ persisted }) => (window.wasCached = persisted));
  const fetchItself = fetch;
  window.fetch = (url, init) => {
    requests++, reading++;
    init.signal.addEventListener("abort", () => reading--);
    return fetchItself(url, init);
  };
  window.askForHeaders = () => ({});
  window.feed = follow(query.get("url"), {
    headers: () => askForHeaders(),
    onEvent: ({ data }) => seen.push(data),
    onStatus: (status, error) => states.push(error?.message ?? status),
  });
</script>"""

#: While the cookie `away` is set, the answer is a proxy's that finds no server.
app.before_request(lambda: abort(404) if "away" in request.cookies else None)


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


@app.get("/tab")
def tab():
    return TAB


@app.get("/node/<path:name>")
def package(name):
    return send_from_directory(FOLDER / "node_modules", name)


@app.get("/feed")
def feed():
    return arbiter.stream(user(), reader=user())


@app.get("/rows")
def rows():
    return arbiter.stream(user(), frames=TextFrames())


@app.get("/rows/<int:seq>")
def later_rows(seq):
    since_seq = request.args.get("after", seq, type=int)
    return arbiter.stream(user(), since_seq=since_seq, types=["message"], frames=TextFrames())


@app.get("/hello")
def hello():
    return arbiter.stream(user(), reader=user(), frames=Greeting(request.args["word"]))


@app.get("/room")
def room():
    return arbiter.stream("room", reader=user())


@app.get("/greetings")
def greetings():
    return arbiter.stream("room", frames=Greeting(user()))


@app.get("/desk")
def desk():
    return arbiter.stream([user(), request.cookies["team"]], reader=user())


@app.get("/team")
def team():
    """A list that several users can have."""
    return arbiter.stream(["everyone", request.cookies["team"]], reader=user())


@app.get("/watch")
def watch():
    name, me = request.cookies["team"], {"name": user()}
    return arbiter.stream([name] if "list" in request.args else name, reader=user(), viewer=me)


@app.post("/disconnect/<reader>")
def disconnect(reader):
    arbiter.disconnect(reader)
    return "", 204


@app.post("/signal/<name>")
def signal(name):
    arbiter.signal(name, request.json, type="typing")
    return "", 204
