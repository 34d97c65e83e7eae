"""A wire format of a team's own: a named stream as CloudEvents, behind Arbiter's keys.

flask --app examples/dialect/app.py run
"""

import json

from flask import Blueprint

from arbiter import Arbiter, Scope, StreamFrames, create_app, current_tenant, frame, requires

arbiter = Arbiter()
cloud_events = Blueprint("cloud_events", __name__)


class CloudEventFrames(StreamFrames):
    shared_as = "cloud events"  # All readers of a stream get the same bytes: render them once.

    def __init__(self, source):
        self.source = source

    def event(self, event):
        envelope = {
            "specversion": "1.0",
            "id": str(event.seq),
            "source": self.source,
            "type": event.type,
            "data": json.loads(event.data),
        }
        return frame(json.dumps(envelope), id=event.seq)


@cloud_events.get("/cloud-events/<name>")
@requires(Scope.EVENTS_READ)
def follow(name):
    return arbiter.stream(name, tenant=current_tenant(), frames=CloudEventFrames(f"/{name}"))


app = create_app(arbiter=arbiter)
app.register_blueprint(cloud_events)
