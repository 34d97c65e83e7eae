"""A page that shows who is looking at it."""

from arbiter import Arbiter, create_app

arbiter = Arbiter()
app = create_app(arbiter=arbiter)


@app.get("/watch/<name>/<user>")
def watch(name, user):
    return arbiter.stream(name, last=0, reader=user, viewer={"name": f"User {user}"})


@app.get("/read/<name>/<user>")
def read(name, user):
    return arbiter.stream(name, last=0, reader=user)


@app.post("/publish/<name>/<sent_at>")
def publish(name, sent_at):
    arbiter.publish(name, float(sent_at), type="timed")
    return "", 204


@app.get("/plain")
def plain():
    return "", 204
