"""Storing, finding and deleting one user's chats."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, delete, select

from arbiter.agents.registry import find_agent
from arbiter.conversations.chunks import error_of
from arbiter.conversations.messages import answer_message
from arbiter.conversations.models import Chat, ChatRun
from arbiter.errors import Conflict, Invalid, NotFound
from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction
from arbiter.postgres.rows import list_rows
from arbiter.runs.executor import Executor
from arbiter.runs.inputs import forget_input, load_input
from arbiter.runs.lifecycle import Runs, delete_run_plan
from arbiter.runs.plans import CANCELED, end_plan, run_ref
from arbiter.runtime import Runtime
from arbiter.store.append import Change, Plan, Write
from arbiter.store.idempotency import Idempotency, create_once
from arbiter.store.models import streams
from arbiter.store.read import read_all
from arbiter.store.streams import Stream, find_stream, load_stream


@dataclass(frozen=True)
class Turn:
    """One POST of the SDK's, which holds the whole conversation."""

    chat_id: str
    title: str
    #: The run's input.
    input_json: str
    #: The body's other members.
    body: dict[str, Any]
    #: The assistant's message that the client adds this answer to, as after a tool that it ran.
    #: Under any other id, it would show that message twice.
    continues: str | None


class Chats:
    """One user's chats, or with no user the tenant's own."""

    def __init__(self, runtime: Runtime, tenant: str, user: str | None) -> None:
        self._tenant, self._user, self._runtime = tenant, user, runtime

    def send(self, agent_name: str, turn: Turn, once: Idempotency | None = None) -> Stream:
        """Start the agent, in place of the chat's earlier run, and return the new run's stream."""
        agent = find_agent(self._runtime.installation.agents, agent_name, self._tenant)

        def create() -> str:
            tx, key = launcher.tx, self._key(turn.chat_id)
            if chat := self._locked(tx, turn.chat_id):
                ending = partial(end_plan, self._runtime.log, CANCELED)
                self._write(tx, [chat.request_id], ending, lambda s: s.present and not s.closed)
                forget_input(tx, chat.stream_id)  # The new one holds all of it.
            else:
                chat = Chat(
                    key=key, owner_key=self._key(), user_name=self._user, chat_id=turn.chat_id
                )
            stream, now = launcher.open(self._tenant, agent_name, agent, turn.input_json), tx.now()
            chat.stream_id, chat.request_id = stream.id, stream.ref.name
            chat.title, chat.updated_at = turn.title, now
            tx.orm.add_all(
                [chat, ChatRun(stream_id=stream.id, chat_key=key, request_id=chat.request_id)]
            )
            return chat.request_id

        with self._runtime.service(Executor).launching() as launcher:
            request_id = create_once(launcher.tx, once, create)
        return find_stream(self._runtime.db, run_ref(self._tenant, request_id))

    def find_run(self, chat_id: str, request_id: str | None = None) -> Stream | None:
        """Find one of the chat's runs, by default its latest."""
        with self._runtime.db.transaction() as tx:
            if request_id:
                its = {"chat_key": self._key(chat_id), "request_id": request_id}
                request_id = tx.orm.scalar(select(ChatRun.request_id).filter_by(**its))
            elif chat := tx.orm.get(Chat, self._key(chat_id)):
                request_id = chat.request_id
            stream = load_stream(tx, run_ref(self._tenant, request_id)) if request_id else None
        return stream if stream and stream.present else None

    def stop(self, chat_id: str) -> None:
        with self._runtime.db.transaction() as tx:
            chat = self._locked(tx, chat_id)  # It waits for a turn that is just being started.
        if chat:
            with suppress(Conflict, NotFound):
                self._runtime.service(Executor).cancel(run_ref(self._tenant, chat.request_id))

    def show(self, chat_id: str) -> dict[str, Any]:
        with self._runtime.db.transaction() as tx:
            chat = self._locked(tx, chat_id)  # So that no new turn takes its input meanwhile.
            if not chat or not (input_json := load_input(tx, chat.stream_id)):
                raise NotFound("chat not found")
        stream = load_stream(self._runtime.db, run_ref(self._tenant, chat.request_id))
        if not stream.present:
            raise NotFound("chat not found")
        messages: list[Any] = jsontext.loads(input_json)["data"]["ui_messages"]
        if stream.closed:
            answer = answer_message(stream, read_all(self._runtime.db, stream.ref, 0))
            messages += [answer] if answer["parts"] else []
        failed = {"error": error} if (error := error_of(stream)) else {}
        return {"id": chat_id, "messages": messages, **failed}

    def index(self, limit: int, before: str | None) -> tuple[list[Chat], bool]:
        below = None
        if before is not None:
            with self._runtime.db.transaction() as tx:
                if not (chat := tx.orm.get(Chat, self._key(before))):
                    raise Invalid("before", "names no chat")
            below = chat.stream_id
        return self._list(Chat.owner_key == self._key(), below, limit)

    def index_of_all_users(self, limit: int, before: str | None) -> tuple[list[Chat], bool]:
        """List every user's chats. Two may have one id, so `before` is a chat's request id."""
        below = None
        if before is not None:
            below = load_stream(self._runtime.db, run_ref(self._tenant, before)).id
            if not below:
                raise Invalid("before", "names no request")
        return self._list(streams.c.tenant == self._tenant, below, limit)

    def _list(
        self, which: ColumnElement[bool], below: int | None, limit: int
    ) -> tuple[list[Chat], bool]:
        # A chat whose run was removed by itself has a row for a while longer.
        wanted = select(Chat).join(streams).where(which, streams.c.present)
        return list_rows(self._runtime.db, wanted, Chat.stream_id, below, limit)

    def delete(self, chat_id: str) -> None:
        with self._runtime.db.transaction() as tx:
            if not (chat := self._locked(tx, chat_id)):
                raise NotFound("chat not found")
            its = delete(ChatRun).filter_by(chat_key=chat.key).returning(ChatRun.request_id)
            self._write(
                tx, tx.orm.scalars(its).all(), delete_run_plan, lambda stream: stream.present
            )
            tx.orm.delete(chat)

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
        self._runtime.service(Runs).write(tx, *(Write(ref, where_it_applies) for ref in refs))

    def _locked(self, tx: Transaction, chat_id: str) -> Chat | None:
        """Lock a chat and load it. The lock is on its key, since a new chat has no row yet."""
        tx.defer(
            "SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [key := self._key(chat_id)]
        )
        return tx.orm.get(Chat, key)

    def _key(self, *chat_id: str) -> str:
        return hashlib.sha256(json.dumps([self._tenant, self._user, *chat_id]).encode()).hexdigest()
