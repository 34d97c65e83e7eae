"""A conversation's messages. They form a tree: an edit or a new answer is a second child."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from arbiter.conversations import conversation
from arbiter.conversations.conversation import Conversation, Owner, as_title, words_of
from arbiter.conversations.parts import Message, parts_of, waits_for_page
from arbiter.errors import TooLarge
from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.runs.inputs import MAX_MESSAGES, text_of

#: An answer's status while its run is going, and while it has calls that wait for the page.
RUNNING, WAITING = "running", "waiting"
#: Its status while its durable run waits for an answer.
PAUSED = "paused"
#: The statuses that a page is told.
STOPPED, FAILED = "stopped", "failed"
#: The members that `Tree.shown` adds to a message, and that a page may send back.
ADDED_MEMBERS = ("status", "version", "versions")


class Node(NamedTuple):
    """A message's place in the tree, without its content."""

    #: Its number in the conversation, from 1. As text, it is the key of this version.
    n: int
    #: The message that it follows, or 0.
    parent: int
    #: The SDK's id for it, as JSON. A browser's ids may be missing or repeated.
    message_id: str
    role: str
    status: str | None
    #: For an answer, the run that wrote to it last.
    request_id: str | None
    #: A hash of its content.
    digest: str


#: The SELECT list for a conversation `c` and its nodes, as `Tree.from_row` takes it.
COLUMNS = f"""{conversation.COLUMNS}, (
    SELECT json_agg(json_build_array({", ".join(Node._fields)}) ORDER BY n)
    FROM arbiter.messages WHERE conversation = c.id)"""
_LOAD = Prepared("load_tree", f"SELECT {COLUMNS} FROM arbiter.conversations c WHERE key = %s")
_LOCK = "SELECT FROM arbiter.conversations WHERE key = %s FOR NO KEY UPDATE"
_BODIES = "SELECT n, body FROM arbiter.messages WHERE conversation = %s AND n = ANY(%s::int[])"
_PUT = Prepared(
    "put_message",
    f"""INSERT INTO arbiter.messages (conversation, {", ".join(Node._fields)}, body, words)
        VALUES ({", ".join(["%s"] * (len(Node._fields) + 3))}) ON CONFLICT (conversation, n)
        DO UPDATE SET status = excluded.status, request_id = excluded.request_id,
            digest = excluded.digest, body = excluded.body, words = excluded.words""",
)
_REMOVE = """
DELETE FROM arbiter.messages WHERE conversation = %(id)s AND n = %(n)s;
UPDATE arbiter.messages SET parent = %(parent)s WHERE conversation = %(id)s AND parent = %(n)s;
UPDATE arbiter.turns SET parent = %(parent)s WHERE conversation = %(id)s AND parent = %(n)s
"""


def digest_of(value: object) -> str:
    """Hash a JSON value, whatever the order of its keys."""
    plain = json.loads(jsontext.dumps(value), parse_int=str, parse_float=str)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:32]


def status_of(message: Message) -> str | None:
    """Say whether an answer that is not being written waits for the page."""
    return WAITING if any(map(waits_for_page, parts_of(message))) else None


class Tree:
    """One conversation's messages, as a transaction sees them. To change them, hold its lock."""

    def __init__(self, tx: Transaction, chat: Conversation, nodes: Iterable[Node]) -> None:
        self.tx, self.chat = tx, chat
        #: Every message, the oldest first.
        self.nodes = {node.n: node for node in nodes}
        self._titled_by = self._first()
        self._written: dict[int, str] = {}

    @classmethod
    def from_row(cls, tx: Transaction, row: Sequence[Any]) -> "Tree":
        return cls(tx, conversation.from_row(row), map(Node._make, row[-1] or ()))

    @classmethod
    def find(cls, tx: Transaction, key: str, lock: bool = False) -> "Tree | None":
        """Load a chat by its key, in one round trip."""
        if lock:  # In a statement of its own, so that the next sees what it has waited for.
            tx.defer(_LOCK, [key])
        return next((cls.from_row(tx, row) for row in tx.query(_LOAD, [key])), None)

    @classmethod
    def open(cls, tx: Transaction, owner: Owner, chat_id: str) -> "Tree":
        """Lock and load a chat, making it if need be, in one round trip."""
        [row] = tx.query(_LOAD, conversation.lock_or_create(tx, [(owner, chat_id)]))
        return cls.from_row(tx, row)

    def reloaded(self) -> "Tree":
        [row] = self.tx.query(_LOAD, [self.chat.key])
        return self.from_row(self.tx, row)

    @property
    def is_busy(self) -> bool:
        """Whether the chat's latest run has yet to end, paused or not."""
        return self.chat.running or any(node.status == PAUSED for node in self.nodes.values())

    def branch(self, last: int | None = None) -> list[Node]:
        """List the messages from the first one up to `last`, by default on the current branch."""
        found, n = [], self.chat.last_message if last is None else last
        while node := self.nodes.get(n):
            found.append(node)
            n = node.parent
        return found[::-1]

    def with_id(self, message_id: object) -> list[Node]:
        """List the messages that have one of the SDK's ids: the current branch's first."""
        wanted = None if message_id is None else jsontext.dumps(message_id)
        same = [node for node in self.nodes.values() if node.message_id == wanted]
        current = set(self.branch()) if len(same) > 1 else set()
        return sorted(same, key=lambda n: (n not in current, -n.n))

    def latest_under(self, n: int) -> int:
        """Find the end of the branch that was last written to, among those through a message."""
        under = {n}
        for node in self.nodes.values():
            if node.parent in under:
                under.add(node.n)
        return max(under)

    def load(self, node: Node) -> Message:
        message: Message = jsontext.loads(self._written.get(node.n) or self.bodies([node])[0])
        return message

    def bodies(self, nodes: list[Node]) -> list[str]:
        """Load the messages of some nodes, in their order, each as JSON text."""
        found = dict(self.tx.query(_BODIES, [self.chat.id, [node.n for node in nodes]]))
        return [found[node.n] for node in nodes]

    def add(
        self,
        message: Message,
        parent: int,
        status: str | None = None,
        request_id: str | None = None,
    ) -> Node:
        """Store a new message, and make it the end of the current branch."""
        n, message_id = next(reversed(self.nodes), 0) + 1, jsontext.dumps(message.get("id"))
        self.chat.last_message = n
        return self.put(
            Node(n, parent, message_id, message["role"], status, request_id, ""), message
        )

    def put(self, node: Node, message: Message) -> Node:
        """Store a message under a node, in place of what that had."""
        node, words = node._replace(digest=digest_of(message)), words_of(text_of(parts_of(message)))
        self.nodes[node.n], self._written[node.n] = node, jsontext.dumps(message)
        self.tx.defer(_PUT, [self.chat.id, *node, self._written[node.n], words])
        return node

    def remove(self, node: Node) -> None:
        """Remove an answer that came to nothing. A branch that it ended goes back to its last."""
        self.tx.defer(_REMOVE, {"id": self.chat.id, "n": node.n, "parent": node.parent})
        del self.nodes[node.n]
        for child in [each for each in self.nodes.values() if each.parent == node.n]:
            self.nodes[child.n] = child._replace(parent=node.parent)
        if self.chat.last_message == node.n:
            self.chat.last_message = self.latest_under(node.parent)

    def check_room(self, parent: int) -> None:
        if len(self.nodes) >= MAX_MESSAGES and len(self.branch(parent)) >= MAX_MESSAGES:
            raise TooLarge("message", f"is past the {MAX_MESSAGES:,} messages of a conversation")

    def retitle(self) -> None:
        """Name the chat after the first words of its user's, unless it has been renamed."""
        first = self._first()
        if first and first != self._titled_by and not self.chat.renamed:
            self.chat.title = as_title(text_of(parts_of(self.load(first))))

    def shown(self) -> list[str]:
        """Return the current branch as a page gets it, each message as JSON text."""
        children = defaultdict(list)
        for node in self.nodes.values():
            children[node.parent].append(str(node.n))
        shown, branch = [], self.branch()
        for node, body in zip(branch, self.bodies(branch), strict=True):
            added: dict[str, object] = (
                {"status": node.status} if node.status in (STOPPED, FAILED) else {}
            )
            if len(versions := children[node.parent]) > 1:
                added |= {"version": str(node.n), "versions": versions}
            if node.status not in (RUNNING, PAUSED) or parts_of(jsontext.loads(body)):
                shown.append(f"{body[:-1]},{jsontext.dumps(added)[1:]}" if added else body)
        return shown

    def _first(self) -> Node | None:
        """Find the current branch's first message of the user's, or else its very first."""
        branch = self.branch()
        return next((node for node in branch if node.role == "user"), next(iter(branch), None))
