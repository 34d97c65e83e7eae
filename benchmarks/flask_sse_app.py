"""Flask-SSE at its best, the empty route, and the plain generator."""

import json
import os
from functools import cached_property

from flask import Flask, Response, request
from flask_sse import ServerSentEventsBlueprint
from redis import Redis

from benchmarks.tokens import tokens


class PooledBlueprint(ServerSentEventsBlueprint):
    @cached_property
    def redis(self):
        """As it ships, it opens a new connection for each publish."""
        return Redis.from_url(os.environ["REDIS_URL"], max_connections=5000, socket_timeout=None)


sse = PooledBlueprint("sse", __name__)
sse.add_url_rule("", "stream", sse.stream)
app = Flask(__name__)
app.register_blueprint(sse, url_prefix="/stream")


@app.post("/publish/<channel>")
def publish(channel):
    sse.publish(request.get_json(), channel=channel)
    return "", 204


@app.post("/empty")
def empty():
    return "", 204


@app.post("/api/chat")
def answer():
    answer = tokens(request.json["message"]["parts"][0]["text"])
    chunks = ({"type": "text-delta", "id": "text", "delta": token} for token in answer)
    frames = (f"data: {json.dumps(chunk)}\n\n" for chunk in chunks)
    return Response(frames, mimetype="text/event-stream")
