"""All that knows of older releases: taking over their runs and chats, and running beside them.

Those releases have no `runs` table. They keep a run's owner in its stream's `worker_id`: a lease,
or `waiting` for a queued run, or `resumable` for one whose owner is among its attributes. They fail
a run whose `worker_id` names no row of `workers`, and let producers write to one that has none.

So each run of ours names a placeholder there, whose row every process of this release renews. Once
only old servers are left it lapses, and they fail the runs that they cannot execute.

Their chat is a row of `chats` that points to its latest run, whose input is the browser's last
list. Each such turn is imported once, as a post of that list would be: before the chat is next
used, or else by a sweep.
"""

import json
import logging
from contextlib import suppress
from functools import partial
from typing import Any

from sqlalchemy import BigInteger, Column, DateTime, ForeignKey, Index, Table, Text, text

from arbiter.conversations.branching import replace_history
from arbiter.conversations.conversation import Owner
from arbiter.conversations.fold import error_of
from arbiter.conversations.posts import Post
from arbiter.conversations.service import Conversations
from arbiter.conversations.tree import Tree
from arbiter.conversations.turns import begin_turn, end_turn
from arbiter.errors import Unavailable
from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction
from arbiter.postgres.models import metadata
from arbiter.postgres.prepared import Prepared
from arbiter.runs import table
from arbiter.runs.executor import Executor
from arbiter.runs.handover import CRASHED, MAX_CRASHES, announce_queued
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import INTERRUPTED, KIND, Ending, end_plan, run_ref
from arbiter.runs.table import CLAIM_SECONDS, RunRow
from arbiter.runtime import Runtime, Service
from arbiter.store.append import Change, Write
from arbiter.store.models import streams
from arbiter.store.streams import Stream, load_stream, select_streams

log = logging.getLogger("arbiter")

#: It sorts after every older `worker_id`, so the index finds those without passing over ours.
PLACEHOLDER = "z-see-the-runs-table"
RENEW_SECONDS = 10
_WAITING, _RESUMABLE = "waiting", "resumable"

_ENSURE = """INSERT INTO arbiter.workers (id, pid, lease_ms, renewed_at, gauges)
             VALUES (%s, 0, %s, arbiter.now_ms(), '{}') ON CONFLICT (id) DO """
_OURS = (PLACEHOLDER, CLAIM_SECONDS * 1000)
# An old run that is ours to deal with. One that waits stays with the old workers, unless this
# process can execute it or nobody has claimed it in time.
_NEEDS_US = f"""
kind = '{KIND}' AND worker_id < 'z' AND CASE WHEN worker_id = '{_WAITING}'
    THEN attributes::json ->> 'agent' = ANY(%(agents)s::text[]) OR (
        SELECT greatest(s.updated_at, unbroken_since) + {CLAIM_SECONDS * 1000} < seen_at
        FROM arbiter.pulse)
    ELSE NOT EXISTS (SELECT FROM arbiter.workers w WHERE w.id = CASE
        WHEN s.worker_id = '{_RESUMABLE}' THEN s.attributes::json ->> 'owner' ELSE s.worker_id END)
    END
"""
_FINISH_ROWS = f"""
UPDATE arbiter.runs SET state = 'ended', owner = NULL WHERE stream_id = ANY(ARRAY(
    SELECT stream_id FROM arbiter.runs WHERE stream_id = ANY(ARRAY(
        SELECT stream_id FROM (
            SELECT stream_id FROM arbiter.runs WHERE state = 'running'
            UNION ALL SELECT r.stream_id {table.QUEUE_HEADS}) AS open
        WHERE (SELECT closed_at FROM arbiter.streams WHERE id = open.stream_id) IS NOT NULL))
    FOR NO KEY UPDATE SKIP LOCKED))
"""


old_chats = Table(
    "chats",
    metadata,
    Column("key", Text(collation="C"), primary_key=True),
    Column("owner_key", Text(collation="C"), nullable=False),
    Column("user_name", Text),
    Column("chat_id", Text, nullable=False),
    Column("title", Text, nullable=False),
    Column(
        "stream_id",
        BigInteger,
        ForeignKey(streams.c.id, ondelete="CASCADE"),
        nullable=False,
        unique=True,
    ),
    Column("request_id", Text, nullable=False),
    Column("updated_at", DateTime(timezone=True), nullable=False),
    # The `stream_id` whose turn has been imported.
    Column("imported", BigInteger),
    Index("chats_listed", "owner_key", "stream_id"),
    Index(
        "chats_to_import", "owner_key", postgresql_where=text("imported IS DISTINCT FROM stream_id")
    ),
)
old_chat_runs = Table(
    "chat_runs",
    metadata,
    Column("stream_id", BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), primary_key=True),
    Column("chat_key", Text(collation="C"), nullable=False),
    Column("request_id", Text, nullable=False),
    Index("chat_runs_of_chat", "chat_key", "request_id"),
)

_HAS_ENDED = """running AND coalesce((
    SELECT s.closed_at IS NOT NULL FROM arbiter.turns t JOIN arbiter.streams s ON s.id = t.stream_id
    WHERE t.request_id = c.request_id), true)"""
# The chats with a turn to import, and the conversations whose run an old server has ended.
_STALE_CHATS = f"""
(SELECT (SELECT tenant FROM arbiter.streams WHERE id = stream_id),
        coalesce(user_name, 'null'), chat_id
 FROM arbiter.chats WHERE imported IS DISTINCT FROM stream_id {{old}} LIMIT 50)
UNION ALL
(SELECT tenant, user_name, chat_id FROM arbiter.conversations c WHERE {_HAS_ENDED} {{new}} LIMIT 50)
"""
_IS_STALE = f"""({_HAS_ENDED} OR EXISTS (
    SELECT FROM arbiter.chats WHERE key = c.key AND imported IS DISTINCT FROM stream_id))"""
_ANY_STALE = Prepared("any_stale_chats", _STALE_CHATS.format(old="", new=""))
_OWNERS_STALE = Prepared(
    "owners_stale_chats",
    _STALE_CHATS.format(
        old="AND owner_key = %(owner)s AND key = coalesce(%(key)s, key)",
        new="AND owner = %(owner)s AND key = coalesce(%(key)s, key)",
    ),
)
_TAKE_TURN = """
UPDATE arbiter.chats SET imported = stream_id WHERE key = %s AND imported IS DISTINCT FROM stream_id
RETURNING request_id, floor(extract(epoch FROM updated_at) * 1000)::bigint,
          (SELECT input FROM arbiter.run_inputs i WHERE i.stream_id = chats.stream_id)
"""
# The chat's earlier runs write no message, but they resume and are deleted with it.
_EARLIER_RUNS = """
INSERT INTO arbiter.turns
SELECT stream_id, request_id, %(id)s, 0, 0, '{"id":"' || request_id || '","role":"assistant"}', true
FROM arbiter.chat_runs WHERE chat_key = %(key)s ON CONFLICT DO NOTHING;
UPDATE arbiter.conversations SET updated_at = greatest(updated_at, %(at)s) WHERE id = %(id)s
"""
_OF_CHAT = "id = ANY(ARRAY(SELECT stream_id FROM arbiter.chat_runs WHERE chat_key = %s))"
_DELETE_CHATS = """DELETE FROM arbiter.chats WHERE key = ANY(%(keys)s);
                   DELETE FROM arbiter.chat_runs WHERE chat_key = ANY(%(keys)s)"""


class OlderChats(Service):
    """Imports the turns that old servers have stored, and the answers that they have ended."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._conversations = runtime.service(Conversations)
        self._conversations.before_use.append(self._import_owners)
        self._conversations.before_a_turn(_IS_STALE, self._import)
        self._conversations.on_delete.append(
            lambda tx, keys: tx.defer(_DELETE_CHATS, {"keys": keys})
        )

    def start(self) -> None:
        self.runtime.jobs.every(1, partial(self._import_some, _ANY_STALE, None))

    def _import_owners(self, owner: Owner, key: str | None) -> None:
        while self._import_some(_OWNERS_STALE, {"owner": owner.key(), "key": key}):
            pass

    def _import_some(self, sql: Prepared, params: object) -> bool:
        found = self.runtime.db.query(sql, params)
        for tenant, user, chat_id in found:
            with self.runtime.db.transaction() as tx:
                self._import(Tree.open(tx, Owner(tenant, json.loads(user)), json.loads(chat_id)))
        return bool(found)

    def _import(self, tree: Tree) -> None:
        tx, chat, owner = tree.tx, tree.chat, tree.chat.owner
        taken = tx.query(_TAKE_TURN, [chat.key])
        if chat.running:  # An old server has ended that run, or its user has gone on without it.
            stream = load_stream(tx, run_ref(owner.tenant, chat.request_id))
            if taken or stream.closed or not stream.present:
                self._conversations.cancel(tree)
                chat = (tree := tree.reloaded()).chat
        for request_id, updated_at, input_json in taken:
            if (
                input_json
                and (stream := load_stream(tx, run_ref(owner.tenant, request_id))).present
            ):
                self._import_turn(tree, stream, jsontext.loads(input_json)["data"])
            tx.defer(_EARLIER_RUNS, {"id": chat.id, "key": chat.key, "at": updated_at})
        if not (chat.last_message or chat.request_id):  # Its run was deleted, and the chat with it.
            self._conversations.delete(tx, [chat])

    def _import_turn(self, tree: Tree, stream: Stream, data: dict[str, Any]) -> None:
        named = data["body"].get("messageId")
        post = Post(tree.chat.chat_id, data["ui_messages"], True, message_id=named)
        tree.chat.dynamic_tools = True
        runs = select_streams(tree.tx, _OF_CHAT, [tree.chat.key])
        tree.chat.ever_failed |= any(map(error_of, runs))
        turn = begin_turn(tree, replace_history(tree, post), stream)
        if stream.closed:
            end_turn(tree, turn, stream)
        self._conversations.save(tree.tx, tree.chat)


class OlderRuns(Service):
    """Hides our runs from old servers' sweeps, and takes over the runs that those leave."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._runs = runtime.service(Runs)
        self._runs.on_open.append(self._mark_as_ours)

    def start(self) -> None:
        self._renew_placeholder()
        with suppress(Unavailable):
            while self._sweep():
                pass
        self.runtime.jobs.every(RENEW_SECONDS, self._renew_placeholder)
        self.runtime.jobs.every(1, self._sweep)

    def _renew_placeholder(self) -> None:
        self.runtime.db.query(_ENSURE + "UPDATE SET renewed_at = excluded.renewed_at", _OURS)

    def _mark_as_ours(self, tx: Transaction, stream: Stream) -> Stream:
        if not self.runtime.started:  # A script queues runs, and renews nothing.
            tx.defer(_ENSURE + "NOTHING", _OURS)
        return stream._replace(worker_id=PLACEHOLDER)

    def _sweep(self) -> bool:
        """Finish the rows of runs that an old server has ended, and deal with some old runs."""
        self.runtime.db.query(_FINISH_ROWS)
        executes = self.runtime.service(Executor).takes_runs
        agents = {"agents": list(self.runtime.installation.agents) if executes else []}
        if found := select_streams(self.runtime.db, f"{_NEEDS_US} LIMIT 100", agents):
            with self.runtime.db.transaction() as tx:
                self._runs.write(tx, *(Write(s.ref, partial(self._plan, s)) for s in found))
                announce_queued(self.runtime.log, tx)
        return bool(found)

    def _plan(self, found: Stream, tx: Transaction, stream: Stream) -> Change:
        """Queue a waiting run in our table. Treat one whose owner is gone as its release would."""
        details, ref = stream.details, stream.ref
        if (stream.worker_id, stream.attributes) != (found.worker_id, found.attributes):
            return Change(stream)  # Another server was first.
        attempt, crashes = details.get("attempt", 0), details.get("crashes", 0)
        if stream.worker_id == _WAITING:
            place = (ref.tenant, ref.name, stream.id, details["agent"], stream.updated_at)
            table.save(tx, RunRow(*place, attempt, crashes), None)
            return Change(self._mark_as_ours(tx, stream))
        log.warning("The request %s has lost its owner, of an older release", ref.name)
        if stream.worker_id == _RESUMABLE and crashes + 1 < MAX_CRASHES:
            tx.defer(_ENSURE + "NOTHING", (_WAITING, 10**18))
            stream = stream.with_details(owner=None, crashes=crashes + 1)
            return Change(stream._replace(worker_id=_WAITING))
        error = CRASHED.format(crashes + 1) if stream.worker_id == _RESUMABLE else INTERRUPTED
        return end_plan(self.runtime.log, Ending(error), tx, stream)
