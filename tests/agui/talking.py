"""What the AG-UI tests post, and how they read the events."""

import secrets


def said(content, role="user", **more):
    return {"id": secrets.token_hex(4), "role": role, "content": content} | more


def resolved(interrupt, payload):
    return [{"interruptId": interrupt["id"], "status": "resolved", "payload": payload}]


def events(frames):
    return [frame.json for frame in frames]


def text_in(found):
    return "".join(each["delta"] for each in found if each["type"] == "TEXT_MESSAGE_CONTENT")


def snapshot_in(found):
    return [each["messages"] for each in found if each["type"] == "MESSAGES_SNAPSHOT"][-1]


def interrupt_in(found):
    [interrupt] = found[-1]["outcome"]["interrupts"]
    return interrupt


class Thread:
    def __init__(self, api, path, name):
        self.api, self.path, self.name = api, path, name

    def body(self, *messages, **more):
        messages = [said(each) if isinstance(each, str) else each for each in messages]
        return {"threadId": self.name, "runId": secrets.token_hex(4), "messages": messages} | more

    def post(self, body, last_id=None, route=""):
        return self.api.follow(self.path + route, last_id, "POST", body)

    def run(self, *messages, **more):
        return events(self.post(self.body(*messages, **more)))

    def connect(self):
        return self.post(self.body(), route="/agent/default/connect")

    def stored(self):
        return snapshot_in(events(self.connect()))

    def refusal(self, *messages, **more):
        answer = self.api.post(self.path, json=self.body(*messages) | more)
        return answer.status_code, answer.json()["error"]
