"""What a model's endpoint sends, and the agent run against it in this process."""

import json
from dataclasses import dataclass, field

from arbiter.agents.agent import Run
from arbiter.agents.openai import OpenAI
from arbiter.errors import AgentFailed

DONE = "data: [DONE]\n\n"


def data(value):
    return f"data: {json.dumps(value, ensure_ascii=False)}\n\n"


def chunk(delta=None, finish=None, **more):
    choices = [] if delta is None else [{"index": 0, "delta": delta, "finish_reason": finish}]
    fixed = {"id": "c", "object": "chat.completion.chunk", "created": 1, "model": "m"}
    return data(fixed | {"choices": choices} | more)


HELLO = chunk({"content": "Hello"}, "stop") + DONE


def response(body="", status=200, content_type="text/event-stream", headers=()):
    lines = [f"HTTP/1.1 {status} Status", f"Content-Type: {content_type}", *headers]
    return "\r\n".join([*lines, "", body]).encode()


class NoWaiting:
    """Stands for `run.cancelled`, and notes each wait instead of waiting."""

    def __init__(self, waits):
        self.wait = waits.append

    def is_set(self):
        return False


@dataclass
class Outcome:
    items: list = field(default_factory=list)
    done: dict = field(default_factory=dict)
    error: str | None = None
    waits: list = field(default_factory=list)

    @property
    def text(self):
        return "".join(item for item in self.items if isinstance(item, str))

    def events(self, event_type):
        return [item.data for item in self.items if getattr(item, "type", None) == event_type]


def outcome_of(agent):
    outcome = Outcome()
    items = agent(Run("Hi", "r", "default", NoWaiting(outcome.waits)))
    try:
        while True:
            outcome.items.append(next(items))
    except StopIteration as end:
        outcome.done = dict(end.value.members) if end.value else {}
    except AgentFailed as failure:
        outcome.error = str(failure)
    return outcome


def ask(receiver, *responses, path="/v1", **options):
    """Each request gets the next response, and the last one repeats. A str is a stream's body."""

    def answer(_request, sock):
        sent = responses[min(len(receiver.requests), len(responses)) - 1]
        sock.sendall(response(sent) if isinstance(sent, str) else sent)

    receiver.answer = answer
    receiver.requests.clear()
    return outcome_of(OpenAI(receiver.url + path, "m", **options))
