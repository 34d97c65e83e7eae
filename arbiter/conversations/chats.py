"""What can be done with one owner's chats, by the routes and by `arbiter.chat` alike."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from arbiter.conversations import conversation
from arbiter.conversations.branching import NothingNew, decide, settle_waiting_calls
from arbiter.conversations.conversation import Conversation, Owner, as_title
from arbiter.conversations.files import load_file
from arbiter.conversations.parts import Chunk, Message, Part, parts_of
from arbiter.conversations.posts import Post, decision_in
from arbiter.conversations.replay import chunks_between
from arbiter.conversations.service import Conversations
from arbiter.conversations.transcript import transcript
from arbiter.conversations.tree import PAUSED, RUNNING, Tree
from arbiter.conversations.turns import Turn, begin_turn, find_turn, fold_up_to
from arbiter.errors import Conflict, Invalid, NotFound, OverLimit
from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction
from arbiter.runs.checkpoints import waiting_of
from arbiter.runs.inputs import deferred_input
from arbiter.runs.plans import run_ref
from arbiter.runs.questions import Questions
from arbiter.runtime import Runtime
from arbiter.store.events import Page
from arbiter.store.streams import Stream, load_stream

#: Opens a run in the transaction, given its blank stream and its input, and returns its stream.
OpenRun = Callable[[Stream, str], Stream]

_BUSY = "the chat is busy with an answer; stop it, or wait for it"
_NOT_FOUND = "chat not found"


@dataclass(frozen=True)
class Rules:
    """How a blueprint's chats behave. A field of None leaves a chat as it is."""

    dynamic_tools: bool | None = None
    rejects_when_busy: bool = False
    max_running: int | None = None
    keep_ms: int | None = None


@dataclass(frozen=True)
class Reply:
    """What a client is to be sent: the stored parts that it lacks, and then any live run."""

    #: The id of the answer's run, or the `n` of its stored message.
    answer: str | int
    message_id: object
    missing: list[Chunk]
    run: tuple[Turn, Stream] | None = None
    #: With no run, how the stored answer ended.
    status: str | None = None
    #: With a run, the seq after which the client has yet to be sent its events.
    after: int = 0
    #: The first events of a run that has just been opened.
    first_page: Page | None = None


class Chats:
    """One owner's chats."""

    def __init__(self, runtime: Runtime, owner: Owner) -> None:
        self.owner, self._runtime, self._service = owner, runtime, runtime.service(Conversations)

    def prepare(self, chat_id: str | None = None) -> None:
        """Bring one chat, or all, up to date. Call it before a transaction that uses them.

        `open_for_turns` does that by itself.
        """
        for hook in self._service.before_use:
            hook(self.owner, None if chat_id is None else self.owner.key(chat_id))

    # In the caller's transaction

    def lock_if_limited(self, tx: Transaction, rules: Rules) -> None:
        """Take the owner's lock, before any chat's, if two turns could each see room for one."""
        if rules.max_running is not None:
            tx.defer("SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [self.owner.key()])

    def send(
        self, tree: Tree, blank: Stream, post: Post, rules: Rules, data: Any, open_run: OpenRun
    ) -> Reply:
        """Store what a post brings and start its run, or else reply with the answer it repeats.

        `tree` and `blank` are from `open_for_turns`. `data` is the run's, less the messages.
        """
        tx = tree.tx
        change = decide(tree, post)
        if callable(change) and tree.is_busy:
            if rules.rejects_when_busy and tree.chat.running:
                raise Conflict(_BUSY)
            self._service.cancel(tree)
            change = decide(tree := tree.reloaded(), post)
        if not callable(change):
            tx.defer("DELETE FROM arbiter.streams WHERE id = %s", [blank.id])
            return self.reply(tx, post, change.n)
        self._check_running(tx, rules.max_running)
        if rules.dynamic_tools is not None:
            tree.chat.dynamic_tools, tree.chat.keep_ms = rules.dynamic_tools, rules.keep_ms
        turn = begin_turn(tree, change(), stream := open_run(blank, deferred_input("turn", data)))
        self._service.save(tx, tree.chat, touched=True)
        return _run_reply(tx, turn, stream, parts_of(post.continued or {}))

    def add(self, tx: Transaction, chat_id: str, message: Message) -> None:
        """Put a message after the chat's last, and start no run."""
        tree = Tree.open(tx, self.owner, chat_id)
        tree.check_room(tree.chat.last_message)
        if message["role"] == "user":
            if tree.is_busy and not tree.chat.running:  # A paused run's question is passed over.
                self._service.cancel(tree)
                tree = tree.reloaded()
            settle_waiting_calls(tree, [])
        tree.add(message, tree.chat.last_message)
        tree.retitle()
        self._service.save(tx, tree.chat, touched=True)

    def reply(self, tx: Transaction, post: Post, answer: str | int) -> Reply:
        """Work out what a post's client lacks of an answer.

        `answer` is the id of the run that the client has started, or the `n` of a stored message.
        """
        known = parts_of(post.continued or {})
        if isinstance(answer, str):
            reply = self._find_reply(tx, answer, known)
        elif not (node := (tree := self._tree(tx, post.chat_id)).nodes.get(answer)):
            reply = None
        elif node.status == RUNNING:
            # One that has some of the run's own output would get that twice.
            is_behind = len(known) <= len(parts_of(tree.load(node)))
            reply = self._find_reply(tx, str(node.request_id), known) if is_behind else None
        else:
            missing = chunks_between(known, stored := tree.load(node))
            reply = (
                Reply(answer, stored.get("id"), missing, status=node.status) if missing else None
            )
        if reply is None:
            raise NothingNew
        return reply

    def _find_reply(self, tx: Transaction, request_id: str, known: list[Part]) -> Reply | None:
        turn = find_turn(tx, request_id)
        if turn and (stream := load_stream(tx, run_ref(self.owner.tenant, request_id))).present:
            return _run_reply(tx, turn, stream, known)
        return None

    # In a transaction of their own

    def answer(self, post: Post) -> None:
        """Give the chat's paused run the decision or the result that a post has for it, if any."""
        if not (posted := post.continued):
            return
        with self._runtime.db.snapshot() as tx:
            if not (tree := Tree.find(tx, self.owner.key(post.chat_id))):
                return
            ref = run_ref(self.owner.tenant, tree.chat.request_id)
            paused = [node for node in tree.with_id(posted["id"]) if node.status == PAUSED]
            if not paused or not (waiting := waiting_of(load_stream(tx, ref))).get("kind"):
                return
            value = decision_in(posted, tree.load(paused[0]), jsontext.loads(waiting["data"])["id"])
        if value:
            with suppress(Conflict):  # It has ended meanwhile, which the reply will show.
                self._runtime.service(Questions).answer(ref, waiting["name"], jsontext.dumps(value))

    def resume(self, chat_id: str, request_id: str | None) -> Reply | None:
        """Reply with one of the chat's runs, by default its latest, if there is one."""
        self.prepare(chat_id)
        with self._runtime.db.transaction() as tx:
            chat = conversation.find(tx, self.owner.key(chat_id))
            reply = chat and self._find_reply(tx, request_id or chat.request_id, [])
        return (
            reply if chat and reply and reply.run and reply.run[0].conversation == chat.id else None
        )

    def show(self, chat_id: str) -> tuple[Conversation, list[str]]:
        """Load a chat and its current branch, each message as JSON text."""
        self.prepare(chat_id)
        with self._runtime.db.snapshot() as tx:
            return (tree := self._tree(tx, chat_id)).chat, tree.shown()

    def turns(
        self, chat_id: str, limit: int, before: str | None
    ) -> tuple[Conversation, list[dict[str, Any]], bool]:
        """Load a chat and one page of its transcript, and say whether more follow."""
        self.prepare(chat_id)
        with self._runtime.db.snapshot() as tx:
            return (tree := self._tree(tx, chat_id)).chat, *transcript(tree, limit, before)

    def file(self, chat_id: str, name: str) -> tuple[str, bytes]:
        with self._runtime.db.transaction() as tx:
            return load_file(tx, self._find(tx, chat_id).id, name)

    def index(
        self, search: str | None, limit: int, before: str | None, state: str | None = None
    ) -> tuple[list[Conversation], bool]:
        """List one page of the chats, the latest first, and say whether more follow."""
        self.prepare()
        db = self._runtime.db
        last = None if before is None else conversation.find(db, self.owner.key(before))
        if before is not None and last is None:
            raise Invalid("before", "names no chat")
        return conversation.newest(db, self.owner, search, limit, last, state)

    def change(self, chat_id: str, title: str | None = None, version: str | None = None) -> None:
        """Rename a chat, or switch it to the branch of one version of a message, or both."""
        self.prepare(chat_id)
        with self._runtime.db.transaction() as tx:
            chat = (tree := self._tree(tx, chat_id, lock=True)).chat
            if title is not None:
                chat.title, chat.renamed = as_title(title), True
            if version is not None:
                if version not in map(str, tree.nodes):
                    raise Invalid("version", "names no message of this chat")
                if chat.running:
                    raise Conflict(_BUSY)
                chat.last_message, chat.error = tree.latest_under(int(version)), None
                tree.retitle()
            self._service.save(tx, chat)

    def stop(self, chat_id: str) -> None:
        """Cancel the chat's answer, if one is under way."""
        self.prepare(chat_id)
        with self._runtime.db.transaction() as tx:
            # The lock waits for a turn that is just being started.
            if (tree := Tree.find(tx, self.owner.key(chat_id), lock=True)) and tree.is_busy:
                self._service.cancel(tree)

    def delete(self, chat_id: str) -> None:
        self.prepare(chat_id)
        with self._runtime.db.transaction() as tx:
            self._service.delete(tx, [self._find(tx, chat_id, lock=True)])

    def forget(self) -> None:
        """Delete all of the owner's chats, a few in each transaction."""
        self.prepare()
        more = True
        while more:
            with self._runtime.db.transaction() as tx:
                more = self._service.delete_some("owner = %s", [self.owner.key()], tx, wait=True)
        self._service.forget_notices(self.owner)

    def _find(self, tx: Transaction, chat_id: str, lock: bool = False) -> Conversation:
        if chat := conversation.find(tx, self.owner.key(chat_id), lock):
            return chat
        raise NotFound(_NOT_FOUND)

    def _tree(self, tx: Transaction, chat_id: str, lock: bool = False) -> Tree:
        if tree := Tree.find(tx, self.owner.key(chat_id), lock):
            return tree
        raise NotFound(_NOT_FOUND)

    def _check_running(self, tx: Transaction, most: int | None) -> None:
        sql = "SELECT count(*) FROM arbiter.conversations WHERE owner = %s AND running"
        if most is not None and tx.query(sql, [self.owner.key()])[0][0] >= most:
            raise OverLimit(f"a user may have {most} answers under way at once; wait for one")


def _run_reply(tx: Transaction, turn: Turn, stream: Stream, known: list[Part]) -> Reply:
    # What came before its last waking is sent as stored parts, so no tool runs again.
    after = stream.details.get("woken_at", 0)
    so_far = fold_up_to(tx, turn, stream, after, keeps_text=True).draft.message()
    missing = chunks_between(known, so_far)
    return Reply(turn.request_id, so_far["id"], missing, (turn, stream), None, after)


def of_tenant(
    runtime: Runtime,
    tenant: str,
    user: str | None,
    state: str | None,
    search: str | None,
    limit: int,
    before: str | None,
) -> tuple[list[Conversation], bool]:
    """List the chats of all a tenant's users, or of one. `before` is a `cursor` or a request id."""
    condition = """tenant = %(tenant)s AND id = coalesce(
        (SELECT conversation FROM arbiter.turns WHERE request_id = %(before)s),
        (SELECT id FROM arbiter.conversations WHERE key = %(before)s))"""
    named, found = {"tenant": tenant, "before": before}, []
    if before and before.isalnum():
        found = conversation.select(runtime.db, condition, named)
    if before is not None and not found:
        raise Invalid("before", "names no request")
    of = tenant if user is None else Owner(tenant, user)
    return conversation.newest(runtime.db, of, search, limit, next(iter(found), None), state)


def text_message(role: str, text: str, metadata: Any = None) -> Message:
    """Make a message of one text part, under a new id."""
    extra = {} if metadata is None else {"metadata": metadata}
    return {
        "id": secrets.token_hex(8),
        "role": role,
        **extra,
        "parts": [{"type": "text", "text": text}],
    }
