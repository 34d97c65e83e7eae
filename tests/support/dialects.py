"""Each dialect behind one interface, so that what all of them promise is tested once.

A test writes strings and reads strings. The adapter knows how its dialect carries them.
"""

import json


class Dialect:
    #: Whether its streams finish, whether they can be deleted, and whether they carry any JSON.
    ends = deletes = any_json = True
    #: Whether an id in the path names the stream, so that another tenant gets 404.
    addressed = True
    event_type = "note"

    def __init__(self, api):
        self.api = api

    def body(self, texts):
        return [{"type": self.event_type, "data": {"text": text}} for text in texts]

    def write(self, *texts, via=None, **options):
        return (via or self.api).send_json(self.write_path, self.body(texts), **options)

    def follow(self, last_id=None, via=None, **params):
        """From the start, or from an id."""
        return (via or self.api).follow(self.path, last_id, **params)

    def text(self, frame):
        """What a frame carries, or None if it is one of the dialect's own."""
        return json.loads(frame.data)["text"] if frame.event == "note" else None

    def frames(self, stream):
        return (frame for frame in stream if self.text(frame) is not None)

    def read(self, stream, count):
        frames = zip(range(count), self.frames(stream), strict=False)
        return [self.text(frame) for _, frame in frames]

    def delete(self):
        return self.api.delete(self.home)


class AgentRun(Dialect):
    cursor_parameter = "since_seq"

    def __init__(self, api):
        super().__init__(api)
        self.id = api.send_json("/v1/requests")["request"]["request_id"]
        self.home = f"/v1/requests/{self.id}"
        self.path = self.write_path = f"{self.home}/events"

    def finish(self):
        self.api.send_json(self.write_path, {"type": "done", "data": {"ok": True}})


class LoggedRun(Dialect):
    cursor_parameter = "from"
    any_json = False

    def __init__(self, api, **options):
        super().__init__(api)
        self.id = api.send_json("/api/tasks/build/runs", options)["id"]
        self.home = f"/api/tasks/build/runs/{self.id}"
        self.path, self.write_path = f"{self.home}/log/stream", f"{self.home}/log"

    def body(self, texts):
        return {"lines": [{"text": text} for text in texts]}

    def text(self, frame):
        return frame.json["text"] if frame.event == "line" else None

    def finish(self):
        self.api.send_json(f"{self.home}/end", {"exit_code": 0}, 204)


class Session(Dialect):
    cursor_parameter = "since_id"
    ends = False
    event_type = "input.message"

    def __init__(self, api):
        super().__init__(api)
        self.id = api.send_json("/v1/sessions")["id"]
        self.home = f"/v1/sessions/{self.id}"
        self.path, self.write_path = f"{self.home}/sse", f"{self.home}/events"

    def text(self, frame):
        return frame.json["data"]["text"] if frame.event == self.event_type else None


def task_event(summary="moved", task_id="tsk_1", type="task.updated", **more):
    actor = {"id": "agt_1", "role": "engineer"}
    updated = {"previousStatus": "todo", "changedFields": ["status"], "actor": actor}
    own = {
        "task.updated": updated,
        "task.awaiting_user": updated | {"blocker": {"reason": "needs a decision"}},
        "task.reviewed": {"reviewOutcome": "approved", "reviewer": actor},
        "task.shipped": {
            "shipStatus": "queued",
            "operationId": "o",
            "targetEnvironment": "staging",
        },
    }[type]
    common = {"taskId": task_id, "taskIdentifier": "T-1", "status": "in_review", "summary": summary}
    links = {"availableActions": [], "links": {"task": f"/tasks/{task_id}"}}
    return {"type": type, "data": common | links | own | more}


class TaskEvents(Dialect):
    cursor_parameter = "cursor"
    ends = deletes = addressed = surrogates = False
    path, write_path = "/task-events/stream", "/task-events"

    def __init__(self, api):
        super().__init__(api)
        with api.follow(self.path) as stream:
            self.start = next(stream.frames).id

    def body(self, texts):
        return [task_event(text) for text in texts]

    def follow(self, last_id=None, via=None, **params):
        return super().follow(last_id, via, **{"cursor": self.start} | params)

    def text(self, frame):
        return frame.json["data"]["summary"]


class NamedStream(Dialect):
    cursor_parameter = "since_seq"
    addressed = False

    def __init__(self, api, name="orders"):
        super().__init__(api)
        self.home = f"/v1/streams/{name}"
        self.path, self.write_path = f"{self.home}/sse", f"{self.home}/events"

    def finish(self):
        self.api.send_json(f"{self.home}/close", status=204)


DIALECTS = {
    "stream": NamedStream,
    "run": AgentRun,
    "log": LoggedRun,
    "session": Session,
    "tasks": TaskEvents,
}


def having(quality):
    return [name for name, dialect in DIALECTS.items() if getattr(dialect, quality)]
