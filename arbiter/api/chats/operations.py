"""What one user can do with their chats. Our routes and a host's blueprint both come here."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from flask import Response
from sqlalchemy import ColumnElement, delete, select

from arbiter.agents.registry import find_agent
from arbiter.api.chats.chunks import error_of
from arbiter.api.chats.frames import ChatFrames
from arbiter.api.chats.messages import answer_message
from arbiter.api.chats.models import Chat, ChatRun
from arbiter.api.chats.schemas import Turn, describe_chat
from arbiter.errors import Conflict, Invalid, NotFound
from arbiter.formats import jsontext
from arbiter.live.follow import Cursor
from arbiter.postgres.database import Transaction
from arbiter.postgres.rows import list_rows
from arbiter.runs.executor import Executor
from arbiter.runs.inputs import forget_input, load_input
from arbiter.runs.lifecycle import CANCELED, Runs, run_ref
from arbiter.store.append import Change, Plan, Write
from arbiter.store.idempotency import Idempotency, create_once
from arbiter.store.models import streams
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, find_stream, load_stream
from arbiter.web.answers import json_answer, no_content
from arbiter.web.current import current_runtime
from arbiter.web.sse import (
    check_within,
    last_event_id,
    last_id_location,
    reader_admitted,
    sse_response,
)

#: A page that is opened this soon after an answer's end is still sent that answer.
RESUME_MS = 60_000


class Chats:
    def __init__(self, tenant: str, user: str | None) -> None:
        self._tenant, self._user, self._runtime = tenant, user, current_runtime()

    def send(self, agent_name: str, turn: Turn, once: Idempotency | None = None) -> Response:
        """Start the agent, in place of the chat's earlier run, and stream its answer."""
        agent = find_agent(self._runtime.installation.agents, agent_name, self._tenant)

        def create() -> str:
            tx, key = launcher.tx, self._key(turn.chat_id)
            if chat := self._locked(tx, turn.chat_id):
                ending = partial(self._runtime.service(Runs).ending, CANCELED)
                self._write(tx, [chat.request_id], ending, lambda s: s.present and not s.closed)
                forget_input(tx, chat.stream_id)  # The new one holds all of it.
            else:
                chat = Chat(
                    key=key, owner_key=self._key(), user_name=self._user, chat_id=turn.chat_id
                )
            stream, now = launcher.open(self._tenant, agent_name, agent, turn.given), tx.now()
            chat.stream_id, chat.request_id = stream.id, stream.ref.name
            chat.title, chat.updated_at = turn.title, now
            tx.orm.add_all(
                [chat, ChatRun(stream_id=stream.id, chat_key=key, request_id=chat.request_id)]
            )
            return chat.request_id

        with reader_admitted():  # First, so that a refusal leaves no run behind.
            with self._runtime.service(Executor).launching() as launcher:
                request_id = create_once(launcher.tx, once, create)
            stream = find_stream(self._runtime.db, run_ref(self._tenant, request_id))
            return self._answer(stream, 0, turn.continues)

    def resume(self, chat_id: str) -> Response:
        """The SDK's client takes any status but 200 and 204 for an error, so no chat is 204."""
        db, after, request_id = self._runtime.db, 0, None
        with db.transaction() as tx:
            if seen := last_event_id():
                if not (found := re.fullmatch(r"([0-9a-f]{16}):([0-9]{1,18})", seen)):
                    raise Invalid(last_id_location(), "must be the id of a frame of this chat")
                its = {"chat_key": self._key(chat_id), "request_id": found[1]}
                request_id = tx.orm.scalar(select(ChatRun.request_id).filter_by(**its))
                after = int(found[2])
            elif chat := tx.orm.get(Chat, self._key(chat_id)):
                request_id = chat.request_id
        stream = load_stream(db, run_ref(self._tenant, request_id)) if request_id else None
        if stream is None or not stream.present:
            return no_content()
        if not seen and stream.closed_at and stream.closed_at < stream.now - RESUME_MS:
            return no_content()
        check_within(stream, after, "last_event_id")
        return self._answer(stream, after)

    def stop(self, chat_id: str) -> Response:
        with self._runtime.db.transaction() as tx:
            chat = self._locked(tx, chat_id)  # It waits for a turn that is just being started.
        if chat:
            with suppress(Conflict, NotFound):
                self._runtime.service(Executor).cancel(run_ref(self._tenant, chat.request_id))
        return no_content()

    def show(self, chat_id: str) -> Response:
        with self._runtime.db.transaction() as tx:
            chat = self._locked(tx, chat_id)  # So that no new turn takes its input meanwhile.
            if not chat or not (given := load_input(tx, chat.stream_id)):
                raise NotFound("chat not found")
        stream = load_stream(self._runtime.db, run_ref(self._tenant, chat.request_id))
        if not stream.present:
            raise NotFound("chat not found")
        messages: list[Any] = jsontext.loads(given)["data"]["ui_messages"]
        if stream.closed:
            answer = answer_message(stream, read_all(self._runtime.db, stream.ref, 0))
            messages += [answer] if answer["parts"] else []
        failed = {"error": error} if (error := error_of(stream)) else {}
        return json_answer({"id": chat_id, "messages": messages, **failed})

    def index(self, limit: int, before: str | None) -> Response:
        below = None
        if before is not None:
            with self._runtime.db.transaction() as tx:
                if not (chat := tx.orm.get(Chat, self._key(before))):
                    raise Invalid("query.before", "names no chat")
            below = chat.stream_id
        return self._list(Chat.owner_key == self._key(), below, limit)

    def index_of_all_users(self, limit: int, before: str | None) -> Response:
        """Two users' chats may have one id, so `before` is a chat's request id."""
        below = None
        if before is not None:
            below = load_stream(self._runtime.db, run_ref(self._tenant, before)).id
            if not below:
                raise Invalid("query.before", "names no request")
        return self._list(streams.c.tenant == self._tenant, below, limit)

    def _list(self, which: ColumnElement[bool], below: int | None, limit: int) -> Response:
        # A chat whose run was removed by itself has a row for a while longer.
        wanted = select(Chat).join(streams).where(which, streams.c.present)
        chats, has_more = list_rows(self._runtime.db, wanted, Chat.stream_id, below, limit)
        return json_answer({"chats": [describe_chat(chat) for chat in chats], "has_more": has_more})

    def delete(self, chat_id: str) -> Response:
        with self._runtime.db.transaction() as tx:
            if not (chat := self._locked(tx, chat_id)):
                raise NotFound("chat not found")
            its = delete(ChatRun).filter_by(chat_key=chat.key).returning(ChatRun.request_id)
            deleting = self._runtime.service(Runs).deleting
            self._write(tx, tx.orm.scalars(its).all(), deleting, lambda stream: stream.present)
            tx.orm.delete(chat)
        return no_content()

    def _answer(self, stream: Stream, after: int, message_id: str | None = None) -> Response:
        response = sse_response(
            ChatFrames(self._runtime.db, stream.ref, after, message_id), Cursor(stream, after)
        )
        response.headers["x-vercel-ai-ui-message-stream"] = "v1"
        return response

    def _write(
        self,
        tx: Transaction,
        request_ids: Iterable[str],
        plan: Plan,
        applies: Callable[[Stream], bool],
    ) -> None:
        def where_it_applies(tx: Transaction, stream: Stream) -> Change:
            return plan(tx, stream) if applies(stream) else Change(stream)

        refs = [run_ref(self._tenant, request_id) for request_id in request_ids]
        self._runtime.log.append_in(tx, *(Write(ref, where_it_applies) for ref in refs))

    def _locked(self, tx: Transaction, chat_id: str) -> Chat | None:
        """By its key, since a chat that is about to begin has no row to lock."""
        tx.defer(
            "SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [key := self._key(chat_id)]
        )
        return tx.orm.get(Chat, key)

    def _key(self, *chat_id: str) -> str:
        return hashlib.sha256(json.dumps([self._tenant, self._user, *chat_id]).encode()).hexdigest()
