"""Users who chat over many turns, and who post again, resume and stop as a page does."""

import time
import uuid

import httpx

from arbiter.client import Client
from arbiter.client.faults import Refused
from tests.faults.chat_history import STATUSES, TOKENS, Turn
from tests.support.sse import Api, parse

CHATS = "/chats"
RETRY_SECONDS = 0.25


def post_body(chat_id, message_id):
    parts = [{"type": "text", "text": message_id}]
    return {"id": chat_id, "message": {"id": message_id, "role": "user", "parts": parts}}


class Chatter:
    """One user. It adds each turn to `turns` once that is over."""

    def __init__(self, url, chance, turns, give_up):
        self._api, self._client = Api(url), Client(url, patience=120)
        self._chance, self._turns, self._give_up = chance, turns, give_up

    def chat(self, stop, count):
        """Hold one chat, and then see what it has kept of each turn."""
        chat_id, turns = uuid.uuid4().hex, []
        for _ in range(self._chance.choice([3, 10, 60])):
            turns.append(turn := Turn(uuid.uuid4().hex, time.time(), read=""))
            self._converse(chat_id, turn)
            turn.ended = time.time()
            shown = self._show(chat_id)
            turn.running = bool(shown["running"])
            for each in turns:  # A later turn must not change an earlier one.
                each.find_in(shown["messages"])
            self._turns.append(turn)
            count(len(turn.read.split()))
            if stop.is_set():
                return

    def _show(self, chat_id):
        try:
            return self._client.get(f"{CHATS}/{chat_id}")
        except Refused as refusal:
            if refusal.status != 404:
                raise
            return {"running": None, "messages": []}

    def _converse(self, chat_id, turn):
        chance, last_id, in_doubt = self._chance, None, False
        #: After how many tokens it leaves on purpose, and stops the answer.
        leaves = sorted(chance.sample(range(1, TOKENS), chance.choice([0, 0, 1, 4])))
        stops = chance.randrange(1, TOKENS) if chance.random() < 0.15 else None
        while not self._give_up.is_set():
            pause = RETRY_SECONDS
            try:
                with self._open(chat_id, turn, last_id) as stream:
                    if stream.status == 200:
                        for event_id in self._read(stream, turn):
                            last_id = event_id
                            if turn.ending:
                                return
                            got = turn.read.count(" ")
                            if stops and got >= stops and not turn.stopped:
                                turn.stopped = True
                                self._client.post(f"{CHATS}/{chat_id}/stop")
                            if leaves and got >= leaves[0]:
                                del leaves[0]
                                pause = chance.choice([0, 0.1, 0.5])
                                break
                    elif stream.status == 429:
                        pause = float(stream.headers["Retry-After"])
                        if not in_doubt:
                            turn.find_in((shown := self._show(chat_id))["messages"])
                            turn.left_behind |= bool(turn.copies or shown["running"])
                    elif stream.status == 409 and in_doubt and not last_id:
                        turn.ending = "error"  # An earlier post's answer failed with nothing in it.
                        return
                    elif stream.status < 500:
                        print(f"chat {chat_id} answered {stream.status} to {last_id}")
                        return
                    in_doubt |= stream.status != 429
            except httpx.TransportError:
                in_doubt = True
            time.sleep(pause)

    def _open(self, chat_id, turn, last_id):
        if last_id:
            return self._api.follow(f"{CHATS}/{chat_id}/stream", last_id)
        return self._api.follow(CHATS, method="POST", body=post_body(chat_id, turn.message_id))

    def _read(self, stream, turn):
        """Add each whole event to the turn, and yield its id. A stored answer has only its end."""
        pending = ""
        for frame in parse(stream.response.iter_bytes(), may_be_cut=True):
            if self._give_up.is_set():
                return
            if frame.data in (None, "[DONE]"):
                continue
            chunk = frame.json
            pending += chunk.get("delta", "")
            if chunk["type"] in STATUSES:
                turn.ending = chunk["type"]
            if frame.id or turn.ending:
                turn.read, pending = turn.read + pending, ""
                yield frame.id
