"""Each dialect behind one interface, so that what all of them promise is tested once.

A test writes strings and reads strings. The adapter knows how its dialect carries them.
"""

import json


class Dialect:
    #: Whether its streams finish, whether they can be deleted, and whether they carry any JSON.
    ends = deletes = any_json = True
    #: Whether an id in the path names the stream, so that another tenant gets 404.
    addressed = True

    def __init__(self, api):
        self.api = api

    def body(self, texts):
        return [{"type": "note", "data": {"text": text}} for text in texts]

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


DIALECTS = {"run": AgentRun}


def having(quality):
    return [name for name, dialect in DIALECTS.items() if getattr(dialect, quality)]
