"""What conversations do in the background, and inside other services' transactions."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from arbiter.concurrency.batches import BatchedCall
from arbiter.conversations import conversation
from arbiter.conversations import tree as trees
from arbiter.conversations.conversation import Conversation, Owner
from arbiter.conversations.tree import Tree
from arbiter.conversations.turns import (
    Turn,
    add_late_result,
    end_turn,
    load_branches,
    pause_or_wake_turn,
    turn_input,
    turns_with_trees,
)
from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.runs.inputs import RunInput
from arbiter.runs.lifecycle import Outcome, Runs, delete_any_run_plan, end_run_plan
from arbiter.runs.plans import CANCELED, KIND, run_ref
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.events import NewEvent
from arbiter.store.streams import Stream, StreamRef
from arbiter.store.upkeep.retention import DAY_SECONDS

#: How many changes an owner's stream keeps. A reader that misses more is told of the gap.
KEPT_NOTICES = 200
#: How many conversations one transaction deletes.
DELETE_CHATS = 20
NOTICES_KIND = "chats"

_LOCK_BY_RUNS = Prepared(
    "lock_conversations",
    """SELECT FROM arbiter.conversations WHERE id = ANY(ARRAY(
           SELECT conversation FROM arbiter.turns WHERE request_id = ANY(%s::text[])))
       ORDER BY id FOR NO KEY UPDATE""",
)
_EXPIRED = "keep_ms IS NOT NULL AND updated_at + keep_ms <= (SELECT arbiter.now_ms())"
_AGED = "keep_ms IS NULL AND updated_at < (SELECT arbiter.now_ms()) - %s"


def _opening(is_stale: str) -> Prepared:
    """Build the statement that loads some chats, and makes a stream for the next run of each."""
    return Prepared(
        "open_for_turns",
        f"""WITH asked AS (
                SELECT * FROM json_to_recordset(%s)
                AS a (chat text, key text, tenant text, name text)
            ), run AS (
                INSERT INTO arbiter.streams (key, tenant, kind, name)
                SELECT key, tenant, '{KIND}', name FROM asked RETURNING key, id, created_at)
            SELECT run.*, {is_stale}, {trees.COLUMNS} FROM run JOIN asked USING (key), LATERAL (
                SELECT * FROM arbiter.conversations WHERE key = asked.chat LIMIT 1) AS c""",
    )


def notices_ref(owner: Owner) -> StreamRef:
    """Address the stream that tells of each change to an owner's chats."""
    return StreamRef(owner.tenant, NOTICES_KIND, owner.key())


class Conversations(Service):
    """Stores each answer when its run ends, announces changes, and deletes chats.

    Locks are taken in one order: conversations by id, then their runs' streams, then the notices'.
    """

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self.runs = runtime.service(Runs)
        self.runs.before_write.append(self._lock_conversations)
        self.runs.on_end.append(self._store_answers)
        self.runs.on_wait.append(self._pause_or_wake)
        self.runs.on_late_result.append(self._add_late_result)
        self.runs.input_loaders["turn"] = self._load_input
        #: Each is called before an owner's chats are used, or with a key only that chat.
        self.before_use: list[Callable[[Owner, str | None], None]] = []
        #: Each is called with the keys of the conversations that a transaction deletes.
        self.on_delete: list[Callable[[Transaction, list[str]], None]] = []
        self._branch = BatchedCall(partial(load_branches, runtime.db))
        self._open = _opening("false")
        self._catch_up: Callable[[Tree], None] = lambda tree: None
        self._notices: WeakKeyDictionary[Transaction, dict[str, tuple[Owner, NewEvent]]] = (
            WeakKeyDictionary()
        )

    def start(self) -> None:
        janitor = self.runtime.janitor
        janitor.add(partial(self.delete_some, _EXPIRED, None, wait=False))
        janitor.watch("conversations WHERE keep_ms IS NOT NULL", "updated_at + keep_ms")
        if days := self.runtime.settings.retention_days:
            seconds = days * DAY_SECONDS
            janitor.add(partial(self.delete_some, _AGED, [int(seconds * 1000)], wait=False))
            janitor.watch("conversations WHERE keep_ms IS NULL", "updated_at", seconds)

    def before_a_turn(self, condition: str, catch_up: Callable[[Tree], None]) -> None:
        """Have a chat `c` that meets some SQL condition brought up to date before each turn."""
        self._open, self._catch_up = _opening(condition), catch_up

    def open_for_turns(
        self, tx: Transaction, wanted: Sequence[tuple[Owner, str, StreamRef]]
    ) -> Iterator[tuple[Tree, Stream]]:
        """Lock and load some chats, and make a blank run stream for each, in one round trip."""
        keys = conversation.lock_or_create(tx, [each[:2] for each in wanted])
        asked = [
            {"chat": key, "key": run.key, "tenant": run.tenant, "name": run.name}
            for key, (_, _, run) in zip(keys, wanted, strict=True)
        ]
        rows = {key: row for key, *row in tx.query(self._open, [json.dumps(asked)])}
        for owner, chat_id, run in wanted:
            stream_id, now, is_stale, *row = rows[run.key]
            tree = Tree.from_row(tx, row)
            if is_stale:
                self._catch_up(tree)
                tree = Tree.open(tx, owner, chat_id)
            yield tree, Stream(run, now, stream_id, now)

    def save(self, tx: Transaction, chat: Conversation, touched: bool = False) -> None:
        """Store a conversation's row, and tell its owner's windows at the commit."""
        chat.save(tx, touched)
        running = chat.request_id if chat.running else None
        self._notify(tx, chat, {"id": chat.chat_id, "running": running})

    def cancel(self, tree: Tree) -> None:
        """End a locked conversation's run if it is still going. `tree` is then out of date."""
        tx, chat = tree.tx, tree.chat

        def plan(tx: Transaction, stream: Stream) -> Change:
            if stream.present and not stream.closed:
                return end_run_plan(CANCELED, tx, stream)
            return Change(stream, (), stream)

        [ended] = self.runs.write(tx, Write(run_ref(chat.tenant, chat.request_id), plan))
        if isinstance(ended, Stream):  # It had ended, but its answer was not stored.
            self._store_answers(tx, [Outcome(ended, None)])
            if (chat := tree.reloaded().chat).running:  # Nothing is left of the run.
                chat.running, chat.state = False, "canceled"
                self.save(tx, chat)

    def delete(self, tx: Transaction, chats: Sequence[Conversation]) -> None:
        """Delete conversations that are locked, with their messages, files and runs."""
        tenants = {chat.id: chat.tenant for chat in chats}
        sql = """DELETE FROM arbiter.turns WHERE conversation = ANY(%s)
                 RETURNING conversation, request_id"""
        refs = [run_ref(tenants[of], name) for of, name in tx.query(sql, [list(tenants)])]
        self.runs.write(tx, *(Write(ref, delete_any_run_plan) for ref in refs))
        tx.defer("DELETE FROM arbiter.conversations WHERE id = ANY(%s)", [list(tenants)])
        for hook in self.on_delete:
            hook(tx, [chat.key for chat in chats])
        for chat in chats:
            self._notify(tx, chat, {"id": chat.chat_id, "deleted": True})

    def delete_some(self, condition: str, params: Any, tx: Transaction, wait: bool) -> bool:
        """Delete a few conversations that match some SQL, and say whether there were any."""
        some = f"""id = ANY(ARRAY(
            SELECT id FROM arbiter.conversations WHERE {condition} LIMIT {DELETE_CHATS}))"""
        locking = f"{some} AND {condition} ORDER BY id FOR UPDATE" + " SKIP LOCKED" * (not wait)
        if chats := conversation.select(tx, locking, params and params * 2):
            self.delete(tx, chats)
        return bool(chats)

    def forget_notices(self, owner: Owner) -> None:
        """Drop an owner's notices. Its open windows are told of a gap."""

        def plan(_tx: Transaction, stream: Stream) -> Change:
            seq = stream.last_seq + 1
            gone = stream._replace(first_seq=seq + 1, last_seq=seq, needs_purge=True)
            return Change(gone._replace(present=True, max_events=KEPT_NOTICES))

        self.runtime.log.append(Write(notices_ref(owner), plan, create=True))

    def _notify(self, tx: Transaction, chat: Conversation, change: dict[str, Any]) -> None:
        if tx not in self._notices:
            self._notices[tx] = {}
            tx.before_commit.append(self._append_notices)
        self._notices[tx][chat.key] = chat.owner, NewEvent("chat", jsontext.dumps(change))

    def _append_notices(self, tx: Transaction) -> None:
        events: dict[StreamRef, list[NewEvent]] = {}
        for owner, event in self._notices.pop(tx).values():
            events.setdefault(notices_ref(owner), []).append(event)
        self.runtime.log.defer_append(tx, events, KEPT_NOTICES)

    def _lock_conversations(self, tx: Transaction, refs: list[StreamRef]) -> None:
        tx.defer(_LOCK_BY_RUNS, [[ref.name for ref in refs]])

    def _store_answers(self, tx: Transaction, outcomes: list[Outcome]) -> None:
        """Store the answers of those runs that are a chat's. Their conversations must be locked."""
        by_id = {outcome.stream.ref.name: outcome for outcome in outcomes}
        for tree, turn in self._turns(tx, list(by_id)):
            end_turn(tree, turn, by_id[turn.request_id].stream, by_id[turn.request_id].page)

    def _pause_or_wake(self, tx: Transaction, stream: Stream) -> None:
        for tree, turn in self._turns(tx, [stream.ref.name]):
            pause_or_wake_turn(tree, turn, stream)

    def _add_late_result(self, tx: Transaction, ref: StreamRef, result: NewEvent) -> None:
        self._lock_conversations(tx, [ref])
        for tree, turn in self._turns(tx, [ref.name]):
            add_late_result(tree, turn, jsontext.loads(result.data))

    def _turns(self, tx: Transaction, request_ids: list[str]) -> Iterator[tuple[Tree, Turn]]:
        """Yield those runs that are a chat's, and save each chat afterwards."""
        for tree, turn in turns_with_trees(tx, request_ids):
            yield tree, turn
            self.save(tx, tree.chat)

    def _load_input(self, request_id: str, data: Any) -> RunInput:
        return turn_input(self.runtime.db, self.runtime.home.call, self._branch(request_id), data)
