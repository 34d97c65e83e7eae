"""What the chats' tests say to a server, and how they read its answers."""

import json
import secrets
import time

from arbiter.conversations.tree import ADDED_MEMBERS
from tests.support.sse import Api
from tests.support.waiting import until

APP = "tests.api.chats.app:with_errorhandler()"
LISTED_ORIGIN = "https://front.test"


def said(text, role="user"):
    return {"id": secrets.token_hex(4), "role": role, "parts": [{"type": "text", "text": text}]}


def with_file(url, media_type="image/png"):
    return said("") | {"parts": [{"type": "file", "mediaType": media_type, "url": url}]}


def turn(*steps, chat="c", text="Hi", **more):
    """A body as the SDK sends it."""
    body = {"id": chat, "messages": [said(text)], "trigger": "submit-message"}
    return body | {"script": steps} | more


def event(event_type, data=None, **members):
    return {"type": event_type, "data": members or data}


def ui(chunk_type, **members):
    return event("ui", {"type": chunk_type, **members})


def chunks(frames):
    """The chunks of a whole answer."""
    *others, last = frames
    assert last.data == "[DONE]"
    return [frame.json for frame in others]


def text_in(frames):
    return "".join(each["delta"] for each in chunks(frames) if each["type"] == "text-delta")


class Gate:
    """A step of a script, at which the agent waits."""

    def __init__(self, path):
        self._path, self.step = path, {"gate": str(path)}

    def open(self):
        self._path.touch()

    def was_left(self):
        return self._path.with_suffix(".left").exists()


class User(Api):
    """Somebody who is logged in to the host, by default for the first time."""

    def __init__(self, url, name=None):
        super().__init__(url)
        self.name = secrets.token_hex(4) if name is None else name
        self.login = {"X-User": json.dumps(self.name)}
        self.headers.update(self.login)

    def ask(self, *script, headers=None, **options):
        return self.follow("/api/chat", None, "POST", turn(*script, **options), headers)

    def say(self, message, path="/api/kept", chat="c", **more):
        """Post one message, or a text, to a chat whose history is the server's."""
        message = said(message) if isinstance(message, str) else message
        return self.follow(path, None, "POST", {"id": chat, "message": message} | more)

    def resume(self, last_id=None, chat="c"):
        return self.follow(f"/api/chat/{chat}/stream", last_id)

    def messages(self, chat="c", path="/api/chat"):
        return self.send_json(f"{path}/{chat}", None, 200, "GET")["messages"]

    def chats(self, **params):
        return self.send_json("/api/chat", None, 200, "GET", params=params)["chats"]


def as_built(messages):
    """Stored messages, less what the server says about them."""
    return [{k: v for k, v in each.items() if k not in ADDED_MEMBERS} for each in messages]


def in_step(user, *tabs):
    """Wait until the chat is idle and each tab has what is stored, and return that."""

    def agreed():
        stored, seen = user.get("/api/chat/c").json(), [tab.look() for tab in tabs]
        same = all(not each.busy and each.messages == stored.get("messages") for each in seen)
        return same and not stored["running"] and stored["messages"]

    return until(agreed, what="every tab to have what is stored")


def posts_no_more(node):
    before = node("posts")
    time.sleep(0.25)
    return node("posts") == before
